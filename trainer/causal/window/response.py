"""The phase response to each input of a random probe, with its uncertainty."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.response.curve import MIN_CYCLES, WANTED_ERROR, Curve, Fit, Verdict, verdicts
from controller.response.cycles import Cycles
from controller.response.fit import fit_cycles
from controller.response.one_way import without_mean
from trainer.readers.table import true_runs
from trainer.recording import Recording
from trainer.response.artefact import without_artefacts
from trainer.response.coupling import pooled_if_coupled
from trainer.response.lag import GivenLag, find_lags, given_lags
from trainer.response.peak import find_peak
from trainer.response.runs import runs_of, stretches_of
from trainer.rhythm.result import Rhythm

BAND_PHASES = np.linspace(0, math.tau, 64, endpoint=False)
TABLE_PHASES = np.linspace(0, math.tau, 512, endpoint=False)
HOPELESS = 1e6  # stands for an infinite error, which JSON cannot hold
PASSES = 3  # a push acts at the phase that earlier ones have led to, which each pass knows better


@dataclass(frozen=True)
class Response:
    coefficients: Array  # Z as a Fourier series [harmonics + 1, inputs], in rad / (unit × time)
    band: Array  # [BAND_PHASES, inputs]: half the width of the 95% band
    errors: Array  # [inputs]: the expected rms error, over Z's rms
    gain_errors: Array  # [inputs]: see `Fit.gain_errors`
    lags: Array  # [inputs]: how long after it is given each acts
    phases: list[Array]  # the rhythm's phases, moved as the stimulus moved the oscillator
    peak: float  # the one of those at which the first channel peaks
    period: float  # without the mean of a stimulus of one sign
    explained: float  # the share of the cycle lengths' variance that the stimulus accounts for
    warnings: list[str]

    @property
    def fixed(self) -> bool:
        return bool(np.all(verdicts(self.gain_errors, self.errors) == Verdict.SHAPE_FIXED))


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


def _check_stimulus(recording: Recording, rhythm: Rhythm, one_way: Array) -> list[str]:
    pairs = zip(recording.stimuli, rhythm.phases, strict=True)
    applied = np.concatenate([stimulus[np.isfinite(phases)] for stimulus, phases in pairs])
    warnings = []
    for name, values, by_stretch in zip(recording.inputs, applied.T, one_way.T, strict=True):
        if np.ptp(values) == 0:
            raise PhasesyncError(
                f"The stimulus {name} never changes while {recording.name} oscillates, so the "
                "probe is too weak to show any response.\nRecord with a random stimulus, as "
                "`phasesync probe` does, or train without this input."
            )
        if abs(values.mean()) > values.std() / 2 and not by_stretch.any():
            warnings.append(
                f"The stimulus {name} has a mean of {values.mean():.3g}. The model describes the "
                "oscillator with that steady input applied, and commands add to it."
            )
    return warnings


def fit_response(recording: Recording, rhythm: Rhythm, lag: GivenLag = None) -> Response:
    assert rhythm.period is not None
    runs = runs_of(rhythm.phases)
    cycles = Cycles(stretches_of(recording, runs), recording.dt)
    warnings = _check_stimulus(recording, rhythm, cycles.one_way)
    _, artefacts = without_artefacts(recording)
    lags = given_lags(lag, recording) or find_lags(recording, runs, cycles, has_waveform=True)
    if lags.times.any():
        recording, runs = lags.acting(recording, runs)
        if not runs:
            raise PhasesyncError("No whole cycle is left after the lag. Record longer trials.")
        cycles = Cycles(stretches_of(recording, runs), recording.dt)
    fit = fit_cycles(cycles)
    curve, moved = fit.curve, [np.full(len(own), np.nan) for own in rhythm.phases]
    spans = [true_runs(np.isfinite(own)) for own in rhythm.phases]
    leads = np.split(fit.leads, np.flatnonzero(np.diff(cycles.owners)) + 1)
    for (index, marks), own, baseline in zip(runs, leads, cycles.baselines, strict=True):
        start, stop = spans[index][np.searchsorted(spans[index][:, 1], marks[0])]
        period = rhythm.periods.get(recording.origin(index).trial, rhythm.period) / recording.dt
        pushes = (recording.stimuli[index][start:stop] - baseline) * recording.dt
        moved[index][start:stop] = _driven_phases(curve, pushes, marks - start, own[1:], period)

    if pooled := pooled_if_coupled(recording, runs, cycles, fit):
        cycles, fit, curve = pooled.cycles, pooled.fit, pooled.fit.curve
        warnings.append(pooled.warning)
    levels = verdicts(fit.gain_errors, curve.errors)
    warnings += [
        f"{each} A model cannot tell that from the rhythm, so take it out at the amplifier."
        for each in artefacts
    ] or [
        _shortfall(name, min(error, 1.0), level, fit)
        for name, error, level in zip(recording.inputs, curve.errors, levels, strict=True)
        if level < Verdict.SHAPE_FIXED
    ]
    free_period = rhythm.period
    if free := without_mean(cycles, fit, curve, recording.inputs, recording.dt):
        free_period, curve, warnings = free.period, free.curve, [*warnings, *free.warnings]
    peak = find_peak(recording, runs_of(moved))
    curve = curve.with_doubt(np.hypot(peak.error, math.tau * lags.errors / rhythm.period), 0)
    warnings += lags.warnings(recording.inputs, rhythm.period)
    errors, gain_errors = (np.minimum(own, HOPELESS) for own in (curve.errors, fit.gain_errors))
    constant, cosines, sines = (curve.coefficients.T[k] for k in np.s_[:1, 1:-1:2, 2:-1:2])
    coefficients = np.vstack([constant, cosines - 1j * sines])
    band = curve.band(BAND_PHASES)
    return Response(
        coefficients,
        band,
        errors,
        gain_errors,
        lags.times,
        moved,
        peak.phase,
        free_period,
        fit.explained,
        warnings,
    )
