"""Run a rig against a daemon, paced to the wall clock or as fast as replies come."""

import math
import time
from collections import Counter
from pathlib import Path

import numpy as np

from controller.arrays import Array
from controller.client import Client
from controller.control.synchrony import order_parameter
from controller.errors import PhasesyncError
from controller.storage.atomic import check_writable
from controller.storage.dataset import write_dataset
from controller.wire.messages import NO_COMMAND
from plant_sim.generate import MAX_VALUES
from plant_sim.rig import Rig


class Tape:
    """A run, kept in memory until it is saved as a dataset."""

    def __init__(self, rig: Rig, path: Path) -> None:
        check_writable(path)
        self._rig = rig
        self._path = path
        self._rows = bytearray()

    def add(self, x: Array, u: Array, states: Array, phase: Array) -> None:
        if len(self._rows) > MAX_VALUES * x.itemsize:
            raise PhasesyncError(
                f"The run ends at t = {self._rig.t:g}, since a saved run holds at most "
                f"{MAX_VALUES:,} numbers. For a longer one, leave out --out."
            )
        self._rows += np.column_stack([x, u, states, phase]).tobytes()

    def save(self) -> None:
        rig = self._rig
        if not self._rows:
            return
        ends = np.cumsum([len(rig.channels), len(rig.inputs), len(rig.system.channels)])
        table = np.frombuffer(self._rows).reshape(-1, len(rig.states), ends[-1] + 1)
        x, u, states, phase = np.split(table.swapaxes(0, 1), ends, axis=2)
        extras = {"states": states, "phase": phase[:, :, 0]}
        write_dataset(self._path, x, rig.settings.dt, rig.channels, u, rig.inputs, extras)


class Plant:
    """`speed` is model time a second, or None for no pacing. `drop` is the chance of a loss."""

    def __init__(
        self,
        rig: Rig,
        client: Client,
        speed: float | None,
        drop: float,
        random: np.random.Generator,
    ) -> None:
        rig.connect(client.inputs)
        self.rig = rig
        self.speed = speed
        self.missed_deadlines = 0
        self.dropped = 0
        self.statuses: Counter[str] = Counter()  # ticks spent under each
        self._client = client
        self._drop = drop
        self._random = random
        self._held = np.zeros((len(rig.states), len(rig.inputs)))
        self._held_until = -math.inf
        self._phases = np.empty(0)

    @property
    def order_parameter(self) -> float | None:
        """Of this plant's own oscillators, by the last phases that the daemon gave."""
        known = self._phases[np.isfinite(self._phases)]
        return order_parameter({"": known}) if len(known) > 1 else None

    def run(self, duration: float, tape: Tape | None) -> None:
        """However the run ends, the tape is saved."""
        try:
            self._tick_until(duration, tape)
        finally:
            if tape:
                tape.save()

    def _tick_until(self, duration: float, tape: Tape | None) -> None:
        rig, began = self.rig, time.monotonic()
        while rig.t + rig.settings.dt / 2 < duration:
            deadline = None
            if self.speed:
                # Times are counted from the start, so a late tick is made up for.
                if (early := began + rig.t / self.speed - time.monotonic()) > 0:
                    time.sleep(early)
                deadline = began + (rig.t + rig.settings.dt) / self.speed
            x, states = rig.measure(), rig.states.copy()
            lost = self._random.random() < self._drop
            applied = rig.step(self._go_without(x) if lost else self._exchange(x, deadline))
            self.statuses[self._client.status] += 1
            self._phases = self._client.phase
            if tape:
                tape.add(x, applied, states, self._phases)

    def _exchange(self, x: Array, deadline: float | None) -> Array:
        client = self._client
        wait = None if deadline is None else deadline - time.monotonic()
        self._held, self._held_until = client.step(self.rig.t, x, wait), client.valid_until
        if deadline is not None:
            self.missed_deadlines += time.monotonic() >= deadline or client.status == NO_COMMAND
        return self._held

    def _go_without(self, x: Array) -> Array:
        """Lose this tick's state, and keep to the last command while it is valid."""
        self.dropped += 1
        if self._client.lockstep:  # a round cannot go on without the state, so lose the command
            self._client.step(self.rig.t, x)
        return self._held * (self.rig.t <= self._held_until)
