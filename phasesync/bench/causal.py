"""Our causal phase beside the Hilbert transform and its endpoint-corrected, causal form."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks
from scipy.stats import median_abs_deviation

from controller.arrays import Array, rms
from controller.errors import require
from phasesync.bench.harness import (
    SKIPPED,
    TRAINING_SHARE,
    ResultTable,
    Row,
    results,
    shared,
    some,
    start,
)
from plant_sim.cycle import find_cycle
from plant_sim.generate import Protocol, generate
from plant_sim.paper_systems import PAPER_SYSTEMS
from trainer.causal.layout import read_trajectory
from trainer.readers.options import ReadOptions
from trainer.readers.read import read_recording
from trainer.recording import Recording
from trainer.rhythm.finding import find_rhythm
from trainer.rhythm.spectrum import peak_offsets
from trainer.train import Training, train

if TYPE_CHECKING:
    from phasesync.bench.hilbert_peers import Estimator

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


@dataclass(frozen=True)
class ScoredSignal:
    """A signal, and what its phase should be at some samples, up to a constant."""

    x: Array
    dt: float
    period: float  # in samples
    samples: Array  # may be fractional
    expected: Array
    stimulus: Array | None = None  # known in training only

    @property
    def split(self) -> int:
        return round(TRAINING_SHARE * len(self.x))

    def errors(self, phases: Array, held_out: bool) -> Array:
        chosen = (self.samples >= self.split) == held_out
        chosen &= self.samples > SETTLING * self.period
        chosen &= self.samples < len(self.x) - self.period  # the Hilbert transform's bad end
        points = np.interp(self.samples[chosen], np.arange(len(phases)), np.exp(1j * phases))
        offsets = points * np.exp(-1j * self.expected[chosen])
        return np.angle(offsets / offsets.mean())


def _robust_sd(errors: Array) -> float:
    return float(median_abs_deviation(errors, scale="normal"))


def _ours(task: ScoredSignal) -> Array:
    """The held-out errors of a model trained with the defaults."""
    known = Recording([task.x[: task.split, None]], task.dt, ["x"])
    if task.stimulus is not None:
        known = replace(known, stimuli=[task.stimulus[: task.split]], inputs=["u"])
    return task.errors(read_trajectory(train(known, Training()), task.x[:, None])[0], True)


def _tuned(
    task: ScoredSignal, settings: Iterable["Estimator"], score: Callable[[Array], float]
) -> float:
    """The held-out score of the setting that does best on the training part."""
    phases = (estimator(task.x) for estimator in settings)
    return score(task.errors(min(phases, key=lambda own: score(task.errors(own, False))), True))


def _compare(task: ScoredSignal, ours: Array, score: Callable[[Array], float]) -> list[float]:
    from phasesync.bench import hilbert_peers as peers

    echt = list(peers.endpoint_corrected_settings(task.period))
    hilbert = _tuned(task, peers.hilbert_settings(task.period), score)
    own, peer = score(ours), _tuned(task, echt, score)
    if not task.expected.any():  # at a single event, warping the phase says nothing new
        return [own, peer, own / peer, hilbert]
    warped = (peers.straightened(each, task.x[: task.split]) for each in echt)
    return [own, peer, own / peer, hilbert, _tuned(task, warped, score)]


def _events(recording: Recording) -> ScoredSignal:
    """Spikes or beats are the signal's peaks, found without any of the phases under test."""
    x, period = recording.trajectories[0][:, 0], find_rhythm(recording).period
    assert period is not None
    period /= recording.dt
    smooth = gaussian_filter1d(x, period / 100)
    peaks, _ = find_peaks(smooth, distance=0.6 * period, prominence=0.5 * x.std())
    return ScoredSignal(
        x, recording.dt, period, peaks + peak_offsets(smooth, peaks), np.zeros(len(peaks))
    )


def _recorded_rows(folder: Path, name: str) -> list[Row]:
    task = _events(read_recording([folder / name], RECORDINGS[name]))
    ours, scores = _ours(task), [("rms", rms), ("robust sd", _robust_sd)]
    return [[name, len(ours), words, *_compare(task, ours, score)] for words, score in scores]


def _simulated_row(name: str) -> Row:
    system = PAPER_SYSTEMS["hodgkin-huxley"]
    cycle = find_cycle(system)
    protocol = Protocol(
        1, 150, dt=0.1, spread=0, noise={"V": 1}, observe=["V"], **DISTURBANCES[name]
    )
    data = generate(system, protocol)
    truth = cycle.nearby_phase(data.states[0])[0]
    stimulus = data.u[0] if protocol.stimulus else None
    samples = np.arange(len(truth))
    task = ScoredSignal(data.x[0, :, 0], data.dt, cycle.period / data.dt, samples, truth, stimulus)
    return [name, *_compare(task, _ours(task), rms)]


def run(quick: bool) -> list[ResultTable]:
    require("meegkit", "bench", "The causal benchmark")
    folder = shared("recordings")
    recorded = [start(_recorded_rows, folder, name) for name in some(RECORDINGS, quick) if folder]
    driven = [start(_simulated_row, name) for name in some(DISTURBANCES, quick)]
    columns = ["ours", "ecHT", "ours / ecHT", "Hilbert (not causal)"]
    real = ResultTable(
        "Scatter of the phase at held-out spikes and beats, in radians",
        ["recording", "events", "measure", *columns],
        [*chain(*results(recorded))],
        "" if folder else SKIPPED,
    )
    simulated = ResultTable(
        "Error against the true phase of a Hodgkin-Huxley neuron, from its voltage, in radians rms",
        ["voltage with", *columns, "ecHT, straightened"],
        results(driven),
    )
    return [real, simulated]
