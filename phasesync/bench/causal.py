"""Our causal phase beside the Hilbert transform and its endpoint-corrected, causal form."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from controller.arrays import Array
from controller.extras import require
from phasesync.bench.table import Table
from plant_sim.cycle import find_cycle
from plant_sim.generate import Protocol, generate
from plant_sim.paper_systems import PAPER_SYSTEMS
from trainer.readers.options import ReadOptions
from trainer.readers.read import read_recording
from trainer.recording import Recording
from trainer.rhythm.finding import find_rhythm
from trainer.train import Training, train
from trainer.window.stacking import read_trajectory

TRAINING_SHARE = 0.6
SETTLING = 6  # periods at the start that no estimator is scored on: the longest window
RECORDINGS = {
    "neuron.abf": ReadOptions(trials="17", start=0.2, stop=0.64),
    "pulse.csv": ReadOptions(),
}
DISTURBANCES: dict[str, dict[str, Any]] = {
    "1 mV noise, random current": {"stimulus": {"V": 1.5}},
    "1 mV noise, channel noise": {"dynamic_noise": 0.05},
    "1 mV noise alone": {},
}
MAD_TO_SD = 1.4826


@dataclass(frozen=True)
class Task:
    """A signal, and what its phase should be at some samples, up to a constant."""

    x: Array
    dt: float
    period: float  # in samples
    samples: Array
    expected: Array

    @property
    def split(self) -> int:
        return round(TRAINING_SHARE * len(self.x))

    def errors(self, phases: Array, held_out: bool) -> Array:
        chosen = (self.samples >= self.split) == held_out
        chosen &= self.samples > SETTLING * self.period
        chosen &= self.samples < len(self.x) - self.period  # the Hilbert transform's bad end
        offsets = np.exp(1j * (phases[self.samples[chosen]] - self.expected[chosen]))
        return np.angle(offsets / offsets.mean())


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _robust_sd(errors: Array) -> float:
    return MAD_TO_SD * float(np.median(np.abs(errors - np.median(errors))))


def _compare(task: Task, scores: Iterable[Callable[[Array], float]]) -> list[list[float]]:
    """For each score: ours, ecHT, ours over ecHT, and Hilbert, all on the held-out part."""
    from phasesync.bench import hilbert_peers as peers

    known = task.x[: task.split]
    model = train(Recording([known[:, None]], task.dt, ["x"]), Training())
    ours = read_trajectory(model, task.x[:, None])[0]
    families = []
    for settings in (peers.endpoint_corrected_settings, peers.hilbert_settings):
        plain = list(settings(task.period))
        # Warping would shrink the scatter at one event without knowing the phase any better.
        warped = [peers.straightened(each, known) for each in plain] if task.expected.any() else []
        phases = (estimator(task.x) for estimator in plain + warped)
        families.append([(task.errors(own, False), task.errors(own, True)) for own in phases])
    rows = []
    for score in scores:
        echt, hilbert = (
            score(family[np.argmin([score(seen) for seen, _ in family])][1]) for family in families
        )
        own = score(task.errors(ours, True))
        rows.append([own, echt, own / echt, hilbert])
    return rows


def _events(recording: Recording) -> Task:
    """Spikes or beats are the signal's peaks, found without any of the phases under test."""
    x, period = recording.trajectories[0][:, 0], find_rhythm(recording).period
    assert period is not None
    period /= recording.dt
    smooth = gaussian_filter1d(x, period / 100)
    peaks, _ = find_peaks(smooth, distance=0.6 * period, prominence=0.5 * x.std())
    return Task(x, recording.dt, period, peaks, np.zeros(len(peaks)))


def _recorded_rows(folder: Path, quick: bool) -> list[list[Any]]:
    rows = []
    for name, options in list(RECORDINGS.items())[: 1 if quick else None]:
        task = _events(read_recording([folder / name], options))
        count = len(task.errors(np.zeros(len(task.x)), True))
        plain, robust = _compare(task, [_rms, _robust_sd])
        rows += [[name, count, "rms", *plain], [name, count, "robust sd", *robust]]
    return rows


def _simulated(disturbance: dict[str, Any]) -> Task:
    system = PAPER_SYSTEMS["hodgkin-huxley"]
    cycle = find_cycle(system)
    protocol = Protocol(1, 200, dt=0.1, spread=0, noise={"V": 1}, observe=["V"], **disturbance)
    data = generate(system, protocol)
    truth = cycle.nearby_phase(data.states[0])[0]
    return Task(data.x[0, :, 0], data.dt, cycle.period / data.dt, np.arange(len(truth)), truth)


def run(quick: bool) -> list[Table]:
    require("meegkit", "bench", "The causal benchmark")
    folder = os.environ.get("PHASESYNC_SHARED")
    columns = ["ours", "ecHT", "ours / ecHT", "Hilbert (not causal)"]
    tuning = "Each peer has the settings that scored best on the first 60%, which we trained on."
    recorded = Table(
        "Scatter of the phase at held-out spikes and beats, in radians",
        ["recording", "events", "measure", *columns],
        _recorded_rows(Path(folder) / "recordings", quick) if folder else [],
        tuning if folder else "Skipped: set PHASESYNC_SHARED to the folder that holds recordings/.",
    )
    cases = list(DISTURBANCES.items())[: 1 if quick else None]
    simulated = Table(
        "Error against the true phase of a Hodgkin-Huxley neuron, from its voltage, in radians rms",
        ["voltage with", *columns],
        [[name, *_compare(_simulated(disturbance), [_rms])[0]] for name, disturbance in cases],
        f"{tuning} Unlike ours, they were tuned against the true phase.",
    )
    return [recorded, simulated]
