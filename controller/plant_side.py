"""What `Client` and `Controller` share: states go out, and a command is in force until it ends."""

import math
import secrets
import time
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.control.actuator.waveform import MOST_TICKS, ticks_gone
from controller.errors import PhasesyncError
from controller.output_limits import SAME_TICK, OutputLimits
from controller.whole_pulses import WholePulses
from controller.wire.codec import Message, read_hello
from controller.wire.messages import MAX_BLOCK, NO_COMMAND, VERSION, Command, Status, Welcome
from controller.wire.numbers import FLOAT32

SLOW_CLOCK = 2  # by the count of samples, a command ends after this many times its validity
HICCUP_SECONDS = 0.05  # a plant that was held up for so long still finishes its pulse


class Stamp(NamedTuple):
    """When a state was taken, by each of the three clocks that can end its command."""

    t: float
    seconds: float
    samples: int
    tick: int = 0  # from the first state, for pulses


def _numbers(values: ArrayLike, name: str) -> Array:
    try:
        with np.errstate(over="ignore"):
            return np.asarray(values, FLOAT32)
    except (TypeError, ValueError) as error:
        raise PhasesyncError(f"{name} must be an array of numbers: {error}") from None


class PlantSide:
    def __init__(
        self,
        channels: Sequence[str],
        dt: float,
        oscillators: int,
        name: str | None,
        block: int,
        horizon: int,
        speed: float | None = None,
    ):
        if speed is not None and not 0 < speed < math.inf:
            raise PhasesyncError(
                f"speed must be above 0, not {speed}. It is the model time in a second: 1000 for "
                "a live cell that is timed in ms."
            )
        self.name = name or f"plant-{secrets.token_hex(3)}"
        self._greeting: Message = {
            "type": "hello",
            "version": VERSION,
            "plant": self.name,
            "oscillators": int(oscillators),
            "channels": [channels] if isinstance(channels, str) else list(map(str, channels)),
            "dt": float(dt),
            "block": np.asarray(block).item(),
            "horizon": np.asarray(horizon).item(),
        }
        self._hello, self.speed = read_hello(self._greeting), speed
        self._shape = (self._hello.oscillators, len(self._hello.channels))
        self._samples = 0
        self._output: OutputLimits | None = None
        self._pulses: WholePulses | None = None
        self._last: Stamp | None = None  # with pulses, of the newest state

    def _agree(self, welcome: Welcome) -> None:
        """Take on a welcome's terms. The charge and the pulses that went before still count."""
        self.inputs, self.omega, self.horizon = list(welcome.inputs), welcome.omega, welcome.horizon
        self.limits, hello = dict(welcome.limits), self._hello
        shape = (self._shape[0], len(self.inputs))
        self._output = self._output or OutputLimits(self.limits, hello.dt, shape)
        self._output.limits = dict(self.limits)
        self.pulses = welcome.pulses and dict(welcome.pulses)
        if not welcome.pulses:
            self._pulses = None
        elif not (self._pulses and self._pulses.terms == welcome.pulses):
            self._pulses = WholePulses(welcome.pulses, hello, self.horizon > 0)

    def stimulus(self, t: float) -> Array:
        """What to apply at time `t`, [oscillators, inputs]. Never waits."""
        self._catch_up()
        if not self._stamp.t <= t <= self.valid_until:
            self._forget_command()
        return self._give(t, 1, whole_ticks=False)[0]

    def plan(self, t: float, n: int) -> Array:
        """What to apply for the `n` ticks from time `t`, [n, oscillators, inputs]. Never waits.

        It is zero where no plan reaches. A command with no plan is held while it is valid.
        """
        if not (isinstance(n, int | np.integer) and n >= 0 and math.isfinite(t)):
            raise PhasesyncError(f"plan takes a time and a count of ticks, not {t} and {n}.")
        self._catch_up()
        return self._give(t, int(n), whole_ticks=True)

    def close(self) -> None:
        """End the stimulus."""
        self._pulses = None
        self._forget_command()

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

    def _catch_up(self) -> None:
        """End a command whose time is up by another clock than `t`, which may have stopped."""
        life = self.valid_until - self._stamp.t
        counted = (self._samples - self._stamp.samples) * self._hello.dt
        if life > 0 and (counted > SLOW_CLOCK * life or self._seconds_left() < 0):
            self._forget_command()

    def _seconds_left(self) -> float:
        if self.speed is None:
            return math.inf
        life = (self.valid_until - self._stamp.t) / self.speed
        return self._stamp.seconds + life - time.perf_counter()

    def _give(self, t: float, n: int, whole_ticks: bool) -> Array:
        """The one way by which a stimulus reaches the caller."""
        assert self._output
        dt, first, last = self._hello.dt, 0, n
        rows = np.zeros((n, self._shape[0], len(self.inputs)))
        if self._pulses and self._last and n:
            rows[..., 0] += self._pulses.sign * self._pulse_rows(self._pulses, self._last, t, n)
        elif self._command is not None:
            plan, offset = self._command.plan, (t - self._stamp.t) / dt
            start = math.floor(offset + SAME_TICK)
            first = min(max(-start, 0), n)
            if plan is not None:
                part = plan[start + first : max(start + n, 0)]
                rows[first : first + len(part)] = part
            else:
                if whole_ticks:
                    last = max(math.floor((self.valid_until - t) / dt + SAME_TICK), 0)
                rows[first:last] = self._command.u
        if self.limits and first < n:
            until = t if self.horizon else self.valid_until
            rows[first:] = self._output.admit(t + first * dt, rows[first:], until, self._samples)
        return rows

    def _pulse_rows(self, pulses: WholePulses, last: Stamp, t: float, n: int) -> Array:
        """A pulse outlasts its command, but not a plant that has stopped sending states."""
        assert self._output
        dt, command, offers = self._hello.dt, self._command, []
        since = (t - last.t) / dt + SAME_TICK
        silent = (time.perf_counter() - last.seconds - HICCUP_SECONDS) * (self.speed or 0)
        if not abs(since) < MOST_TICKS or silent > pulses.patience * dt:
            return np.zeros((n, self._shape[0]))
        if command:
            pulses.life = math.floor(command.valid_for / dt + SAME_TICK)
            offers = [(i, self._stamp.tick + row) for i, row in command.onsets]
        room = self._output.room(t, self._samples) if offers else np.zeros(0)
        tick = last.tick + math.floor(since)
        if self.horizon:
            return pulses.planned(tick, n, offers, room)
        if command and command.status != Status.OK:  # what is first heard of now must not begin
            offers = [(i, onset) for i, onset in offers if onset < 0 or onset == self._stamp.tick]
        return pulses.held(tick, n, offers, room, tick - last.tick)

    def _state(self, t: float, x: ArrayLike, applied: ArrayLike | None) -> tuple[Message, Stamp]:
        """A state's message, but for its `seq`."""
        rows, shape = _numbers(x, "x"), self._shape
        state: Message = {"type": "state", "t": float(t), "x": rows.tobytes()}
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
            held, wanted = _numbers(applied, "applied"), (samples, shape[0], len(self.inputs))
            if held.shape != wanted and (1, *held.shape) != wanted:
                raise PhasesyncError(
                    f"applied must be [samples, oscillators, inputs] = {list(wanted)}, "
                    f"not {list(held.shape)}."
                )
            state["applied"] = held.tobytes()
        self._samples += samples
        stamp = Stamp(state["t"], time.perf_counter(), self._samples)
        if self._pulses and math.isfinite(stamp.t):
            if last := self._last:
                gone = ticks_gone(stamp.t - last.t, samples, self._hello.dt)
                stamp = stamp._replace(tick=last.tick + gone)
            self._last = stamp
        return state, stamp

    def _obey(self, command: Command, stamp: Stamp) -> None:
        stimulus = command.u if command.plan is None else command.plan
        if not (np.isfinite(stimulus).all() and math.isfinite(command.valid_for)):
            self._forget_command()
            return
        self._command: Command | None = command
        self._stamp, self.valid_until = stamp, stamp.t + command.valid_for
        self.status, self.faults = command.status, list(command.faults)
        self.phase = command.phase.astype(float)
        if self.faults and self.status != Status.CHARGE_SPENT:
            self.phase[np.isin(np.arange(len(self.phase)), self.faults)] = np.nan

    def _forget_command(self) -> None:
        self._command, self._stamp, self.valid_until = None, Stamp(math.inf, 0.0, 0), -math.inf
        self.status, self.faults = NO_COMMAND, []
        self.phase = np.full(self._shape[0], np.nan)
