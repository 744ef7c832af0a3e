"""Run a rig against a daemon, paced to the wall clock or as fast as replies come."""

import gc
import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from controller.arrays import Array
from controller.client.remote import Client
from controller.control.law.synchrony import order_parameter
from controller.errors import PhasesyncError
from controller.storage.dataset import write_dataset
from controller.system import keep_freed_memory
from controller.wire.messages import ActuatorTerms, Goal, Status
from plant_sim.generate import MAX_VALUES
from plant_sim.pacing import PLAN_SECONDS, SPEED_SHORTFALL, WallClock, ticks_covered
from plant_sim.rig import Rig

BEHIND_SECONDS = 1.0  # a run this far behind the clock says so at once
HOPELESS = 0.25  # of the speed; below this, commands would expire by the wall clock before use


class AppliedDose:
    """What a plant has applied, in a few figures. A shared electrode counts once."""

    def __init__(self, inputs: Sequence[str], oscillators: int, shared: bool, dt: float) -> None:
        self.electrodes = 1 if shared else oscillators
        self._inputs, self._dt, self._ticks = inputs, dt, 0
        shape = self.electrodes, len(inputs)
        self._sums, self._squares = np.zeros(shape), np.zeros(len(inputs))
        self._lowest, self._highest = np.full(len(inputs), np.inf), np.full(len(inputs), -np.inf)

    def add(self, applied: Array) -> None:
        """`applied` is [ticks, oscillators, inputs]."""
        u = applied[:, : self.electrodes].astype(float, copy=False)
        self._ticks += len(u)
        self._sums += u.sum(axis=0)
        for k, own in enumerate(u.reshape(len(u) * self.electrodes, u.shape[2]).T):
            self._squares[k] += np.einsum("i,i", own, own)
            self._lowest[k] = min(self._lowest[k], own.min())
            self._highest[k] = max(self._highest[k], own.max())

    def summary(self) -> dict[str, dict[str, float]]:
        """By input. The net charge is the largest on any electrode, and the energy that of all."""
        if not self._ticks:
            return {}
        return {
            name: {
                "rms": float(np.sqrt(self._squares[k] / self.electrodes / self._ticks)),
                "lowest": float(self._lowest[k]),
                "highest": float(self._highest[k]),
                "net_charge": float(max(self._sums[:, k], key=abs) * self._dt),
                "energy": float(self._squares[k] * self._dt),
            }
            for k, name in enumerate(self._inputs)
        }


class SavedRun:
    """A run, kept in memory until it is saved as a dataset."""

    def __init__(self, rig: Rig, path: Path) -> None:
        self._rig = rig
        self._path = path
        self._rows = bytearray()

    def add(self, x: Array, u: Array, states: Array, phase: Array) -> None:
        """Each is [ticks, oscillators, columns], but `phase` is [ticks, oscillators]."""
        if len(self._rows) > MAX_VALUES * x.itemsize:
            raise PhasesyncError(
                f"The run ends at t = {self._rig.t:g}, since a saved run holds at most "
                f"{MAX_VALUES:,} numbers. For a longer one, leave out --out."
            )
        self._rows += np.concatenate([x, u, states, phase[:, :, None]], axis=2).tobytes()

    def save(self) -> None:
        rig = self._rig
        if not self._rows:
            return
        ends = np.cumsum([len(rig.channels), len(rig.inputs), len(rig.system.channels)])
        table = np.frombuffer(self._rows).reshape(-1, len(rig.states), ends[-1] + 1)
        x, u, states, phase = np.split(table.swapaxes(0, 1), ends, axis=2)
        extras = {"states": states, "phase": phase[:, :, 0]}
        write_dataset(self._path, x, rig.settings.dt, rig.channels, u, rig.inputs, extras)


class SimulatedPlant:
    """`speed` is model time a second, or None for no pacing. `drop` is the chance of a loss.

    Each message holds the samples of `block` ticks, and those ticks are simulated in one go.
    """

    def __init__(
        self,
        rig: Rig,
        client: Client,
        speed: float | None,
        drop: float,
        random: np.random.Generator,
        block: int = 1,
        warn: Callable[[str], None] = lambda message: None,
    ) -> None:
        rig.connect(client.inputs)
        self.rig = rig
        self.speed = speed
        self.block = block
        self.actuator = ActuatorTerms(**client.actuator)
        self.speed_reached: float | None = None
        self.seconds = 0.0  # that the run took
        self.missed_deadlines = 0
        self.dropped = 0  # ticks whose message was lost
        self.statuses: Counter[str] = Counter()  # ticks spent under each
        self.stage: str | None = None  # under `serve --learn`
        self.goal: str | None = None  # as the daemon last gave it
        self.held_since: float | None = None  # without a break, until now
        self.dose = AppliedDose(rig.inputs, len(rig.states), self.actuator.shared, rig.settings.dt)
        self._client = client
        self._drop = drop
        self._random = random
        self._warn = warn
        self._clock: WallClock | None = None
        self._warned = False
        self._phases = np.empty(0)
        self._received = np.zeros((0, len(rig.states), len(rig.inputs)))

    @property
    def order_parameter(self) -> float | None:
        """Of this plant's own oscillators, by the last phases that the daemon gave."""
        known = self._phases[np.isfinite(self._phases)]
        return order_parameter({"": known}) if len(known) > 1 else None

    def run(self, duration: float, saved: SavedRun | None) -> None:
        """However the run ends, it is saved."""
        gc.freeze()  # a collection that looked through the libraries would outlast any plan
        keep_freed_memory()
        began = time.perf_counter()
        try:
            self._tick_until(duration, saved)
        finally:
            self.seconds = time.perf_counter() - began
            self._check_speed(PLAN_SECONDS)
            if saved:
                saved.save()

    def _tick_until(self, duration: float, saved: SavedRun | None) -> None:
        rig, client = self.rig, self._client
        x = rig.measure()[None]
        applied = np.zeros((1, len(rig.states), len(rig.inputs)))
        while (left := duration / rig.settings.dt - rig.ticks - 0.5) > 0:
            count = math.ceil(min(left, self.block))
            commands = self._exchange(x, applied, count)
            self.statuses[client.status] += count
            if client.status == Status.FINISHED and client.lockstep:
                break
            self._phases, self.stage = client.phase, client.stage
            if client.goal != self.goal:
                self.goal = client.goal
                self.held_since = rig.t if self.goal == Goal.HELD else None
            newest, states = x[-1:], rig.states[None].copy() if saved else x
            phases = self._coming_phases(count) if saved else self._phases
            applied, path = rig.run(commands)
            self.dose.add(applied)
            x = rig.measure(path)
            if saved:  # each tick with the sample at its start
                states = np.concatenate([states, path[:-1]])
                saved.add(np.concatenate([newest, x[:-1]]), applied, states, phases)
            if self._clock:
                self._clock.sleep_until(rig.ticks)
                self._check_speed(BEHIND_SECONDS)

    def _exchange(self, x: Array, applied: Array, count: int) -> Array:
        """Send the last block's samples, and return the commands for the next `count` ticks."""
        rig, client = self.rig, self._client
        lost = self._random.random() < self._drop
        self.dropped += lost * count
        if not lost or client.lockstep:  # a round cannot go on without the state
            live = self._live()
            client.speed = self.speed if live else None  # unlike a live plant, this one can wait
            samples = x if self.block > 1 else x[0]
            client.step(rig.t, samples, self._wait(live, count) if live else None, applied)
        commands = client.plan(rig.t, count)
        if self.speed and not self._clock:  # it starts with the first reply
            self._clock = WallClock(self.speed, rig.settings.dt, max(client.horizon, self.block))
        if self._drop and client.lockstep:
            commands = self._without_reply(lost, count)
        if self._clock:
            self.missed_deadlines += self._missed(self._clock, count)
        return commands

    def _covered(self) -> int:
        return ticks_covered(self._client, self.rig.t, self.rig.settings.dt)

    def _live(self) -> WallClock | None:
        """The clock, unless the plant waits for each reply however long it takes."""
        if self._client.lockstep or not (self.speed and self.speed_reached):
            return None
        return self._clock if self.speed_reached > HOPELESS * self.speed else None

    def _wait(self, clock: WallClock, count: int) -> float:
        """Seconds to wait for the reply: none while a plan lasts, and never past the block."""
        if self._client.horizon and self._covered() >= count:
            return 0
        return max(clock.seconds_until(self.rig.ticks + count), 0)

    def _missed(self, clock: WallClock, count: int) -> int:
        if self._client.horizon and not self._client.lockstep:
            return clock.missed_with_plans(self.rig.ticks, count, self._covered())
        late = clock.seconds_until(self.rig.ticks + count) <= 0
        return count if late else max(count - self._covered(), 0)

    def _without_reply(self, lost: bool, count: int) -> Array:
        """In lockstep it is the reply that is lost, so keep to the last one while it is valid."""
        if not lost:
            self._received = self._client.plan(self.rig.t, self._covered() + 1)
        rows, self._received = self._received[:count], self._received[count:]
        return np.pad(rows, [(0, count - len(rows)), (0, 0), (0, 0)])

    def _coming_phases(self, count: int) -> Array:
        """[ticks, oscillators]: the daemon's last phases, carried forward at the model's ω."""
        client = self._client
        age = client.horizon - self._covered() if client.horizon else 0
        turned = client.omega * self.rig.settings.dt * (age + np.arange(count))
        return np.asarray((client.phase + turned[:, None]) % math.tau)

    def _check_speed(self, allowed_lag: float) -> None:
        """Say, once, that the plant is too slow, if it is `allowed_lag` seconds behind."""
        if not (self._clock and self.speed and self.rig.ticks):
            return
        self.speed_reached = min(self._clock.speed_reached(self.rig.ticks), self.speed)
        slow = self.speed_reached < (1 - SPEED_SHORTFALL) * self.speed
        if slow and not self._warned and self._clock.seconds_until(self.rig.ticks) < -allowed_lag:
            self._warned = True
            self._warn(
                f"The simulator cannot keep a speed of {self.speed:g}. It reached "
                f"{self.speed_reached:.4g}. Lower --speed or --oscillators, or raise --dt."
            )
