"""An oscillator's faults, as bits. Where it has several, the lowest names the status."""

import numpy as np

from controller.arrays import Array
from controller.wire.messages import Status

WRONG_STEP = 1 << 0  # the plant's t does not go by its dt
CLOCK_REVERSED = 1 << 1
CLOCK_STOPPED = 1 << 2
NOT_FINITE = 1 << 3
FILLING = 1 << 4
WRONG_UNITS = 1 << 5
CHANNEL_STUCK = 1 << 6
NO_RHYTHM = 1 << 7
FAR = 1 << 8
STOPPED = 1 << 9
WRONG_RATE = 1 << 10
WRONG_EFFECT = 1 << 11
CHARGE_SPENT = 1 << 12
UNCERTAIN = 1 << 13

NO_PHASE = NOT_FINITE | FILLING | WRONG_UNITS
UNREADABLE = NO_PHASE | FAR
STILL_FOLLOWED = CHARGE_SPENT | UNCERTAIN  # these stop the stimulus, but the turns still count

STATUSES = {
    WRONG_STEP: Status.WRONG_RATE,
    CLOCK_REVERSED: Status.CLOCK_REVERSED,
    CLOCK_STOPPED: Status.CLOCK_STOPPED,
    NOT_FINITE: Status.NOT_FINITE,
    FILLING: Status.FILLING,
    WRONG_UNITS: Status.WRONG_UNITS,
    CHANNEL_STUCK: Status.CHANNEL_STUCK,
    NO_RHYTHM: Status.NO_RHYTHM,
    FAR: Status.FAR,
    STOPPED: Status.STOPPED,
    WRONG_RATE: Status.WRONG_RATE,
    WRONG_EFFECT: Status.WRONG_EFFECT,
    CHARGE_SPENT: Status.CHARGE_SPENT,
    UNCERTAIN: Status.UNCERTAIN,
}


def most_telling(faults: int) -> Status:
    return STATUSES[faults & -faults]


def set_fault(faults: Array, fault: int, where: Array) -> None:
    """In place, and clear it elsewhere."""
    faults[:] = np.where(where, faults | fault, faults - (faults & fault))
