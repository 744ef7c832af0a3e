"""From marked cycles to Z, for `response` and for training alike."""

import math
from dataclasses import dataclass, field

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.response.curve import MIN_CYCLES, Curve, Fit
from controller.response.cycles import DrivenCycles
from controller.response.fit import fit_cycles, timed_from_marks
from controller.response.one_way import Unstimulated, without_mean
from trainer.readers.names import listing
from trainer.recording import Recording
from trainer.response.coupling import pooled_if_coupled
from trainer.response.lag import GivenLag, Lags, find_lags, given_lags
from trainer.response.marks import Run, WaveformPeak, moved, stretches_of


@dataclass(frozen=True)
class Marked:
    recording: Recording
    runs: list[Run]
    raw: Recording | None  # with any artefact still in it. None if it has no waveform
    notes: list[str] = field(default_factory=list)
    may_jump: bool = False  # whether Z may, at a mark
    offsets: Array | None = None  # [runs]: radians to move the marks by, once the lag is found


@dataclass(frozen=True)
class StimulusFit:
    recording: Recording  # with the stimulus as it acts
    runs: list[Run]
    lags: Lags
    unpooled: tuple[DrivenCycles, Fit]  # of each cell by itself
    fit: Fit
    period: float
    free: Unstimulated
    notes: list[str]

    def curve(self, peak: WaveformPeak) -> Curve:
        """Z from the marks, with a band that allows for the errors of the peak and the lags."""
        shifts = np.hypot(peak.error, math.tau * self.lags.errors / self.period)
        return self.free.curve.widened(shifts, 0)


def enough_cycles(recording: Recording, runs: list[Run], notes: list[str]) -> DrivenCycles:
    """Or a refusal, if they can show no response."""
    cycles = DrivenCycles(stretches_of(recording, runs), recording.dt) if runs else None
    count = len(cycles.real) if cycles else 0
    if not cycles or count < MIN_CYCLES:
        raise PhasesyncError(
            f"{recording.name} holds {count} cycles, which is too few: a response curve needs at "
            f"least {MIN_CYCLES}, and often hundreds.\n"
            + (" ".join(notes) or "Record for longer, or pass several files together.")
        )
    if not cycles.varies.any():
        raise PhasesyncError(
            f"The stimulus {listing(recording.inputs)} is constant while each trial of "
            f"{recording.name} oscillates, so it shows no response.\nRecord with pulses, noise or "
            "sinusoids."
        )
    return cycles


def fit_stimulus(marked: Marked, lag: GivenLag, model_period: float | None = None) -> StimulusFit:
    """The lag, the fit, the pooling of coupled cells, and the period without the stimulus.

    A model follows the true phase, and is trained however little is known of Z. A curve for no
    model is timed from the marks, and is refused if the cycles are too few.
    """

    def cycles_of(recording: Recording, runs: list[Run]) -> DrivenCycles:
        if not model_period:
            return enough_cycles(recording, runs, marked.notes)
        if not runs:
            raise PhasesyncError("No whole cycle is left after the lag. Record longer trials.")
        return DrivenCycles(stretches_of(recording, runs), recording.dt)

    recording, runs, raw = marked.recording, marked.runs, marked.raw
    cycles = cycles_of(recording, runs)
    lags = given_lags(lag, recording) or find_lags(raw or recording, runs, cycles, bool(raw))
    if marked.offsets is not None:
        runs = moved(recording, runs, marked.offsets)
    recording, runs = lags.acting(recording, runs)
    if runs is not marked.runs:
        cycles = cycles_of(recording, runs)
    unpooled = cycles, fit_cycles(cycles, marked.may_jump)
    cycles, fit, coupled = pooled_if_coupled(recording, runs, *unpooled, marked.may_jump)
    curve = fit.curve if model_period else timed_from_marks(fit, cycles)
    period = model_period or float(cycles.lengths.mean() * recording.dt)
    free = without_mean(cycles, fit, curve, recording.inputs, recording.dt)
    notes = [*marked.notes, *coupled, *lags.warnings(recording.inputs, period)]
    return StimulusFit(recording, runs, lags, unpooled, fit, period, free, notes)
