"""The plant's side of the wire."""

import math
import secrets
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.wire.codec import Message, read_command
from controller.wire.connection import Connection
from controller.wire.endpoints import DEFAULT_ENDPOINT
from controller.wire.messages import VERSION, Code, Status
from controller.wire.numbers import FLOAT32

NO_COMMAND = "no_command"
REMEMBERED_STATES = 4096  # a command for an older state than these is ignored
DEFAULT_WAIT_SECONDS = 1.0  # longer than any hiccup of a busy machine
RESEND_SECONDS = 0.5  # in lockstep, how soon a restarted daemon hears from us
LOCKSTEP_MARGIN_SECONDS = 2.0  # the daemon's own timeout says more than ours, so it goes first


class Client:
    """Connect a plant to a daemon: send states, and get the stimulus to apply.

        with Client(["V"], dt=0.1) as client:
            while True:
                u = client.step(t, x)

    The stimulus is zero whenever no command is in force. The client carries on by itself when a
    daemon comes back, and raises PhasesyncError when one refuses the plant.

    `inputs` names what the stimulus's columns drive, and `omega` is the model's frequency.
    `phase`, `status`, `faults` and `valid_until` describe the command in force. Without one,
    `status` is "no_command". `phase` is NaN where the daemon gave none or named a fault.
    """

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
    ):
        """Say hello, and wait up to `timeout` seconds for the welcome.

        `dt` is the time between states, in model time. `key` is a secret key file.
        """
        self.name = name or f"plant-{secrets.token_hex(3)}"
        channels = [channels] if isinstance(channels, str) else list(channels)
        self._shape = (int(oscillators), len(channels))
        self._hello = {
            "type": "hello",
            "version": VERSION,
            "plant": self.name,
            "oscillators": int(oscillators),
            "channels": channels,
            "dt": float(dt),
        }
        self._state: Message = {}
        self._seq = self._answered = self._greeted = 0
        self._times: dict[int, float] = {}  # by seq, the t of states that await their command
        self._overdue = False
        self._connection = Connection(endpoint, key)
        try:
            welcome = self._connection.ask(self._hello, timeout)
            self.inputs: list[str] = welcome.get("inputs", [])
            self._welcome(welcome)
        except BaseException:
            self._connection.close()
            raise
        self._forget_command()

    @property
    def lockstep(self) -> bool:
        """Whether the daemon answers its plants together, in rounds."""
        return self._lockstep_timeout is not None

    def step(self, t: float, x: ArrayLike, wait: float | None = None) -> Array:
        """Send the state `x` [oscillators, channels] at time `t`, and return `stimulus(t)`.

        Waits up to `wait` seconds for the command. By default that is one second, and no time
        at all while the daemon is overdue. In lockstep it waits until the daemon's timeout.
        """
        self._compose_state(float(t), x)
        if self._lockstep_timeout is not None:
            self._await_round(self._lockstep_timeout + LOCKSTEP_MARGIN_SECONDS)
        elif self._connection.send(self._state):
            usual = 0.0 if self._overdue else DEFAULT_WAIT_SECONDS
            self._overdue = True
            self._await_command(usual if wait is None else wait)
        return self.stimulus(t)

    def stimulus(self, t: float) -> Array:
        """What to apply at time `t`, [oscillators, inputs]. Never waits."""
        while (message := self._connection.receive(0)) is not None:
            self._take(message)
        if not self._valid_from <= t <= self.valid_until:
            self._forget_command()
        return self._u.astype(float)

    def close(self) -> None:
        """Say goodbye, so that the plant leaves the coupling at once."""
        if self._hello:
            self._hello = {}
            try:
                self._connection.send({"type": "bye"})
            finally:
                self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _compose_state(self, t: float, x: ArrayLike) -> None:
        with np.errstate(over="ignore"):
            rows = np.asarray(x, FLOAT32)
        flat = rows.ndim < 2 and 1 in self._shape and rows.size == math.prod(self._shape)
        if rows.shape != self._shape and not flat:
            raise PhasesyncError(
                f"x must be [oscillators, channels] = {list(self._shape)}, not {list(rows.shape)}."
            )
        self._seq += 1
        self._times[self._seq] = t
        self._times.pop(self._seq - REMEMBERED_STATES, None)
        self._state = {"type": "state", "seq": self._seq, "t": t, "x": rows.tobytes()}

    def _await_command(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while self._answered < self._seq:
            message = self._connection.receive(deadline - time.monotonic())
            if message is None:
                return False
            self._take(message)
        return True

    def _await_round(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self._connection.send(self._state)  # a daemon that has it already drops the copy
            if self._await_command(RESEND_SECONDS):
                return
            self._greeted = min(self._greeted, self._seq - 1)
        self._forget_command()
        raise PhasesyncError(
            f"Lockstep timeout: the daemon at {self._connection.endpoint} has not answered for "
            f"{seconds:g} s. Check that it is running."
        )

    def _take(self, message: Message) -> None:
        self._overdue = False
        kind = message.get("type")
        if kind == "command":
            self._obey(message)
        elif kind == "welcome":
            self._welcome(message)
        elif kind == "error":
            self._forget_command()
            if message.get("code") != Code.UNKNOWN_PEER:
                raise self._connection.refusal(message)
            # Each state that was on its way draws this error, and one hello answers them all.
            if message.get("seq", self._seq) > self._greeted:
                self._greeted = self._seq
                self._connection.send(self._hello)
                self._connection.send(self._state)

    def _welcome(self, message: Message) -> None:
        if message.get("inputs") != self.inputs or "omega" not in message:
            raise PhasesyncError(
                f"The daemon at {self._connection.endpoint} drives {message.get('inputs')}, and "
                f"this plant was set up for {self.inputs}. Restart the plant."
            )
        self.omega: float = message["omega"]
        self._lockstep_timeout: float | None = message.get("timeout")

    def _obey(self, message: Message) -> None:
        try:
            command = read_command(message, (self._shape[0], len(self.inputs)))
        except PhasesyncError:
            self._forget_command()
            return
        if command.seq <= self._answered or command.seq not in self._times:
            return
        self._answered = command.seq
        if not np.isfinite(command.u).all():
            self._forget_command()
            return
        self._u, self.status, self.faults = command.u, command.status, list(command.faults)
        self.phase = command.phase.astype(float)
        if self.status not in (Status.OK, Status.CHARGE_SPENT):
            self.phase[np.isin(np.arange(len(self.phase)), self.faults)] = np.nan
        self._valid_from = self._times[command.seq]
        self.valid_until = self._valid_from + command.valid_for

    def _forget_command(self) -> None:
        self._u = np.zeros((self._shape[0], len(self.inputs)))
        self.phase = np.full(self._shape[0], np.nan)
        self.status, self.faults = NO_COMMAND, []
        self._valid_from, self.valid_until = math.inf, -math.inf
