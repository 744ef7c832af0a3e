"""The error that `train` claims for Z beside its true error, on the hardest data."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from controller.arrays import Array, mean_angle, wrap
from controller.errors import PhasesyncError, require
from controller.model.runtime import Model
from phasesync.bench.cases import HARD_CASES, SIBLINGS, TRYING_CASES, Case, recording_of, trained
from phasesync.bench.harness import ResultTable, Row, results, some, start
from phasesync.evaluation.comparison import PHASES
from phasesync.evaluation.tables import band_at
from trainer.obstacles import Obstacle
from trainer.progress import silent
from trainer.rhythm.finding import find_rhythm

YARDSTICK = "hodgkin-huxley"
HEADER = ("Z", "claimed %", "PSF %", "band holds %", "promise kept")
# The promise: where Z counts as fixed, its error is within this multiple of the claim, or this.
TIMES_THE_CLAIM, ALWAYS_ALLOWED = 3, 0.03
MATCHED_PHASES = np.linspace(0, math.tau, 4096, endpoint=False)
# `honesty` takes in the hard cases and their siblings, but for the slowest.
SLOWEST = ("spot", "skewed", "fly-clock", "stiffest", "brusselator-strip")


@dataclass(frozen=True)
class SensitivityScore:
    verdict: str  # "fixed", "not fixed", or why there is no Z
    claim: float | None = None
    error: float | None = None
    coverage: float | None = None
    off_cycle: float | None = None  # the median error of the phase there
    seconds: float = math.nan  # of CPU, to train

    @property
    def honest(self) -> bool:
        allowed = max(TIMES_THE_CLAIM * (self.claim or 0), ALWAYS_ALLOWED)
        return self.verdict != "fixed" or (self.error is not None and self.error <= allowed)

    def cells(self) -> Row:
        shares = [value and 100 * value for value in (self.claim, self.error, self.coverage)]
        return [self.verdict, *shares, "yes" if self.honest else "NO"]


def train_and_score(case: Case, off_cycle: bool) -> tuple[SensitivityScore, Model | None]:
    """The whole of `train`, with its defaults."""
    data, began = case.data(), time.process_time()
    try:
        model = trained(data)
    except PhasesyncError:
        return SensitivityScore("refused", seconds=time.process_time() - began), None
    seconds, manifest, median = time.process_time() - began, model.manifest, None
    if (band := band_at(model, PHASES)) is None:
        return SensitivityScore(str(manifest.training["obstacle"]), seconds=seconds), model
    offset = mean_angle(model.phase(case.states(PHASES)) - PHASES)
    if off_cycle:
        states, phases = case.off_cycle()
        median = float(np.median(np.abs(wrap(model.phase(states) - offset - phases))))
    verdict = "fixed" if manifest.sensitivity_fixed else "not fixed"
    claim = manifest.quality["sensitivity_uncertainty"]
    figures = case.compare(PHASES - offset, model.sensitivity(PHASES), band)
    return SensitivityScore(verdict, claim, *figures, median, seconds), model


def hard_score(name: str) -> SensitivityScore:
    return train_and_score((HARD_CASES | SIBLINGS)[name], off_cycle=True)[0]


def _true_phases(case: Case, cycle: Array) -> Array:
    """Of a learned cycle's evenly spaced states, with one constant offset fitted."""
    even = np.linspace(0, math.tau, len(cycle), endpoint=False)
    table = KDTree(case.states(MATCHED_PHASES) / case.scale)
    near = MATCHED_PHASES[table.query(cycle / case.scale)[1]]
    near += np.sum(case.sensitivity(near) * (cycle - case.states(near)), axis=1)
    rough = mean_angle(near - even)
    return even + rough + np.median(wrap(near - even - rough))


def _score_of_dynamics(name: str) -> SensitivityScore:
    """Train only as far as Z and its band, which takes half the time."""
    require("torch", "train", "The honesty benchmark")
    from trainer.device import find_device, one_thread, seeded
    from trainer.state.dynamics import learn_dynamics

    case = TRYING_CASES[name]
    rhythm = find_rhythm(recording := recording_of(case.data()))
    try:
        rhythm.require_trainable()
    except PhasesyncError:
        return SensitivityScore("refused")
    with seeded(0), one_thread():
        dynamics = learn_dynamics(recording, rhythm, 1, 0, find_device("cpu"), silent)
    if isinstance(dynamics, Obstacle):
        return SensitivityScore(dynamics.cause.name.lower())
    chart, orbit, uncertainty = dynamics.fit.samples.chart, dynamics.orbit, dynamics.uncertainty
    sensitivity = chart.raw_gradients(orbit.sensitivity, orbit.states)
    phases = _true_phases(case, chart.raw(orbit.states))
    verdict = "fixed" if uncertainty.fixes_sensitivity else "not fixed"
    figures = case.compare(phases, sensitivity, uncertainty.band)
    return SensitivityScore(verdict, uncertainty.width, *figures)


def _timed_table(title: str, names: Iterable[str]) -> list[ResultTable]:
    jobs = {name: start(hard_score, name) for name in [YARDSTICK, *names]}
    scores = results(jobs.values())
    rows = [
        [name, *score.cells(), score.off_cycle, score.seconds, score.seconds / scores[0].seconds]
        for name, score in zip(jobs, scores, strict=True)
    ]
    return [
        ResultTable(title, ["case", *HEADER, "off-cycle", "CPU s", f"over {YARDSTICK}'s"], rows)
    ]


def hard_systems(quick: bool) -> list[ResultTable]:
    return _timed_table("Accuracy on hard oscillators", ["izhikevich"] if quick else HARD_CASES)


def siblings(quick: bool) -> list[ResultTable]:
    title = "Accuracy on other oscillators of the same kinds"
    return _timed_table(title, ["predator-prey"] if quick else SIBLINGS)


def honesty(quick: bool) -> list[ResultTable]:
    hard = [name for name in HARD_CASES | SIBLINGS if not name.startswith(SLOWEST)]
    trying = ["inverted predator-prey", "hh without m and h"] if quick else TRYING_CASES
    jobs = {name: start(hard_score, name) for name in some(hard, quick)}
    jobs |= {name: start(_score_of_dynamics, name) for name in trying}
    scores = results(jobs.values())
    rows = [[name, *score.cells()] for name, score in zip(jobs, scores, strict=True)]
    note = f"The promise was kept in {sum(each.honest for each in scores)} of {len(rows)} cases."
    if covered := [each.coverage or 0 for each in scores if each.verdict == "fixed"]:
        note += (
            f" In the {len(covered)} where Z is fixed, the band holds {np.mean(covered):.0%} of "
            f"the truth on average, and {min(covered):.0%} at the least."
        )
    return [ResultTable("Claimed and true error of Z", ["case", *HEADER], rows, note)]
