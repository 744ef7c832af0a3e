"""Neurons that were probed at one bias, and are controlled from their voltage while it drifts."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import rms, wrap
from controller.control.controller import ControlLoop
from controller.control.settings import Settings
from controller.model.runtime import Model
from controller.wire.messages import Hello, State, Status
from phasesync.bench.table import Table
from plant_sim.benchmark_systems import BENCHMARK_SYSTEMS
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.generate import Protocol, generate
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.rig import Drift, Rig, RigSettings
from trainer.recording import Recording
from trainer.train import Training, train

DT = 0.1  # ms
NOISE = {"V": 1.0}  # mV
TRIALS, CYCLES = 10, 50
GAIN, LIMIT, FIRST_GAP = 0.03, 5.0, 2.5
START, RAMP, AFTER = 100, 1000, 1000  # ms: before, during and after the drift
BLOCKS = (1, 20)  # ticks in a message; the longer one is answered with a plan
SCORED_EVERY = 50  # ticks


class Neuron(NamedTuple):
    """Currents are in µA/cm²."""

    name: str
    bias: float  # at which it is probed
    probe: float
    own_current: float  # rms, new each tick
    drifts_to: tuple[float, ...]

    def cycle(self, bias: float) -> Cycle:
        system = (PAPER_SYSTEMS | BENCHMARK_SYSTEMS)[self.name]
        return find_cycle(system.with_parameters({"I": bias}))

    def rate(self, bias: float) -> float:
        return self.cycle(bias).omega / self.cycle(self.bias).omega


NEURONS = (
    Neuron("hodgkin-huxley", 20, 1.5, 1.0, (45, 11, 20)),
    Neuron("wang-buzsaki", 1, 0.4, 0.2, (1.55, 0.68, 1)),
)


class Outcome(NamedTuple):
    unserved: float  # the share of ticks with a fault, from the drift's start
    gap: float  # rad rms, between the true phases after the drift
    rate: float  # as tracked at the end, as a share of the probed one


def probe(neuron: Neuron) -> Recording:
    protocol = Protocol(
        TRIALS, CYCLES, dt=DT, spread=0, noise=NOISE, observe=["V"], stimulus={"V": neuron.probe}
    )
    data = generate(neuron.cycle(neuron.bias).system, protocol)
    assert data.u is not None
    return Recording(list(data.x), DT, ["V"], stimuli=list(data.u), inputs=["V"])


def drifting_pair(
    model: Model, neuron: Neuron, bias: float, block: int, ramp: float = RAMP, after: float = AFTER
) -> Outcome:
    settings = Settings(model=model.name, gain=GAIN, limit=LIMIT, lockstep=1)
    controller, random = ControlLoop(settings, lambda _: model), np.random.default_rng(1)
    cycle, drift = neuron.cycle(neuron.bias), Drift({"I": [bias]}, START, START + ramp)
    conditions = RigSettings(DT, observe=["V"], noise=NOISE, drift=drift)
    rig = Rig(cycle.system, cycle, np.array([0, FIRST_GAP]), conditions, random)
    hello = Hello("pair", 2, ["V"], DT, block=block, horizon=block if block > 1 else 0)
    rig.connect(controller.join(hello).inputs)
    path, locked, faults = rig.states[None], [], []
    while rig.t < drift.end + after:
        x = rig.measure(path).astype("f4")
        state = State("pair", rig.ticks, rig.t, x[-1], block=x if block > 1 else None)
        (command,) = controller.step([state])
        u = command.u[None] if command.plan is None else command.plan
        path = rig.run(u + neuron.own_current * random.standard_normal(u.shape))[1]
        if rig.t > drift.start:
            faults.append(command.status != Status.OK)
        if rig.t > drift.end:
            locked.append(path)
    rates = np.array(controller.frequencies("pair"), float) * model.period
    paths = np.swapaxes(np.concatenate(locked)[::SCORED_EVERY], 0, 1)
    first, second = (neuron.cycle(bias).nearby_phase(own)[0] for own in paths)
    return Outcome(float(np.mean(faults)), rms(wrap(second - first)), float(rates.mean()))


def _rows(neuron: Neuron, quick: bool) -> list[list[Any]]:
    model, rows = train(probe(neuron), Training()), []
    untracked = Model(replace(model.manifest, rate_range=None), model.graphs)
    for bias in neuron.drifts_to[: 2 if quick else None]:
        rate = neuron.rate(bias)
        for block in BLOCKS:
            unserved, gap, tracked = drifting_pair(model, neuron, bias, block)
            without = drifting_pair(untracked, neuron, bias, block).gap if block > 1 else None
            change = f"{neuron.bias:g} to {bias:g}"
            rows.append([neuron.name, change, block, rate, tracked, unserved, gap, without])
    return rows


def run(quick: bool) -> list[Table]:
    header = ["neuron", "I", "block", "true rate", "tracked", "unserved ticks", "gap, rad rms"]
    return [
        Table(
            "Synchrony from voltage alone, while the bias drifts",
            [*header, "gap, not tracked"],
            [row for neuron in NEURONS[: 1 if quick else None] for row in _rows(neuron, quick)],
            f"The bias moves over {RAMP} ms, and the gap is the true one over the next {AFTER} ms, "
            f"at gain {GAIN} and limit {LIMIT:g}. Rates are shares of the probed one.",
        )
    ]
