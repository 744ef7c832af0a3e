"""The uncertainty against the true error, and `max_uncertainty` in the control step."""

import math
from dataclasses import replace

import numpy as np
import onnx
import pytest

import phasesync
from controller.arrays import rms, wrap
from controller.model.runtime import Model
from controller.wire.messages import Hello
from tests.controller.loops import HH, SL, answer, controller_with, shipped, true_cycle
from tests.controller.sine_model import DT, LAG, sine_model, voltage

A_PERIOD = 100  # samples


def on_cycle(system, phases, noise, seed=0):
    cycle = true_cycle(system)
    states = cycle.states(phases)
    return states + noise * cycle.scale * np.random.default_rng(seed).normal(size=states.shape)


def turning(periods):
    return math.tau * np.arange(periods * A_PERIOD) / A_PERIOD


def tracked(system, states):
    return phasesync.load(system).track(states, dt=true_cycle(system).period / A_PERIOD)


@pytest.mark.parametrize("system", [SL, HH])
@pytest.mark.parametrize("noise", [0.003, 0.03])
def test_noise_that_training_lacked_shows_at_its_true_size(system, noise):
    phases = turning(30)
    track = tracked(system, on_cycle(system, phases, noise))
    errors = wrap(track["phase"] - shipped(system).phase(on_cycle(system, phases, 0)))
    for half in np.array_split(np.argsort(track["uncertainty"]), 2):
        assert rms(track["uncertainty"][half]) == pytest.approx(rms(errors[half]), rel=0.4)


def test_a_true_jump_of_the_phase_is_no_uncertainty():
    phases = turning(6) + (turning(6) > 20)
    assert tracked(SL, on_cycle(SL, phases, 0))["uncertainty"].max() < 0.002


def test_the_step_stops_just_where_the_table_is_above_the_limit():
    cycle, phases = true_cycle(HH), turning(10)
    noise = 0.04 * ((phases > 2 * math.tau) & (phases < 4 * math.tau))[:, None]
    noisy, dt = on_cycle(HH, phases + 1, noise), cycle.period / A_PERIOD
    controller = controller_with(max_uncertainty=0.03)
    controller.join(Hello("a", 3, cycle.system.channels, dt))
    pairs = zip(noisy, on_cycle(HH, phases, 0), strict=True)
    commands = [answer(controller, "a", k * dt, [x, x, odd]) for k, (odd, x) in enumerate(pairs)]

    stopped = np.array([command.status == "uncertain" for command in commands])
    assert np.mean(stopped != (tracked(HH, noisy)["uncertainty"] > 0.03)) < 0.005
    assert stopped[300:400].mean() > 0.3
    assert not stopped[:200].any()
    assert not stopped[900:].any()
    for command, zero in zip(commands, stopped, strict=True):
        assert list(command.faults) == [2] * int(zero)
        assert command.u[2].any() != zero
        assert (np.abs(command.u[:2]).max() < 1e-4) == zero  # the other two are in phase


def test_a_window_models_step_and_table_agree():
    plain, random = sine_model(), np.random.default_rng(0)
    manifest = replace(plain.manifest, quality={"phase_error": 0.01})
    model = phasesync.Model(Model(manifest, plain.graphs))
    x = voltage(DT * np.arange(40 * LAG)) + 2 * random.normal(size=(40 * LAG, 1))
    controller = phasesync.Controller(model, ["V"], DT, max_uncertainty=0.08, limit=1)
    stopped = []
    for k, sample in enumerate(x):
        controller.step(k * DT, sample[None])
        stopped.append(controller.status == "uncertain")
    assert 0.2 < np.mean(stopped) < 0.8
    assert np.mean(stopped != (model.track(x, dt=DT)["uncertainty"] > 0.08)) < 0.005


def test_a_graphs_own_uncertainty_zeroes_the_whole_plan():
    plain = sine_model()
    step = onnx.load_from_string(plain.graphs["step"])
    step.graph.node.append(onnx.helper.make_node("Abs", ["off"], ["uncertainty"]))
    step.graph.output.append(onnx.helper.make_tensor_value_info("uncertainty", 1, ["n", 1]))
    model = phasesync.Model(
        Model(plain.manifest, plain.graphs | {"step": step.SerializeToString()})
    )
    signal = voltage(DT * np.arange(4 * LAG))
    weak = 0.7 * (signal + 20) - 20
    assert model.track(weak, dt=DT)["uncertainty"][LAG:] == pytest.approx(0.3, abs=1e-4)

    x = np.stack([signal, np.roll(signal, 10), weak], axis=1)
    options = {"oscillators": 3, "block": 2 * LAG, "horizon": 8, "gain": 0.1, "limit": 1}
    controller = phasesync.Controller(model, ["V"], DT, max_uncertainty=0.29, **options)
    controller.step(t := DT * (2 * LAG - 1), x[: 2 * LAG])
    assert (controller.status, controller.faults) == ("uncertain", [2])
    assert controller.plan(t, 8).any(axis=(0, 2)).tolist() == [True, True, False]


@pytest.mark.parametrize("report", [{}, {"phase_drift": "small"}, {"phase_drift": [], "a": None}])
def test_a_model_with_no_usable_figures_claims_little(report):
    model = shipped(SL)
    bare = replace(model.manifest, quality=report, calibration=None)
    track = phasesync.Model(Model(bare, model.graphs)).track(on_cycle(SL, turning(1), 0), dt=0.012)
    assert track["uncertainty"].min() > 0.05
