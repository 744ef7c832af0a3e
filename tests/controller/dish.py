"""Hodgkin–Huxley neurons under a `Controller`, scored on their true phases."""

from typing import NamedTuple

import numpy as np

from phasesync import Controller
from plant_sim.rig import Rig, RigSettings
from tests.controller.loops import HH, true_cycle, wrapped

DT, PERIOD = 0.1, 10.127506
TICKS_A_MS = 10


class Run(NamedTuple):
    controller: Controller
    phases: np.ndarray  # [ms, cells]
    u: np.ndarray  # [ticks, cells]
    goals: list  # [ms]

    @property
    def gap(self):
        return np.abs(wrapped(self.phases[:, 1] - self.phases[:, 0]))

    @property
    def order(self):
        return np.abs(np.exp(1j * self.phases).mean(axis=1))

    def leads(self, period=PERIOD):
        """The first cell's, over a clock."""
        return self.phases[:, 0] - 2 * np.pi * np.arange(len(self.phases)) / period

    def current(self, since):
        return np.sqrt(np.mean(self.u[since * TICKS_A_MS :] ** 2))

    def told(self):
        return self.controller._controller.describe()


def run(starts, duration, biases=30, noise=0, at=(), plans=True, rig=(), sign=1, **settings):
    """`at` maps a time in ms to what is done to the controller then."""
    cycle, count, random = true_cycle(HH), len(starts), np.random.default_rng(0)
    system = cycle.system.with_parameters({"I": np.full(count, biases, float)})
    rig = Rig(system, cycle, np.array(starts, float), RigSettings(DT, **dict(rig)), random)
    rig.connect(["V"])
    block = TICKS_A_MS if plans else 1
    loop = {"oscillators": count, "block": block, "horizon": 100 * plans, "actuate": ["V"]}
    controller = Controller(HH, list("Vmhn"), DT, **loop, **settings)
    path, states, stimuli, goals = rig.states[None], [], [], []
    for ms in range(duration):
        if ms in at:
            at[ms](controller)
        states.append(rig.states.copy())
        for _ in range(TICKS_A_MS // block):
            controller.step(rig.t, path)
            stimuli.append(u := controller.plan(rig.t, block))
            _, path = rig.run(sign * u + noise * random.standard_normal(u.shape))
        goals.append(controller.goal)
    phases = [cycle.nearby_phase(each)[0] for each in np.swapaxes(states, 0, 1)]
    return Run(controller, np.transpose(phases), np.concatenate(stimuli)[..., 0], goals)


def crowd(duration, together=False, **settings):
    """Twenty noisy, unlike cells under one electrode."""
    random = np.random.default_rng(1)
    biases, starts = random.normal(30, 0.5, 20), random.uniform(0, 2 * np.pi, 20) * (not together)
    return run(starts, duration, biases, noise=1, limit=3, electrode="shared", **settings)
