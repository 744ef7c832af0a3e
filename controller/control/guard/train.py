"""One plant's train of pulses, as the wire, the log and a later hello see it."""

import logging
import math
import zlib
from collections.abc import Iterable

import numpy as np

from controller.arrays import Array
from controller.control.guard.pulses import (
    GIVEN,
    NO_PULSE,
    SHAM,
    SLOTS,
    WITHDRAWN,
    Train,
    change_kind,
)
from controller.control.guard.terms import PulseTerms
from controller.control.read.ticks import MAX_TICKS
from controller.control.settings import PulseSettings
from controller.structs import struct_of
from controller.wire.messages import Command, Hello, Onset, Pulse

log = logging.getLogger("phasesync")


class PulseTrain:
    def __init__(
        self, hello: Hello, count: int, pulses: PulseSettings, terms: PulseTerms, delay: float
    ):
        """`count` is of the electrodes."""
        self.terms, self._dt, self._delay = terms, hello.dt, delay / hello.dt
        self._reached, slots = hello.oscillators // count, (count, SLOTS)  # by each electrode
        self.state = Train(
            *terms[:4],
            blanking=min(pulses.blanking / hello.dt, MAX_TICKS),
            count=pulses.count or MAX_TICKS,
            sham=pulses.sham,
            seed=(pulses.seed or 0) ^ zlib.crc32(hello.plant.encode(errors="replace")) << 30,
            asked=np.full(slots, NO_PULSE),
            phases=np.zeros(count),
            turns=np.zeros(count),
            uncertainties=np.zeros(count),
            own_turns=np.zeros(hello.oscillators),
            onsets=np.zeros(slots, np.int64),
            acts=np.zeros(slots),
            kinds=np.zeros(slots, np.int8),
            confirmed=np.zeros(slots, bool),
            changed=np.zeros(slots, bool),
            notes=np.zeros((*slots, 4)),
            placed=np.zeros(count, np.int64),
            totals=np.zeros((count, 4), np.int64),
            earliest=np.zeros(count),
            left=np.zeros(count),
            owed=np.zeros(count),
            borne=np.zeros(1, np.int64),
            starts=np.zeros(SLOTS, np.int64),
            listing=np.zeros((count * SLOTS, 7)),
            listed=np.zeros(1, np.int64),
        )
        self.struct = struct_of(self.state)
        if (held := terms.shape.step * hello.dt) > 1.01 * terms.told["width"]:
            log.warning(
                "Plant %r holds each value for %g, which is over a pulse's width. So each half is "
                "given as %g for that long, which has the same charge",
                *(hello.plant, held, terms.shape.sign * terms.shape.peak),
            )

    def follow_on(self, former: "PulseTrain", tick: int) -> None:
        """After a train whose plant had other terms, and left off at `tick`.

        The oscillators may not be the same, so each takes on the furthest one's count.
        """
        old, new = former.state, self.state
        furthest = former.counted().argmax()
        new.totals[:] = old.totals[slice(None) if len(old.left) == len(new.left) else furthest]
        new.placed[:], new.borne[:] = old.placed.max(), old.borne
        new.earliest[:] = new.spacing + max(old.onsets.max() - tick, 0) * former._dt

    def confirm(self, begun: Iterable[Onset], tick: int) -> None:
        """Take the plant's word for the pulses that it began, and for when."""
        train = self.state
        for i, offered, row in dict.fromkeys((i // self._reached, *rows) for i, *rows in begun):
            apart = np.abs(train.onsets[i] - float(tick + offered))
            apart[(train.kinds[i] != GIVEN) & (train.kinds[i] != WITHDRAWN)] = math.inf
            slot = int(apart.argmin())
            if 2 * apart[slot] * self._dt > train.spacing or train.confirmed[i, slot]:
                continue
            later = train.onsets[i, slot] + max(self._delay, row - offered) - train.acts[i, slot]
            train.acts[i, slot] += later
            notes = train.notes[i, slot]
            notes[1:3] = notes[1] + later * self._dt, (notes[2] + later * train.turns[i]) % math.tau
            change_kind(train, i, slot, GIVEN)
            train.confirmed[i, slot] = True

    def tell(self, command: Command) -> None:
        """Add the pulses in hand to a command. The plant is not told of shams.

        The log has a shared electrode's pulse once, and the plant has it for each oscillator.
        """
        if not (listed := self.state.listed[0]):
            return
        command.pulses = [
            Pulse(int(i), int(row), int(number), t, phase, error, kind == SHAM, kind == WITHDRAWN)
            for i, row, kind, number, t, phase, error in self.state.listing[:listed].tolist()
        ]
        command.onsets = [
            (pulse.oscillator + other, pulse.row)
            for pulse in command.pulses
            if not (pulse.sham or pulse.withdrawn) and pulse.row > -self.state.shape.length
            for other in range(self._reached)
        ]

    def counted(self) -> Array:
        """Each electrode's own pulses, as `count` has them."""
        return np.asarray(self.state.totals[:, GIVEN] + self.state.totals[:, SHAM])

    def totals(self) -> dict[str, int]:
        totals = self.state.totals.sum(axis=0).tolist()
        return {"given": totals[GIVEN], "sham": totals[SHAM], "withdrawn": totals[WITHDRAWN]}
