"""The rhythm in a band: whether there is one to learn from, and its phase with hindsight."""

import math
from dataclasses import replace

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.names import listing
from trainer.readers.table import true_runs
from trainer.recording import Recording
from trainer.rhythm.artefacts import sort_samples
from trainer.rhythm.blocks import MAX_BLOCK, blocks
from trainer.rhythm.evidence import MIN_CYCLES
from trainer.rhythm.hum import Hum, find_hum, is_hum, only_hum, peak_under, without_hum
from trainer.rhythm.passband import Passband
from trainer.rhythm.result import (
    Found,
    Rhythm,
    Span,
    crossings,
    duration,
    left_out_warning,
    no_phases,
)
from trainer.rhythm.signal import signal_of
from trainer.rhythm.spectrum import candidate_periods, peak_in

MIN_WINDOW = 1.5  # times the filter's ringing
WIDTH = 1.4  # a suggested band reaches this many times below and above its peak
SETTLED = 30  # times its ringing from a cut, the filter's output is that of the whole


def _frequency(recording: Recording, cycles_a_sample: float) -> str:
    unit = {"s": "Hz", "": "cycles a unit of time"}.get(recording.time_unit)
    return f"{cycles_a_sample / recording.dt:.4g} {unit or f'cycles a {recording.time_unit}'}"


def suggested_band(recording: Recording) -> str:
    """A band around one of the periods that the first channel suggests, if it would be accepted."""
    longest = max(map(len, recording.trajectories))
    survey = [x[:MAX_BLOCK, :1] for x in recording.trajectories if 2 * len(x) >= longest]
    survey, lines = survey[: MAX_BLOCK // longest + 1], find_hum(recording)
    for period in candidate_periods(signal_of(survey)):
        peak = peak_in(survey, Passband(1 / WIDTH / period, WIDTH / period))
        if not peak or is_hum(peak.frequency, lines):
            continue
        edges = np.array([1 / WIDTH, WIDTH]) * peak.frequency / recording.dt
        low, high = (float(f"{edge:.2g}") for edge in edges)
        if high * recording.dt < 0.5 and not _in_band(recording, (low, high), lines).refusal:
            return (
                f"The spectrum of {recording.channels[0]} has a peak near "
                f"{_frequency(recording, peak.frequency)}. If that is a rhythm that waxes and "
                f"wanes, as brain rhythms do, try {option('band', (low, high))}."
            )
    return ""


def band_rhythm(recording: Recording, band: tuple[float, float], period: float | None) -> Rhythm:
    if band[1] * recording.dt >= 0.5:
        raise PhasesyncError(
            f"The band {band[0]:g} to {band[1]:g} is outside the sampling range of "
            f"{recording.name}, which ends at {_frequency(recording, 0.5)}: half its sampling "
            f"rate.\n{_check_units()}"
        )
    lines = find_hum(recording)
    if period is None:
        return _in_band(recording, band, lines)
    others = [line for line in lines if not is_hum(recording.dt / period, [line])]
    if len(others) == len(lines) or not band[0] <= 1 / period <= band[1]:
        raise PhasesyncError(
            f"{option('band')} and {option('period')} each choose the rhythm. Give only one of "
            "them, unless the period is that of a line in the band which was taken for mains hum."
        )
    return _in_band(recording, band, others)


def _in_band(recording: Recording, edges: tuple[float, float], lines: list[Hum]) -> Rhythm:
    """`lines` are hum, which is no part of the rhythm."""
    band, trajectories = Passband.of(edges, recording.dt), recording.trajectories
    rhythm, longest = Rhythm(no_phases(recording), band=edges), max(map(len, trajectories))

    def refused(why: str) -> Rhythm:
        return replace(rhythm, refusal=why)

    def first_channel(whole: list[Array]) -> list[Array]:
        return [whole[own.trajectory][own.start : own.stop, :1] for own in clean]

    if band.low * longest < 1 or band.high - band.low < 1e-9:
        return refused(
            f"{recording.name} is too short for this band: its longest stretch lasts "
            f"{duration(recording, longest)}.\n{_check_units()}"
        )
    varies = np.any([np.ptp(x, 0) for x in trajectories], 0)
    if flat := listing(np.array(recording.channels)[~varies]):
        return refused(
            f"There is no rhythm in {flat} of {recording.name}, which never changes.\n"
            f"Choose other channels with {option('columns')}."
        )
    clean, gaps = sort_samples(trajectories, band)
    if gaps:
        rhythm = replace(rhythm, left_out=gaps, warnings=[left_out_warning(recording, gaps)])
    shortest = (MIN_WINDOW + 1) * band.ringing
    clean = [each for each in clean if each.stop - each.start > shortest + band.period]
    usable = sum(each.stop - each.start - shortest for each in clean) / band.period
    if usable < MIN_CYCLES:
        return refused(
            f"{recording.name} is too short for this band: it has {usable:.0f} usable cycles, and "
            f"training needs at least {MIN_CYCLES}. Each unbroken stretch loses "
            f"{duration(recording, shortest)} to the filter and the window.\nRecord for longer or "
            f"in longer trials, or widen the band. Check that {option('band')} is in cycles a unit "
            "of the recording's time."
        )
    line = peak_in(first_channel(trajectories), band)
    peak, fitted = peak_under(lines, line, first_channel(trajectories), band) if line else (None, 0)
    if line and not peak and is_hum(line.frequency, lines):
        return refused(only_hum(recording, 1 / line.frequency))
    if not peak:
        return refused(
            f"{recording.name} has no rhythm above the background from {edges[0]:g} to "
            f"{_frequency(recording, band.high)}: the spectrum of {recording.channels[0]} has no "
            "peak there.\nChoose another band, or put the channel with the rhythm first in "
            f"{option('columns')}. A faint rhythm may show in a longer recording."
        )
    rests = without_hum(lines, trajectories, fitted) if fitted else trajectories
    rhythm = _with_phases(rhythm, recording, clean, first_channel(rests), band)
    # The hum takes the place of what it was taken from, which is no longer needed.
    pairs = zip(trajectories, rests, strict=True) if fitted else ()
    return replace(
        rhythm, peak_height=peak.height, hum=[np.subtract(x, y, out=y) for x, y in pairs]
    )


def _check_units() -> str:
    return (
        f"Give {option('band')} in cycles a unit of the recording's time, and check "
        f"{option('rate')} or {option('dt')}."
    )


def _fill_phases(phases: Array, x: Array, band: Passband) -> tuple[complex, Array]:
    """Returns the analytic signal's summed turn from sample to sample, and the cycles' lengths."""
    turn, lengths = 0j, []
    for wide, own in blocks(len(x), margin=SETTLED * band.ringing):
        z = band.analytic(x[wide, 0])[own]
        angles, start = np.unwrap(np.angle(z)), wide.start + own.start
        if start:
            angles += math.tau * round((phases[start - 1] - angles[0]) / math.tau)
        phases[wide][own] = angles
        turn += np.vdot(z[:-1], z[1:])
        lengths.append(np.diff(crossings(np.maximum.accumulate(angles))))
    return turn, np.concatenate(lengths)


def _with_phases(
    rhythm: Rhythm, recording: Recording, clean: list[Span], signals: list[Array], band: Passband
) -> Rhythm:
    """The period weighs each moment by the band's power, since a quiet spell has none to tell."""
    filled = [
        _fill_phases(rhythm.phases[each.trajectory][each.start : each.stop], x, band)
        for each, x in zip(clean, signals, strict=True)
    ]
    period = math.tau / float(np.angle(sum(turn for turn, _ in filled)))
    lengths = np.concatenate([own for _, own in filled])
    cycles = round(sum(map(len, signals)) / period)
    start = recording.place(clean[0].trajectory, clean[0].start)
    stop = recording.place(clean[-1].trajectory, clean[-1].stop)
    found = Found(period * recording.dt, cycles, *start, *stop)
    variation = float(np.std(lengths) / np.mean(lengths))
    return replace(rhythm, period=found.period, cycles=cycles, variation=variation, found=[found])


def clean_stretches(trajectories: list[Array], rhythm: Rhythm) -> list[Array]:
    """The parts of a recording's states, or of its stimuli, where the rhythm has a phase."""
    return [
        x[start:stop]
        for x, phases in zip(trajectories, rhythm.phases, strict=True)
        for start, stop in true_runs(np.isfinite(phases))
    ]
