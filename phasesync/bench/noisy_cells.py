"""Neurons with a random current of their own: the probe, and how well its model controls them."""

import math
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Array, rms, wrap
from controller.control.controller import ControlLoop
from controller.control.loop import Responder
from controller.control.settings import Settings
from controller.model.runtime import Model
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from controller.wire.messages import Hello, State
from phasesync.bench.response import DT, GAIN, NOISE, Case
from phasesync.bench.table import Table
from plant_sim.rig import Rig, RigSettings
from trainer.recording import Recording
from trainer.train import Training, train

BIAS, OWN_CURRENT, LIMIT = 20, 6.0, 5.0  # µA/cm²; their own is rms, and new each tick
CELLS, BLOCK = 10, 10
SETTLED, DURATION = 200, 8000  # ms
SCORED_EVERY = 5  # blocks


class Cells:
    """Hodgkin–Huxley neurons that send their voltage in blocks, and follow the plans they get."""

    def __init__(
        self, responder: Responder, count: int, own_current: float, seed: int, bias: float = BIAS
    ):
        self.cycle, self.random = Case(bias, 0).cycle, np.random.default_rng(seed)
        phases, settings = self.random.uniform(0, 6, count), RigSettings(DT, ["V"], NOISE)
        self.rig = Rig(self.cycle.system, self.cycle, phases, settings, self.random)
        self.rig.connect(responder.join(Hello("cells", count, ["V"], DT, BLOCK, BLOCK)).inputs)
        self._responder, self._own_current = responder, own_current
        self._plan = np.zeros((BLOCK, count, 1))

    def step(self) -> tuple[Array, Array]:
        """One block's voltages, and the stimulus before each: [BLOCK, cells, 1]."""
        held, rig = self._plan, self.rig
        _, path = rig.run(held + self._own_current * self.random.standard_normal(held.shape))
        x = rig.measure(path).astype("f4")
        (command,) = self._responder.step([State("cells", rig.ticks, rig.t, x[-1], block=x)])
        self._responder.settle()
        self._plan = np.array(command.plan, float)
        return x, held


class Probed(NamedTuple):
    recording: Recording
    cycles: int  # in all, with those while it listened
    amplitude: float  # at the end
    error: float | None  # of Z, as the probe saw it


def probe(
    own_current: float, limit: float, cycles: int | None = None, bias: float = BIAS
) -> Probed:
    prober = Probe(Settings(limit=limit), Stimulation(cycles=cycles, seed=0))
    cells, blocks = Cells(prober, CELLS, own_current, 0, bias), []
    while not prober.finished:
        blocks.append(cells.step())
    x, u = (np.concatenate(own, dtype=float).swapaxes(0, 1) for own in zip(*blocks, strict=True))
    recording = Recording(list(x[:, :-1]), DT, ["V"], stimuli=list(u[:, 1:]), inputs=["V"])
    in_all = round(CELLS * cells.rig.t / cells.cycle.period)
    return Probed(recording, in_all, float(np.abs(u[:, -1]).max()), prober.error)


def noisy_gap(model: Model, gain: float, duration: float) -> float:
    """Rad rms, between the true phases of a noisy pair, which gets the same noise every time."""
    controller = ControlLoop(Settings(model=model.name, gain=gain, limit=LIMIT), lambda _: model)
    pair, states = Cells(controller, 2, OWN_CURRENT, 1), []
    while pair.rig.t < duration:
        pair.step()
        states += [pair.rig.states.copy()] * (pair.rig.t > SETTLED)
    paths = np.swapaxes(states[::SCORED_EVERY], 0, 1)
    first, second = (pair.cycle.nearby_phase(path)[0] for path in paths)
    return rms(wrap(second - first))


def run(quick: bool) -> list[Table]:
    cases = {
        "quiet, --limit 5": (0.0, LIMIT, None),
        "noisy, --limit 5": (OWN_CURRENT, LIMIT, None),
        "noisy, --limit inf --cycles 50": (OWN_CURRENT, math.inf, 50),
    }
    duration, rows = DURATION / 4 if quick else DURATION, list[list[Any]]()
    for name, case in list(cases.items())[: 2 if quick else None]:
        probed = probe(*case)
        model = train(probed.recording, Training())
        errors = [model.manifest.quality[key][0] for key in ("response_error", "gain_error")]
        gap = noisy_gap(model, GAIN, duration) if model.manifest.sure_inputs else None
        rows.append([name, *probed[1:], *errors, gap, gap and gap / (rows[0][-2] if rows else gap)])
    header = ["probe", "cycles", "amplitude", "Z error, probe", "Z error, train", "gain error"]
    return [
        Table(
            "Noisy Hodgkin-Huxley neurons, probed and then synchronized from their voltage",
            [*header, "gap, rad rms", "over the quiet model's"],
            rows,
            f"{CELLS} cells at I = {BIAS}, with {OWN_CURRENT} µA/cm² rms of their own. Each model "
            f"drives the same noisy pair for {duration:g} ms, at gain {GAIN} and limit {LIMIT}.",
        )
    ]
