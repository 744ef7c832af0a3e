"""The limits hold for what a plant applies, whichever plan is in force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.control.check.faults import FAR
from controller.wire.messages import Hello, Refusal, State
from tests.controller.loops import HH, controller_with, guarded, shipped, wrapped
from tests.controller.sine_model import DT as WINDOW_DT
from tests.controller.sine_model import sine_model, voltage

DT = 0.1


def plans_for(wanted, ticks, block=1, faults=None, **limits):
    """By the tick of its state, the plan for `wanted` [plans, horizon, oscillators, inputs]."""
    _, horizon, oscillators, inputs = wanted.shape
    admit = guarded(Hello("a", oscillators, ["V"], DT, block, horizon), inputs, **limits)
    pairs = enumerate(zip(ticks, wanted, strict=True))
    return {tick: admit(tick * DT, rows, (faults or {}).get(k, 0)) for k, (tick, rows) in pairs}


def applied(commands, arrivals):
    """What a plant applies at each tick, where each plan takes over at its arrival."""
    plans = {tick: command.plan for tick, command in commands.items()}
    horizon, *shape = plans[0].shape
    u = np.zeros((max(arrivals) + 2 * horizon, *shape))
    for (start, plan), arrival in zip(plans.items(), arrivals, strict=True):
        rest = plan[arrival - start :]
        u[arrival:] = 0
        u[arrival : arrival + len(rest)] = rest
    return u


@given(
    st.integers(0, 2**32),
    st.sampled_from([1, 2, 10]),
    st.sampled_from([1, 5, 40]),
    st.sampled_from([1, 3]),
    st.floats(0.1, 10),
    st.floats(0.5, 50),
    st.floats(0.1, 10),
)
def test_all_limits_hold_however_late_each_plan_is(
    seed, block, horizon, inputs, limit, slew, charge
):
    random, window = np.random.default_rng(seed), 60
    ticks = np.cumsum([0, *random.choice([block, block, block, 3 * block], 79)]).tolist()
    wanted = random.normal(0, 5, (8, 1, 2, inputs)).repeat(10, axis=0)
    wanted = wanted + random.normal(0, 2, (80, horizon, 2, inputs))
    limits = {"limit": limit, "slew": slew, "charge": charge, "charge_window": window * DT}
    commands = plans_for(wanted, ticks, block, **limits)
    for most in (0, horizon // 2, horizon + block):
        arrivals = [-1]
        for tick in ticks:
            arrivals.append(max(tick + random.integers(most + 1), arrivals[-1] + 1))
        u = applied(commands, arrivals[1:])
        sizes = np.linalg.norm(u, axis=2)
        assert sizes.max() <= limit
        assert most or sizes.max() > 0
        for column in sizes.T:
            assert np.convolve(column, np.ones(window)).max() * DT <= charge * (1 + 1e-5)
        changes = np.linalg.norm(np.diff(u, axis=0, prepend=0), axis=2)
        assert (changes[sizes > 0] <= slew * DT * 1.001).all()


def test_limits_that_leave_room_change_nothing_in_the_rows_that_are_used():
    ticks = range(0, 400, 10)
    wave = np.sin(0.06 * (np.array(ticks)[:, None] + np.arange(100)))[..., None, None]
    commands = plans_for(wave, ticks, 10, limit=2, slew=5, charge=100, charge_window=100)
    assert commands[390].plan[:50] == pytest.approx(wave[-1, :50], abs=1e-6)


def test_a_budget_is_used_up_named_and_comes_back():
    ticks = range(0, 1500, 10)
    commands = plans_for(np.ones((150, 50, 1, 1)), ticks, 10, charge=20, charge_window=100)
    u = applied(commands, list(ticks)).ravel()
    assert u[:1000].sum() * DT == pytest.approx(20, rel=0.01)
    assert commands[900].status == "charge_spent"
    assert u[1000:1500].sum() * DT > 15


def test_a_fault_zeroes_the_whole_plan_of_that_oscillator_at_once():
    faults = {5: [0, FAR]}
    plan = plans_for(np.ones((6, 20, 2, 1)), range(6), faults=faults, slew=1)[5].plan
    assert plan[:, 0].all()
    assert not plan[:, 1].any()


def test_valid_for_ends_a_plan_early():
    command = plans_for(np.ones((1, 20, 1, 1)), [0], valid_for=0.7)[0]
    assert (command.valid_for, command.plan.ravel().tolist()) == (0.7, [1] * 7 + [0] * 13)


def test_up_to_three_periods_are_granted_and_a_plan_too_large_is_refused():
    controller, period = controller_with(), shipped(HH).period
    granted = [controller.join(Hello("a", 2, list("Vmhn"), DT, 1, n)).horizon for n in (7, 9999)]
    assert granted == [7, np.ceil(3 * period / DT)]
    with pytest.raises(Refusal, match="shorter horizon"):
        controller.join(Hello("a", 5000, list("Vmhn"), DT, 1, 100))


@pytest.mark.parametrize("block", [1, 7, 50])
def test_a_window_is_filled_from_blocks_of_any_length_with_jitter(block):
    controller, random = controller_with("sine", lambda _: sine_model()), np.random.default_rng(0)
    controller.join(Hello("a", 1, ["V"], WINDOW_DT, block))
    ends = np.cumsum(random.integers(1, 20, 60))
    for start, end in zip([0, *ends], ends, strict=False):
        samples = voltage(WINDOW_DT * np.arange(start, end))[:, None].astype(np.float32)
        t = WINDOW_DT * (end - 1)
        state = State("a", end, t + random.uniform(0, 0.1) * WINDOW_DT, samples[-1], block=samples)
        (command,) = controller.step([state])
        if end > 32:
            assert command.status == "ok"
            assert wrapped(command.phase - t) == pytest.approx(0, abs=0.01)
