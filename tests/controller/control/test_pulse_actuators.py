"""Pulses through each actuator, judged by what a plant applies."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.client.local import Controller
from controller.control.settings import Change
from controller.errors import PhasesyncError
from controller.wire.messages import ActuatorTerms, Hello, State
from tests.controller.control.test_pulses import (
    PERIOD,
    PULSES,
    SHAPES,
    Bare,
    Careful,
    daemon_with,
    onsets,
    wandering,
    wave,
    whole_pulses,
)
from tests.controller.loops import HH, shipped, wrapped
from tests.controller.rigs import CHANNELS, neurons
from tests.controller.sine_model import DT, voltage


@pytest.mark.parametrize("kind", [Bare, Careful])
@pytest.mark.parametrize(
    ("pulses", "keys", "shape", "values"),
    [
        ({}, {"polarity": "positive"}, (1, 0), [2, 2, 2]),
        ({"amplitude": -2}, {"plants": {"plant": {"polarity": "negative"}}}, (5, 40), [-2] * 3),
        ({}, {"plants": {"misspelt": {"polarity": "positive"}}}, (1, 0), [2, 2, 2]),
        ({}, {"polarity": "positive", "plants": {"plant": {"polarity": "both"}}}, (3, 0), None),
        ({}, {"balanced": True}, (5, 40), None),
        ({"width": 2.9 * DT}, {"on_off": True, "slew": 4 / DT}, (5, 40), None),
        ({"width": 3.1 * DT}, {"on_off": True, "polarity": "positive"}, (3, 0), [2, 2, 2]),
        ({}, {"on_off": True, "balanced": True, "limit": 2}, (1, 0), None),
    ],
)
def test_a_pulse_has_the_actuators_values(kind, pulses, keys, shape, values):
    u = kind(daemon_with(pulses | {"count": 2}, **keys), *shape).play(wave(5))
    assert u[u != 0].tolist() == 2 * (values or [2, 2, 2, -2, -2, -2])


def test_a_one_way_pulse_may_fill_most_of_a_period_and_all_of_its_budget():
    keys = {"polarity": "positive", "charge": 150 * DT, "charge_window": 100}
    assert Bare(daemon_with({"width": 70 * DT}, **keys), 5, 40).play(wave(4)).sum() == 140


@settings(max_examples=20)
@given(st.sampled_from([Bare, Careful]), st.sampled_from(SHAPES), st.integers(0, 2**32))
def test_whatever_happens_an_on_off_pulse_is_on_or_off_and_balanced(kind, shape, seed):
    random = np.random.default_rng(seed)
    daemon = daemon_with({"width": 4 * DT}, on_off=True, balanced=True)
    plant = kind(daemon, *shape, lambda: random.integers(3) * (kind is Careful))

    def mishap(tick):
        if (draw := random.random() / shape[0]) < 0.005:
            daemon.adjust(Change(paused=draw < 0.0005))
        return "lost" if random.random() < 0.2 else None

    u = plant.play(wandering(seed, 7)[0], mishap)
    assert set(u) <= {-2, 0, 2}
    assert np.abs(np.cumsum(u)).max() <= 2 * PERIOD / 2
    assert abs(u.sum()) <= (0 if kind is Careful else 2 * 3 * shape[0])


def test_an_on_off_pulse_has_no_part_of_a_step_after_a_short_block():
    daemon, u, tick = daemon_with({"width": 8 * DT}, on_off=True), [], 0
    daemon.join(Hello("plant", 1, ["V"], DT, 4))
    x = np.float32(wave(9))
    for samples in [4, 3, 4, 1] * 80:
        block = x[tick : (tick := tick + samples)]
        (command,) = daemon.step([State("plant", 0, DT * tick, block[-1], block=block)])
        u.append(command.u.item())
    assert set(u) == {-2, 0, 2}


@pytest.mark.parametrize(
    ("pulses", "keys", "shape", "cause"),
    [
        ({"biphasic": True}, {"polarity": "positive"}, (1, 0), "Leave out 'biphasic'"),
        ({}, {"polarity": "negative"}, (1, 0), "Change the sign of 'amplitude'"),
        ({}, {"plants": {"a": {"polarity": "negative"}}}, (1, 0), "for the plant 'a' cannot"),
        ({"biphasic": False}, {"balanced": True}, (1, 0), "needs a pulse's second half"),
        ({"width": 55 * DT}, {"balanced": True}, (5, 0), "leaves a net charge"),
        ({}, {"on_off": True, "limit": 3}, (1, 0), "gives only the limit, 3"),
        ({}, {"plants": {"a": {"on_off": True, "limit": 3}}}, (1, 0), "'a' gives only the limit"),
        ({"width": 2.4 * DT}, {"on_off": True}, (1, 9), f"Set width = {2 * DT:.6g}"),
        ({}, {"on_off": True}, (10, 0), "ask for a horizon"),
    ],
)
def test_pulses_that_the_actuator_cannot_give_are_refused(pulses, keys, shape, cause):
    with pytest.raises(PhasesyncError, match=cause):
        Bare(daemon_with(pulses, **keys), *shape)


@pytest.mark.parametrize("told", [True, False])
def test_a_client_keeps_to_light_through_a_shutter_when_the_daemon_forgets(told):
    plant = Careful(daemon_with(polarity="positive", on_off=True), 5, 40)

    def restart(tick):
        if tick == 3 * PERIOD + 59:
            plant.daemon = daemon_with({"amplitude": 3, "width": 4.1 * DT})
            if told:
                kept = {"actuator": plant.side._terms.actuator, "limits": plant.side.limits}
                plant.hello = Hello("plant", 1, ["V"], DT, 5, 40, **kept)
            plant.side._agree(plant.daemon.join(plant.hello))

    u = plant.play(wave(8)[:-60], restart)
    assert set(u) == {0, 2}
    assert u[4 * PERIOD + 60 :].sum() == 3 * 4 * 2 * told


def test_a_plant_that_had_light_is_refused_pulses_with_both_signs():
    hello = Hello("plant", 1, ["V"], DT, actuator=ActuatorTerms("positive"))
    with pytest.raises(PhasesyncError, match=r"from an earlier daemon\. A biphasic pulse"):
        daemon_with({"biphasic": True}).join(hello)


def through_one_electrode(phases, block, horizon, **pulses):
    """The daemon, its commands, and what they give [ticks, oscillators]. NaN phases are faults."""
    daemon, commands, u = daemon_with(pulses, electrode="shared"), [], []
    daemon.join(Hello("plant", phases.shape[1], ["V"], DT, block, horizon))
    x = np.float32(voltage(phases).reshape(*phases.shape, 1))
    for tick in range(block - 1, len(x), block):
        samples = x[tick + 1 - block : tick + 1]
        commands += daemon.step([State("plant", 0, tick * DT, samples[-1], block=samples)])
        u += list(commands[-1].plan[:block] if horizon else [commands[-1].u] * block)
    return daemon, commands, np.pad(np.array(u)[..., 0], [(block - 1, 0), (0, 0)])


@pytest.mark.parametrize(("block", "horizon"), [(1, 0), (5, 40)])
def test_one_train_follows_the_mean_phase_of_the_healthy_oscillators(block, horizon):
    ticks = np.arange(12 * PERIOD)
    phases = DT * np.add.outer(ticks, [-50, -40, -10, 0])
    phases[ticks > 4 * PERIOD + 60, :2] = phases[ticks > 8 * PERIOD + 60] = np.nan
    daemon, commands, u = through_one_electrode(phases, block, horizon, blanking=5 * DT)
    assert (u == u[:, :1]).all()
    starts = whole_pulses(u[:, 0])
    assert list(starts) == [PERIOD * k + (25 if k <= 4 else 5) for k in range(1, 9)]
    logged = {pulse[:3:2]: pulse for command in commands for pulse in command.pulses}
    assert [pulse.t for pulse in logged.values()] == pytest.approx(DT * starts)
    assert wrapped([pulse.phase for pulse in logged.values()]) == pytest.approx(0, abs=0.02)
    assert daemon.pulses("plant") == {"given": 8, "sham": 0, "withdrawn": 0}
    assert {i for command in commands for i, _ in command.onsets} == {0, 1, 2, 3}


def test_shams_and_the_count_are_the_electrodes():
    phases = DT * np.add.outer(np.arange(30 * PERIOD), [0, 9, 20])
    daemon, _, u = through_one_electrode(phases, 20, 60, sham=0.5, seed=1, count=20)
    given = len(whole_pulses(u[:, 0]))
    assert (u == u[:, :1]).all()
    assert 4 < given < 16
    assert daemon.pulses("plant") == {"given": given, "sham": 20 - given, "withdrawn": 0}


def test_phases_that_cancel_have_no_mean_to_meet():
    ticks = np.arange(10 * PERIOD)[:, None]
    noise = np.random.default_rng(0).normal(0, 0.01, (len(ticks), 3))
    assert not through_one_electrode(DT * np.add(ticks, [0, 40, 80]) + noise, 5, 40)[2].any()
    assert through_one_electrode(DT * np.add(ticks, [0, 25, 50]) + noise, 5, 40)[2].any()


@pytest.mark.parametrize(("block", "horizon"), [(1, 0), (7, 28)])
def test_a_shared_pulses_artefact_is_blanked_in_every_oscillator(block, horizon):
    pulses, shape = PULSES | {"width": 0.2, "blanking": 1.5}, {"block": block, "horizon": horizon}
    side = Controller(HH, CHANNELS, 0.1, oscillators=3, **shape, pulses=pulses, electrode="shared")
    x, u = neurons(range(700), (0.0, 0.5, 1.5)), np.zeros((800, 3))
    clean = shipped(HH).phase(x.reshape(-1, 4)).reshape(-1, 3)
    for tick in range(block - 1, len(x), block):
        for start in onsets(u[:, 0]):
            x[start + 1 : start + 16] = math.nan
        side.step(0.1 * tick, x[tick + 1 - block : tick + 1])
        u[tick : tick + block] = side.plan(0.1 * tick, block)[..., 0]
        assert side.status == "ok"
        assert np.abs(wrapped(side.phase - clean[tick])).max() < 0.05
    assert (u == u[:, :1]).all()
    assert len(whole_pulses(u[:, 0], 4.0)) == side._controller.pulses("plant")["given"] >= 6
