"""Fit a causal model to a partly observed oscillator, with its response to any stimulus."""

import math
from dataclasses import replace

import numpy as np
import torch

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.model.manifest import Manifest
from trainer.autoencoder import Autoencoder
from trainer.causal.window.assembly import Parts, assemble
from trainer.causal.window.augmentation import with_weaker_probes
from trainer.causal.window.distance import fit_distance
from trainer.causal.window.drift import RATES, drifts_of
from trainer.causal.window.examples import Examples, examples_of
from trainer.causal.window.layout import candidate_lags
from trainer.causal.window.learning import (
    CHECKED_WINDOWS,
    FULL,
    TrainingSet,
    choose_lags,
    train_reader,
)
from trainer.causal.window.networks import WindowStep
from trainer.causal.window.present import NO_LAGS, present_parts
from trainer.causal.window.response import BAND_PHASES, Response, fit_response
from trainer.causal.window.waveform import fit_waveform, from_phase
from trainer.fourier import FourierSeries
from trainer.optimize import Tick
from trainer.progress import Progress, silent, ticks
from trainer.recording import Recording
from trainer.response.lag import GivenLag
from trainer.response.peak import find_peak
from trainer.response.runs import runs_of
from trainer.rhythm.result import Rhythm

ENOUGH_TO_DRIVE = 0.2  # rad
GOOD_ENOUGH = 0.03  # rad, held out: the present sample needs no window's help
WINDOW_ADVANTAGE = 2.0  # nor does it unless a window is this many times as good


def fit_window_model(
    recording: Recording,
    rhythm: Rhythm,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: Progress = silent,
    present_may_do: bool = False,
    whole_state: bool = False,
    lag: GivenLag = None,
) -> tuple[Autoencoder, Manifest]:
    """If `present_may_do` and one sample gives the phase well enough, the model has no window.

    Of a `whole_state` a rougher phase will do, since only such a model can drive it without Z.
    """
    assert rhythm.period is not None
    torch.manual_seed(seed)
    random = np.random.default_rng(seed)
    response = None
    if recording.stimuli:
        progress("Fitting the response to the stimulus", 0.0)
        response = fit_response(recording, rhythm, lag)
    phases, period = (
        (response.phases, response.period) if response else (rhythm.phases, rhythm.period)
    )
    examples = examples_of(recording.trajectories, phases, period / recording.dt)
    waveform, variation = fit_waveform(examples, random), rhythm.variation or 0
    # Phase zero is the peak in every model, so that plants with separate ones lock peak to peak.
    peak = response.peak if response else find_peak(recording, runs_of(phases)).phase
    examples = replace(examples, phases=examples.phases - peak)
    waveform = replace(
        waveform, series=FourierSeries(from_phase(waveform.series.coefficients, peak))
    )
    if response:
        examples = with_weaker_probes(examples, waveform, response.explained, random)
        variation *= math.sqrt(1 - response.explained)
    drifts = drifts_of(waveform, random) if response else None
    data = TrainingSet(examples, waveform, variation, random, device, drifts)
    candidates = _windows_that_fit(recording, rhythm, examples)
    if response:  # in a closed loop, the longest window passes the least noise into the gap
        candidates = candidates[-1:]
    lags, error = choose_lags(data, candidates, ticks(progress, "Choosing the window", 0.1, 0.3))

    if present_may_do:
        parts = present_parts(data, ticks(progress, "Trying without a window", 0.3, 0.6))
        rows = parts.data.rows(NO_LAGS, True, CHECKED_WINDOWS)
        present_error = np.abs(parts.reader.errors(parts.data.examples, rows)).mean()
        if present_error < max(
            ENOUGH_TO_DRIVE if whole_state else GOOD_ENOUGH, WINDOW_ADVANTAGE * error
        ):
            return assemble(parts, recording)
    parts = _window_parts(data, lags, ticks(progress, "Learning the phase", 0.6, 0.95))
    autoencoder, manifest = assemble(parts, recording)
    if response is None:
        return autoencoder, manifest
    return _with_response(autoencoder, manifest, recording, response)


def _windows_that_fit(recording: Recording, rhythm: Rhythm, examples: Examples) -> list[Array]:
    rhythmic = sum(np.isfinite(phases).any() for phases in rhythm.phases)
    candidates = candidate_lags(
        examples.period, rhythm.cycles / rhythmic, len(recording.channels), bool(recording.stimuli)
    )
    fitting = [
        lags
        for lags in candidates
        if all(len(examples.rows(int(lags[-1]), held_out)) for held_out in (False, True))
    ]
    if not fitting:
        raise PhasesyncError(
            f"No stretch of rhythm in {recording.name} is long enough to fill a window of past "
            "samples.\nRecord trials of at least three cycles."
        )
    return fitting


def _window_parts(data: TrainingSet, lags: Array, tick: Tick) -> Parts:
    reader = train_reader(data, lags, FULL, tick)
    distance, limit = fit_distance(data, reader)
    step = WindowStep(reader.standardize, reader.pool, reader.network, distance)
    return Parts(data, reader, step, limit)


def _with_response(
    autoencoder: Autoencoder,
    manifest: Manifest,
    recording: Recording,
    response: Response,
) -> tuple[Autoencoder, Manifest]:
    peak = response.peak
    band = [
        np.interp(BAND_PHASES + peak, BAND_PHASES, own, period=math.tau) for own in response.band.T
    ]
    manifest = replace(
        manifest,
        inputs=recording.inputs,
        lag=response.lags.tolist(),
        rate_range=list(RATES),
        sensitivity_fixed=response.fixed,
        sensitivity_band=np.transpose(band).tolist(),
        quality={
            **manifest.quality,
            "response_error": response.errors.tolist(),
            "gain_error": response.gain_errors.tolist(),
        },
        warnings=[*manifest.warnings, *response.warnings],
    )
    return replace(
        autoencoder, sensitivity=FourierSeries(from_phase(response.coefficients, peak))
    ), manifest
