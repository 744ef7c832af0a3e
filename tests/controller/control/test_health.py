"""Faults get a name and a zero, pull on nobody, and pass by themselves."""

import numpy as np
import pytest

from controller.wire.messages import Hello
from tests.controller.loops import HH, SL, answer, controller_with, shipped, true_cycle

TICKS_A_PERIOD = 50


def run(spoil, periods, healthy_periods=0, system=HH, clock=1.0):
    """Three oscillators, of which `spoil` gets the last for the first `periods`."""
    cycle, controller = true_cycle(system), controller_with(system)
    dt = cycle.period / TICKS_A_PERIOD
    controller.join(Hello("a", 3, cycle.system.channels, dt * clock))
    commands = []
    for k in range(round((periods + healthy_periods) * TICKS_A_PERIOD)):
        x = cycle.states(cycle.omega * dt * k + np.array([0, 0, 1.5]))
        if k < periods * TICKS_A_PERIOD:
            x[2] = spoil(x[2])
        commands.append(answer(controller, "a", k * dt * clock, x))
    return commands


def resting(noise):
    random, cycle = np.random.default_rng(0), true_cycle(HH)
    return lambda _: cycle.states(np.array([3.0]))[0] + noise * cycle.scale * random.normal(size=4)


@pytest.mark.parametrize(
    ("spoil", "status", "periods_to_notice"),
    [
        (lambda x: x * [1, np.nan, 1, 1], "not_finite", 0),
        (lambda x: x * [np.inf, 1, 1, 1], "not_finite", 0),
        (lambda x: np.add(x, [400, 0, 0, 0]), "far_from_cycle", 0),
        (lambda x: x * 0 + 3e38, "far_from_cycle", 0),
        (lambda x: x * [1e-3, 1, 1, 1], "wrong_units", 0.2),
        (lambda x: x * [1e3, 1, 1, 1], "wrong_units", 0.2),
        (resting(0), "not_oscillating", 2.5),
        (resting(0.05), "not_oscillating", 2.5),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_fault_is_named_isolated_and_recovers(spoil, status, periods_to_notice):
    commands = run(spoil, 4, healthy_periods=1)
    for command in commands[round(periods_to_notice * TICKS_A_PERIOD) : 4 * TICKS_A_PERIOD]:
        assert (command.status, command.faults) == (status, [2])
        assert command.u == pytest.approx(0, abs=1e-4)  # the other two are in phase
        assert not command.u[2].any()
        assert np.isfinite(command.phase).all()
    assert {command.status for command in commands[-TICKS_A_PERIOD // 4 :]} == {"ok"}
    assert commands[-1].u.any(axis=1).all()


def test_a_plant_in_volts_is_never_driven_wherever_it_starts():
    cycle = true_cycle(HH)
    for phase in np.linspace(0, 2 * np.pi, 40):
        controller = controller_with()
        controller.join(Hello("a", 1, cycle.system.channels, 0.1))
        x = cycle.states(phase + cycle.omega * 0.1 * np.arange(30))
        statuses = [
            answer(controller, "a", 0.1 * k, [row * [1e-3, 1, 1, 1]]).status
            for k, row in enumerate(x)
        ]
        # Near 0 mV, volts and millivolts are the same state.
        assert {s for s, row in zip(statuses, x, strict=True) if row[0] < -40} <= {"wrong_units"}


@pytest.mark.parametrize("clock", [1e-3, 0.5, 2])
def test_a_clock_in_the_wrong_unit_or_at_the_wrong_rate_is_named(clock):
    assert run(lambda x: x, 8, clock=clock)[-1].status == "wrong_rate"


def test_a_clock_that_goes_back_costs_one_command():
    cycle, controller = true_cycle(HH), controller_with()
    controller.join(Hello("a", 2, cycle.system.channels, 0.1))
    x = cycle.states(np.array([0.0, 1]))
    statuses = [answer(controller, "a", t, x).status for t in (5, 5.1, 0, 0.1)]
    assert statuses == ["ok", "ok", "clock_reversed", "ok"]


@pytest.mark.parametrize("system", [HH, SL])
@pytest.mark.parametrize("ticks_a_period", [1, 3, 20, 200])
def test_a_noisy_wandering_rhythm_has_no_fault_at_any_sampling(system, ticks_a_period):
    cycle, controller, random = (
        true_cycle(system),
        controller_with(system),
        np.random.default_rng(3),
    )
    dt, ticks = cycle.period / ticks_a_period, 15 * max(ticks_a_period, 20)
    controller.join(Hello("a", 4, cycle.system.channels, dt))
    speeds = random.normal(1, 0.15, (ticks // ticks_a_period, 4)).repeat(ticks_a_period, axis=0)
    phases = np.cumsum(speeds * cycle.omega * dt, axis=0) if ticks_a_period > 1 else 0 * speeds
    for k, row in enumerate(phases):
        x = cycle.states(row)
        x += 0.05 * cycle.scale * random.normal(size=x.shape)
        assert answer(controller, "a", k * dt, x).status == "ok"


@pytest.mark.parametrize("system", [HH, SL])
def test_states_like_the_training_data_have_no_fault(system):
    cycle, random = true_cycle(system), np.random.default_rng(4)
    controller = controller_with(system)
    controller.join(Hello("a", 1000, shipped(system).manifest.channels, 0.01))
    x = cycle.perturbed(random.uniform(0, 7, 1000), 0.3, random)
    assert answer(controller, "a", 0, x).faults == ()


@pytest.mark.parametrize(("system", "channel"), [(HH, 0), (HH, 2), (SL, 1)])
@pytest.mark.parametrize("ticks_a_period", [10, 300])
def test_any_stuck_channel_is_named_at_any_useful_sampling(system, channel, ticks_a_period):
    cycle, controller = true_cycle(system), controller_with(system)
    dt = cycle.period / ticks_a_period
    controller.join(Hello("a", 1, cycle.system.channels, dt))
    x = cycle.states(cycle.omega * dt * np.arange(4 * ticks_a_period))
    x[ticks_a_period:, channel] = x[ticks_a_period, channel]
    last = [answer(controller, "a", k * dt, [row]) for k, row in enumerate(x)][-1]
    assert (last.status, last.stuck) == ("channel_stuck", [cycle.system.channels[channel]])
