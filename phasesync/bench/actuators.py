"""Hodgkin–Huxley neurons under each actuator and goal, from the whole state and from voltage."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Array, rms, wrap
from controller.client.local import Controller
from controller.control.settings import Settings
from controller.model.runtime import Model, load_model
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from phasesync.api import Model as PublicModel
from phasesync.bench.cases import trained
from phasesync.bench.harness import ResultTable, Row, results, some, start
from plant_sim.experiments import DT, neuron, neuron_dish
from plant_sim.rig import Rig, RigSettings

BLOCK, HORIZON = 10, 100  # so a block is 1 ms
BIAS, OWN_CURRENT, NOISE = 30, 1.0, 0.5  # µA/cm², µA/cm² rms new each tick, and mV
SHIFTED_AT = 200  # ms
CYCLE = neuron(BIAS)


class ActuatedRun(NamedTuple):
    phases: Array  # the true ones, [ms, cells]
    u: Array  # [ticks, cells]
    goal: str | None

    @property
    def order(self) -> Array:
        return np.asarray(np.abs(np.exp(1j * self.phases).mean(axis=1)))

    def current(self, since: int) -> float:
        return rms(self.u[since * BLOCK :])


def _run(
    model: Model,
    starts: Any,
    duration: int,
    biases: Any = BIAS,
    own_current: float = 0.0,
    junctions: float = 0.0,
    shift: float = 0.0,
    **settings: Any,
) -> ActuatedRun:
    channels, count, random = model.manifest.channels, len(starts), np.random.default_rng(0)
    system = CYCLE.system.with_parameters({"I": np.full(count, biases, float)})
    noise = {"V": NOISE * (len(channels) == 1)}
    terms = RigSettings(DT, channels, noise, coupling={"V": junctions})
    rig = Rig(system, CYCLE, np.array(starts, float), terms, random)
    settings |= {"oscillators": count, "block": BLOCK, "horizon": HORIZON, "actuate": ["V"]}
    controller = Controller(PublicModel(model), channels, DT, **settings)
    rig.connect(controller.inputs)
    path, states, stimuli = rig.states[None], [], []
    for ms in range(duration):
        if shift and ms == SHIFTED_AT:
            controller.shift(shift)
        states.append(rig.states.copy())
        controller.step(rig.t, rig.measure(path))
        stimuli.append(u := controller.plan(rig.t, BLOCK))
        _, path = rig.run(u + own_current * random.standard_normal(u.shape))
    # Unlike cells are judged on one cycle, as a pattern of their spikes would be.
    phases = [CYCLE.nearby_phase(each)[0] for each in np.swapaxes(states, 0, 1)]
    return ActuatedRun(np.transpose(phases), np.concatenate(stimuli)[..., 0], controller.goal)


def _first(reached: Array) -> int | None:
    return int(reached.argmax()) if reached.any() else None


def _pairs(model: Model) -> Iterator[Row]:
    actuators: dict[str, dict[str, Any]] = {
        "two-way": {},
        "positive": {"polarity": "positive"},
        "negative": {"polarity": "negative"},
        "on or off": {"on_off": True},
        "positive, on or off": {"polarity": "positive", "on_off": True},
        "balanced": {"balanced": True},
    }
    for name, keys in actuators.items():
        run = _run(model, [0, 2.5], 300, gain=0.02, limit=5, **keys)
        near = np.abs(wrap(np.diff(run.phases)[:, 0])) < 0.05
        yield [f"pair, {name}", _first(near), None, DT * np.square(run.u).sum(), run.goal]


def _unlike(model: Model) -> Iterator[Row]:
    run = _run(model, [0, 2.5], 1500, [28, 32], limit=5, balanced=True)
    net = DT * np.abs(run.u.cumsum(axis=0)).max()
    yield ["biases 28 and 32, balanced", None, 1 - run.order[1000:].mean(), net, run.goal]
    starts = np.random.default_rng(1).uniform(0, math.tau, 5)
    for target, step in ("in-phase", 0), ("splay", math.tau / 5):
        run = _run(
            model, starts, 1500, np.linspace(25, 35, 5), OWN_CURRENT, limit=10, target=target
        )
        turns = np.exp(1j * (run.phases + step * np.arange(5)))[1000:]
        errors = np.angle(turns / turns.sum(axis=1, keepdims=True))
        by_cycle = errors.reshape(-1, round(CYCLE.period), 5).mean(axis=1)
        yield [f"five cells, {target}", None, rms(by_cycle), run.current(1000), run.goal]


def _one_electrode(model: Model) -> Iterator[Row]:
    random = np.random.default_rng(1)
    cells, starts = (random.normal(BIAS, 0.5, 20), OWN_CURRENT), random.uniform(0, math.tau, 20)
    for fastest in False, True:
        keys: dict[str, Any] = {"limit": 3, "electrode": "shared", "fastest": fastest}
        name = ", fastest" * fastest
        run = _run(model, starts, 800, *cells, **keys)
        after = run.order[400:].mean(), run.current(400), run.goal
        yield [f"one electrode, in-phase{name}", _first(run.order > 0.9), *after]
        run = _run(model, 0 * starts, 800, *cells, 0.02, target="scatter", **keys)
        after = run.order[400:].mean(), run.current(400), run.goal
        yield [f"one electrode, scatter{name}", _first(run.order < 0.3), *after]


def _bang_bang(start: float, shift: float, limit: float) -> int:
    """The ms that the limit takes with the sign of the true Z, the quicker way round."""
    ways, phases, moved = np.array([1, -1]), np.full(2, start), np.zeros(2)
    rig = Rig(CYCLE.system, CYCLE, phases, RigSettings(DT), np.random.default_rng(0))
    rig.connect(["V"])
    while (ways * moved < ways * shift % math.tau - 0.1).all():
        slope = CYCLE.sensitivity(phases + CYCLE.omega * DT / 2)[:, :1]
        rig.step(limit * ways[:, None] * np.sign(slope))
        before, phases = phases, CYCLE.nearby_phase(rig.states)[0]
        moved += wrap(phases - before - CYCLE.omega * DT)
    return round(rig.t)


def _shifts(model: Model) -> Iterator[Row]:
    clock: dict[str, Any] = {"clock_frequency": 1 / CYCLE.period, "limit": 2, "fastest": True}
    for shift in math.pi, 2, -2:
        run = _run(model, [0], 450, shift=shift, **clock)
        leads = np.exp(1j * (run.phases[:, 0] - CYCLE.omega * np.arange(450)))
        errors = wrap(np.angle(leads / leads[SHIFTED_AT - 50 : SHIFTED_AT].mean()) - shift)
        least = _bang_bang(run.phases[SHIFTED_AT, 0], shift, 2)
        name = f"shift by {shift:.3g}; bang-bang takes {least} ms"
        near = np.abs(errors[SHIFTED_AT:]) < 0.1
        yield [name, _first(near), rms(errors[350:]), run.current(350), run.goal]


def _table(source: str) -> ResultTable:
    if source == "voltage alone":
        probe = Probe(Settings(limit=5.0), Stimulation(seed=0))
        model = trained(neuron_dish(CYCLE, probe).record_probe())
    else:
        model = load_model("hodgkin-huxley")
    return ResultTable(
        f"Actuators and goals, on Hodgkin-Huxley neurons read from {source}",
        ["case", "there by, ms", "after that", "stimulus", "goal"],
        [row for rows in (_pairs, _unlike, _one_electrode, _shifts) for row in rows(model)],
    )


def run(quick: bool) -> list[ResultTable]:
    return results(
        start(_table, each) for each in some(["the whole state", "voltage alone"], quick)
    )
