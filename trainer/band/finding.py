"""The rhythm in a band: whether there is one to learn from, and its phase with hindsight."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.band.artefacts import sort_samples
from trainer.band.hum import first_channel, is_hum, rhythm_under
from trainer.band.passband import Passband, parse_band
from trainer.band.spectrum import WIDTH, peak_in, peaks_of
from trainer.readers.names import listing
from trainer.readers.table import true_runs
from trainer.recording import Recording
from trainer.rhythm.finding import check_period, find_rhythm
from trainer.rhythm.interference import Hum, find_hum, only_hum
from trainer.rhythm.phases import left_out_warning
from trainer.rhythm.result import Found, Rhythm, Stretch, crossings, duration
from trainer.rhythm.verdict import LEAST_CYCLES

SHORTEST_WINDOW = 1.5  # times the filter's ringing
SURVEY_SAMPLES = 2_000_000  # enough to suggest a band from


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
    """Only a band that would be accepted is suggested."""
    longest = max(map(len, recording.trajectories))
    survey = [x[:SURVEY_SAMPLES, 0] for x in recording.trajectories if 2 * len(x) >= longest]
    if not (peaks := peaks_of(survey[: SURVEY_SAMPLES // longest + 1])):
        return ""
    lines = find_hum(recording)
    for peak in [peak for peak in peaks if not is_hum(peak.frequency, lines)][:2]:
        edges = np.array([1 / WIDTH, WIDTH]) * peak.frequency / recording.dt
        low, high = (float(f"{edge:.2g}") for edge in edges)
        if high * recording.dt < 0.5 and not _in_band(recording, (low, high), lines).refusal:
            return (
                f"The spectrum of {recording.channels[0]} has a peak near "
                f"{_frequency(recording, peak.frequency)}. If that is a rhythm that waxes and "
                f"wanes, as brain rhythms do, try --band {low:g},{high:g}."
            )
    return ""


def _band_rhythm(recording: Recording, band: tuple[float, float], period: float | None) -> Rhythm:
    if band[1] * recording.dt >= 0.5:
        raise PhasesyncError(
            f"The band {band[0]:g} to {band[1]:g} is outside the sampling range of "
            f"{recording.name}, which ends at {_frequency(recording, 0.5)}: half its sampling "
            "rate.\nGive --band in cycles a unit of the recording's time, and check --rate or --dt."
        )
    check_period(period)
    lines = find_hum(recording)
    if period is None:
        return _in_band(recording, band, lines)
    others = [line for line in lines if not is_hum(recording.dt / period, [line])]
    if len(others) == len(lines) or not band[0] <= 1 / period <= band[1]:
        raise PhasesyncError(
            "--band and --period each choose the rhythm. Give only one of them, unless the period "
            "is that of a line in the band which was taken for mains hum."
        )
    return _in_band(recording, band, others)


def _too_short(recording: Recording, band: Passband, usable: float, shortest: float) -> str:
    return (
        f"{recording.name} is too short for this band: it has {usable / band.period:.0f} usable "
        f"cycles, and training needs at least {LEAST_CYCLES}. Each unbroken stretch loses "
        f"{duration(recording, shortest)} to the filter and the window.\nRecord for longer or in "
        "longer trials, or widen the band. Check that --band is in cycles a unit of the "
        "recording's time."
    )


def _in_band(recording: Recording, edges: tuple[float, float], lines: list[Hum]) -> Rhythm:
    """`lines` are hum, which is no part of the rhythm."""
    band, trajectories = Passband.of(edges, recording.dt), recording.trajectories
    nothing = Rhythm([np.full(len(x), np.nan) for x in trajectories], band=edges)
    if band.low * max(map(len, trajectories)) < 1 or band.high - band.low < 1e-9:
        refusal = (
            f"{recording.name} is too short for this band: its longest stretch lasts "
            f"{duration(recording, max(map(len, trajectories)))}.\nGive --band in cycles a unit "
            "of the recording's time, and check --rate or --dt."
        )
        return replace(nothing, refusal=refusal)
    if flat := np.array(recording.channels)[
        ~np.any([np.ptp(x, 0) for x in trajectories], 0)
    ].tolist():
        refusal = (
            f"There is no rhythm in {listing(flat)} of {recording.name}, which never changes.\n"
            "Choose other channels with --columns."
        )
        return replace(nothing, refusal=refusal)
    clean, left_out = sort_samples(trajectories, band)
    warnings = [left_out_warning(recording, left_out)] if left_out else []
    nothing = replace(nothing, left_out=left_out, warnings=warnings)
    shortest = (SHORTEST_WINDOW + 1) * band.ringing
    clean = [each for each in clean if each.stop - each.start > shortest + band.period]
    usable = sum(each.stop - each.start - shortest for each in clean)
    if usable < LEAST_CYCLES * band.period:
        return replace(nothing, refusal=_too_short(recording, band, usable, shortest))
    peak, rests = rhythm_under(lines, trajectories, clean, band)
    if not peak:
        line = peak_in(first_channel(trajectories, clean), band)
        if line and is_hum(line.frequency, lines):
            return replace(nothing, refusal=only_hum(recording, 1 / line.frequency))
        refusal = (
            f"{recording.name} has no rhythm above the background from {edges[0]:g} to "
            f"{_frequency(recording, band.high)}: the spectrum of {recording.channels[0]} has no "
            "peak there.\nChoose another band, or put the channel with the rhythm first in "
            "--columns. A faint rhythm may show in a longer recording."
        )
        return replace(nothing, refusal=refusal)
    if rests:
        nothing = replace(
            nothing, hum=[x - own for x, own in zip(trajectories, rests, strict=True)]
        )
    analytic = [band.analytic(x) for x in first_channel(rests or trajectories, clean)]
    return replace(_with_phases(nothing, recording, clean, analytic), peak_height=peak.height)


def _with_phases(
    rhythm: Rhythm, recording: Recording, clean: list[Stretch], analytic: list[Array]
) -> Rhythm:
    """The period weighs each moment by the band's power, since a quiet spell has none to tell."""
    period = math.tau / float(np.angle(sum(np.vdot(z[:-1], z[1:]) for z in analytic)))
    lengths: list[float] = []
    for each, z in zip(clean, analytic, strict=True):
        phases = rhythm.phases[each.trajectory][each.start : each.stop] = np.unwrap(np.angle(z))
        lengths += np.diff(crossings(np.maximum.accumulate(phases))).tolist()
    cycles = round(sum(map(len, analytic)) / period)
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
