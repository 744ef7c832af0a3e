"""What plants and the daemon say to each other, and the limits on it."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from controller.arrays import Array
from controller.errors import PhasesyncError

VERSION = 1

MAX_MESSAGE_BYTES = 4 * 2**20
MAX_ARRAY_BYTES = MAX_MESSAGE_BYTES - 1024  # of a state's bins, which leaves room for its keys
MAX_ENVELOPE_BYTES = 256 * 2**10  # a message without its `x`
MAX_OSCILLATORS = 100_000  # over all plants
MAX_PLANTS = 512
MAX_CHANNELS = 1024
MAX_NAME_LENGTH = 128
MAX_BLOCK = 4096  # samples in a state
MAX_HORIZON = 65_536  # rows of a plan
MAX_ONSETS = 8  # of each oscillator, in a state
MAX_PLAN_VALUES = 2**20  # so that one plant's plan does not hold up the others
MAX_TIME = 1e18  # sums and products of times must stay finite
VALID_STATES = 3  # a held command outlives two lost replies,
VALID_PERIODS = 0.1  # or this part of a period, over which its direction stays about right
RANDOM_NAME = re.compile("plant-[0-9a-f]{6}")  # what a plant that was given none calls itself
LIMITS = ("limit", "slew", "charge")
POLARITIES = {"both": 0, "positive": 1, "negative": -1}
ELECTRODES = ("separate", "shared")
PULSE_INPUT = "pulse"  # what pulses drive, if the model has learned no input


def usual_validity(interval: float, period: float) -> float:
    """For how long a held command may be applied, where states come at this interval."""
    return max(VALID_STATES * interval, VALID_PERIODS * period)


def tighter(limits: Mapping[str, float], others: Mapping[str, float]) -> dict[str, float]:
    """Limits that keep both. A charge over a longer window is the tighter one."""
    both = {**limits, **others}
    for key in limits.keys() & others.keys():
        both[key] = (max if key == "charge_window" else min)(limits[key], others[key])
    return both


class ActuatorTerms(NamedTuple):
    """The values that a plant's hardware can apply. The default can apply any."""

    polarity: str = "both"
    on_off: bool = False
    balanced: bool = False
    electrode: str = "separate"

    @property
    def sign(self) -> int:
        """Of a one-way stimulus, or 0."""
        return POLARITIES[self.polarity]

    @property
    def shared(self) -> bool:
        return self.electrode == "shared"

    def given(self) -> dict[str, Any]:
        """The keys that are not at their default."""
        return {k: value for k, value in self._asdict().items() if value != self._field_defaults[k]}

    def keeping(self, other: "ActuatorTerms") -> "ActuatorTerms":
        """Terms that keep both."""
        both = self._replace(**other.given())
        if self.sign * other.sign < 0 or (both.sign and both.balanced):
            raise PhasesyncError(f"No stimulus suits both {self.given()} and {other.given()}.")
        return both

    def net_bound(self, limit: float, period: float) -> float:
        """The largest net charge on an input. `period` is 0 where there is no model."""
        return limit * period / 2 if self.balanced and period else math.inf


ANY_VALUES = ActuatorTerms()


class Stage(StrEnum):
    """How far `serve --learn` is with a plant."""

    FAILED = "failed"
    LISTENING = "listening"
    PROBING = "probing"
    TRAINING = "training"
    CONTROLLING = "controlling"


class Goal(StrEnum):
    """How a pattern of phases stands, from best to worst."""

    HELD = "held"
    REACHING = "reaching"
    MISSED = "missed"


class Status(StrEnum):
    """`OK`, or the reason for a zero command."""

    OK = "ok"
    NOT_FINITE = "not_finite"
    FILLING = "window_filling"
    WRONG_UNITS = "wrong_units"
    CHANNEL_STUCK = "channel_stuck"
    FAR = "far_from_cycle"
    NO_RHYTHM = "no_rhythm"
    STOPPED = "not_oscillating"
    WRONG_RATE = "wrong_rate"
    WRONG_EFFECT = "wrong_effect"
    CLOCK_REVERSED = "clock_reversed"
    CLOCK_STOPPED = "clock_stopped"
    CHARGE_SPENT = "charge_spent"
    UNCERTAIN = "uncertain"
    PAUSED = "paused"
    CROWDED = "too_many_connections"
    NOT_STARTED = "not_started"
    FINISHED = "finished"
    NOT_LEARNED = "not_learned"


NO_COMMAND = "no_command"  # a plant's own status, when no command is in force

STATUS_IN_WORDS = {
    Status.OK: "all is well",
    Status.NOT_FINITE: "a value is NaN or infinite",
    Status.FILLING: "the model's window of past samples is not full",
    Status.WRONG_UNITS: "a channel is 1,000 times too large or too small, as volts for millivolts",
    Status.CHANNEL_STUCK: "a channel stands still while others move, as when an electrode is off",
    Status.FAR: "the state is unlike any that the model was trained on",
    Status.NO_RHYTHM: "the signal is only noise or hum, as when an electrode is off",
    Status.STOPPED: "the oscillation has stopped",
    Status.WRONG_RATE: "by the plant's clock the rhythm is not the model's; check t and dt",
    Status.WRONG_EFFECT: (
        "the stimulus does the opposite of what the model says; check the leads and the delay, "
        "and then run `phasesync status --resume`"
    ),
    Status.CLOCK_REVERSED: "the plant's clock went backwards",
    Status.CLOCK_STOPPED: "the plant's clock has stopped",
    Status.CHARGE_SPENT: "the charge budget is spent",
    Status.UNCERTAIN: "the phase's uncertainty is above max_uncertainty",
    Status.PAUSED: "an operator has paused the stimulus",
    Status.CROWDED: (
        "the daemon is running out of file descriptors, so an operator might not get in; close "
        "the sockets that are not in use"
    ),
    Status.NOT_STARTED: "the stimulus has not started yet",
    Status.FINISHED: "the probe has finished",
    Status.NOT_LEARNED: "no model could be learned for this plant",
}


class Code(StrEnum):
    """The `code` of an error."""

    BAD_MESSAGE = "bad_message"
    BAD_VERSION = "bad_version"
    TOO_LARGE = "too_large"
    UNKNOWN_PEER = "unknown_peer"
    WRONG_CHANNELS = "wrong_channels"
    WRONG_DT = "wrong_dt"
    NOT_CONFIGURED = "not_configured"
    OUT_OF_REACH = "out_of_reach"
    REPLACED = "replaced"
    NOT_HYBRID = "not_hybrid"
    LOCKSTEP_FULL = "lockstep_full"
    LOCKSTEP_TIMEOUT = "lockstep_timeout"
    FORBIDDEN = "forbidden"


class Refusal(PhasesyncError):
    """A message that cannot be served. Its sender is told, and the daemon carries on."""

    def __init__(self, code: Code, message: str):
        super().__init__(message)
        self.code = code
        self.seq: object = None  # of the state that it answers, if there is one


@dataclass(frozen=True)
class Hello:
    plant: str
    oscillators: int
    channels: Sequence[str]
    dt: float  # model time between samples
    block: int = 1  # samples in a usual state
    horizon: int = 0  # rows of plan wanted
    simulated: bool = False
    # These are as the plant last had them, for a daemon that has restarted.
    wrong_effect: Sequence[int] = ()
    paused: bool | None = None  # None from a plant that does not keep it
    limits: Mapping[str, float] = field(default_factory=dict)
    actuator: ActuatorTerms = ANY_VALUES


@dataclass(frozen=True)
class Welcome:
    inputs: Sequence[str]  # what the columns of u drive
    omega: float
    horizon: int = 0  # rows of plan granted
    # Whichever of limit, slew, charge and charge_window are in force.
    limits: Mapping[str, float] = field(default_factory=dict)
    pulses: Mapping[str, float] | None = None  # amplitude, width, biphasic and refractory
    actuator: ActuatorTerms = ANY_VALUES
    # [oscillators, inputs]: the net charge that a balanced plant of this name left.
    net: Array | None = field(default=None, compare=False)

    @property
    def period(self) -> float:
        """0 where there is no model."""
        return math.tau / self.omega if self.omega else 0.0

    def entries(self) -> dict[str, Any]:
        """For the wire and the log, which leave out what is None."""
        net = None if self.net is None else self.net.astype("<f4").tobytes()
        entries = vars(self) | {"actuator": self.actuator._asdict(), "net": net}
        return {key: value for key, value in entries.items() if value is not None}


class Onset(NamedTuple):
    """A pulse that a plant has begun. Rows are ticks from its state, so they are negative."""

    oscillator: int
    offered: int  # the row that the daemon's command gave it
    row: int  # and the one at which it began, which may be later where there is no plan


@dataclass(slots=True)
class State:
    plant: str
    seq: int
    t: float  # the plant's clock at the newest sample, in model time
    x: Array  # the newest sample, float32 [oscillators, the plant's channels]
    arrival: float = 0.0  # the daemon's clock, in seconds
    block: Array | None = None  # float32 [samples, oscillators, channels], which ends in x
    applied: Array | None = None  # float32 [samples, oscillators, inputs], held before each sample
    binary: bool = True  # whether x came as a bin, as the reply then will
    ahead: int = 0  # ticks from a state to the first that the plant takes from its command
    onsets: Sequence[Onset] | None = None  # None from a plant that does not report them
    net: Array | None = None  # float32 [oscillators, inputs]: ∫u dt until its tick `ahead`
    time: float = math.nan  # t without its jitter, once the state's ticks have been counted

    @property
    def samples(self) -> Array:
        """[samples, oscillators, channels], oldest first, whether or not a block was sent."""
        return self.x[None] if self.block is None else self.block


class Pulse(NamedTuple):
    """One that is coming or under way, as a command knows it."""

    oscillator: int
    row: int  # ticks from the state to its onset; negative once it has begun
    number: int  # counts that oscillator's pulses
    t: float  # when it acts: its onset and the delay, by the plant's clock
    phase: float  # at that time, in radians after the first channel's peak
    uncertainty: float
    sham: bool
    withdrawn: bool  # by a fault or a pause, before its onset


@dataclass(slots=True)
class Command:
    seq: int
    u: Array  # float32 [oscillators, inputs]
    phase: Array  # float32 [oscillators], in [0, 2π]; 0 where it cannot be read
    valid_for: float  # model time
    status: str = Status.OK.value
    faults: Sequence[int] = ()
    plan: Array | None = None  # float32 [horizon, oscillators, inputs], which starts with u
    fault: str | None = None  # what `status` would name but for a pause or a later start
    stuck: Sequence[str] = ()  # the channels behind a channel_stuck, for the log
    pulses: Sequence[Pulse] = ()  # for the log
    onsets: Sequence[tuple[int, int]] = ()  # for the plant: each given one's oscillator and row
    wrong_effect: Sequence[int] = ()  # the oscillators with that fault, whatever the status
    goal: str | None = None  # None where the law has no pattern of phases
    stage: str | None = None  # only under `serve --learn`,
    omega: float | None = None  # where the welcome could not know it
