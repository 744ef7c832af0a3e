"""From cycles to a phase for every sample, and to the stretches that have none."""

import math

import numpy as np

from controller.arrays import Array
from trainer.recording import Recording
from trainer.rhythm.blocks import blocks
from trainer.rhythm.cycles import BINS, FAINT, LOUD, Cycles
from trainer.rhythm.result import MAX_LISTED, Stretch, listed, recording_span

OVERHANG = 0.25  # periods for which a phase is trusted beyond a run's last mark
EDGE_REACH = 1.25  # periods: a trajectory that ends this soon after a mark just lacks the next one
LEFT_OUT = "Left out"  # begins the warning


def _fill_run(phases: Array, marks: Array, turns: Array, period: float, reach: float) -> None:
    """Write the phase that is `turns` at `marks`, and carry it on a little at both ends."""
    last = len(phases) - 1
    low = 0 if marks[0] < reach * period else math.ceil(marks[0] - OVERHANG * period)
    high = last if last - marks[-1] < reach * period else int(marks[-1] + OVERHANG * period)
    knots = np.concatenate([[marks[0] - last], marks, [marks[-1] + last]])
    values = np.concatenate([[turns[0] - last / period], turns, [turns[-1] + last / period]])
    for rows, _ in blocks(high + 1 - low):
        samples = low + np.arange(rows.start, rows.stop)
        phases[samples] = math.tau * np.interp(samples, knots, values)


def sample_phases(cycles: Cycles, brief: Array) -> list[Array]:
    """Phases that rise evenly between marks. Those of `brief` trajectories reach both ends."""
    signal, period, lengths = cycles.signal, cycles.period, cycles.lengths
    phases = [np.full(length, np.nan) for length in signal.lengths]
    segment, mark, turn = -1, 0.0, 0.0
    for run in cycles.runs(cycles.good):
        if cycles.segments[run[0]] != segment:
            segment, mark, turn = cycles.segments[run[0]], 0.0, 0.0
        marks = (
            cycles.starts[run[0]] - signal.starts[segment] + np.append(0, np.cumsum(lengths[run]))
        )
        turns = turn + max(1, round((marks[0] - mark) / period)) + np.arange(len(marks))
        _fill_run(phases[segment], marks, turns, period, np.inf if brief[segment] else EDGE_REACH)
        mark, turn = marks[-1], turns[-1]
    return phases


def _reason(cycles: Cycles, rivals: list[Cycles], segment: int, start: int, stop: int) -> str:
    period = cycles.template.period
    centres = cycles.signal.starts[segment] + np.linspace(start, stop - 1, 16 * BINS)
    if any(np.isfinite(rival.turns(centres)).mean() > 0.5 for rival in rivals):
        return "another rhythm"
    band = cycles.signal.bandpass(np.array(segment), centres, 2 * period / BINS, period)
    levels = np.sqrt(band**2 @ cycles.template.weights / cycles.template.weights.max())
    if np.quantile(levels, 0.7) < FAINT * cycles.usual_size:
        return "silence"
    return "artefact" if np.quantile(levels, 0.7) > LOUD / 2 * cycles.usual_size else "no rhythm"


def left_out(
    cycles: Cycles, phases: list[Array], strays: Array, rivals: list[Cycles]
) -> list[Stretch]:
    stretches = []
    for segment, missing in enumerate(map(np.isnan, phases)):
        if strays[segment]:
            stretches.append(Stretch(segment, 0, len(missing), "another attractor"))
        elif missing.any():
            edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).tolist()
            stretches += [
                Stretch(segment, start, stop, _reason(cycles, rivals, segment, start, stop))
                for start, stop in zip(edges[::2], edges[1::2], strict=True)
            ]
    return stretches


def left_out_warning(recording: Recording, stretches: list[Stretch]) -> str:
    longest = sorted(stretches, key=lambda stretch: stretch.start - stretch.stop)[:MAX_LISTED]
    places = []
    for stretch in sorted(longest, key=lambda stretch: (stretch.trajectory, stretch.start)):
        origin = recording.origin(stretch.trajectory)
        start, stop = (origin.start + recording.dt * k for k in (stretch.start, stretch.stop))
        place = recording_span(recording, origin.trial, start, origin.trial, stop)
        places.append(f"{place} ({stretch.reason})")
    samples = sum(stretch.stop - stretch.start for stretch in stretches)
    return (
        f"{LEFT_OUT} {samples / sum(map(len, recording.trajectories)):.1%} of the samples, where "
        f"the rhythm is missing: {listed(places, len(stretches))}."
    )
