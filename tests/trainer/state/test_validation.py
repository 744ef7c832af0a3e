"""The band on Z against the truth, for fields that are wrong in a known way."""

import math

import numpy as np
import pytest
import torch

from tests.trainer.state import oscillators
from tests.trainer.state.oscillators import OFFSETS, OMEGA, SCALES, SHEAR, A
from trainer.recording import Recording
from trainer.rhythm.finding import find_rhythm
from trainer.state.disturbances import disturbed_directions
from trainer.state.field import VectorField
from trainer.state.field_fit import FieldFit
from trainer.state.orbit import slowest_modes
from trainer.state.samples import samples_of
from trainer.state.uncertainty import estimate_uncertainty
from trainer.state.validation import sensitivity_error


class Sheared(VectorField):
    """The oscillator's own equations with another shear: the same cycle and period, another Z."""

    def __init__(self, samples, shear):
        super().__init__(torch.ones(2))
        self.samples, self.shear = samples, torch.nn.Parameter(torch.tensor(shear))

    def forward(self, states):
        chart = self.samples.chart
        gain = states.new_tensor(chart.scale / SCALES[:2])
        shift = states.new_tensor((chart.center - OFFSETS[:2]) / SCALES[:2])
        x, bent = (states * gain + shift).T
        y = bent - 0.4 * x * x
        inside = 1 - x * x - y * y
        turning = OMEGA + self.shear * inside
        dx, dy = A * inside * x + turning * y, A * inside * y - turning * x
        return torch.stack([dx, dy + 0.8 * x * dx], dim=1) / gain / self.samples.omega


class Certain(FieldFit):
    """A fit that no resampling moves, so that only the trajectories can show its error."""

    def __init__(self, samples, shear):
        super().__init__(samples, np.random.default_rng(0), torch.device("cpu"), np.arange(9))
        self.field = Sheared(samples, shear)

    def parameter_draws(self, count):
        return np.zeros((1, 1))


def laid_out(recording):
    return samples_of(recording, find_rhythm(recording), np.random.default_rng(0))


@pytest.fixture(scope="module")
def samples():
    return laid_out(oscillators.record(200, spread=0.15))


def errors_of(fit, orbit):
    """In raw units: the error of Z at each node, and its size by the PSF measure."""
    chart = fit.samples.chart
    found, states = chart.raw_gradients(orbit.sensitivity, orbit.states), chart.raw(orbit.states)
    true = oscillators.sensitivity(oscillators.phase(states))
    return found - true, oscillators.sensitivity_error(found, states)


@pytest.mark.parametrize(("noise", "within"), [(0, 0.2), (0.02, 0.4)])
def test_the_phase_shifts_give_the_error_of_the_sensitivity(noise, within):
    fit = Certain(laid_out(oscillators.record(300, spread=0.15, noise=noise)), SHEAR + 0.1)
    orbit = fit.orbit()
    true = errors_of(fit, orbit)[0] * fit.samples.scale
    shown = sensitivity_error(fit, orbit, noisy=noise > 0)
    assert np.linalg.norm(shown - true) < within * np.linalg.norm(true)


@pytest.mark.parametrize("slip", [0.02, 1.0])
def test_the_band_holds_a_wrong_form_that_resampling_cannot_show(samples, slip):
    fit = Certain(samples, SHEAR + slip)
    orbit = fit.orbit()
    errors, size = errors_of(fit, orbit)
    uncertainty = estimate_uncertainty(fit, orbit, slowest_modes(orbit, 1), noisy=False)
    assert np.mean(np.abs(errors) < uncertainty.band) > 0.95
    assert uncertainty.width < 3 * size
    assert uncertainty.misfit
    assert uncertainty.fixes_sensitivity == (slip < 1)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_the_true_field_is_blamed_neither_for_curvature_nor_for_noise(noise):
    fit = Certain(laid_out(oscillators.record(200, noise=noise)), SHEAR)
    orbit = fit.orbit()
    uncertainty = estimate_uncertainty(fit, orbit, slowest_modes(orbit, 1), noisy=noise > 0)
    assert uncertainty.width < 0.002 + noise / 2


def test_only_the_directions_that_the_starts_take_are_claimed():
    random, dt = np.random.default_rng(0), math.tau / 50.3
    shapes = np.linalg.qr(random.normal(size=(12, 12)))[0].T
    angles = random.uniform(0, math.tau, (200, 1)) + dt * np.arange(150)
    waves = [wave(k * angles) / k for k in (1, 2, 3) for wave in (np.cos, np.sin)]
    pushed = shapes[[0, 6, 7]]
    pushes = 0.2 * random.normal(size=(200, 1, 3)) * np.exp(-dt * np.arange(150))[:, None]
    x = np.stack(waves, axis=2) @ shapes[:6] + pushes @ pushed
    samples = laid_out(Recording(list(x), dt, list("abcdefghijkl"))).in_filled_subspace(random)
    directions = disturbed_directions(samples, samples.cycle, np.ones(12))
    assert directions @ directions.T == pytest.approx(pushed.T @ pushed, abs=0.05)
