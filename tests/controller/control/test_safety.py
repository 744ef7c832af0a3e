import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.control.check.faults import FAR
from controller.wire.messages import Hello
from tests.controller.loops import guarded

DT, VALID_FOR = 0.1, 0.5


def admitted(wanted, times=None, faults=None, **limits):
    """The commands for `wanted` [ticks, oscillators, inputs]."""
    wanted = np.array(wanted, np.float32)
    _, oscillators, inputs = wanted.shape
    admit = guarded(Hello("a", oscillators, ["V"], DT), inputs, valid_for=VALID_FOR, **limits)
    times = DT * np.arange(len(wanted)) if times is None else times
    return [admit(t, wanted[k : k + 1], (faults or {}).get(k, 0)) for k, t in enumerate(times)]


def stimuli(commands):
    return np.array([command.u for command in commands], float)


def test_a_limited_command_keeps_its_direction_and_a_small_one_is_untouched():
    (u,) = stimuli(admitted([[[30, -40], [0.3, 0.4]]], limit=1))
    assert u == pytest.approx(np.array([[0.6, -0.8], [0.3, 0.4]]), rel=1e-5)


def test_a_step_becomes_a_ramp_but_a_fault_is_zero_at_once():
    commands = admitted([[[1.0]]] * 8, faults={6: FAR}, slew=2)
    assert stimuli(commands).ravel() == pytest.approx([0.2, 0.4, 0.6, 0.8, 1, 1, 0, 0.2], rel=1e-5)


def test_after_a_command_has_expired_the_ramp_starts_from_zero():
    commands = admitted([[[1.0]]] * 3, times=[0, 0.1, 9], slew=2)
    assert stimuli(commands).ravel() == pytest.approx([0.2, 0.4, 0.2], rel=1e-5)


def test_a_spent_budget_is_named_and_comes_back():
    commands = admitted([[[1.0], [0.01]]] * 200, charge=2, charge_window=10)
    u = stimuli(commands)[..., 0]
    assert u[:100, 0].sum() * DT == pytest.approx(2, rel=0.01)
    assert (commands[90].status, commands[90].faults) == ("charge_spent", [0])
    assert u[115, 0] > 0.5
    assert u[:, 1] == pytest.approx(0.01)


def test_a_stimulus_that_is_not_finite_never_leaves():
    (command,) = admitted([[[np.nan, 1], [np.inf, 1], [1, 1]]])
    assert (command.status, command.faults) == ("not_finite", [0, 1])
    assert command.u.tolist() == [[0, 0], [0, 0], [1, 1]]


@given(st.integers(0, 2**32), st.floats(0.1, 10), st.floats(0.1, 50), st.floats(0.1, 5))
def test_all_limits_hold_together_at_uneven_ticks(seed, limit, slew, charge):
    random, window = np.random.default_rng(seed), 3
    steps = random.choice([0.05, 0.1, 0.1, 0.3, 2], 60, p=[0.2, 0.3, 0.3, 0.15, 0.05])
    times = np.cumsum(steps) - steps
    wanted = random.normal(0, 5, (6, 2, 3)).repeat(10, axis=0)
    commands = admitted(wanted, times, limit=limit, slew=slew, charge=charge, charge_window=window)
    u = stimuli(commands)
    sizes = np.linalg.norm(u, axis=2)
    assert 0 < sizes.max() <= limit
    ends = times + np.minimum(steps, VALID_FOR)
    for start in np.concatenate([times, ends - window]):
        held = np.maximum(np.minimum(ends, start + window) - np.maximum(times, start), 0)
        assert (held @ sizes <= charge * (1 + 1e-5)).all()
    changes = np.linalg.norm(np.diff(u, axis=0), axis=2) / steps[:-1, None]
    assert (changes[(steps[:-1, None] <= VALID_FOR) & (sizes[1:] > 0)] <= slew * 1.001).all()
