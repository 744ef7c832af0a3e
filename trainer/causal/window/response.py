"""The phase response to each input of a random probe, with its uncertainty."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.response.curve import MIN_CYCLES, WANTED_ERROR, Curve, Fit, Verdict, verdicts
from trainer.causal.assembly import BAND_PHASES, InputResponse
from trainer.readers.table import true_runs
from trainer.recording import Recording
from trainer.response.artefact import without_artefacts
from trainer.response.fit import Marked, StimulusFit, fit_stimulus
from trainer.response.lag import GivenLag
from trainer.response.marks import find_peak, runs_of
from trainer.rhythm.result import Rhythm

TABLE_PHASES = np.linspace(0, math.tau, 512, endpoint=False)
PASSES = 3  # a push acts at the phase that earlier ones have led to, which each pass knows better


@dataclass(frozen=True)
class ProbeResponse(InputResponse):
    lags: Array  # [inputs]: how long after it is given each acts
    phases: list[Array]  # the rhythm's, moved as the stimulus moved the oscillator
    peak: float  # the one of those at which the first channel peaks
    period: float  # without the mean of a stimulus of one sign
    explained: float  # the share of the cycle lengths' variance that the stimulus accounts for


def _driven_phases(curve: Curve, pushes: Array, marks: Array, leads: Array, period: float) -> Array:
    """For `pushes` [samples, inputs]: phases that are `leads` past a turn at the `marks`."""
    samples, effects = np.arange(len(pushes)), np.zeros(len(pushes))
    at_marks, table = math.tau * np.arange(len(marks)) + leads, curve.at(TABLE_PHASES)
    for _ in range(PASSES):
        driven = math.tau * samples / period + np.cumsum(effects) - effects
        phases = driven + np.interp(samples, marks, at_marks - np.interp(marks, samples, driven))
        middles = phases + math.pi / period + effects / 2  # a push is held until the next sample
        rows = np.rint(middles / TABLE_PHASES[1]).astype(int) % len(table)
        effects = np.sum(table[rows] * pushes, axis=1)
    return phases


def _shortfall(name: str, error: float, verdict: Verdict, fit: Fit) -> str:
    """Why Z's shape is not fixed, and what would mend that."""
    if fit.cycles < MIN_CYCLES:
        return (
            f"The probe was too short to show the response to {name}: it has {fit.cycles} cycles, "
            f"and that takes at least {MIN_CYCLES}, and often hundreds. Record for longer."
        )
    if verdict == Verdict.UNSURE and Verdict.of(0, error) == Verdict.SHAPE_FIXED:
        return (
            f"The fitted response to {name} predicts nothing of held-out cycles. Check that the "
            "stimulus does not depend on the phase, or record with `phasesync probe`."
        )
    more, about, seen = (error / WANTED_ERROR) ** 2, "about", f"it is uncertain by {error:.0%}"
    if verdict == Verdict.UNSURE:
        about, seen = "at least", "it does not stand out from the noise"
    return (
        f"The probe was too weak or too short to fix the response to {name}: {seen}. For "
        f"{WANTED_ERROR:.0%}, record {about} {more:.0f} times as long ({more * fit.cycles:.0f} "
        f"cycles), or probe {about} {math.sqrt(more):.1f} times as strongly."
    )


def _true_phases(found: StimulusFit, rhythm: Rhythm) -> list[Array]:
    """The rhythm's phases, which follow each push as Z says, and not only the marks."""
    recording, (cycles, fit) = found.recording, found.unpooled
    phases = [np.full(len(own), np.nan) for own in rhythm.phases]
    spans = [true_runs(np.isfinite(own)) for own in rhythm.phases]
    leads = np.split(fit.leads, np.flatnonzero(np.diff(cycles.owners)) + 1)
    for (k, marks), own, baseline in zip(found.runs, leads, cycles.baselines, strict=True):
        start, stop = spans[k][np.searchsorted(spans[k][:, 1], marks[0])]
        period = rhythm.periods.get(recording.origin(k).trial, found.period) / recording.dt
        pushes = (recording.stimuli[k][start:stop] - baseline) * recording.dt
        phases[k][start:stop] = _driven_phases(fit.curve, pushes, marks - start, own[1:], period)
    return phases


def fit_response(recording: Recording, rhythm: Rhythm, lag: GivenLag = None) -> ProbeResponse:
    pairs = zip(recording.stimuli, rhythm.phases, strict=True)
    applied = np.concatenate([stimulus[np.isfinite(phases)] for stimulus, phases in pairs])
    if (constant := np.ptp(applied, axis=0) == 0).any():
        raise PhasesyncError(
            f"The stimulus {recording.inputs[constant.argmax()]} never changes while "
            f"{recording.name} oscillates, so the probe is too weak to show any response.\nRecord "
            "with a random stimulus, as `phasesync probe` does, or train without this input."
        )
    found = fit_stimulus(Marked(recording, runs_of(rhythm.phases), recording), lag, rhythm.period)
    fit, phases = found.fit, _true_phases(found, rhythm)
    one_way = found.unpooled[0].one_way.T
    steady = [
        f"The stimulus {name} has a mean of {values.mean():.3g}. The model describes the "
        "oscillator with that steady input applied, and commands add to it."
        for name, values, one_sign in zip(recording.inputs, applied.T, one_way, strict=True)
        if abs(values.mean()) > values.std() / 2 and not one_sign.any()
    ]
    peak = find_peak(recording, runs_of(phases))
    curve = found.curve(peak)
    levels = verdicts(fit.gain_errors, curve.errors)
    shortfalls = [
        f"{each} A model cannot tell that from the rhythm, so take it out at the amplifier."
        for each in without_artefacts(recording)[1]
    ] or [
        _shortfall(name, min(error, 1.0), level, fit)
        for name, error, level in zip(recording.inputs, curve.errors, levels, strict=True)
        if level < Verdict.SHAPE_FIXED
    ]
    z = curve.coefficients.T
    return ProbeResponse(
        np.vstack([z[0], z[1:-1:2] - 1j * z[2:-1:2]]),
        curve.band(BAND_PHASES),
        curve.errors,
        fit.gain_errors,
        warnings=[*steady, *found.notes, *shortfalls, *found.free.warnings],
        lags=found.lags.times,
        phases=phases,
        peak=peak.phase,
        period=found.free.period or found.period,
        explained=fit.explained,
    )
