"""From a noisy voltage and a probe current: the response's error and band, and the closed loop."""

from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Array, rms, wrap
from controller.control.controller import ControlLoop
from controller.control.settings import Settings
from controller.model.runtime import Model
from controller.wire.messages import Hello, State, Status
from phasesync.bench.table import Table
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.generate import Dataset, Protocol, generate
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.rig import Rig, RigSettings
from trainer.causal.assembly import BAND_PHASES
from trainer.causal.window.response import fit_response
from trainer.fourier import FourierSeries
from trainer.recording import Recording
from trainer.rhythm.finding import find_rhythm
from trainer.train import Training, train

DT = 0.1  # ms
NOISE = {"V": 1.0}  # mV
TRIALS, CYCLES = 10, 50
GAIN, FIRST_GAP = 0.03, 2.5
LOCKED_FROM, DURATION = 200, 500  # ms


class Case(NamedTuple):
    current: float  # µA/cm², steady
    probe: float  # µA/cm² rms
    channel_noise: float = 0.0  # standard deviations in a period

    @property
    def cycle(self) -> Cycle:
        return find_cycle(PAPER_SYSTEMS["hodgkin-huxley"].with_parameters({"I": self.current}))


CASES = (Case(30, 1.5), Case(30, 1), Case(30, 2), Case(12, 1.5), Case(60, 1.5), Case(30, 2, 0.03))


def probe(cycle: Cycle, case: Case, trials: int) -> Dataset:
    protocol = Protocol(
        trials,
        CYCLES,
        dt=DT,
        spread=0,
        noise=NOISE,
        dynamic_noise=case.channel_noise,
        observe=["V"],
        stimulus={"V": case.probe},
    )
    return generate(cycle.system, protocol)


def _recording(data: Dataset, part: slice) -> Recording:
    assert data.u is not None
    return Recording(list(data.x[part]), DT, ["V"], stimuli=list(data.u[part]), inputs=["V"])


def _judge_response(cycle: Cycle, data: Dataset, part: slice) -> list[float]:
    """The true error, the error that the fit claims, and the share of the truth in its band."""
    recording = _recording(data, part)
    response = fit_response(recording, find_rhythm(recording))
    lead = cycle.nearby_phase(data.states[part][0])[0] - response.phases[0]
    truth = cycle.sensitivity(BAND_PHASES + np.angle(np.nanmean(np.exp(1j * lead))))[:, :1]
    misses = np.abs(FourierSeries(response.coefficients).at(BAND_PHASES) - truth)
    error = np.linalg.norm(misses) / np.linalg.norm(truth)
    return [float(error), float(response.errors[0]), float(np.mean(misses <= response.band))]


def closed_loop(model: Model, cycle: Cycle, duration: float = DURATION) -> tuple[Array, float]:
    """Two neurons' true gap once they should be locked, and the share of ticks with a fault."""
    controller = ControlLoop(Settings(model=model.name, gain=GAIN, lockstep=1), lambda _: model)
    settings = RigSettings(DT, observe=["V"], noise=NOISE)
    rig = Rig(cycle.system, cycle, np.array([0, FIRST_GAP]), settings, np.random.default_rng(1))
    rig.connect(controller.join(Hello("pair", 2, ["V"], DT)).inputs)
    states, faults = [], []
    while rig.t < duration:
        (command,) = controller.step([State("pair", rig.ticks, rig.t, rig.measure().astype("f4"))])
        rig.step(command.u.astype(float))
        if rig.t > 2 * cycle.period:
            faults.append(command.status != Status.OK)
        if rig.t >= LOCKED_FROM:
            states.append(rig.states.copy())
    first, second = (cycle.nearby_phase(path)[0] for path in np.swapaxes(states, 0, 1))
    return wrap(second - first), float(np.mean(faults))


def _row(case: Case, repeats: int) -> list[Any]:
    cycle = case.cycle
    data = probe(cycle, case, repeats * TRIALS)
    parts = [slice(k * TRIALS, (k + 1) * TRIALS) for k in range(repeats)]
    errors, claims, inside = np.transpose([_judge_response(cycle, data, part) for part in parts])
    gap = faults = None
    if not case.channel_noise:  # which would move the true phases, whatever the controller did
        gaps, faults = closed_loop(train(_recording(data, parts[0]), Training()), cycle)
        gap = rms(gaps)
    return [*case, errors.mean(), errors.max(), claims.mean(), inside.mean(), gap, faults]


def run(quick: bool) -> list[Table]:
    repeats = 1 if quick else 3
    header = ["I", "probe rms", "channel noise", "Z error", "worst", "claimed", "band coverage"]
    return [
        Table(
            "Response to current, and synchrony, from a Hodgkin-Huxley neuron's voltage alone",
            [*header, "gap, rad rms", "faulty ticks"],
            [_row(case, repeats) for case in CASES[: 1 if quick else None]],
            f"{repeats} × {TRIALS} trials of {CYCLES} cycles, with 1 mV of noise. Errors "
            f"are shares of the adjoint's Z. The gap is the true one from {LOCKED_FROM} to "
            f"{DURATION} ms, at gain {GAIN}.",
        )
    ]
