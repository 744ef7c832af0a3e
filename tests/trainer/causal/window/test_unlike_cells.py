"""One model from cells with periods and waveforms of their own."""

import numpy as np
import pytest

from controller.control.controller import ControlLoop
from controller.control.settings import Settings
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from controller.wire.messages import Hello, State
from plant_sim.rig import Rig, RigSettings
from tests.controller.loops import HH, true_cycle
from tests.trainer.rhythm.signals import TAU, humps, recording_of, wandering_phase
from trainer.rhythm.finding import find_rhythm

BIASES, DT, BLOCK = np.linspace(18, 33, 6), 0.1, 10
OWN_CURRENT, NOISE = 2.0, {"V": 1.0}


def neurons(responder, seed, goes_on):
    """[ticks, cells]: the measured voltage, the stimulus before it, and the true voltage."""
    cycle, random = true_cycle(HH), np.random.default_rng(seed)
    system, starts = cycle.system.with_parameters({"I": BIASES}), random.uniform(0, TAU, 6)
    rig = Rig(system, cycle, starts, RigSettings(DT, ["V"], NOISE), random)
    rig.connect(responder.join(Hello("cells", 6, ["V"], DT, BLOCK, BLOCK)).inputs)
    plan, blocks = np.zeros((BLOCK, 6, 1)), []
    while goes_on(rig.t):
        _, path = rig.run(plan + OWN_CURRENT * random.standard_normal(plan.shape))
        x = rig.measure(path).astype("f4")
        blocks.append((x, plan, path[..., :1]))
        (command,) = responder.step([State("cells", rig.ticks, rig.t, x[-1], block=x)])
        responder.settle()
        plan = np.array(command.plan, float)
    return [np.concatenate(own, dtype=float)[..., 0] for own in zip(*blocks, strict=True)]


def disorder(voltages):
    """1 − order, from phases that rise evenly between spikes."""
    ticks, phases = np.arange(len(voltages)), []
    for v in voltages.T:
        spikes = np.flatnonzero((v[:-1] < -20) & (v[1:] >= -20))
        phases.append(np.interp(ticks, spikes, TAU * np.arange(len(spikes)), np.nan, np.nan))
    return 1 - np.abs(np.exp(1j * np.array(phases)).mean(axis=0))


@pytest.mark.parametrize("terms", [{"limit": 8}, {"limit": 16, "polarity": "positive"}])
def test_six_unlike_neurons_are_probed_and_brought_into_step(train_briefly, terms):
    probe = Probe(Settings(**terms), Stimulation(seed=0, for_control=True))
    x, u, _ = neurons(probe, 0, lambda _: not probe.finished)
    stimuli = list(u[1:].T[..., None])
    recording = recording_of(x[:-1].T, DT, stimuli=stimuli, inputs=["V"])
    model = train_briefly(recording)

    controller = ControlLoop(Settings(model=model.name, **terms), lambda _: model)
    *_, voltages = neurons(controller, 1, lambda t: t < 1500)
    assert np.nanmean(disorder(voltages)[:500]) > 0.2
    assert np.nanmean(disorder(voltages)[10_000:]) < 0.05
    # Their mean rate has a period of 10.8 ms. A positive current delays poorly, so it is less.
    spikes = np.flatnonzero(np.diff(voltages[5000:, 0] > -20))[::2]
    assert (DT * np.diff(spikes).mean() < 10.55) == ("polarity" in terms)


def unlike(periods, sizes=None, cycles=40, stimulated=True):
    """Trials whose two humps trade places as the sharper one, and their true phases."""
    random, trials, phases = np.random.default_rng(0), [], []
    for k, period in enumerate(periods):
        phases.append(phase := wandering_phase(random, cycles, period, 0.02))
        wave = humps(phase, (0, 0.5 - 0.2 * (k % 2), 1), (2.5, 0.15 + 0.3 * (k % 2), 0.6))
        trials.append((wave + 0.02 * random.standard_normal(len(wave))) * (sizes or [1] * 99)[k])
    stimuli = [random.standard_normal((len(x), 1)) for x in trials] * stimulated
    return recording_of(trials, stimuli=stimuli, inputs=["I"] * stimulated), phases


@pytest.mark.parametrize(
    "trials",
    [
        {"periods": [60, 70, 85, 100]},
        {"periods": [60, 60, 60, 60, 60, 60], "sizes": [1, 1, 1, 1, 1, 0.05]},
        {"periods": [60] * 20 + [90] * 12, "cycles": 12},
    ],
)
def test_every_trial_is_followed_from_one_origin(trials):
    recording, truth = unlike(**trials)
    rhythm = find_rhythm(recording)
    assert not rhythm.refusal
    assert min(np.isfinite(own).mean() for own in rhythm.phases) > 0.9
    leads = [np.nanmean(np.exp(1j * (a - b))) for a, b in zip(rhythm.phases, truth, strict=True)]
    assert np.abs(leads).min() > 0.99
    assert np.abs(np.angle(leads / leads[0])).max() < 0.1
    assert list(rhythm.periods.values()) == pytest.approx(trials["periods"], rel=0.02)


def test_periods_that_one_model_cannot_follow_are_refused():
    assert "different periods" in find_rhythm(unlike([50, 75, 110])[0]).refusal
    assert "different periods" in find_rhythm(unlike([60, 80], stimulated=False)[0]).refusal


def test_a_trial_or_a_stretch_without_a_rhythm_is_left_out_and_named():
    recording, _ = unlike([60, 70, 85, 100])
    recording.trajectories[1][:] = np.random.default_rng(1).random(recording.trajectories[1].shape)
    recording.trajectories[2][1000:1500] = 0
    rhythm = find_rhythm(recording)
    assert not rhythm.refusal
    assert "of trial 3 (silence)" in rhythm.warnings[0]
    assert np.isnan(rhythm.phases[1]).all()
    assert "(trial 2)" in rhythm.warnings[-1]
