"""A model's lag is led by, on top of the delay."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from controller.client.local import Controller
from controller.control.actuator.directions import TABLE_PHASES, choose_actuation
from controller.errors import PhasesyncError
from controller.model.folder import write_folder
from controller.model.runtime import Model, load_model
from tests.controller.control.test_pulses import PULSES, Bare, wave, whole_pulses
from tests.controller.loops import controller_with, wrapped
from tests.controller.sine_model import DT, sine_model, voltage


def late_model(*lags):
    model = sine_model([f"input{k}" for k in range(len(lags))])
    return Model(replace(model.manifest, lag=list(lags)), model.graphs, "sine")


def saved(model, folder):
    write_folder(folder, model.manifest, model.graphs)
    return folder


@pytest.mark.parametrize(("block", "horizon"), [(1, 0), (5, 40)])
def test_a_pulse_acts_at_its_phase(block, horizon):
    settings = {"lockstep": 1, "pulses": PULSES | {"at": 1.0}, "delay": 7 * DT}
    plant = Bare(
        controller_with("sine", lambda _: late_model(160 * DT), **settings), block, horizon
    )
    starts = whole_pulses(plant.play(wave()))
    assert len(starts) >= 5
    assert np.abs(wrapped(DT * (starts + 167) - 1)).max() < DT
    assert [each.phase for each in plant.logged()] == pytest.approx([1] * len(starts), abs=DT)


def test_each_input_is_led_by_its_own_lag():
    actuation = choose_actuation(late_model(1.0, 9.0), (), False)
    acts_at = TABLE_PHASES[:, None] - actuation.lag + [1.0, 9.0]
    assert actuation.table == pytest.approx(-np.sin(acts_at), abs=1e-3)


@pytest.mark.parametrize("leads", [1, -1, 0])
def test_a_pair_locks_through_a_lag_of_two_periods_and_only_swapped_leads_are_a_fault(
    leads, tmp_path
):
    block, late, delay = 10, 260, 20  # ticks
    folder = saved(late_model(late * DT), tmp_path / "model")
    side = Controller(
        folder, ["V"], DT, oscillators=2, block=block, horizon=block, delay=delay * DT
    )
    phases, given, seen = np.array([0, 2.5]), [np.zeros(2)] * (late + delay), set()
    for tick in range(0, 120 * round(math.tau / DT), block):
        samples = []
        for row in side.plan(tick * DT, block):
            given.append(leads * row[:, 0])
            phases = phases + DT * (1 - np.sin(phases + DT / 2) * given.pop(0))
            samples.append(voltage(phases))
        side.step((tick + block) * DT, np.array(samples))
        seen.add(side.status)
    assert ("wrong_effect" in seen) == (leads < 0)
    assert (abs(wrapped(phases[1] - phases[0])) < 0.05) == (leads > 0)


def test_a_lag_that_no_phase_can_be_predicted_across_is_refused():
    with pytest.raises(PhasesyncError, match="acts 15 after it is given"):
        controller_with("sine", lambda _: late_model(15.0), delay=5.0)


def test_a_stored_model_may_have_no_lag_but_not_a_wrong_one(tmp_path):
    file = saved(late_model(2.0), tmp_path / "model") / "model.json"
    entries = json.loads(file.read_text("utf-8"))
    assert entries.pop("lag") == [2.0]
    file.write_text(json.dumps(entries), "utf-8")
    assert load_model(file.parent).manifest.lag_of(0) == 0
    for wrong in [-1], [1, 2], "1":
        file.write_text(json.dumps(entries | {"lag": wrong}), "utf-8")
        with pytest.raises(PhasesyncError, match="'lag'"):
            load_model(file.parent)
