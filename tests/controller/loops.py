"""Closed loops through the control step, with no socket, scored on true phases."""

import functools

import numpy as np

from controller.control.config import settings_from
from controller.control.controller import ControlLoop
from controller.control.guard.names import Guards
from controller.model.runtime import load_model
from controller.wire.messages import Hello, State
from plant_sim.cycle import find_cycle
from plant_sim.integrator import Integrator
from plant_sim.paper_systems import PAPER_SYSTEMS

HH, SL = "hodgkin-huxley", "stuart-landau"
shipped = functools.cache(load_model)


def wrapped(angle):
    return np.angle(np.exp(1j * np.asarray(angle)))


def true_cycle(system):
    return find_cycle(PAPER_SYSTEMS[system])


def controller_with(model=HH, load=shipped, live=True, **settings):
    return ControlLoop(settings_from({"model": model, **settings}), load, live)


def answer(controller, plant, t, x, arrival=0.0):
    return controller.step([State(plant, 0, t, np.asarray(x, np.float32), arrival)])[0]


class Cells:
    """A simulated plant. `speed` scales its own time, to detune it."""

    def __init__(self, name, system, phases, dt, origin=0.0, delay_ticks=0, speed=1.0):
        self.name, self.dt, self.origin, self.speed = name, dt, origin, speed
        self.cycle = true_cycle(system)
        states = self.cycle.states(np.array(phases, float))
        self.flow = Integrator(self.cycle.system, states, self.cycle.scale, tolerance=1e-5)
        self.channels = list(self.cycle.system.channels)
        self.delay_ticks = delay_ticks
        self.commands = []

    @property
    def elapsed(self):
        return len(self.commands) * self.dt

    def join(self, controller):
        welcome = controller.join(Hello(self.name, len(self.flow.states), self.channels, self.dt))
        self.driven = [self.channels.index(name) for name in welcome.inputs]

    def state(self, arrival=0.0):
        x = self.flow.states.astype(np.float32)
        return State(self.name, len(self.commands), self.origin + self.elapsed, x, arrival)

    def obey(self, command):
        self.commands.append(command)
        push = np.zeros_like(self.flow.states)
        if len(self.commands) > self.delay_ticks:
            arrived = self.commands[-1 - self.delay_ticks]
            if (self.delay_ticks + 1) * self.dt <= arrived.valid_for:
                push[:, self.driven] = arrived.u
        self.flow.advance(self.dt * self.speed, push / self.speed)

    def phases(self):
        return self.cycle.phase(self.flow.states)

    def stimuli(self):
        return np.array([command.u for command in self.commands], float)


def run_in_lockstep(plants, /, duration, model=HH, **settings):
    """Returns every oscillator's true phase at the end."""
    controller = controller_with(model, lockstep=len(plants), **settings)
    for plant in plants:
        plant.join(controller)
    for _ in range(round(duration / plants[0].dt)):
        commands = controller.step([plant.state() for plant in plants])
        for plant, command in zip(plants, commands, strict=True):
            plant.obey(command)
    return np.concatenate([plant.phases() for plant in plants])


def gap(phases):
    return abs(wrapped(phases[1] - phases[0]))


def order_parameter(phases):
    return abs(np.exp(1j * phases).mean())


def guarded(hello, inputs, **settings):
    """`admit(t, wanted, faults)`: the guard's command for the rows that a law asks for."""
    guard = Guards().issue(hello, settings_from(settings), inputs)
    block = np.zeros((hello.block, hello.oscillators, 1))

    def admit(t, wanted, faults=0):
        guard.hear(State(hello.plant, 0, t, block[-1], block=block), answered=True)
        guard.u[:], guard.faults[:] = wanted[: len(guard.u)], faults
        return guard.admit(0, np.zeros(hello.oscillators), None)

    return admit
