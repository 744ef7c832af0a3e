import math

import numpy as np
import pytest

from controller.errors import PhasesyncError
from phasesync.evaluation.comparison import Comparison, find_truth
from phasesync.evaluation.measures import measure
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.system import system_from
from tests.phasesync.evaluation.closed_form import OMEGA, ORIGIN, Delayed, Exact, Swapped

SYSTEM = PAPER_SYSTEMS["stuart-landau"]


def score(model, system=SYSTEM):
    return measure(Comparison(model, find_truth(system)))


@pytest.mark.parametrize("model", [Exact(), Swapped()])
def test_the_closed_form_has_no_error_whatever_its_origin_or_channel_order(model):
    errors = vars(score(model)).copy()
    assert errors.pop("band_coverage") is None
    assert errors.pop("encoder_gradient") < 1e-4
    assert errors.pop("amplitude") == 1  # the share that decays as it should
    assert max(errors.values()) < 1e-5


def test_rates_are_scored_as_relative_errors():
    found = score(Exact(omega=1.002 * OMEGA, decay_rates=[-1.5]))
    assert (found.omega, found.decay) == pytest.approx((0.002, 0.25), rel=1e-3)


def test_on_cycle_is_the_rms_and_off_cycle_the_median_of_a_known_ripple():
    class Rippled(Exact):
        def read(self, states):
            phases, distances = super().read(states)
            return phases + 0.1 * np.sin(3 * phases), distances

    found = score(Rippled())
    assert found.on_cycle == pytest.approx(0.1 / math.sqrt(2), rel=1e-4)
    assert found.off_cycle == pytest.approx(0.1 * math.sin(math.pi / 4), rel=0.06)
    assert found.encoder_gradient == pytest.approx(0.3 / math.sqrt(2), rel=1e-3)


def test_a_channel_counts_the_same_in_any_unit():
    stretch = np.array([1000.0, 1.0])

    def stretched(x):
        first, second = SYSTEM.field([x[0] / 1000, x[1]])
        return 1000 * first, second

    class WrongInTheFirst(Exact):
        def read(self, states):
            return super().read(states / stretch)

        def tangent(self, phases):
            return super().tangent(phases) * stretch * [1.2, 1]

        def sensitivity(self, phases):
            return Exact().sensitivity(phases) / stretch * [1.1, 1]

    found = score(WrongInTheFirst(), system_from(stretched, ["x1", "x2"], [1000, 0]))
    assert (found.psf, found.tangent) == pytest.approx(np.array([0.1, 0.2]) / 2**0.5, rel=1e-3)


def test_reconstruction_is_measured_off_the_cycle():
    class OnlyTheCycle(Exact):
        def decode(self, latents):
            return super().decode(latents * [1, 1, 0])

    found = score(OnlyTheCycle())
    assert found.cycle < 1e-5
    assert found.reconstruction == pytest.approx(0.5, abs=0.1)


def test_coverage_is_the_share_of_the_truth_inside_the_band():
    class Biased(Exact):
        def sensitivity(self, phases):
            return super().sensitivity(phases) + 0.1

    band = [[0.2, 0.2]] * 50 + [[0.2, 0.0]] * 50
    assert score(Biased(sensitivity_band=band)).band_coverage == pytest.approx(0.75, abs=0.01)


def test_a_window_model_is_scored_on_windows_of_the_true_trajectory():
    found = score(Delayed())
    assert max(found.on_cycle, found.tangent, found.cycle) < 1e-5
    assert found.psf is found.encoder_gradient is None

    comparison = Comparison(Delayed(), find_truth(SYSTEM))
    windows, phases = comparison.off_cycle()
    starts = comparison.truth.states
    radii = (1 + (1 / np.sum(starts**2, axis=1) - 1) * math.exp(-math.pi / OMEGA)) ** -0.5
    assert windows[:, 1] == pytest.approx(starts[:, 0])
    assert windows[:, 0] == pytest.approx(radii * np.cos(phases - ORIGIN + np.log(radii)), abs=1e-5)


@pytest.mark.parametrize("name", ["x2", "alpha"])
def test_an_input_named_for_a_channel_or_a_parameter_is_scored_against_the_adjoint(name):
    assert score(Delayed([name])).psf < 1e-5


def test_an_input_that_the_equations_do_not_know_is_not_scored():
    comparison = Comparison(Delayed(["light"]), find_truth(SYSTEM))
    assert measure(comparison).psf is None
    assert "'light'" in comparison.warnings[0]


def test_unnamed_channels_are_paired_in_order_with_a_warning():
    comparison = Comparison(Exact(channels=["a", "b"]), find_truth(SYSTEM))
    assert measure(comparison).psf < 1e-5
    assert "in that order" in comparison.warnings[0]


def test_a_model_of_another_system_is_refused_or_warned_of():
    with pytest.raises(PhasesyncError, match="channels are V, m, h"):
        Comparison(Exact(channels=["V", "m", "h"]), find_truth(SYSTEM))
    assert "period" in Comparison(Exact(omega=1.0), find_truth(SYSTEM)).warnings[0]
