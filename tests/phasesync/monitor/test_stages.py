"""The page of a daemon that learns: each plant's stage, and Z as far as it is known."""

import math
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from controller.client.remote import Client
from controller.model.folder import write_folder
from controller.model.runtime import load_model
from tests.controller.raw import listening
from tests.controller.runlog.scripted import CHANNELS, DT, eventually
from tests.phasesync.monitor.test_monitor import INKED, fetch, plant, view_once, watching
from tests.phasesync.monitor.test_page import SPOILED_TEXT, plotted, shown

Z_PEAK, TICKS_A_PERIOD = 2.0, 50


class Cells:
    """Oscillators with a period of 1, and with Z = −Z_PEAK sin θ."""

    def __init__(self, endpoint):
        self.dt, self._ticks, self._phases = 1 / TICKS_A_PERIOD, count(), np.arange(2.0)
        terms = {"oscillators": 2, "simulated": True, "name": "new", "endpoint": endpoint}
        self.client = Client(["V"], self.dt, **terms)

    def run(self, cycles):
        for _ in range(cycles * TICKS_A_PERIOD):
            u = self.client.step(next(self._ticks) * self.dt, np.cos(self._phases)[:, None], 30)
            midway = self._phases + math.pi * self.dt
            self._phases += self.dt * (math.tau - Z_PEAK * np.sin(midway) * u[:, 0])


def check_the_probe_s_curve(page, monitor, cells):
    page.goto(monitor.endpoint)
    shown(page, "#curve-words", "No estimate yet")
    cells.run(100)
    shown(page, "#curve .legend", "new, the probe")
    phases, z, top, bottom = np.array(plotted(page, "curve", "data"))
    assert (phases[0], phases[-1]) == pytest.approx((0, math.tau))
    wave, size = np.exp(1j * phases[:-1]), pytest.approx(Z_PEAK, rel=0.25)
    eventually(lambda: 2 * abs(np.mean(plotted(page, "curve", "data[1]")[:-1] * wave)) == size)
    assert np.all((bottom < z) & (z < top))
    assert page.evaluate(INKED, "#curve canvas") > 100

    shown(page, "#unknown-phases", "Not known for 1 plant")
    assert page.evaluate(INKED, "#circle") == 0
    assert page.inner_text("#synchrony-now") == ""

    def drawn(view):
        cells.run(1)
        return view["signal"]["lines"][0]["t"]

    assert view_once(monitor, drawn)["signal"]["lines"][0]["t"][0] >= -4.2


def test_a_plain_probe_can_be_watched(page, tmp_path):
    line = "probe", "--out", tmp_path / "cells.npz", "--amplitude", 0.3, "--cycles", 10_000
    with (
        listening(*line) as probe,
        watching(probe.endpoint) as monitor,
    ):
        cells = Cells(probe.endpoint)
        with cells.client:
            check_the_probe_s_curve(page, monitor, cells)
            shown(page, "#summary", "Z known to")
            assert page.locator("#learning").is_hidden()


def test_each_plant_shows_its_stage_and_only_those_with_a_model_a_phase(page, tmp_path):
    pytest.importorskip("torch")
    model = load_model("stuart-landau")
    about = {"name": "known", "simulated": True, "channels": CHANNELS, "inputs": CHANNELS}
    training = model.manifest.training | {"plant": about | {"dt": DT, "band": None}}
    write_folder(tmp_path / "known", replace(model.manifest, training=training), model.graphs)
    with (
        listening("serve", "--learn", tmp_path, "--limit", 0.5) as daemon,
        watching(daemon.endpoint) as monitor,
    ):
        cells = Cells(daemon.endpoint)
        with cells.client:
            page.goto(monitor.endpoint)
            shown(page, "#stages [aria-current]", "listening")
            check_the_probe_s_curve(page, monitor, cells)
            shown(page, "#stages [aria-current]", "probing")
            shown(page, "#banner", "1 plant probing")
            assert 0 < float(page.get_attribute("#stages progress", "value")) < 1
            text = fetch(monitor, "/metrics")[1]
            assert 'phasesync_stage{stage="probing"} 1' in text
            assert 'phasesync_plant_stage{plant="new",stage="listening"} 0' in text
            assert 'phasesync_plant_stage_progress{plant="new"} 0.' in text

        terms = {"simulated": True, "name": "flat", "block": 4000, "endpoint": daemon.endpoint}
        with plant(daemon.endpoint, "known", [0]), Client(["V"], 1, **terms) as flat:
            ends = count(3999, 4000)

            def given_up():
                flat.step(next(ends), np.zeros((4000, 1, 1)), 30)
                return flat.stage == "failed"

            eventually(given_up)
            shown(page, "#stages .fault", "No steady rhythm")
            shown(page, "#banner", "1 plant failed")
            shown(page, "#changes .fault", "The stage of “flat”: failed. No steady rhythm")
            shown(page, "#changes", "The stage of “known”: controlling")
            assert "`" not in page.inner_text("body")
            view = view_once(monitor, lambda view: view["phases"])
            assert [each["plant"] for each in view["phases"]] == ["known"]

            page.select_option("#curve-input", "x2")
            shown(page, "#curve .legend", "known, the model")
            phases = np.array(plotted(page, "curve", "data[0]"))
            z = pytest.approx(model.sensitivity(phases % math.tau)[:, 1], abs=1e-3)
            eventually(lambda: plotted(page, "curve", "data[1]") == z)

            page.set_viewport_size({"width": 320, "height": 600})
            page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")
            assert page.evaluate(SPOILED_TEXT) == []
