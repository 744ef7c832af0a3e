"""What a field's errors say about the data: noise, kicks and hidden variables."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from controller.arrays import Array, rms
from trainer.state.field_fit import FieldFit
from trainer.state.samples import sizes

EXAMINED = 12_000  # steps
MAD_TO_DEVIATION = 1.4826
UNPREDICTABLE = 0.6  # of the error: at least this much differs between neighbouring states
WHITE = 0.3  # an error that is correlated less than this with the next one is noise
MIN_NOISE = 2e-5  # standard deviations; below this the fit to single steps does as well
MIN_KICK = 0.1  # standard deviations


def _deviation(values: Array) -> Array:
    return MAD_TO_DEVIATION * np.median(np.abs(values), axis=0)


@dataclass(frozen=True)
class Errors:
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


def examine(fit: FieldFit) -> Errors:
    samples = fit.samples
    rows = np.unique(samples.draw(EXAMINED, fit.random, ahead=2, evenness=0.5))
    states = samples.states[rows]
    neighbours = KDTree(states).query(states, k=[2], eps=1.0)[1][:, 0]
    now, following = fit.errors_at(rows), fit.errors_at(rows + 1)
    first, second = now - now[neighbours], following - following[neighbours]
    together, apart = _deviation(first + second) ** 2, _deviation(first - second) ** 2
    scatter = _deviation(first) / np.sqrt(2)
    steps = samples.states[rows + 1] - states
    return Errors(
        scatter=scatter,
        share=scatter / (_deviation(now) + 1e-30),
        correlation=(together - apart) / (together + apart + 1e-30),
        unexplained=float(np.quantile(sizes(first), 0.9) / np.quantile(sizes(steps), 0.9)),
    )


def find_kicks(fit: FieldFit, errors: Errors) -> Array:
    """The rows after which the state jumps in a way that its dynamics cannot explain."""
    samples = fit.samples
    least = max(MIN_KICK, 4 * rms(errors.scatter))
    rows = 1 + np.flatnonzero(sizes(np.diff(samples.states, n=2, axis=0)) > least / 2)
    rows = rows[~samples.ends[rows] & ~samples.ends[rows - 1]]
    before, at = sizes(fit.errors_at(rows - 1)), sizes(fit.errors_at(rows))
    return rows[at > np.maximum(least, 3 * before)]
