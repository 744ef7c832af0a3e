"""A rig in closed loop with the control step or the probe, in one process and with no socket."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Array, wrap
from controller.control.controller import ControlLoop
from controller.control.loop import Responder
from controller.control.settings import Settings
from controller.model.runtime import Model
from controller.probe.probe import Probe
from controller.wire.messages import Hello, State, Status
from plant_sim.cycle import Cycle
from plant_sim.generate import SimulatedData
from plant_sim.rig import Rig

PLANT = "plant"


def controller_of(model: Model, **settings: Any) -> ControlLoop:
    return ControlLoop(Settings(model.name, lockstep=1, **settings), lambda _: model)


class LoopHistory(NamedTuple):
    """A row for each tick."""

    t: Array  # at its end
    states: Array  # [ticks, oscillators, channels]: the truth then
    x: Array  # the same, as measured
    u: Array  # [ticks, oscillators, inputs], held during it
    faulty: Array  # whether the command in force had a status other than ok

    def since(self, t: float) -> "LoopHistory":
        return LoopHistory(*(each[self.t > t] for each in self))

    def gaps(self, cycle: Cycle, every: int = 1) -> Array:
        """Between the true phases of a pair, at one tick in `every`."""
        paths = self.states[::every].swapaxes(0, 1)
        first, second = (cycle.nearby_phase(path)[0] for path in paths)
        return wrap(second - first)


class ClosedLoop:
    """The rig sends `block` samples at a time. A block of several is answered with a plan.

    `own_input` is the rms of a random input that is new each tick, and that the responder never
    sees. At 0 its numbers are still drawn, so quiet and noisy cells share their measurement noise.
    With `run_in`, a block passes before the first state is sent.
    """

    def __init__(
        self,
        rig: Rig,
        responder: Responder,
        block: int = 1,
        own_input: float | None = None,
        run_in: bool = False,
    ) -> None:
        self.rig, self._responder, self._block, self._own_input = rig, responder, block, own_input
        count, horizon = len(rig.states), block if block > 1 else 0
        hello = Hello(PLANT, count, rig.channels, rig.settings.dt, block, horizon)
        rig.connect(responder.join(hello).inputs)
        self._plan, self._faulty = np.zeros((block, count, len(rig.inputs))), False
        if not run_in:
            self._exchange(rig.states[None])

    def _exchange(self, path: Array) -> Array:
        rig, x = self.rig, self.rig.measure(path).astype("f4")
        state = State(PLANT, rig.ticks, rig.t, x[-1], block=x if self._block > 1 else None)
        (command,) = self._responder.step([state])
        self._responder.settle()
        self._plan = np.array(command.u[None] if command.plan is None else command.plan, float)
        self._faulty = command.status != Status.OK
        return x

    def _while(self, going: Callable[[], bool]) -> LoopHistory:
        rig, first, blocks = self.rig, self.rig.ticks, []
        while going():
            u = drive = self._plan
            if self._own_input is not None:
                drive = u + self._own_input * rig.random.standard_normal(u.shape)
            path, faulty = rig.run(drive)[1], np.full(len(u), self._faulty)
            blocks.append((path, self._exchange(path).astype(float), u, faulty))
        t = rig.settings.dt * np.arange(first + 1, rig.ticks + 1)
        return LoopHistory(t, *map(np.concatenate, zip(*blocks, strict=True)))

    def run(self, duration: float) -> LoopHistory:
        """For that much longer, to the nearest block."""
        end = self.rig.t + duration - self._block * self.rig.settings.dt / 2
        return self._while(lambda: self.rig.t < end)

    def record_probe(self, longest: float = math.inf) -> SimulatedData:
        """Run until the probe has finished. One that hears no rhythm never does."""
        rig, probe = self.rig, self._responder
        assert isinstance(probe, Probe)
        history = self._while(lambda: not probe.finished and rig.t < longest)
        states, x, u = (each.swapaxes(0, 1) for each in (history.states, history.x, history.u))
        dt = rig.settings.dt
        return SimulatedData(x[:, :-1], dt, rig.channels, u[:, 1:], rig.inputs, states[:, :-1])
