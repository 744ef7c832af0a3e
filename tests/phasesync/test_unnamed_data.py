"""A model whose data had no names serves channels and inputs of any name."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import phasesync
from controller.control.channels import places_of
from controller.model.folder import write_folder
from phasesync import Controller, PhasesyncError
from plant_sim.rig import Rig, RigSettings
from tests.controller.loops import HH, shipped, true_cycle
from tests.controller.sine_model import DT, sine_model, voltage
from trainer.readers.options import ReadOptions
from trainer.readers.read import read_recording

TIMES = DT * np.arange(400)
V, U = voltage(TIMES)[:, 0], np.random.default_rng(0).standard_normal(len(TIMES))
FILES = {
    "a.npy": (lambda path: np.save(path, np.c_[V, U]), "2"),
    "timed.csv": (lambda path: np.savetxt(path, np.c_[TIMES, V, U], delimiter=","), "3"),
    "arrays.npz": (lambda path: np.savez(path, V, U), "arr_1"),
    "dataset.npz": (lambda path: np.savez(path, x=V[:, None], u=U[:, None], dt=DT), None),
    "columns.npz": (lambda path: np.savez(path, x=np.c_[U, V], dt=DT), "1"),
}


def stored(folder, model, **names):
    write_folder(folder / "model", replace(model.manifest, **names), model.graphs)
    return folder / "model"


def stimuli(model, channel, **settings):
    side = Controller(model, [channel], DT, oscillators=2, gain=0.1, limit=5, **settings)
    return side.inputs, np.array([side.step(t, voltage([t, t + 1])) for t in TIMES])


@pytest.mark.filterwarnings("ignore:Took Vm")
@pytest.mark.parametrize("name", FILES)
def test_whatever_a_reader_calls_its_columns_any_names_will_do(tmp_path, name):
    save, stimulus = FILES[name]
    save(tmp_path / name)
    recording = read_recording([tmp_path / name], ReadOptions(stimulus=stimulus, dt=DT))
    unnamed = stored(tmp_path, sine_model(), channels=recording.channels, inputs=recording.inputs)
    (tmp_path / "named").mkdir()
    _, expected = stimuli(stored(tmp_path / "named", sine_model()), "V")
    assert expected.any()
    for actuate in (None, ["I"]):
        inputs, u = stimuli(unnamed, "Vm", actuate=actuate)
        assert inputs == (actuate or recording.inputs)
        assert np.array_equal(u, expected)
    pulses = {"amplitude": 1, "width": 2 * DT}
    assert Controller(unnamed, ["Vm"], DT, pulses=pulses, actuate=["I"]).inputs == ["I"]
    phases = phasesync.load(unnamed).phase(pd.DataFrame({"t": TIMES, "Vm": V}))
    assert np.nanstd(np.unwrap(np.asarray(phases)[100:]) - TIMES[100:]) < 0.01


def test_a_file_fills_the_one_channel_that_had_no_name(tmp_path):
    pd.DataFrame({"t": TIMES, "Ca": U, "V": V}).to_csv(tmp_path / "cell.csv", index=False)
    recording = read_recording([tmp_path / "cell.csv"], ReadOptions(), ["V", "column3"])
    assert recording.trajectories[0] == pytest.approx(np.c_[V, U])


def test_a_whole_state_is_taken_in_order(tmp_path):
    model = stored(tmp_path, shipped(HH), channels=[f"column{k}" for k in range(2, 6)])
    assert Controller(model, list("Vmhn"), 0.1).inputs == list("Vmhn")
    state = pd.Series(true_cycle(HH).states(np.array([1.0]))[0], list("Vmhn"))
    assert phasesync.load(model).phase(state) == phasesync.load(HH).phase(state)
    with pytest.raises(PhasesyncError, match="send just 4"):
        Controller(model, list("Vmh"), 0.1)


@pytest.mark.parametrize(
    ("channels", "offered", "places"),
    [
        (["column2", "column3"], ["column3", "column2"], [1, 0]),
        (["column2", "column3"], ["column1", "column2"], [0, 1]),
        (["V", "column3"], ["Ca", "v"], [1, 0]),
        (["V", "column3"], ["Ca", "Na"], None),
        (["column1"], ["V", "Ca"], None),
        (["V"], ["column1"], None),
        (["x2"], ["x1"], None),
        (["x1", "x2"], ["x2", "y"], None),
        (["u3"], ["V"], None),
    ],
)
def test_order_stands_in_only_for_made_up_names(channels, offered, places):
    assert places_of(channels, offered) == places


@pytest.mark.parametrize(
    ("inputs", "actuate"), [(["I"], ["J"]), (["x2"], ["x1"]), (["u1", "u2"], ["I"])]
)
def test_an_input_is_not_taken_for_another(tmp_path, inputs, actuate):
    with pytest.raises(PhasesyncError, match="Cannot actuate"):
        Controller(stored(tmp_path, sine_model(inputs)), ["V"], DT, actuate=actuate)


def test_the_simulator_adds_an_unnamed_input_to_the_channel_that_it_observes():
    cycle, ends = true_cycle(HH), []
    for name in ("V", "u1", "column2"):
        rig = Rig(
            cycle.system, cycle, np.zeros(1), RigSettings(0.1, ["V"]), np.random.default_rng(0)
        )
        rig.connect([name])
        ends.append(rig.run(np.ones((20, 1, 1)))[1][-1].tolist())
    assert ends[0] == ends[1] == ends[2]
