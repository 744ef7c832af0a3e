"""From a probe of a population to its rhythm suppressed or boosted."""

import json
from dataclasses import replace

import numpy as np
import pytest

from controller.client.local import Controller
from controller.client.remote import Client
from controller.errors import PhasesyncError
from controller.model.folder import write_folder
from controller.model.runtime import load_model
from plant_sim.cycle import find_cycle
from plant_sim.experiments import Suppression
from plant_sim.rig import Rig, RigSettings
from tests.controller.raw import serving
from tests.trainer.simulated import recorded
from trainer.train import Training, train

CASE = Suppression()


@pytest.fixture(scope="module")
def recording():
    return recorded(CASE.probed())


@pytest.fixture(scope="module")
def folder(recording, tmp_path_factory):
    """Its first input is the probe's, and its second a sham."""
    (u,) = recording.stimuli
    both = replace(recording, stimuli=[np.hstack([u, u[::-1]])], inputs=["X", "I"])
    model, path = train(both, Training(band=CASE.band)), tmp_path_factory.mktemp("band") / "model"
    write_folder(path, model.manifest, model.graphs)
    return path


def test_the_default_gain_suppresses_and_the_stimulus_dies_away(recording):
    model = train(recording, Training(band=CASE.band))
    for share in (1, 2):
        left, stimulus = CASE.driven(model, share * model.manifest.amplitude_response["gain"])
        assert left < 0.12
        assert stimulus < 0.1
    assert Suppression({"coupling": 0.01}, target="boost").driven(model)[0] > 5


@pytest.mark.parametrize(("leads", "status"), [(1, "ok"), (0, "ok"), (-1, "wrong_effect")])
def test_a_suppressed_rhythm_is_no_fault_and_swapped_leads_are(folder, leads, status):
    side = Controller(folder, ["X"], 0.5, block=4, horizon=4, target="suppress", limit=0.05)
    settings, random = RigSettings(0.5, noise={"X": CASE.noise}), np.random.default_rng(1)
    rig = Rig(CASE.system, find_cycle(CASE.system.unit), np.zeros(1), settings, random)
    rig.connect(["X"])
    statuses, sizes = [], []
    while rig.t < 130 * 2 * np.pi / side.omega:
        u = side.plan(rig.t, 4)[..., :1]
        x = rig.measure(rig.run(leads * u)[1])
        side.step(rig.t, x)
        statuses.append(side.status)
        sizes.append(np.abs(u).max())
    assert set(statuses) <= {"window_filling", "ok", status}
    assert set(statuses[-len(statuses) // 3 :]) == {status}
    assert (max(sizes[-len(sizes) // 3 :]) > 0) == (status == "ok")


def test_the_same_rhythm_in_other_units_gets_the_same_loop(recording, folder):
    time, signal, stimulus = 1e-3, 50.0, 1e-6
    x, u = recording.trajectories[0] * signal, recording.stimuli[0] * stimulus
    other = replace(recording, trajectories=[x], stimuli=[u], dt=recording.dt * time)
    found = train(other, Training(band=np.divide(CASE.band, time))).manifest.amplitude_response
    usual = load_model(folder).manifest.amplitude_response
    assert found["gain"] * time == pytest.approx(usual["gain"], rel=0.25)
    assert found["cosines"][0] * time * stimulus / signal == pytest.approx(usual["cosines"][0], 0.2)


@pytest.mark.parametrize(("target", "sign"), [("suppress", -1), ("boost", 1)])
def test_a_plan_reads_the_response_ahead_in_proportion_to_the_amplitude(folder, target, sign):
    model, sizes, delay = load_model(folder), np.array([1.5, 0.2]), 3.0
    controller = Controller(
        folder,
        ["X"],
        0.5,
        oscillators=2,
        block=400,
        horizon=30,
        target=target,
        limit=9,
        delay=delay,
    )
    t = np.arange(400) * 0.5
    controller.step(t[-1], (np.outer(np.cos(model.omega * t), sizes) + 7)[:, :, None])
    plan, response = controller.plan(t[-1], 30), model.manifest.amplitude_response
    phases = model.omega * (t[-1] + delay + (np.arange(30) + 0.5) * 0.5)
    weights = np.array([response["cosines"][0], response["sines"][0]])
    table = weights @ [np.cos(phases), np.sin(phases)] / (weights @ weights / 2)
    wanted = sign * response["gain"] * table
    assert plan[:, :, 0] / sizes == pytest.approx(
        np.c_[wanted, wanted], abs=0.05 * abs(wanted).max()
    )
    assert not plan[:, :, 1].any()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"target": "boost"}, "Set 'limit'"),
        ({"gain": -0.001}, "positive gain"),
        ({"leader": "a"}, "'leader' is about their phases"),
        ({"actuate": "I"}, "did not fix the amplitude response(.|\n)*probe.*--actuate X"),
    ],
)
def test_what_cannot_be_driven_safely_is_refused(folder, settings, cause):
    with pytest.raises(PhasesyncError, match=cause):
        Controller(folder, ["X"], 0.5, **{"target": "suppress", **settings})


def test_a_running_gain_cannot_turn_suppression_into_a_boost(folder):
    with pytest.raises(PhasesyncError, match="positive gain"):
        Controller(folder, ["X"], 0.5, target="suppress").gain = -0.001


def test_a_model_with_no_response_is_refused_with_what_to_record():
    with pytest.raises(PhasesyncError, match=r"no amplitude response(.|\n)*probe.*--band"):
        Controller("stuart-landau", ["x1", "x2"], 0.01, target="suppress", limit=1)


@pytest.mark.parametrize("change", [{"gain": 0}, {"fixed": [True]}, {"sines": "1"}])
def test_a_damaged_response_is_refused(folder, tmp_path, change):
    model = load_model(folder)
    response = model.manifest.amplitude_response | change
    write_folder(tmp_path / "m", replace(model.manifest, amplitude_response=response), model.graphs)
    with pytest.raises(PhasesyncError, match="damaged"):
        load_model(tmp_path / "m")


def test_a_served_run_replays(recording, folder, tmp_path, cli):
    model, copy, log = load_model(folder), tmp_path / "m", tmp_path / "run.log"
    write_folder(copy, model.manifest, model.graphs)
    options = ["--target", "suppress", "--limit", 0.02, "--lockstep", 1, "--record", log]
    with (
        serving(*options, model=copy) as (address, _),
        Client(["X"], 0.5, simulated=True, endpoint=address) as client,
    ):
        u = [client.step(k / 2, x[None]) for k, x in enumerate(recording.trajectories[0][:400])]
    assert 0.0199 < np.abs(u).max() <= 0.02
    entries = json.loads((copy / "model.json").read_text())
    entries["amplitude_response"]["sines"][0] += 1
    (copy / "model.json").write_text(json.dumps(entries))
    assert "identical" in cli("replay", log).stdout
    assert "commands differ" in cli("replay", log, "--model", copy).stdout
