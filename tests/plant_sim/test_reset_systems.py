"""The neurons with a reset, against closed forms and against their own equations."""

import math

import numpy as np
import pytest

from plant_sim.reset_systems import ResetCycle, ResetSystem, adaptive_exponential, izhikevich

PHASES = np.linspace(0.05, 6.25, 12)


def test_a_leaky_neuron_has_its_closed_form_and_is_reset_between_samples():
    leaky = ResetSystem(["v", "w"], lambda v, w: (2 - v, -w), 1, lambda v, w: (0, w + 1), (0, 2), 1)
    cycle, times = ResetCycle(leaky), 0.11 * np.arange(30)
    assert cycle.period == pytest.approx(math.log(2))
    voltage = cycle.record(np.array([[0.0, 2.0]]), 0.11, 30)[0, :, 0]
    assert voltage == pytest.approx(2 - 2 * np.exp(-(times % math.log(2))), abs=1e-7)
    true = np.c_[cycle.omega * np.exp(PHASES / cycle.omega) / 2, 0 * PHASES]
    assert cycle.sensitivity(PHASES) == pytest.approx(true, abs=1e-4)


@pytest.mark.parametrize("neuron", [izhikevich, adaptive_exponential])
def test_the_phase_turns_evenly_along_the_equations(neuron):
    cycle = ResetCycle(neuron())
    turning = cycle.sensitivity(PHASES) * cycle.system.velocity(cycle.states(PHASES))
    assert turning.sum(axis=1) == pytest.approx(cycle.omega, rel=1e-3)


def test_the_regular_spiking_neuron_has_its_known_period():
    assert ResetCycle(izhikevich()).period == pytest.approx(44.812414, abs=1e-6)
