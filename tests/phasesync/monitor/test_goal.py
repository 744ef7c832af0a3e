"""The monitor and `replay` judge a run by its goal, and draw the stimulus as it was."""

import json
import math
from itertools import count

import numpy as np
import pytest

import phasesync
from controller.arrays import wrap
from controller.client.remote import Client
from phasesync.monitor.traces import DRAWN_SAMPLES, Trace
from tests.controller.raw import listening
from tests.controller.runlog.scripted import CHANNELS, DT, OMEGA, eventually, on_cycle
from tests.phasesync.monitor.test_monitor import fetch, metrics, view_once, watching


def test_a_splay_is_held_and_then_missed_once_the_target_changes(cli, page, tmp_path):
    """The oscillators ignore the stimulus, so they stay a third of a turn apart."""
    ticks, starts, log = count(), -np.arange(3) * math.tau / 3, tmp_path / "run.log"
    options = "--target", "splay", "--clock-frequency", OMEGA / math.tau, "--record", log
    lamp = "--actuate", "x1", "--limit", 1, "--polarity", "positive", "--on-off"
    with (
        listening("serve", "stuart-landau", *options, *lamp) as daemon,
        watching(daemon.endpoint) as monitor,
        Client(CHANNELS, DT, simulated=True, oscillators=3, endpoint=daemon.endpoint) as client,
    ):

        def view_at(goal):
            def look():
                for _ in range(50):
                    t = next(ticks) * DT
                    client.step(t, on_cycle(t, starts + zero), 30)
                view = json.loads(fetch(monitor, "/view.json")[1])
                return view["goal"] and view["goal"]["words"].startswith(goal) and view

            return eventually(look)

        zero = -float(phasesync.load("stuart-landau").phase(on_cycle(0, [0]))[0])
        page.goto(monitor.endpoint)
        view = view_at("held")
        assert view["state"] == "live"
        assert view["history"]["order"][-1] < 0.05
        assert view["history"]["error"][-1] < 0.05
        assert "positive, on or off" in view["plants"][0]["cells"][-1]
        assert "phasesync_advice_info" not in metrics(monitor)

        cli("status", "--connect", daemon.endpoint, "--target", "in-phase", "--shift", 0.5)
        view, found = view_at("missed"), metrics(monitor)
        error = np.sqrt(np.mean(wrap(0.5 - starts) ** 2))
        assert found["phasesync_pattern_error"].value == pytest.approx(error, abs=0.05)
        assert found["phasesync_plant_slips"].value == 0
        assert found["phasesync_advice_info"].labels["advice"] in view["headline"]
        assert 'phasesync_goal{goal="missed"} 1' in fetch(monitor, "/metrics")[1]
        assert {value for line in view["stimulus"]["lines"] for value in line["values"]} == {0, 1}
        page.locator("#goal .fault", has_text="missed").wait_for()
        page.locator("#changes", has_text="The goal: in-phase, missed").wait_for()

    report = json.loads(cli("replay", log, "--json", "--plot", tmp_path / "run.svg").stdout)
    assert [each["goal"] for each in report["goals"]] == ["reaching", "held", "reaching", "missed"]
    assert report["changes"][0]["t"] == pytest.approx(report["goals"][2]["t"], abs=2 * DT)
    assert report["actuators"][client.name]["polarity"] == "positive"
    picture = (tmp_path / "run.svg").read_text()
    for words in ("shift +0.5 rad, target in-phase", "goal missed", "positive, on or off"):
        assert words in picture
    assert "order parameter" not in picture


def test_a_shared_electrode_has_one_line():
    ticks = count()
    with (
        listening("serve", "stuart-landau", "--electrode", "shared") as daemon,
        watching(daemon.endpoint) as monitor,
        Client(CHANNELS, DT, simulated=True, oscillators=3, endpoint=daemon.endpoint) as client,
    ):

        def drawn(view):
            client.step(t := next(ticks) * DT, on_cycle(t, [0, 1, 2]), 30)
            return view["stimulus"]["lines"]

        view = view_once(monitor, drawn)
    assert [line["name"] for line in view["stimulus"]["lines"]] == [client.name]
    assert len(view["signal"]["lines"]) == 3


def test_thinning_loses_no_brief_opening_of_a_shutter():
    u = np.zeros(10_000, "<f4")
    u[7::100] = 5
    about = {"plant": "a", "oscillators": 1, "channels": ["V"], "inputs": ["I"], "period": 6000}
    piece = about | {
        "dt": 1,
        "block": len(u),
        "t": [9999],
        "samples": [len(u)],
        "x": u.tobytes(),
        "u": u.tobytes(),
    }
    (line,) = Trace(piece, None).lines("u", "I", now=9999)
    t, values = np.array(line["t"], int), np.array(line["values"])
    assert len(t) <= DRAWN_SAMPLES
    assert np.array_equal(values, u[t + 9999])
    assert values.sum() == u.sum()
