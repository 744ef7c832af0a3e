"""The plant's side of the wire."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.client.plant_side import PlantSide, Stamp
from controller.errors import PhasesyncError
from controller.wire.codec import Message, read_command, read_welcome
from controller.wire.connection import HUNG_UP, Connection
from controller.wire.endpoints import DEFAULT_ENDPOINT
from controller.wire.messages import (
    MAX_ARRAY_BYTES,
    MAX_MESSAGE_BYTES,
    Code,
    Status,
    usual_validity,
)

REMEMBERED_STATES = 4096  # a command for an older state than these is ignored
DEFAULT_WAIT_SECONDS = 1.0  # longer than any hiccup of a busy machine
RESEND_SECONDS = 0.5  # in lockstep, how soon a restarted daemon hears from us
LOCKSTEP_MARGIN_SECONDS = 2.0  # the daemon's own timeout says more than ours, so it goes first


class Client(PlantSide):
    """Connect a plant (a rig or a simulator) to a daemon: send states, and get the stimulus.

        with Client(["V"], dt=0.1, block=10, horizon=100, name="dish") as client:
            while True:
                client.step(t, samples)     # [10, oscillators, channels], the newest taken at t
                write(client.plan(t, 10))   # [10, oscillators, inputs]

    Times are in the model's own unit, such as ms, unless they are said to be in seconds.

    channels: the names of the columns of a sample.
    dt: the time between samples.
    oscillators: how many the plant carries.
    name: what the daemon's config, patterns and charge budget know it by. Plants with none share
        one budget.
    endpoint, key: where the daemon is, and a secret key file if it wants one.
    timeout: the seconds to wait for the daemon's welcome.
    block: the samples in a usual state.
    horizon: the ticks of plan to ask for, or 0 for one stimulus that is held.
    speed: the model time in a second, such as 1000 for a live cell timed in ms. Commands also
        expire by the wall clock, and no call waits past that. Default: measured from `t`, and then
        no command expires within 50 ms.
    simulated: True for a plant that can wait for each command, and is not to meet real ones.

    The stimulus is zero whenever no command is in force, and keeps the daemon's limits. The client
    carries on by itself when a daemon comes back, with any pause and tighter limits that it had.
    It raises PhasesyncError when a daemon refuses it.

    Attributes: `inputs` names what the stimulus's columns drive, `omega` is the model's frequency
    in radians per unit of time, `horizon` the ticks of plan granted, and `limits` those in force.
    `actuator` has the `polarity`, `on_off`, `balanced` and `electrode` that the stimulus keeps to.
    `goal` is "reaching", "held" or "missed" by the last command, or None with no pattern of phases.
    `stage` says how far `serve --learn` is with this plant, and is otherwise None.
    `pulses` is None unless the daemon gives pulses. Each is then handed out whole or not at all,
    and one that has begun is finished even without a command.
    `speed` may be changed, as by a simulator that finds itself in `lockstep`.
    `phase` [oscillators], `status`, `faults` and `valid_until` describe the command in force.
    Without one, `status` is "no_command". `phase` is NaN where there is none, or a fault.
    """

    _FIXED = "Only `speed` can. The daemon has the settings: see `phasesync status`."

    def __init__(
        self,
        channels: Sequence[str],
        dt: float,
        *,
        oscillators: int = 1,
        name: str | None = None,
        endpoint: str = DEFAULT_ENDPOINT,
        key: str | Path | None = None,
        timeout: float = 10.0,
        block: int = 1,
        horizon: int = 0,
        speed: float | None = None,
        simulated: bool = False,
    ):
        super().__init__(channels, dt, oscillators, name, block, horizon, speed, simulated)
        self._last_sent: Message = {}
        self._seq = self._answered = self._greeted = 0
        self._stamps: dict[int, Stamp] = {}  # by seq, of the states that await their command
        self._overdue = self._resend = False
        self._connection = Connection(endpoint, key)
        try:
            welcome = self._connection.ask(self._greeting, timeout)
            self._welcome(welcome, welcome.get("inputs", []))
        except BaseException:
            self._connection.close()
            raise

    def __repr__(self) -> str:
        return f"<Client {self.name!r} at {self._connection.endpoint}: {self._describe()}>"

    @property
    def lockstep(self) -> bool:
        """Whether the daemon answers its plants together, in rounds."""
        return self._lockstep_timeout is not None

    def step(
        self, t: float, x: ArrayLike, wait: float | None = None, applied: ArrayLike | None = None
    ) -> Array:
        """Send a state, wait for its command, and return `stimulus(t)`, [oscillators, inputs].

        t: the time of the newest sample.
        x: one sample [oscillators, channels], or a block [samples, oscillators, channels].
        wait: the most seconds to wait. A wait that times out returns zero, and 0 does not wait.
            The default is one second, and none while the daemon is overdue. A live plant never
            waits past its command's end. In lockstep, with no `speed`, it is the daemon's timeout.
        applied: what the plant really held before each sample, [samples, oscillators, inputs].
            A probe and a run log prefer it to their own guess.
        """
        sent = self._send(self._state(t, x, applied))
        if self._idle_status == Status.FINISHED:  # nobody is there to wait for
            return self._value_now()
        if self._lockstep_timeout is not None and self.speed is None:
            self._await_round(self._lockstep_timeout + LOCKSTEP_MARGIN_SECONDS)
        elif sent:
            seconds = (0.0 if self._overdue else DEFAULT_WAIT_SECONDS) if wait is None else wait
            self._overdue = True
            if seconds > 0 and not self._await_command(min(seconds, self._longest_wait())):
                # A plan goes by the plant's clock, so the caller's own short wait does not end it.
                if wait is not None and self.horizon and not self._pulses.shape:
                    return np.zeros(self._row)
                if wait is None or not self.horizon:
                    self._command = None
        return self._value_now()

    def close(self) -> None:
        """Say goodbye, so that the plant leaves the coupling at once."""
        if not self._closed:
            super().close()
            try:
                self._connection.send({"type": "bye"})
            finally:
                self._connection.close()

    def _longest_wait(self) -> float:
        """Until the command in force expires or, with none, until the next one would."""
        left = self._seconds_left() if self._command else 0.0
        return left if left > 0 else self._seconds_for(self._life)

    def _send(self, state: Message) -> bool:
        if sum(len(state.get(key, b"")) for key in ("x", "applied", "net")) > MAX_ARRAY_BYTES:
            raise PhasesyncError(
                f"A state must fit in {MAX_MESSAGE_BYTES >> 20} MiB. Send a shorter block."
            )
        self._seq = state["seq"] = self._seq + 1
        self._last_sent, self._stamps[self._seq] = state, self._newest
        self._stamps.pop(self._seq - REMEMBERED_STATES, None)
        return self._connection.send(state)

    def _catch_up(self) -> None:
        while not self._closed and (message := self._connection.receive(0)) is not None:
            self._take(message)
        super()._catch_up()

    def _await_command(self, seconds: float) -> bool:
        deadline = time.perf_counter() + seconds
        while self._answered < self._seq:
            message = self._connection.receive(deadline - time.perf_counter())
            if message is None:
                return False
            self._take(message)
            if message is HUNG_UP:
                return False
        return True

    def _await_round(self, seconds: float) -> None:
        deadline = time.perf_counter() + seconds
        while time.perf_counter() < deadline:
            if self._await_command(RESEND_SECONDS):
                return
            self._greeted = min(self._greeted, self._seq - 1)
            self._connection.send(self._last_sent)  # a daemon that has it already drops the copy
        self._command = None
        raise PhasesyncError(
            f"Lockstep timeout: the daemon at {self._connection.endpoint} has not answered for "
            f"{seconds:g} s. Check that it is running."
        )

    def _take(self, message: Message) -> None:
        self._overdue = False
        kind = message.get("type")
        if kind == "command":
            self._take_command(message)
        elif kind == "welcome":
            self._welcome(message, self.inputs)
        elif kind == "pause":
            self._greeting["paused"] = bool(message.get("paused"))
        elif message is HUNG_UP:
            self._command = None
        elif kind == "error":
            self._command = None
            if message.get("code") != Code.UNKNOWN_PEER:
                raise self._connection.refusal(message)
            # Every state that was on its way gets this error, so say hello only once for them.
            if message.get("seq", self._seq) > self._greeted:
                self._greeted = self._seq
                self._connection.send(self._greeting)
                self._resend = bool(self._last_sent)

    def _welcome(self, message: Message, inputs: list[str]) -> None:
        welcome = read_welcome(message, self._shape[0])
        if welcome is None or welcome.inputs != inputs:
            raise PhasesyncError(
                f"The daemon at {self._connection.endpoint} drives {message.get('inputs')}, and "
                f"this plant was set up for {inputs}. Restart the plant."
            )
        self._agree(welcome)
        self._lockstep_timeout: float | None = message.get("timeout")
        self._live = not (self.lockstep or self._hello.simulated)
        self._greeting["paused"] |= bool(message.get("paused"))
        period, dt = welcome.period, self._hello.dt
        if not self._command:
            self._life = self.horizon or usual_validity(self._hello.block * dt, period) / dt
        if self._resend:
            self._resend = False
            self._send(self._last_sent)

    def _take_command(self, message: Message) -> None:
        try:
            command = read_command(message, self._row, self._terms.horizon)
        except PhasesyncError:
            self._command = None
            return
        if command.seq > self._answered and command.seq in self._stamps:
            self._answered, self._greeting["wrong_effect"] = command.seq, command.wrong_effect
            self._greeting["paused"] = command.status == Status.PAUSED
            self._obey(command, self._stamps[command.seq])
