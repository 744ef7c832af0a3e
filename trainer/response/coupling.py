"""Cells that were recorded together and are wired together, as by gap junctions.

A push on one such cell spreads to the others, so its own cycles show only a part of its Z. But
the coupling only passes phase between them. So where they fire together, their mean phase answers
their mean stimulus just as one cell alone would.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.outliers import outlier_weights
from controller.response.curve import Curve, Fit, is_sure
from controller.response.cycles import MAY_LOCK, DrivenCycles, MarkedStretch
from controller.response.fit import fit_cycles
from trainer.readers.table import true_runs
from trainer.recording import Recording
from trainer.response.marks import Run, reach

SPAN = 16  # cycles, over which a push is followed
# Of the gap that it opens. Cells that keep less are pooled, or refused if they fire apart.
COUPLED, TOO_COUPLED = 0.75, 0.4
BEYOND_CHANCE = 3.5  # standard errors
# In periods: cells fire together if they are usually within the first, and always the second.
TOGETHER, APART = 0.08, 0.25
TABLE = np.linspace(0, math.tau, 64, endpoint=False)


@dataclass(frozen=True, eq=False)
class RecordedCell:
    trial: int
    runs: list[Array]  # of marks, in samples
    stimulus: Array  # [samples, inputs]
    dt: float

    def gains(self, curve: Curve, starts: Array, span: float) -> Array:
        """[2, starts]: the phase that Z says the stimulus gave in each span, and the true gain.

        Each is less its median, and NaN where the rhythm is broken.
        """
        table, pushes = curve.at(TABLE), self.stimulus - self.stimulus.mean(axis=0)
        gains = np.full((2, len(starts)), np.nan)
        for marks in self.runs:
            if (inside := (starts >= marks[0]) & (starts + span <= marks[-1])).any():
                rows = np.arange(int(marks[0]), int(marks[-1]))
                phases = np.interp(rows + 0.5, marks, math.tau * np.arange(len(marks)))
                nodes = np.rint(phases / TABLE[1]).astype(int) % len(TABLE)
                pushed = self.dt * np.cumsum(np.sum(table[nodes] * pushes[rows], axis=1))
                ends = starts[inside] + np.array([[0], [span]])
                own = np.diff([np.interp(ends, rows, sums) for sums in (pushed, phases)], axis=1)
                gains[:, inside] = own[:, 0] - np.median(own, axis=2)
        return gains

    def nearest(self, times: Array) -> Array:
        marks = np.concatenate(self.runs)
        return np.asarray(marks[np.interp(times, marks, np.arange(len(marks))).round().astype(int)])


Cluster = list[RecordedCell]


def _recorded_together(recording: Recording, runs: list[Run]) -> list[list[RecordedCell]]:
    """Trials with the same start and length may have been, and the data will show."""
    marks, groups = defaultdict(list), defaultdict(list)
    for index, own in runs:
        marks[index].append(own)
    for index, own_runs in marks.items():
        origin, stimulus = recording.origin(index), recording.stimuli[index]
        cell = RecordedCell(origin.trial, own_runs, stimulus, recording.dt)
        groups[origin.start, len(stimulus)].append(cell)
    return list(groups.values())


def _have_own_stimuli(cells: list[RecordedCell]) -> bool:
    """Under a common one, cells that are not coupled would seem to answer each other's."""
    total = np.sum([cell.stimulus for cell in cells], axis=0).var(axis=0).sum()
    apart = sum(cell.stimulus.var(axis=0).sum() for cell in cells)
    return bool(total - apart < MAY_LOCK * (len(cells) - 1) * apart)


class Kept(NamedTuple):
    """Of the phase that pushes gave, after SPAN cycles."""

    share: float
    error: float

    def is_under(self, part: float, other: "Kept") -> bool:
        chance = BEYOND_CHANCE * math.hypot(self.error, other.error)
        return self.share < min(part * other.share, other.share - chance)


def _kept(parts: list[Array]) -> Kept:
    """From `RecordedCell.gains`."""
    gains = np.hstack(parts)
    given, gained = gains[:, np.isfinite(gains[0])]
    if len(given) < SPAN:
        return Kept(0.0, math.inf)
    weights = given * outlier_weights(gained, 0) ** 2  # such as while they first fall into step
    power = weights @ given + 1e-300
    kept = weights @ gained / power
    # Spans begin a cycle apart, so they share most of their errors.
    scatter = math.sqrt(2 / 3 * SPAN) * np.linalg.norm(weights * (gained - kept * given))
    return Kept(kept, scatter / power)


def _common_and_apart(groups: list[list[Cluster]], fit: Fit) -> tuple[Kept, Kept]:
    """What is kept in each group's common phase, and in the gaps between its clusters."""
    if not is_sure(np.min(fit.gain_errors)):
        groups = []
    common, apart = [np.zeros((2, 0))], [np.zeros((2, 0))]
    for clusters in groups:
        if len(clusters) > 1 and _have_own_stimuli([c for cluster in clusters for c in cluster]):
            marks = max(clusters[0][0].runs, key=len)
            span = SPAN * float(np.median(np.diff(marks)))
            gains = np.ma.masked_invalid(
                [np.mean([c.gains(fit.curve, marks, span) for c in own], 0) for own in clusters]
            )
            common.append(gains.mean(axis=0).filled(np.nan))
            apart += list((gains - gains.mean(axis=0)).filled(np.nan))
    return _kept(common), _kept(apart)


def _firing_together(cells: list[RecordedCell]) -> list[Cluster]:
    clusters: list[Cluster] = []
    for cell in cells:
        for cluster in clusters:
            marks = max(cluster[0].runs, key=len)
            if np.median(np.abs(cell.nearest(marks) - marks)) < TOGETHER * np.diff(marks).mean():
                cluster.append(cell)
                break
        else:
            clusters.append([cell])
    return clusters


def _as_one(cluster: Cluster) -> list[MarkedStretch]:
    """Each cell's stimulus is moved in time as its marks are, so that it meets the same phase."""
    stretches, edges = [], np.arange(len(cluster[0].stimulus) + 1)
    totals = [np.pad(np.cumsum(c.stimulus, axis=0, dtype=float), [(1, 0), (0, 0)]) for c in cluster]
    for first in cluster[0].runs:
        matched = np.array([cell.nearest(first) for cell in cluster])
        close = np.abs(matched - first).max(axis=0) < APART * np.median(np.diff(first))
        for start, stop in true_runs(close):
            if stop - start < 2:
                continue
            own = matched[:, start:stop]
            span = reach(marks := own.mean(axis=0))
            times = edges[span.start : span.stop + 1]
            moved = [
                [np.interp(times + np.interp(times, marks, at - marks), edges, u) for u in total.T]
                for at, total in zip(own, totals, strict=True)
            ]
            stimulus = np.diff(np.mean(moved, axis=0)).T
            stretches.append(MarkedStretch(marks - span.start, stimulus, cluster[0].trial))
    return stretches


def pooled_if_coupled(
    recording: Recording, runs: list[Run], cycles: DrivenCycles, alone: Fit, may_jump: bool
) -> tuple[DrivenCycles, Fit, list[str]]:
    """`alone` took each of the `cycles` to be on its own. If that is wrong, there is a warning."""
    if cycles.may_lock:  # such a stimulus closes gaps by itself
        return cycles, alone, []
    groups = [_firing_together(cells) for cells in _recorded_together(recording, runs)]
    clusters = [cluster for group in groups for cluster in group]
    found = f"The cells of {recording.name} are coupled: a push on one moves the others too."
    fit, warnings = alone, []
    in_step = any(cluster[1:] and _have_own_stimuli(cluster) for cluster in clusters)
    stretches = [own for cluster in clusters for own in _as_one(cluster)] if in_step else []
    if sum(len(own.marks) - 1 for own in stretches) > SPAN:
        together = fit_cycles(pooled := DrivenCycles(stretches, recording.dt), may_jump)
        members = [[[cell] for cell in own] for own in clusters]
        gaps = (_common_and_apart(members, own)[1] for own in (together, alone))
        if any(own.is_under(COUPLED, Kept(1, 0)) for own in gaps):
            note = f"{found} Those that fire together count as one, which gives one cell's own Z."
            cycles, fit, warnings = pooled, together, [note]
    # A push may also fade in a cell by itself, so a refusal needs the common phase to keep it.
    common, apart = _common_and_apart(groups, fit)
    if apart.is_under(TOO_COUPLED, common):
        raise PhasesyncError(
            f"{found} They do not fire together, so one cell's response is not known.\n"
            "Block the coupling, or probe more weakly, so that they stay in step."
        )
    return cycles, fit, warnings
