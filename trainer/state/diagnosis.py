"""What the data's steps and a field's errors show: noise, hidden variables, kicks and resets.

A reset is a jump that recurs at one place of the cycle. A kick is any other.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree

from controller.arrays import Array, rms
from controller.outliers import outlier_limit
from trainer.obstacles import Cause, Obstacle
from trainer.state.field_fit import FieldFit
from trainer.state.orbit import LearnedOrbit
from trainer.state.samples import Samples, sizes

EXAMINED = 12_000  # steps
MAD_TO_DEVIATION = 1.4826
UNPREDICTABLE = 0.6  # of the error: at least this much differs between neighbouring states
WHITE = 0.3  # an error that is correlated less than this with the next one is noise
MIN_NOISE = 2e-5  # standard deviations; below this the fit to single steps does as well
MIN_JUMP = 0.1  # standard deviations, for a kick or a reset
MIN_JUMPS, MAX_JUMPS = 0.7, 1.4  # a cycle, for one jump in each
# Jumps stand apart if those this share of the list further down are under half as large. The
# share is for the odd kick.
STRAYS, APART = 0.02, 2.0
# A sample sometimes catches a continuous jump on its way, with at least CAUGHT of it on either
# side. One that is caught as rarely as this takes under 1% of a step, and passes for a reset.
MAX_CAUGHT, CAUGHT = 0.003, 0.2
MAX_HELD_BACK = 0.02  # of the first step after a reset; a field is far more exact than that
CLEAR_OF_NOISE = 4.0  # standard deviations


@dataclass(frozen=True)
class StepErrors:
    """A flaw in the field repeats at neighbouring states. Noise and hidden variables do not."""

    scatter: Array  # [channels]: the part of a step's error that differs between neighbours
    share: Array  # [channels]: that part, as a share of the whole error
    correlation: Array  # [channels]: of that part with the next step's
    unexplained: float  # that part over the step itself, where both are large

    @property
    def noisy(self) -> bool:
        white = (self.share > UNPREDICTABLE) & (self.correlation < WHITE)
        return bool(np.any(white & (self.scatter > MIN_NOISE)))

    @property
    def noise(self) -> float:
        """Of measurement, in standard deviations."""
        return float(np.sqrt(self.noise_variances()[0].mean()))

    def noise_variances(self) -> tuple[Array, Array]:
        """Of measurement and of dynamics. The first enters two steps, with opposite signs."""
        measured = np.clip(-self.correlation, 0.02, 0.5)
        return measured * self.scatter**2, np.maximum(1 - 2 * measured, 0.04) * self.scatter**2


def examine(fit: FieldFit) -> StepErrors:
    samples = fit.samples
    rows = np.unique(samples.draw(EXAMINED, fit.random, ahead=2, evenness=0.5))
    states = samples.states[rows]
    neighbours = KDTree(states).query(states, k=[2], eps=1.0)[1][:, 0]
    now, following = fit.errors_at(rows), fit.errors_at(rows + 1)
    first, second = now - now[neighbours], following - following[neighbours]
    deviation = partial(outlier_limit, medians=MAD_TO_DEVIATION)
    together, apart = deviation(first + second) ** 2, deviation(first - second) ** 2
    scatter = deviation(first) / np.sqrt(2)
    steps = samples.states[rows + 1] - states
    return StepErrors(
        scatter=scatter,
        share=scatter / (deviation(now) + 1e-30),
        correlation=(together - apart) / (together + apart + 1e-30),
        unexplained=float(np.quantile(sizes(first), 0.9) / np.quantile(sizes(steps), 0.9)),
    )


def find_kicks(fit: FieldFit, errors: StepErrors) -> Array:
    """The rows after which the state jumps in a way that its dynamics cannot explain."""
    samples = fit.samples
    least = max(MIN_JUMP, CLEAR_OF_NOISE * rms(errors.scatter))
    rows = 1 + np.flatnonzero(sizes(np.diff(samples.states, n=2, axis=0)) > least / 2)
    rows = rows[~samples.ends[rows] & ~samples.ends[rows - 1]]
    before, at = sizes(fit.errors_at(rows - 1)), sizes(fit.errors_at(rows))
    return rows[at > np.maximum(least, 3 * before)]


def _recurring(steps: Array, surprises: Array, cycles: float) -> Array:
    """The rows whose surprises are alike, and stand apart from all others. There may be none."""
    largest = np.argsort(-sizes(surprises))[: int(MIN_JUMPS * cycles) + 1]
    typical = surprises[largest[len(largest) // 2]]
    typical = np.median(surprises[largest[surprises[largest] @ typical >= 0]], axis=0)
    if sizes(typical[None])[0] < MIN_JUMP:
        return largest[:0]
    along = surprises @ typical
    ranked = -np.sort(-along)
    counts = np.arange(len(largest), len(ranked) // 3)
    margins = (STRAYS * counts).astype(int)
    above, below = ranked[counts - margins - 1], ranked[counts + margins]
    gaps = np.flatnonzero((above > APART * below) & (above > typical @ typical / 4))
    if not len(gaps):
        return largest[:0]
    rows = np.flatnonzero(along > above[gaps[0]] / APART**0.5)
    moves = steps @ typical / (typical @ typical)
    caught = np.minimum(moves[1:-2] - moves[:-3], moves[2:-1] - moves[3:]) > CAUGHT
    caught &= moves[1:-2] + moves[2:-1] > 1 - CAUGHT
    return rows if caught.sum() <= MAX_CAUGHT * len(rows) else rows[:0]


def find_jumps(samples: Samples) -> Array:
    """The rows after which the state is reset. A smooth oscillator has none."""
    steps = np.diff(samples.states, axis=0, append=samples.states[-1:])
    steps[samples.ends] = 0
    # How far each step lies outside the range of its two neighbours.
    surprises, before, after = np.zeros_like(steps), steps[:-2], steps[2:]
    np.maximum(steps[1:-1], np.minimum(before, after), out=surprises[1:-1])
    np.minimum(surprises[1:-1], np.maximum(before, after), out=surprises[1:-1])
    np.subtract(steps[1:-1], surprises[1:-1], out=surprises[1:-1])
    surprises[samples.ends] = 0
    rows = _recurring(steps, surprises, samples.cycles)
    if not len(rows):
        return rows
    surprises[np.r_[rows - 1, rows, rows + 1]] = 0
    return np.union1d(rows, _recurring(steps, surprises, samples.cycles))


@torch.no_grad()
def check_resets(fit: FieldFit, orbit: LearnedOrbit) -> None:
    """The state must say when each reset comes, and the field must take over straight after it."""
    if not orbit.reset:
        return
    noise = rms(fit.measurement_noise) + rms(fit.dynamic_noise)
    samples, crossings = fit.samples, orbit.reset.crossings
    landed = samples.jumps[~samples.ends[samples.jumps + 1]] + 1
    errors, stride = fit.errors_at(landed), samples.step * np.linalg.norm(orbit.tangents[1])
    chance = CLEAR_OF_NOISE * np.median(np.linalg.norm(errors, axis=1)) / np.sqrt(len(errors))
    held_back = np.linalg.norm(np.median(errors, axis=0))
    if held_back > MAX_HELD_BACK * stride + chance + noise / 2:  # noise also blurs the field
        raise Obstacle(Cause.HELD_AFTER_RESET, float(held_back / stride), MAX_HELD_BACK)

    later = orbit.reset.across(fit.field, crossings.before.to(fit.field.speed), crossings.time)
    slips = np.abs((later.cpu() - crossings.after).numpy() @ orbit.sensitivity[1])
    weights = crossings.weights.numpy() ** 2
    slip = float(np.quantile(np.nan_to_num(slips), 0.8, weights=weights, method="inverted_cdf"))
    # A simulation that resets only at its samples is off by up to a step.
    allowed = samples.step + CLEAR_OF_NOISE * noise * float(np.linalg.norm(orbit.sensitivity[:2]))
    if slip > allowed:
        raise Obstacle(Cause.UNPREDICTABLE_RESETS, slip, allowed)
