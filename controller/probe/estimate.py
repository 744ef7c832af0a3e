"""The probe's running estimate of Z, which sets its amplitude and says when it may end.

It keeps only sums, and takes one small step towards the best prior at each update, so it costs the
same at any time. It leaves out the transients that training fits, and so errs on the unsure side.
"""

import math
from collections import deque

import numpy as np

from controller.arrays import Array
from controller.response.curve import MIN_CYCLES, SHAPES, Curve, is_sure, shapes
from controller.response.paths import NODES, Drive, tied
from controller.response.regression import Moments, blocks

WATCHED = 16  # oscillators of a plant, which stand for all of its
MAX_INPUTS = 4  # an update for more would hold up the loop
KEPT_PERIODS = 3  # of the stimulus, for the cycles that began in earlier batches
SETTLING = 2  # cycles that only show an oscillator's own period,
MEMORY = 30  # which is the mean of about so many, as it may drift
ODD = 0.4  # of the period: a cycle that is further off has skipped a beat, or gained one
NUDGE = 0.005  # of the period: all that such a cycle changes it
# Times the median advance of the quietest stretch: a bound on the scatter of the cycles. So a
# few false cycles, or a signal that gets worse, is no reason for a stronger stimulus.
QUIETEST = 2.2
MIN_BATCHES = 20  # of waves, before anything is concluded
BASIS = shapes(NODES) * (np.arange(SHAPES) < SHAPES - 1)  # with no jump, as in a model


class CycleCutter:
    """Cuts a plant's first oscillators into cycles, each with its advance and its pushes."""

    def __init__(self, oscillators: int, inputs: int, period: float):
        self._held = np.zeros((math.ceil(KEPT_PERIODS * period), oscillators, inputs))
        self._marks = np.full(oscillators, -math.inf)  # the newest, in samples from `_held`'s end
        self._periods, self._counts = np.full(oscillators, period), np.zeros(oscillators, int)
        self._means = np.zeros((oscillators, inputs))  # of the stimulus, under which those hold

    def cut(self, rising: Array, held: Array) -> tuple[Array, Array]:
        """Advances [cycles] in radians, and pushes by shape [cycles, inputs, SHAPES] a sample.

        `rising` is how long before each new sample a cycle began, or NaN, and `held` the stimulus
        [samples, oscillators, inputs] that came before each. Both results are measured from an
        oscillator's recent mean, since a stimulus of one sign changes its period.
        """
        kept, stimulus = len(self._held), np.concatenate([self._held, held])
        marks, advances, means = [], [], []
        for sample, own in np.argwhere(np.isfinite(rising)).tolist():
            start, end = self._marks[own], sample + 1 - rising[sample, own]
            self._marks[own] = end
            if start < -kept:
                continue
            self._counts[own] += 1
            early = 1 - (end - start) / self._periods[own]
            settled = self._counts[own] > SETTLING
            if settled and abs(early) >= ODD:
                self._periods[own] *= 1 - math.copysign(NUDGE, early)
                continue
            if settled:
                marks.append(np.add((start, end), kept + own * len(stimulus)))
                advances.append(math.tau * early)
                means.append(self._means[own] * (end - start))
            memory = min(self._counts[own], MEMORY)
            mean = stimulus[kept + round(start) : kept + round(end), own].mean(axis=0)
            self._periods[own] *= 1 - early / memory
            self._means[own] += np.nan_to_num(mean - self._means[own], posinf=0, neginf=0) / memory
        self._held, self._marks = stimulus[-kept:], self._marks - len(held)
        inputs = held.shape[2]
        if not marks:
            return np.zeros(0), np.zeros((0, inputs, SHAPES))
        drive = Drive(stimulus.swapaxes(0, 1).reshape(-1, inputs), 1.0)
        ends, no_response = np.transpose(marks), np.zeros((len(NODES), inputs))
        return np.array(advances), tied(drive, ends, 0 * ends, no_response, np.array(means)) @ BASIS


class Estimate:
    """Of all plants together. Z is in radians per unit of input and per sample."""

    def __init__(self, inputs: int):
        self._inputs, self._gram = inputs, np.zeros((inputs * SHAPES + 1,) * 2)
        self._settings = np.array([0, 1, -5, -3, *[-1.0] * inputs])
        self.cycles = self._stood_for = 0.0
        self.error = math.inf  # the expected rms error of the inputs' joint effect, as a share
        self.gain_error = math.inf  # the largest of `Curve.gain_errors`
        self.curve: Curve | None = None
        self.scatter = 0.0  # rad: how much cycles vary by themselves
        self._recent, self._max_scatter = deque[float](maxlen=MIN_CYCLES), math.inf
        self._powers = np.zeros(inputs)  # the mean of Z², plus its squared error

    def add(self, advances: Array, pushes: Array, stands_for: float) -> bool:
        """Each cycle `stands_for` so many in the recording. Returns whether there is news."""
        table = np.column_stack([pushes.reshape(len(pushes), len(self._gram) - 1), advances])
        table = table[np.isfinite(table).all(axis=1) & pushes.any(axis=(1, 2))]
        self._gram += table.T @ table
        self.cycles += len(table)
        self._stood_for += stands_for * len(table)
        self._recent += np.abs(table[:, -1]).tolist()
        if 2 * len(self._recent) >= MIN_CYCLES:
            self._max_scatter = min(self._max_scatter, QUIETEST * float(np.median(self._recent)))
        if news := len(table) > 0 and self.cycles >= MIN_CYCLES:
            self._solve()
        return news

    @property
    def shows_nothing(self) -> bool:
        """Whether so many cycles would have shown an effect that stands out of their scatter."""
        return self.cycles >= 2 * MIN_CYCLES and not is_sure(self.gain_error)

    def _solve(self) -> None:
        squares = np.diag(self._gram) / self.cycles + 1e-300
        sizes = np.sqrt(squares[:-1].reshape(self._inputs, -1).mean(axis=1))
        unit = math.sqrt(squares[-1])
        scales = np.append(sizes.repeat(SHAPES), unit)
        moments = Moments(self._gram / np.outer(scales, scales), int(self.cycles), self._inputs)
        self._settings, coefficients, covariance = moments.step(self._settings)
        curve = Curve(coefficients.reshape(self._inputs, -1), blocks(covariance, self._inputs))
        unsure = curve.errors**2 * curve.powers
        self.error = math.sqrt(unsure.sum() / curve.powers.sum() * self.cycles / self._stood_for)
        self.gain_error = float(curve.gain_errors.max()) * math.sqrt(self.cycles / self._stood_for)
        self.scatter = min(unit * math.exp(self._settings[0]), self._max_scatter)
        self._powers = (curve.powers + unsure) * (units := unit / sizes) ** 2
        variances = units[:, None, None] ** 2 * self.cycles / self._stood_for
        self.curve = Curve(curve.coefficients * units[:, None], curve.covariance * variances)

    def effect(self, amplitudes: Array, hold: int, period: float) -> float:
        """How much, in radians, such a stimulus makes cycles vary. Times are in samples."""
        return math.sqrt(self._powers @ amplitudes**2 * hold * period)


class WaveEstimate:
    """Each wave from the one before, and from the stimulus's waves in both batches.

    It stands for `Estimate` where a rhythm waxes and wanes, and so has no cycles to time.
    """

    def __init__(self, inputs: int):
        self._gram, self._batches = np.zeros((2 * inputs + 2,) * 2, complex), 0
        self._stood_for, self._powers = 0.0, np.zeros(inputs)
        self.error = self.gain_error = math.inf  # of the inputs' joint effect, as a share
        self.scatter = 0.0  # how much a wave changes by itself, as a share of the usual one

    def add(self, before: Array, now: Array, stands_for: float) -> bool:
        """The waves [oscillators, 1 + inputs] of the signal and the stimulus, in two batches."""
        table = np.column_stack([before, now[:, 1:], now[:, 0]])
        table = table[np.isfinite(table).all(axis=1) & table[:, 1:-1].any(axis=1)]
        self._gram += table.conj().T @ table
        self._batches += len(table)
        self._stood_for += stands_for * len(table)
        sizes = np.sqrt(np.diag(self._gram).real)
        if not len(table) or self._batches < MIN_BATCHES or not sizes.all():
            return False
        gram = self._gram / np.outer(sizes, sizes)
        inverse = np.linalg.inv(gram[:-1, :-1] + 1e-9 * np.eye(len(gram) - 1))
        coefficients = inverse @ gram[:-1, -1]
        left = max(1 - (gram[-1, :-1] @ coefficients).real, 1e-12)
        chance = left / (self._batches - len(inverse))  # what one column explains by it
        explained = 1 - abs(gram[0, -1]) ** 2 - left - chance * (len(inverse) - 1)
        self.error = math.sqrt(chance / max(explained, chance) * self._batches / self._stood_for)
        self.gain_error, self.scatter = self.error, math.sqrt(left)
        powers = (np.abs(coefficients) ** 2 + chance * np.diag(inverse).real) / sizes[:-1] ** 2
        self._powers = powers[1:].reshape(2, -1).sum(axis=0) * self._batches
        return True

    def effect(self, amplitudes: Array, hold: int, batch: float) -> float:
        """How much such a stimulus changes a wave, like `scatter`. Times are in samples."""
        return math.sqrt(self._powers @ amplitudes**2 * 4 * hold / batch)
