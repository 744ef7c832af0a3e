"""Pulses on the plant's side, where it is known which have begun: each is given whole, or not.

The daemon cannot know when a command arrived, and may not be there to finish a pulse. While its
commands come in time, this gives the very rows that they hold.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.client.ledger import ROUNDING, Ledger
from controller.control.actuator.waveform import PulseShape, draw, unfinished, waveform_of
from controller.wire.messages import MAX_ONSETS, Hello


class Begun(NamedTuple):
    """A pulse whose first row was handed out. It is final once that tick is."""

    oscillator: int
    offered: int  # the tick that the daemon gave it
    onset: int


class WholePulses:
    """Times are ticks. What a pulse has yet to give follows from the rows in the `ledger`."""

    def __init__(self, hello: Hello, ledger: Ledger):
        self._hello, self._ledger = hello, ledger
        self.shape: PulseShape | None = None
        self._agreed: PulseShape | None = None  # which takes over once no pulse is in hand
        self._planned, self._spacing, self._since = False, 0, 0
        self._coming: list[Begun] = []
        self._unreported: list[Begun] = []
        # These are of the final pulses.
        self._left, self._owed = np.zeros((2, hello.oscillators))
        self._under_way: set[int] = set()
        self._newest: dict[int, Begun] = {}
        self._earliest: dict[int, int] = {}

    def agree(self, terms: Mapping[str, float] | None, planned: bool) -> None:
        """Take on a welcome's `pulses`. The refractory time goes on, and so does a pulse."""
        self._agreed, self._planned, dt = None, planned, self._hello.dt
        if self._ledger.actuator.shared:  # the first oscillator stands for all
            self._under_way &= {0}
            self._coming = [each for each in self._coming if each.oscillator == 0]
        if terms:
            step = 1 if planned else self._hello.block
            form = terms["biphasic"] > 0, self._ledger.actuator.on_off, step
            self._agreed = shape = waveform_of(terms["amplitude"], terms["width"] / dt, *form)
            self._spacing = max(math.floor(terms["refractory"] / dt), shape.length)
        self._take_over()

    def _take_over(self) -> None:
        if self.shape != self._agreed and not (self._coming or self._under_way):
            self._since = self._since if self.shape else self._ledger.end
            self.shape, self._left[:], self._owed[:] = self._agreed, 0, 0

    def _progress(self, i: int, rows: Array) -> tuple[float, float]:
        """`left` and `owed` of one oscillator, after the ledger's first `rows`."""
        assert self.shape
        first, left = self._ledger.first, self._left[i]
        given = self.shape.sign * rows[:, i, 0]
        owed = self._owed[i] + self.shape.biphasic * given[max(self._since - first, 0) :].sum()
        onsets = [each.onset - first for each in self._coming if each.oscillator == i]
        if begun := [row for row in onsets if row < len(given)]:
            left, given = self.shape.half_charge, given[max(begun) :]
        return left - np.maximum(given, 0).sum(), owed

    def _in_hand(self) -> set[int]:
        return self._under_way | {each.oscillator for each in self._coming}

    def close(self, tick: int) -> None:
        """Goes before the ledger's own."""
        if self.shape and (in_hand := self._in_hand()):
            rows = self._ledger.rows_before(tick)
            for i in in_hand:
                self._left[i], self._owed[i] = self._progress(i, rows)
            self._under_way = {
                i for i in in_hand if unfinished(self.shape, self._left[i], self._owed[i])
            }
            for pulse in sorted(each for each in self._coming if each.onset < tick):
                self._make_final(pulse)
            self._coming = [each for each in self._coming if each.onset >= tick]
            self._take_over()

    def _make_final(self, pulse: Begun) -> None:
        self._newest[pulse.oscillator] = pulse
        self._earliest[pulse.oscillator] = pulse.onset + self._spacing
        self._unreported.append(pulse)

    def report(self, tick: int, answered: int) -> list[tuple[int, int, int]]:
        """For the state at `tick`. The daemon has heard of those before the tick it `answered`."""
        if self._unreported:
            kept = self._unreported[-MAX_ONSETS * self._hello.oscillators :]
            self._unreported = [each for each in kept if each.onset >= answered]
        return [(i, offered - tick, onset - tick) for i, offered, onset in self._unreported]

    def _suits(self, shape: PulseShape) -> bool:
        """Whether the actuator has its values, and the limits allow them."""
        actuator, limits = self._ledger.actuator, self._ledger.limits
        return (
            (not actuator.sign or (actuator.sign == shape.sign and not shape.biphasic))
            and (shape.biphasic or not actuator.balanced)
            and (not actuator.on_off or ROUNDING * shape.peak >= limits.get("limit", 0))
            and shape.peak <= ROUNDING * limits.get("limit", math.inf)
            and shape.edge <= ROUNDING * limits.get("slew", math.inf) * self._hello.dt
        )

    def _allowed(self, pulse: Begun, room: float) -> bool:
        assert self.shape
        i, dt = pulse.oscillator, self._hello.dt
        others = [each for each in (self._newest.get(i), *self._coming) if each and each[0] == i]
        unpaid = (i in self._under_way) + sum(each.oscillator == i for each in self._coming)
        return (
            self.shape == self._agreed
            and pulse.onset >= self._earliest.get(i, -math.inf)
            and all(abs(pulse.onset - each.onset) >= self._spacing for each in others)
            and all(abs(pulse.offered - each.offered) >= self.shape.length for each in others)
            and self._suits(self.shape)
            and room >= (1 + unpaid) * self.shape.charge * dt
        )

    def _begin(self, tick: int, count: int, offers: Sequence[tuple[int, int]]) -> None:
        """With a plan, a pulse begins at its onset or never. Without, when it is first heard of."""
        assert self.shape
        room = self._ledger.room(tick, count)
        for i, offered in sorted(offers):
            # A pulse that began before the first state belongs to an earlier run of the plant.
            pulse = Begun(i, offered, offered if self._planned or offered < 0 else tick)
            if offered < 0 and self._allowed(pulse, room[i]):
                given = np.zeros(min(tick - offered, self.shape.length))
                self._left[i], self._owed[i] = draw(self.shape, 0, 0, np.zeros(1), given, 0, 1)
                self._under_way.add(i)
                self._make_final(pulse)
            elif max(tick, self._since) <= pulse.onset < tick + count and self._allowed(
                pulse, room[i]
            ):
                self._coming.append(pulse)

    def rows(
        self, tick: int, count: int, offers: Sequence[tuple[int, int]], into_step: int
    ) -> Array:
        """[count, oscillators, 1] from `tick`, to be booked. `offers` are (oscillator, onset)."""
        assert self.shape
        rows = np.zeros((count, self._hello.oscillators, 1))
        self._coming = [each for each in self._coming if not tick <= each.onset < tick + count]
        if shared := self._ledger.actuator.shared:
            offers = [offer for offer in offers if offer[0] == 0]
        if offers:
            self._begin(tick, count, offers)
        if in_hand := self._in_hand():
            before = self._ledger.rows_before(tick)
            for i in in_hand:
                onsets = [each.onset - tick for each in self._coming if each.oscillator == i]
                progress = self._progress(i, before)
                draw(self.shape, *progress, np.array(onsets), rows[:, i, 0], into_step, 1)
        if shared:
            rows[:] = rows[:, :1]
        return rows
