"""A stimulus of a given strength, out of the values that an actuator has.

Its *strength* is the A for which ±A, at the usual hold, would vary the cycles as much.
"""

import math

import numpy as np

from controller.arrays import Array
from controller.control.guard.guard import Guard

# The share of the holds that are on, where their height is free. With more, the mean of a stimulus
# of one sign would change Z itself. With fewer, the pulses would be too high to act linearly.
SPARSE = 0.15
HEIGHT = 1 / math.sqrt(SPARSE * (1 - SPARSE))  # of such pulses, over their strength
SLOWEST = 0.04  # pulses in a usual hold, at first: as much as one a period, so that an effect shows
GUESSED = 0.2  # of the limit: the first guess for an input that is no channel
SAME = 1 - 1e-6  # a limit may be an amplitude that was rounded


class Dosing:
    """`amplitude` is one that was given, and `hold` the usual one, in ticks."""

    def __init__(self, guard: Guard, amplitude: float | None, hold: int, shortest: int):
        actuator, inputs = guard.actuator, guard.u.shape[2]
        self._hold, self._shortest, self._limit = hold, shortest, guard.limit
        self.one_way = bool(actuator.sign)
        self._pulsed = self.one_way or actuator.on_off
        # The height of every hold that is on, unless the probe may choose it.
        self._height = amplitude and min(amplitude, guard.limit / math.sqrt(inputs))
        if actuator.on_off:
            self._height = guard.limit
        # The strength, unless it is to be found.
        self.given = None if self._pulsed else self._height
        if actuator.on_off and amplitude and amplitude < SAME * guard.limit:
            self.given = amplitude
        most = guard.limit if self._height is None else self._height * math.sqrt(inputs)
        self.strongest = most / (1 + self.one_way)  # as a norm
        self._blind_guess = GUESSED * self.strongest / math.sqrt(inputs) if most < math.inf else 0

    @property
    def fixed_height(self) -> bool:
        return self._height is not None

    def first(self, guess: Array) -> Array:
        """The strengths to begin with. `guess` [inputs] is 0 where the data gives none."""
        if self.given is not None:
            return np.full(len(guess), self.given)
        if self._height is None:
            return np.where(guess > 0, guess, self._blind_guess)
        narrowest = np.where(guess > 0, self._shortest / self._hold, 1)
        return np.maximum(guess, self._height * narrowest * math.sqrt(SLOWEST))

    def dose(self, strengths: Array) -> tuple[Array, Array, int]:
        """Amplitudes and the shares of the holds that are on [inputs], and the hold in ticks."""
        if not (self._pulsed and strengths.any()):
            return strengths, np.ones(len(strengths)), self._hold
        hold, heights = self._hold, HEIGHT * strengths
        if self._height is None:
            heights *= min(self._limit / float(np.linalg.norm(heights)), 1)
        else:  # shorter holds keep each push as small as a free height would
            rows = round(min(heights.max() / self._height, 1) * hold / self._shortest)
            hold, heights = self._shortest * max(rows, 1), np.full(len(heights), self._height)
        variances = (strengths / (heights + 1e-300)) ** 2 * self._hold / hold
        if self.one_way:  # it varies by duty × (1 − duty)
            return heights, 0.5 - np.sqrt(np.maximum(0.25 - variances, 0)), hold
        return heights, np.minimum(variances, 1), hold
