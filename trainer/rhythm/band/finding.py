"""The rhythm in a band: whether there is one to learn from, and its phase with hindsight."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.names import listing
from trainer.readers.table import true_runs
from trainer.recording import Recording
from trainer.rhythm.band.artefacts import sort_samples
from trainer.rhythm.band.hum import first_channel, is_hum, rhythm_under, without
from trainer.rhythm.band.passband import Passband, parse_band
from trainer.rhythm.band.spectrum import peak_in
from trainer.rhythm.blocks import MAX_BLOCK, blocks
from trainer.rhythm.candidates import candidate_periods
from trainer.rhythm.evidence import MIN_CYCLES
from trainer.rhythm.finding import check_period, find_rhythm
from trainer.rhythm.interference import Hum, find_hum, only_hum
from trainer.rhythm.phases import left_out_warning
from trainer.rhythm.result import Found, Rhythm, Stretch, crossings, duration
from trainer.rhythm.signal import signal_of

MIN_WINDOW = 1.5  # times the filter's ringing
WIDTH = 1.4  # a suggested band reaches this many times below and above its peak
SETTLED = 30  # times its ringing from a cut, the filter's output is that of the whole


def choose_rhythm(recording: Recording, period: float | None = None, band: Any = None) -> Rhythm:
    """The rhythm in `band`, or else a limit cycle. If that is refused, a band may be suggested."""
    if band is not None:
        rhythm = _band_rhythm(recording, parse_band(band), period)
    else:
        rhythm = find_rhythm(recording, period)
    if rhythm.refusal and (advice := _suggestion(recording)):
        return replace(rhythm, refusal=f"{rhythm.refusal}\n{advice}")
    return rhythm


def _frequency(recording: Recording, cycles_a_sample: float) -> str:
    unit = {"s": "Hz", "": "cycles a unit of time"}.get(recording.time_unit)
    return f"{cycles_a_sample / recording.dt:.4g} {unit or f'cycles a {recording.time_unit}'}"


def _suggestion(recording: Recording) -> str:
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


def _band_rhythm(recording: Recording, band: tuple[float, float], period: float | None) -> Rhythm:
    if band[1] * recording.dt >= 0.5:
        raise PhasesyncError(
            f"The band {band[0]:g} to {band[1]:g} is outside the sampling range of "
            f"{recording.name}, which ends at {_frequency(recording, 0.5)}: half its sampling "
            f"rate.\nGive {option('band')} in cycles a unit of the recording's time, and check "
            f"{option('rate')} or {option('dt')}."
        )
    check_period(period)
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


def _too_short(recording: Recording, band: Passband, usable: float, shortest: float) -> str:
    return (
        f"{recording.name} is too short for this band: it has {usable / band.period:.0f} usable "
        f"cycles, and training needs at least {MIN_CYCLES}. Each unbroken stretch loses "
        f"{duration(recording, shortest)} to the filter and the window.\nRecord for longer or in "
        f"longer trials, or widen the band. Check that {option('band')} is in cycles a unit of the "
        "recording's time."
    )


def _in_band(recording: Recording, edges: tuple[float, float], lines: list[Hum]) -> Rhythm:
    """`lines` are hum, which is no part of the rhythm."""
    band, trajectories = Passband.of(edges, recording.dt), recording.trajectories
    nothing = Rhythm([np.full(len(x), np.nan) for x in trajectories], band=edges)
    if band.low * max(map(len, trajectories)) < 1 or band.high - band.low < 1e-9:
        refusal = (
            f"{recording.name} is too short for this band: its longest stretch lasts "
            f"{duration(recording, max(map(len, trajectories)))}.\nGive {option('band')} in cycles "
            f"a unit of the recording's time, and check {option('rate')} or {option('dt')}."
        )
        return replace(nothing, refusal=refusal)
    if flat := np.array(recording.channels)[
        ~np.any([np.ptp(x, 0) for x in trajectories], 0)
    ].tolist():
        refusal = (
            f"There is no rhythm in {listing(flat)} of {recording.name}, which never changes.\n"
            f"Choose other channels with {option('columns')}."
        )
        return replace(nothing, refusal=refusal)
    clean, left_out = sort_samples(trajectories, band)
    warnings = [left_out_warning(recording, left_out)] if left_out else []
    nothing = replace(nothing, left_out=left_out, warnings=warnings)
    shortest = (MIN_WINDOW + 1) * band.ringing
    clean = [each for each in clean if each.stop - each.start > shortest + band.period]
    usable = sum(each.stop - each.start - shortest for each in clean)
    if usable < MIN_CYCLES * band.period:
        return replace(nothing, refusal=_too_short(recording, band, usable, shortest))
    peak, fitted = rhythm_under(lines, first_channel(trajectories, clean), band)
    if not peak:
        line = peak_in(first_channel(trajectories, clean), band)
        if line and is_hum(line.frequency, lines):
            return replace(nothing, refusal=only_hum(recording, 1 / line.frequency))
        refusal = (
            f"{recording.name} has no rhythm above the background from {edges[0]:g} to "
            f"{_frequency(recording, band.high)}: the spectrum of {recording.channels[0]} has no "
            "peak there.\nChoose another band, or put the channel with the rhythm first in "
            f"{option('columns')}. A faint rhythm may show in a longer recording."
        )
        return replace(nothing, refusal=refusal)
    rests = without(lines, trajectories, fitted) if fitted else trajectories
    rhythm = _with_phases(nothing, recording, clean, first_channel(rests, clean), band)
    # The hum takes the place of what it was taken from, which is no longer needed.
    hum = [
        np.subtract(x, own, out=own) for x, own in zip(trajectories, rests, strict=True) if fitted
    ]
    return replace(rhythm, peak_height=peak.height, hum=hum)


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
    rhythm: Rhythm, recording: Recording, clean: list[Stretch], signals: list[Array], band: Passband
) -> Rhythm:
    """The period weighs each moment by the band's power, since a quiet spell has none to tell."""
    filled = [
        _fill_phases(rhythm.phases[each.trajectory][each.start : each.stop], x, band)
        for each, x in zip(clean, signals, strict=True)
    ]
    period = math.tau / float(np.angle(sum(turn for turn, _ in filled)))
    lengths = np.concatenate([own for _, own in filled])
    cycles = round(sum(map(len, signals)) / period)
    first, last = (recording.origin(clean[k].trajectory) for k in (0, -1))
    start = first.start + clean[0].start * recording.dt
    stop = last.start + clean[-1].stop * recording.dt
    found = Found(period * recording.dt, cycles, first.trial, start, last.trial, stop)
    variation = float(np.std(lengths) / np.mean(lengths))
    return replace(rhythm, period=found.period, cycles=cycles, variation=variation, found=[found])


def clean_stretches(trajectories: list[Array], rhythm: Rhythm) -> list[Array]:
    """The parts of a recording's states, or of its stimuli, where the rhythm has a phase."""
    return [
        x[start:stop]
        for x, phases in zip(trajectories, rhythm.phases, strict=True)
        for start, stop in true_runs(np.isfinite(phases))
    ]
