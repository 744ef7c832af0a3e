"""What `Client` and `Controller` share: states go out, and a command is in force until it ends."""

import math
import secrets
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.client.ledger import Ledger
from controller.client.whole_pulses import WholePulses
from controller.control.read.ticks import SAME_TICK, TickClock, advance, mark, tick_at
from controller.errors import PhasesyncError
from controller.wire.codec import Message, read_hello
from controller.wire.messages import (
    ANY_VALUES,
    MAX_BLOCK,
    MAX_HORIZON,
    MAX_TIME,
    NO_COMMAND,
    VERSION,
    Command,
    Goal,
    Status,
    Welcome,
    tighter,
)
from controller.wire.numbers import FLOAT32

HICCUP_SECONDS = 0.05  # a busy machine may hold up a plant or a daemon for so long
PACED_STATES = 16  # the last ones, by which a live plant's speed is measured


class CannotSet(PhasesyncError, AttributeError):
    pass


class Stamp(NamedTuple):
    """When a state was taken, by each of the clocks that can end its command."""

    t: float
    time: float  # t without its jitter
    tick: int
    seconds: float


class Request(NamedTuple):
    """A call for stimulus."""

    tick: int
    end: int
    samples: int  # that had been sent by then


NO_STAMP = Stamp(-math.inf, -math.inf, 0, 0.0)


def _numbers(values: ArrayLike, name: str) -> Array:
    try:
        with np.errstate(over="ignore"):
            return np.asarray(values, FLOAT32)
    except (TypeError, ValueError) as error:
        raise PhasesyncError(f"{name} must be an array of numbers: {error}") from None


def _seconds_a_tick(first: Stamp, last: Stamp) -> float:
    ticks = last.tick - first.tick
    return (last.seconds - first.seconds) / ticks if ticks else math.inf


class PlantSide:
    _FIXED: str  # what to do in place of an assignment that cannot take effect

    def __init__(
        self,
        channels: Sequence[str],
        dt: float,
        oscillators: int,
        name: str | None,
        block: int,
        horizon: int,
        speed: float | None = None,
        simulated: bool = False,
    ):
        self.speed = speed
        self._greeting: Message = {
            "type": "hello",
            "version": VERSION,
            "plant": name or f"plant-{secrets.token_hex(3)}",
            "oscillators": int(oscillators),
            "channels": [channels] if isinstance(channels, str) else list(map(str, channels)),
            "dt": float(dt),
            "block": np.asarray(block).item(),
            "horizon": np.asarray(horizon).item(),
            "simulated": bool(simulated),
            "paused": False,
        }
        self._hello = read_hello(self._greeting)
        self._shape = (self._hello.oscillators, len(self._hello.channels))
        self._clock, self._samples = TickClock(self._hello.dt), 0
        self._newest = self._stamp = NO_STAMP  # of the newest state, and of the last one answered
        self._command: Command | None = None
        self._goal: str | None = None
        self._stage: str | None = None
        self._idle_status = NO_COMMAND  # or that a probe has finished, until the next welcome
        self._life = 0.0  # of the last command, in ticks
        # The last call of `plan`, and of `stimulus`.
        self._planned = self._single = Request(0, 0, 0)
        self._ahead = self._late = 0  # ticks: how far ahead `plan` is called, and how late a reply
        self._books = self._closed = False
        self._live = False  # whether it keeps to the wall clock, even if it has given no `speed`
        self._recent: deque[Stamp] = deque(maxlen=PACED_STATES + 1)
        self._pace = math.inf  # seconds a tick, over those

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_":
            known = getattr(type(self), name, None)
            if not (known.fset if isinstance(known, property) else callable(known)):
                raise CannotSet(f"'{name}' cannot be set while it runs. {self._FIXED}")
        object.__setattr__(self, name, value)

    name = property(lambda self: self._hello.plant)
    inputs = property(lambda self: list(self._terms.inputs))
    omega = property(lambda self: self._terms.omega)
    horizon = property(lambda self: self._terms.horizon)
    limits = property(lambda self: dict(self._terms.limits))
    pulses = property(lambda self: self._terms.pulses and dict(self._terms.pulses))
    actuator = property(lambda self: self._terms.actuator._asdict())
    stage = property(lambda self: self._stage)
    status = property(lambda self: self._command.status if self._command else self._idle_status)
    faults = property(lambda self: list(self._command.faults) if self._command else [])

    @property
    def goal(self) -> str | None:
        """Nothing is known to be held once the commands have stopped."""
        lapsed = self._goal == Goal.HELD and not self._command
        return Goal.REACHING.value if lapsed else self._goal

    @property
    def valid_until(self) -> float:
        return self._stamp.t + self._command.valid_for if self._command else -math.inf

    @property
    def phase(self) -> Array:
        if not ((command := self._command) and self._terms.omega):  # or there is no model
            return np.full(self._shape[0], np.nan)
        phase = command.phase.astype(float)
        if command.faults and command.status != Status.CHARGE_SPENT:
            phase[np.isin(np.arange(len(phase)), command.faults)] = np.nan
        return phase

    @property
    def speed(self) -> float | None:
        return self._speed

    @speed.setter
    def speed(self, speed: float | None) -> None:
        if speed is not None and not 0 < speed < math.inf:
            raise PhasesyncError(
                f"speed must be above 0, not {speed}. It is the model time in a second: 1000 for "
                "a live cell that is timed in ms."
            )
        self._speed = speed

    def _agree(self, welcome: Welcome) -> None:
        """Take on a welcome's terms. The limits, charge and pulses that went before still count."""
        hello, self._row = self._hello, (self._shape[0], len(welcome.inputs))
        self._idle_status = NO_COMMAND
        if not hasattr(self, "_terms"):
            self._ledger = Ledger(hello.dt, hello.block, self._row, welcome.net)
            self._pulses = WholePulses(hello, self._ledger)
        self._greeting["limits"] = tighter(welcome.limits, self._ledger.limits)
        actuator = welcome.actuator.keeping(self._ledger.actuator)
        self._greeting["actuator"] = actuator._asdict()
        welcome = replace(welcome, limits=self._greeting["limits"], actuator=actuator)
        self._terms, self._clock.plan_span = welcome, welcome.horizon * hello.dt
        self._ledger.close(self._clock.tick, 0.0)
        self._ledger.keep_to(welcome.limits, welcome.actuator, welcome.period)
        self._pulses.agree(welcome.pulses, welcome.horizon > 0)
        looks_back = {"slew", "charge"} & welcome.limits.keys()
        self._books |= bool(welcome.pulses or looks_back or actuator.balanced)

    def stimulus(self, t: float) -> Array:
        """What to apply at time `t`, [oscillators, inputs]. Never waits."""
        place = self._place(t, self._single)
        if math.isfinite(place):
            self._single = Request(math.floor(place), math.floor(place) + 1, self._samples)
        return self._value(place, booked=True)

    def plan(self, t: float, n: int) -> Array:
        """What to apply for the `n` ticks from time `t`, [n, oscillators, inputs]. Never waits.

        It is zero where no plan reaches. A command with no plan is held while it is valid.
        """
        if not (isinstance(n, int | np.integer) and n >= 0 and math.isfinite(t)):
            raise PhasesyncError(f"plan takes a time and a count of ticks, not {t} and {n}.")
        self._catch_up()
        rows, now = np.zeros((n, *self._row)), self._clock.tick
        if not (n and math.isfinite(place := self._place(t, self._planned))):
            return rows
        tick = math.floor(place)
        if self._planned.samples < self._samples:  # the first call since the state
            # With no plan, a reply that was not waited for acts a state later.
            waited = self._terms.horizon or self._stamp is self._newest
            self._ahead, self._late = max(tick - now, 0), 0 if waited else self._hello.block
        self._planned = Request(tick, tick + int(n), self._samples)
        if (past := max(now - tick, 0)) < n:
            self._give(place + past, rows[past:], held=False, booked=True)
        return rows

    def close(self) -> None:
        """End the stimulus."""
        self._closed, self._command = True, None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _describe(self) -> str:
        return (
            f"{self._shape[0]} oscillator(s), {', '.join(self._hello.channels)} → "
            f"{', '.join(self.inputs)}, dt={self._hello.dt:g}, block={self._hello.block}, "
            f"horizon={self.horizon}, status={self.status}"
        )

    def _place(self, t: float, last: Request) -> float:
        """In ticks, or NaN where no command could reach. A rough `t` snaps to the expected tick."""
        clock, t = self._clock, float(t)
        if not abs(t - clock.t) <= MAX_HORIZON * clock.dt:
            return math.nan
        return tick_at(clock, t, (last.tick + self._samples - last.samples, last.end))

    def _age(self, place: float) -> float:
        """The ticks from the command's state, by whichever of the count and `t` has more."""
        clock, stamp = self._clock, self._stamp
        by_time = (clock.time - stamp.time) / clock.dt
        return place - clock.tick + max(clock.tick - stamp.tick, by_time) if by_time >= 0 else -1

    def _catch_up(self) -> None:
        """End a command whose time is up."""
        in_time = 0 <= self._age(self._clock.tick) <= self._life + SAME_TICK
        if self._command and not (in_time and self._seconds_left() >= 0):
            self._command = None

    def _seconds_left(self) -> float:
        """Of the command in force, by the wall clock."""
        return self._stamp.seconds + self._seconds_for(self._life) - time.perf_counter()

    def _seconds_for(self, ticks: float) -> float:
        """How long they last by the wall clock: for ever, for a plant that can wait."""
        if self._speed is not None:
            return ticks * self._hello.dt / self._speed
        return (
            max(ticks * self._pace, HICCUP_SECONDS)
            if self._live and self._pace < math.inf
            else math.inf
        )

    def _value_now(self) -> Array:
        """What `step` returns. A rig that has asked for this tick already does not apply that."""
        now = self._clock.tick
        return self._value(now, booked=now >= max(self._planned.end, self._single.end))

    def _value(self, place: float, booked: bool) -> Array:
        self._catch_up()
        if not 0 <= self._age(place) <= self._life + SAME_TICK / 2:
            self._command = None
        rows = np.zeros((1, *self._row))
        if place >= self._clock.tick:
            self._give(place, rows, held=True, booked=booked)
        return rows[0]

    def _give(self, place: float, rows: Array, held: bool, booked: bool) -> None:
        """The one way by which a stimulus reaches the caller, in `rows` from `place` on."""
        tick, until, ledger = math.floor(place), 0.0, self._ledger
        if self._closed:
            return
        if held:  # until the rig asks again, which it must do before the command ends
            ends = (
                tick + self._hello.block if self._terms.horizon else self._stamp.tick + self._life
            )
            until = max(ends, tick + self._hello.block if self._pulses.shape else 0)
        if self._pulses.shape:
            rows[:] = self._pulse_rows(tick, len(rows)) if booked else ledger.row_before(tick + 1)
        elif command := self._command:
            if command.plan is not None:
                part = command.plan[tick - self._stamp.tick :][: len(rows)]
                rows[: len(part)] = part
            else:
                left = len(rows) if held else math.floor(self._life - self._age(place) + SAME_TICK)
                rows[: max(left, 0)] = command.u
            if ledger.limits or ledger.actuator != ANY_VALUES:
                rows[:] = ledger.limited(tick, rows, until)
        if booked and self._books:
            ledger.book(tick, rows, until)

    def _pulse_rows(self, tick: int, count: int) -> Array:
        """A pulse outlasts its command, but not a plant that has stopped sending states."""
        pulses, command, offers = self._pulses, self._command, []
        assert pulses.shape
        if command and self._age(tick) <= self._life + SAME_TICK:
            # At a fault, a pulse under way is not offered, so only a plant that began it goes on.
            stamp, ok = self._stamp, command.status == Status.OK
            offers = [
                (i, stamp.tick + row)
                for i, row in command.onsets
                if ok or row >= 0 or stamp.tick + row < 0
            ]
        rows = pulses.rows(tick, count, offers, tick - self._clock.tick - self._ahead)
        silent = time.perf_counter() - self._newest.seconds - HICCUP_SECONDS
        return rows * (silent <= self._seconds_for(2 * (self._life + pulses.shape.length)))

    def _state(self, t: float, x: ArrayLike, applied: ArrayLike | None) -> Message:
        """A state's message, but for its `seq`. Its ticks are counted, up to `_newest`."""
        if self._closed:
            raise PhasesyncError(f"This {type(self).__name__} has been closed. Make a new one.")
        rows, shape, t = _numbers(x, "x"), self._shape, float(t)
        state: Message = {"type": "state", "t": t, "x": rows.tobytes()}
        samples = 1
        if rows.shape[1:] == shape and 0 < len(rows) <= MAX_BLOCK:
            samples = state["samples"] = len(rows)
        elif rows.shape != shape and not (
            rows.ndim < 2 and 1 in shape and rows.size == math.prod(shape)
        ):
            raise PhasesyncError(
                f"x must be [oscillators, channels] = {list(shape)}, not {list(rows.shape)}. "
                f"A block is [samples, {shape[0]}, {shape[1]}], with 1 to {MAX_BLOCK:,} samples."
            )
        if applied is not None:
            held, wanted = _numbers(applied, "applied"), (samples, *self._row)
            if held.shape != wanted and (1, *held.shape) != wanted:
                raise PhasesyncError(
                    f"applied must be [samples, oscillators, inputs] = {list(wanted)}, "
                    f"not {list(held.shape)}."
                )
            state["applied"] = held.tobytes()
        if not abs(t) < MAX_TIME:
            self._command = None
            raise PhasesyncError(f"'t' must be a finite number, within ±{MAX_TIME:g}, not {t}.")
        self._count(t, samples)
        if ahead := self._ahead + self._late:
            state["ahead"] = min(ahead, MAX_HORIZON)
        if self._ledger.actuator.balanced:
            state["net"] = _numbers(
                self._ledger.net_before(self._clock.tick + ahead), "net"
            ).tobytes()
        if self._pulses.shape:
            state["onsets"] = self._pulses.report(self._clock.tick, self._stamp.tick)
        return state

    def _count(self, t: float, samples: int) -> None:
        clock = self._clock
        mark(clock)
        advance(clock, t, samples)
        self._samples += samples
        self._newest = Stamp(t, clock.time, clock.tick, time.perf_counter())
        (recent := self._recent).append(self._newest)
        # Take the faster half's pace, so that a rest between trials does not prolong a stimulus.
        middle = recent[len(recent) // 2]
        self._pace = min(_seconds_a_tick(recent[0], middle), _seconds_a_tick(middle, recent[-1]))
        if self._books:
            self._pulses.close(clock.tick)
            self._ledger.close(clock.tick, clock.passed)

    def _obey(self, command: Command, stamp: Stamp) -> None:
        stimulus = command.u if command.plan is None else command.plan
        if np.isfinite(stimulus).all() and math.isfinite(command.valid_for):
            self._command, self._stamp, self._goal = command, stamp, command.goal
            self._stage = command.stage
            if command.stage and (omega := command.omega or 0.0) != self._terms.omega:
                self._agree(replace(self._terms, omega=omega))
            if command.status == Status.FINISHED:
                self._idle_status = command.status
            self._life = command.valid_for / self._hello.dt
        else:
            self._command = None


class TickBooks:
    """What the LSL bridge needs of its plant's side, beyond the public calls."""

    def __init__(self, side: PlantSide):
        self._side, self._first_net = side, side._ledger.net.copy()

    @property
    def tick(self) -> int:
        return self._side._clock.tick

    def correct_net(self, tick: int, given: Array) -> None:
        """To the net charge that was really `given` before `tick`, since this was made."""
        ledger = self._side._ledger
        ledger.net += self._first_net + given - ledger.net_before(tick)

    def end_command(self) -> None:
        self._side._command = None
