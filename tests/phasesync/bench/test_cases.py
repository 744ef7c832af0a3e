"""The truth against which the hard oscillators are scored."""

from dataclasses import replace

import numpy as np
import pytest

from controller.arrays import wrap
from phasesync.bench.cases import HARD_CASES, SIBLINGS
from phasesync.bench.sensitivity import SensitivityScore
from plant_sim.cycle import find_cycle

PHASES = np.linspace(0, 2 * np.pi, 64, endpoint=False)


@pytest.mark.parametrize(
    ("name", "period"), [("oregonator", 11.648891), ("mammalian-clock", 23.849499)]
)
def test_a_hard_system_has_its_known_period(name, period):
    assert find_cycle(HARD_CASES[name].system).period == pytest.approx(period, rel=1e-7)


def test_the_sensitivity_of_mixed_sensors_predicts_the_phase_of_a_small_push():
    mixed = SIBLINGS["hh-by-12-sensors"]
    states, phases = replace(mixed, protocol=replace(mixed.protocol, spread=1e-3)).off_cycle()
    near = phases + 1e-3
    shifts = np.sum(mixed.sensitivity(near) * (states - mixed.states(near)), axis=1)
    assert np.median(np.abs(wrap(near + shifts - phases))) < 1e-5


def test_only_the_disturbed_directions_of_a_sensitivity_are_scored():
    mixed = SIBLINGS["hh-by-12-sensors"]
    unseen = (np.eye(12) - mixed.projection @ mixed.projection.T)[0] / mixed.scale
    true = mixed.sensitivity(PHASES)
    assert mixed.compare(PHASES, 1.1 * true + unseen, 0.11 * abs(true)) == pytest.approx((0.1, 1))


@pytest.mark.parametrize(
    ("verdict", "claim", "error", "honest"),
    [
        ("fixed", 0.015, 0.13, False),
        ("fixed", 0.05, 0.13, True),
        ("fixed", 0.001, 0.02, True),
        ("not fixed", 0.4, 2.0, True),
    ],
)
def test_the_promise_binds_a_fixed_sensitivity_alone(verdict, claim, error, honest):
    assert SensitivityScore(verdict, claim, error, 0.9).honest == honest
