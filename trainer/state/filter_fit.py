"""Fit the field to noisy data by the prediction-error method.

Single steps would make the field learn that noise decays, which hides Z. An extended Kalman filter
instead carries a clean state along each transient, and the field is fitted to its innovations:
the errors of its predictions. The noise in the measurements and in the dynamics is estimated too.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from controller.arrays import Array
from controller.outliers import OUTLIER
from trainer.autoencoder import as_tensor
from trainer.optimize import (
    FIRST_DAMPING,
    Linearization,
    Tick,
    levenberg_marquardt,
    parameter_jacobian,
)
from trainer.state.samples import nearest
from trainer.state.step_fit import StepFit

# (periods in a segment, steps of the fit): short segments are cheap and forgiving, so they lead.
SCHEDULE = ((0.1, 5), (0.25, 4), (0.7, 4))
WORK_A_STEP = 4e8  # samples × channels × parameters: a few seconds, and the memory for them
BINS_A_PERIOD = 50  # neighbouring innovations say the same about the field, so they are summed
WEIGHT_PRIOR = 2.0  # the standard deviation of a parameter, before the data is seen
FIELD_ERROR = 0.01  # of a step's length, so that the filter trusts the field less in a spike
MIN_VARIANCE = 1e-11


class _Update(NamedTuple):
    """What the filter did at one step, [segments, channels, ...] each."""

    step_map: Tensor
    gain: Tensor
    whitener: Tensor
    innovation: Tensor


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[:, None, :]).sum(dim=2)


def _correlation_with_next(series: Tensor) -> float:
    return float((series[1:] * series[:-1]).mean() / series.square().mean())


class FilterFit:
    def __init__(self, fit: StepFit, measurement: Array, dynamics: Array):
        """The two are first guesses of each channel's noise variance, a sample."""
        self.fit, self.field = fit, fit.field
        self.samples = fit.samples.cut_after(fit.samples.jumps, cut=False)
        self.field.load_state_dict(fit.regressed)
        self.measurement = as_tensor(measurement, fit.device) + MIN_VARIANCE
        self.dynamics = as_tensor(dynamics, fit.device) + MIN_VARIANCE
        self.eye = torch.eye(self.samples.channels, device=fit.device)
        self.bin = math.ceil(self.samples.per_period / BINS_A_PERIOD)
        self.autocorrelation = 0.0  # the innovations' correlation with the next ones

    def _segments(self, periods: float) -> Array:
        """[samples, segments]: the rows of the stretches that begin furthest from the cycle."""
        samples = self.samples
        length = min(max(periods * samples.per_period, 4), np.median(samples.ahead[samples.starts]))
        length = max(int(length) // self.bin, 1) * self.bin
        usable = ~samples.held_out & (samples.ahead >= length)
        ages = np.arange(len(usable)) - np.repeat(samples.starts, samples.ahead[samples.starts] + 1)
        firsts = np.flatnonzero(usable & (ages % length == 0))
        distances = nearest(samples.states[firsts], samples.cycle)[1]
        # A start that differs from the cycle by its noise alone suggests that offsets vanish.
        clear = distances > 3 * float(self.measurement.mean().sqrt())
        merit = np.where(clear, 1 + (ages[firsts] == 0) + self.fit.random.random(len(firsts)), 0)
        cost = length * samples.channels * self.field.size * max(1, samples.channels / 8)
        cost *= max(1, (self.fit.substeps + 2) / 4)
        count = min(WORK_A_STEP * math.sqrt(periods) // cost, max(clear.sum(), 50))
        chosen = firsts[np.argsort(-(merit + distances / 100))[: int(count)]]
        return np.asarray(chosen + np.arange(length + 1)[:, None])

    def _change(self, states: Tensor) -> Tensor:
        return self.fit.change(states).nan_to_num().clamp(-10, 10)

    def _advance(self, states: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """A step's derivatives by the state and by the parameters, from its midpoint alone."""
        time, middles = self.samples.step, states + change / 2
        half_map = torch.linalg.matrix_exp(self.field.slopes(middles) * time / 2).clamp(-30, 30)
        copies, rows = middles.repeat_interleave(len(self.eye), dim=0), half_map.flatten(0, 1)
        by_parameters = parameter_jacobian(
            self.field, lambda: time * (self.field(copies) * rows).sum(dim=1)
        )
        return half_map @ half_map, by_parameters.view(*states.shape, -1)

    def _update(self, spread: Tensor, innovation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gain, the matrix that whitens the innovation, and the state's new covariance."""
        noise = torch.diag(self.measurement).double()
        spread, innovation = spread.double(), innovation.double()
        size = (innovation * torch.linalg.solve(spread + noise, innovation)).sum(dim=1)
        # A wild innovation is a kick or a flaw in the field, so the filter restarts from the data.
        usual = len(noise) + 2 * OUTLIER * math.sqrt(2 * len(noise))
        excess = (1 - usual / size).clamp(min=0)
        spread = spread + torch.diag_embed(excess[:, None] * innovation**2)
        factor = torch.linalg.cholesky_ex(spread + noise).L
        whitener = torch.linalg.solve_triangular(factor, self.eye.double(), upper=False)
        gain = spread @ whitener.mT @ whitener
        after = gain @ noise
        return gain.float(), whitener.float(), ((after + after.mT) / 2).float()

    @torch.no_grad()
    def _linearize(self, table: Array) -> Linearization:
        segments = as_tensor(self.samples.states[table], self.fit.device)
        resets = torch.from_numpy(np.isin(table, self.samples.jumps))
        steps, (count, channels), size = len(segments) - 1, segments[0].shape, self.field.size
        rows = steps // self.bin * count * channels
        jacobian = segments.new_zeros(rows + size, size)
        jacobian[rows:].fill_diagonal_(1 / WEIGHT_PRIOR)
        binned = jacobian[:rows].view(-1, count, channels, size)
        states, spread = segments[0], torch.diag(self.measurement).expand(count, -1, -1)
        influence, kept, done = segments.new_zeros(count, channels, size), self.eye, []
        for step, seen in enumerate(segments[1:]):
            change = self._change(states)
            step_map, by_parameters = self._advance(states, change)
            influence = by_parameters.baddbmm_(step_map @ kept, influence)
            process_noise = torch.diag_embed(self.dynamics + (FIELD_ERROR * change) ** 2)
            innovation = seen - states - change
            gain, whitener, spread = self._update(
                step_map @ spread @ step_map.mT + process_noise, innovation
            )
            if (at := resets[step]).any():  # the filter starts afresh from the next sample
                gain[at], whitener[at], spread[at] = self.eye, 0, torch.diag(self.measurement)
            binned[step // self.bin].baddbmm_(whitener, influence, alpha=-(self.bin**-0.5))
            kept = self.eye - gain
            states = seen - _times(kept, innovation)
            done.append(_Update(step_map, gain, whitener, innovation))
        self._estimate_noise(done)
        self.fit.last = Linearization(jacobian, lambda: self._residuals(segments, done))
        return self.fit.last

    def _residuals(self, segments: Tensor, done: list[_Update]) -> Tensor:
        """The whitened innovations of the present field, under the gains of an earlier pass."""
        states, white = segments[0], []
        for seen, (_, gain, whitener, _) in zip(segments[1:], done, strict=True):
            expected = states + self._change(states)
            white.append(_times(whitener, seen - expected))
            states = expected + _times(gain, seen - expected)
        binned = torch.stack(white).unflatten(0, (-1, self.bin)).sum(dim=1) / math.sqrt(self.bin)
        prior = parameters_to_vector(self.field.parameters()) / WEIGHT_PRIOR
        return torch.cat([binned.flatten(), prior])

    def _estimate_noise(self, done: list[_Update]) -> None:
        """Scale each variance by its smoothed disturbances' power over the power expected."""
        pull, certainty = torch.zeros_like(done[0].innovation), torch.zeros_like(done[0].gain)
        found, expected = self.eye.new_zeros(2, 2, len(self.eye))
        for step_map, gain, whitener, innovation in reversed(done):
            precision, kept = whitener.mT @ whitener, self.eye - gain
            error = _times(precision, innovation) - _times(gain.mT, pull)
            error_variance = precision + gain.mT @ certainty @ gain
            pull, certainty = pull + error, precision + kept.mT @ certainty @ kept
            found += torch.stack([error, pull]).square().sum(dim=1)
            expected += torch.stack([error_variance, certainty]).diagonal(dim1=2, dim2=3).sum(dim=1)
            pull, certainty = _times(step_map.mT, pull), step_map.mT @ certainty @ step_map
        ratios = (found / expected).nan_to_num(1.0)
        # Squared for the dynamics, whose plain update takes dozens of rounds to settle.
        self.measurement = self.measurement * ratios[0].clamp(0.3, 3) + MIN_VARIANCE
        self.dynamics = self.dynamics * ratios[1].square().clamp(0.2, 3) + MIN_VARIANCE
        white = torch.stack([_times(each.whitener, each.innovation) for each in done])
        span = math.ceil(len(white) / 8)  # a slow hidden variable shows only in sums
        sums = torch.stack([part.sum(dim=0) for part in white.split(span)])
        self.autocorrelation = max(_correlation_with_next(white), _correlation_with_next(sums))

    def refine(self, tick: Tick) -> None:
        damping, finished, total = FIRST_DAMPING, 0, sum(steps for _, steps in SCHEDULE)
        for periods, steps in SCHEDULE:
            self.fit.choose_substeps()
            linearize = partial(self._linearize, self._segments(periods))
            for _ in range(steps):
                damping = levenberg_marquardt(self.field, linearize, 1, damping)
                finished += 1
                tick(finished / total)
        variances = torch.stack([self.measurement, self.dynamics]).cpu().numpy()
        self.fit.measurement_noise, self.fit.dynamic_noise = np.sqrt(variances)
