"""The phase response to each input of a random probe, with its uncertainty."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.recording import Recording
from trainer.rhythm.result import Rhythm, crossings
from trainer.window.layout import hats
from trainer.window.regression import Design, Posterior, regress, waves

BAND_PHASES = np.linspace(0, math.tau, 64, endpoint=False)
NORMAL_95 = 1.96
UNMODELLED = 1.15  # for nonlinear effects, without which simulated neurons' bands cover under 90%
WANTED_ERROR = 0.1  # of Z's own size
FIXED_ERROR = 0.15  # beyond this, the data does not fix Z
UNSEEN_ERROR = 0.6  # beyond this, even Z's size is a guess
NODES = np.linspace(0, math.tau, 11)  # of the transient's dependence on the phase of a push
MULTIPLIERS = (-0.4, 0.15, 0.5, 0.75, 0.9)  # how much of the transient each cycle may leave
CORRELATIONS = (-0.49, -0.4, -0.25, 0.0, 0.25)  # between successive cycles' errors
REFINEMENTS = 2
CYCLES_AN_OWN_PERIOD = 15  # a stretch this long may have a mean period of its own
MOST_OWN_PERIODS = 60


@dataclass(frozen=True)
class Response:
    coefficients: Array  # Z as a Fourier series [harmonics + 1, inputs], in rad / (unit × time)
    band: Array  # [BAND_PHASES, inputs]: half the width of the 95% band
    errors: Array  # [inputs]: the expected rms error, over Z's rms
    phases: list[Array]  # the rhythm's phases, moved as the stimulus moved the oscillator
    explained: float  # the share of the cycle lengths' variance that the stimulus accounts for
    warnings: list[str]

    @property
    def fixed(self) -> bool:
        return bool(np.all(self.errors < FIXED_ERROR))


@dataclass(frozen=True)
class _Stretch:
    """Unbroken rhythm, with at least two marks."""

    trajectory: int
    samples: slice
    marks: Array  # fractional samples from the stretch's start
    pushes: Array  # [samples, inputs]: the stimulus less its mean, times dt
    period: float  # in samples

    @property
    def turns(self) -> Array:
        """For each sample, how many marks its push comes after."""
        return np.searchsorted(self.marks, np.arange(len(self.pushes)) + 0.5)

    def sums(self, basis: Array) -> Array:
        """[marks + 1, inputs, columns]: Σ basis × push, before, between and after the marks."""
        edges = np.searchsorted(self.turns, np.arange(1, len(self.marks) + 1))
        parts = zip(np.split(self.pushes, edges), np.split(basis, edges), strict=True)
        return np.array([pushes.T @ columns for pushes, columns in parts])

    def phases(self, speed_ups: Array, leads: Array) -> Array:
        """Phases that gain `speed_ups` [samples], and are `leads` past a turn at the marks."""
        samples = np.arange(len(self.pushes))
        driven = math.tau * samples / self.period + np.cumsum(speed_ups) - speed_ups
        at_marks = math.tau * np.arange(len(self.marks)) + leads
        unexplained = at_marks - np.interp(self.marks, samples, driven)
        return driven + np.interp(samples, self.marks, unexplained)


class _Effects:
    """What a stretch's pushes amount to, given the phases at which they came."""

    def __init__(self, stretch: _Stretch, phases: Array):
        self.stretch = stretch
        self.middles = phases + math.pi / stretch.period  # a push is held until the next sample
        self.lasting = stretch.sums(waves(self.middles))[1:-1]
        self.by_cycle = stretch.sums(hats(self.middles - math.tau * (stretch.turns - 1), NODES))

    def transients(self, multiplier: float) -> Array:
        """[marks, inputs, terms]: the pushes just after each mark, just before, and earlier."""
        # A mark is placed by the waveform on both sides of it, so later pushes move it too.
        earlier = lfilter([0, 1], [1, -multiplier], self.by_cycle, axis=0)
        return np.concatenate([self.by_cycle[1:], self.by_cycle[:-1], earlier[:-1]], axis=2)

    def refined(self, posterior: Posterior, multiplier: float) -> Array:
        response = waves(self.middles) @ posterior.lasting.T
        leads = -np.sum(self.transients(multiplier) * posterior.transient, axis=(1, 2))
        return self.stretch.phases(np.sum(response * self.stretch.pushes, axis=1), leads)


def _stretches(recording: Recording, rhythm: Rhythm, mean: Array) -> list[_Stretch]:
    assert rhythm.period is not None
    stretches = []
    for index, (phases, stimulus) in enumerate(zip(rhythm.phases, recording.stimuli, strict=True)):
        edges = np.flatnonzero(np.diff(np.isfinite(phases), prepend=False, append=False))
        for samples in map(slice, edges[::2], edges[1::2]):
            if len(marks := crossings(phases[samples])) > 1:
                pushes = (stimulus[samples] - mean) * recording.dt
                stretches.append(
                    _Stretch(index, samples, marks, pushes, rhythm.period / recording.dt)
                )
    return stretches


def _design(effects: list[_Effects], multiplier: float) -> Design:
    lengths = [np.diff(own.stretch.marks) / own.stretch.period for own in effects]
    counts = np.array([len(own) for own in lengths])
    owners = np.repeat(np.arange(len(counts)), counts)
    longest = np.argsort(-counts, kind="stable")[:MOST_OWN_PERIODS]
    own_period = owners[:, None] == longest[counts[longest] >= CYCLES_AN_OWN_PERIOD]
    return Design(
        advances=math.tau * (1 - np.concatenate(lengths)),
        follows=np.diff(owners, prepend=-1) == 0,
        lasting=np.concatenate([own.lasting for own in effects]),
        transient=np.concatenate([np.diff(own.transients(multiplier), axis=0) for own in effects]),
        nuisance=np.column_stack([np.ones(len(owners)), own_period]),
    )


def _shortfall(name: str, error: float, cycles: int) -> str:
    more = (error / WANTED_ERROR) ** 2
    about = "at least" if error > UNSEEN_ERROR else "about"
    seen = "it does not stand out from the noise"
    if error <= UNSEEN_ERROR:
        seen = f"it is uncertain by {error:.0%}"
    return (
        f"The probe was too weak or too short to fix the response to {name}: {seen}. For "
        f"{WANTED_ERROR:.0%}, record {about} {more:.0f} times as long ({more * cycles:.0f} "
        f"cycles), or probe {about} {math.sqrt(more):.1f} times as strongly."
    )


def _mean_stimulus(recording: Recording, rhythm: Rhythm) -> tuple[Array, list[str]]:
    pairs = zip(recording.stimuli, rhythm.phases, strict=True)
    applied = np.concatenate([stimulus[np.isfinite(phases)] for stimulus, phases in pairs])
    warnings = []
    for name, values in zip(recording.inputs, applied.T, strict=True):
        if np.ptp(values) == 0:
            raise PhasesyncError(
                f"The stimulus {name} never changes while {recording.name} oscillates, so the "
                "probe is too weak to show any response.\nRecord with a random stimulus, as "
                "`phasesync probe` does, or train without this input."
            )
        if abs(values.mean()) > values.std() / 2:
            warnings.append(
                f"The stimulus {name} has a mean of {values.mean():.3g}. The model describes the "
                "oscillator with that steady input applied, and commands add to it."
            )
    return applied.mean(axis=0), warnings


def fit_response(recording: Recording, rhythm: Rhythm) -> Response:
    mean, warnings = _mean_stimulus(recording, rhythm)
    stretches = _stretches(recording, rhythm, mean)
    phases = [own.phases(np.zeros(len(own.pushes)), np.zeros(1)) for own in stretches]
    # A push acts at the phase that earlier pushes have led to, which the first fit reveals.
    multiplier = MULTIPLIERS[1]
    for refinement in range(1 + REFINEMENTS):
        effects = [_Effects(*pair) for pair in zip(stretches, phases, strict=True)]
        tried = MULTIPLIERS if refinement == 1 else (multiplier,)
        fits = {each: regress(_design(effects, each), CORRELATIONS) for each in tried}
        multiplier = max(fits, key=lambda each: fits[each].log_evidence)
        posterior = fits[multiplier]
        phases = [own.refined(posterior, multiplier) for own in effects]

    moved = [np.full(len(own), np.nan) for own in rhythm.phases]
    for stretch, own in zip(stretches, phases, strict=True):
        moved[stretch.trajectory][stretch.samples] = own
    basis = waves(BAND_PHASES)
    variances = UNMODELLED**2 * np.einsum("pa,iab,pb->pi", basis, posterior.covariance, basis)
    errors = np.sqrt(variances.mean(axis=0) / np.mean((basis @ posterior.lasting.T) ** 2, axis=0))
    for name, error in zip(recording.inputs, errors, strict=True):
        if error >= FIXED_ERROR:
            warnings.append(_shortfall(name, min(error, 1.0), rhythm.cycles))
    constant, cosines, sines = (posterior.lasting.T[k] for k in np.s_[:1, 1::2, 2::2])
    coefficients = np.vstack([constant, cosines - 1j * sines])
    band = NORMAL_95 * np.sqrt(variances)
    return Response(coefficients, band, errors, moved, posterior.explained, warnings)
