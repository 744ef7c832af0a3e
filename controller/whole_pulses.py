"""Pulses on the plant's side, where it is known which have begun: each is given whole, or not.

The daemon cannot know when a command arrived, and may not be there to finish a pulse. While its
commands come in time, this gives the very rows that they hold.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from controller.arrays import Array
from controller.control.actuator.waveform import SLOTS, held_level, level, waveform_of
from controller.wire.messages import Hello

NEVER = -(2**62)


class WholePulses:
    """`terms` are a welcome's `pulses`. Times are ticks, which the plant's side counts.

    Rows are as if the first half were positive, and `sign` is its real one.
    """

    def __init__(self, terms: Mapping[str, float], hello: Hello, planned: bool):
        dt, oscillators, step = hello.dt, hello.oscillators, 1 if planned else hello.block
        self.terms, self.sign = dict(terms), math.copysign(1, terms["amplitude"])
        self.life = step  # of the last command
        self.shape = waveform_of(
            abs(terms["amplitude"]), terms["width"] / dt, bool(terms["biphasic"]), step
        )
        self.charge = self.shape.charge * dt
        self._spacing = max(math.floor(terms["refractory"] / dt), self.shape.length)
        self._onsets = np.full((oscillators, SLOTS), NEVER)  # of those that were handed out
        # With no plan: the last rows that were handed out, and from when, and the charge to go.
        self._rows, self._tick = np.zeros((0, oscillators)), NEVER
        self._left, self._owed = np.zeros((2, oscillators))
        self._offered = np.full(oscillators, NEVER)

    @property
    def patience(self) -> int:
        """No pulse can last this long after a state."""
        return 2 * (self.life + self.shape.length)

    def _take(self, oscillator: int, onset: int) -> bool:
        own = self._onsets[oscillator]
        if free := np.abs(own - onset).min() >= self._spacing:
            own[own.argmin()] = onset
        return bool(free)

    def planned(self, tick: int, n: int, offers: Sequence[tuple[int, int]], room: Array) -> Array:
        """[n, oscillators] from `tick`. `offers` are oscillators and onsets, from the command.

        `room` is each oscillator's charge to spare. A pulse has begun once its onset was handed out
        and a later tick is asked for. One that began before tick 0 was another client's.
        """
        onsets, shape = self._onsets, self.shape
        onsets[(tick <= onsets) & (onsets < tick + n)] = NEVER
        for i, onset in sorted(offers):
            if onset < 0 or tick <= onset < tick + n:
                unfinished = np.clip(onsets[i] + shape.length - tick, 0, shape.length).sum()
                if room[i] >= self.charge * (1 + unfinished / shape.length):
                    self._take(i, onset)
        rows = np.zeros((n, len(onsets)), np.float32)
        for i, slot in np.argwhere((tick - shape.length < onsets) & (onsets < tick + n)):
            first = int(onsets[i, slot]) - tick
            for row in range(max(first, 0), min(first + shape.length, n)):
                rows[row, i] = level(shape.peak, shape.half_charge, shape.half, row - first)
        return rows

    def held(
        self, tick: int, n: int, offers: Sequence[tuple[int, int]], room: Array, into_step: int
    ) -> Array:
        """The same with no plan: a pulse begins when it is first heard of, and its charge counts.

        The last row that was handed out is taken to have been held, for up to a command's life.
        """
        shape, rows = self.shape, np.zeros((n, len(self._left)), np.float32)
        if tick < self._tick or not n:
            return rows
        if self._rows.any():
            gone = min(tick - self._tick, max(self.life, len(self._rows)))
            more = max(gone - len(self._rows), 0)
            for row in (*self._rows[:gone], more * self._rows[-1]):
                self._book(self._left, self._owed, row)
        for i, onset in offers:
            if onset - self._offered[i] >= shape.length:
                self._offered[i] = onset
                start = onset if onset < 0 else tick
                if room[i] >= self.charge and self._take(i, start):
                    self._begin(i, tick - start)
        left, owed = self._left.copy(), self._owed.copy()
        active = np.flatnonzero(np.maximum(left, owed) > 0).tolist()
        for k, row in enumerate(rows if active else ()):
            ticks = shape.step - (into_step + k) % shape.step
            for i in active:
                row[i] = held_level(shape.peak, shape.step, left[i], owed[i], ticks)
            self._book(left, owed, row)
        self._rows, self._tick = rows.astype(float), tick
        return rows

    def _begin(self, i: int, gone: int) -> None:
        shape = self.shape
        given = min(shape.peak * gone, shape.half_charge)
        self._left[i] = shape.half_charge - given
        if shape.biphasic:
            self._owed[i] += max(given - shape.peak * max(gone - shape.half, 0), 0)

    def _book(self, left: Array, owed: Array, charge: Array) -> None:
        left -= np.maximum(charge, 0)
        owed += self.shape.biphasic * charge
