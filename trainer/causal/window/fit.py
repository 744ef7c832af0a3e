"""Fit a causal model to a partly observed oscillator, with its response to any stimulus."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from controller.arrays import Array, rms
from controller.errors import PhasesyncError
from trainer.autoencoder import Encoder, as_tensor
from trainer.calibration import by_distance_and_phase
from trainer.causal.assembly import BAND_PHASES, CausalParts, Trained, assemble
from trainer.causal.graphs import LogSize, WindowDecoder
from trainer.causal.window.augmentation import RATES, Drifts, TrainingSet, with_weaker_probes
from trainer.causal.window.distance import with_distance
from trainer.causal.window.examples import WindowExamples, examples_of, fit_waveform
from trainer.causal.window.present import CYCLE_PHASES, NO_LAGS, present_parts
from trainer.causal.window.reader import (
    CHECKED_WINDOWS,
    FULL,
    PhaseReader,
    TrainedReader,
    candidate_lags,
    choose_lags,
    train_reader,
)
from trainer.causal.window.response import fit_response
from trainer.fourier import FourierSeries
from trainer.obstacles import POOR_PHASE
from trainer.progress import Progress, silent, ticks
from trainer.recording import Recording
from trainer.response.lag import GivenLag
from trainer.response.marks import find_peak, runs_of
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
) -> Trained:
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
        phases, period, peak = response.phases, response.period, response.peak
    else:
        phases, period = rhythm.phases, rhythm.period
        peak = find_peak(recording, runs_of(phases)).phase
    examples = examples_of(recording.trajectories, phases, period / recording.dt)
    waveform, variation = fit_waveform(examples, random), rhythm.variation or 0
    # Phase zero is the peak in every model, so that plants with separate ones lock peak to peak.
    examples = replace(examples, phases=examples.phases - peak)
    series = FourierSeries(_from_phase(waveform.series.coefficients, peak))
    waveform = replace(waveform, series=series)
    if response:
        examples = with_weaker_probes(examples, waveform, response.explained, random)
        variation *= math.sqrt(1 - response.explained)
    drifts = Drifts(waveform, random) if response else None
    data = TrainingSet(examples, waveform, variation, random, device, drifts)
    candidates = _windows_that_fit(recording, rhythm, examples)
    if response:  # in a closed loop, the longest window passes the least noise into the gap
        candidates = candidates[-1:]
    lags, error = choose_lags(data, candidates, ticks(progress, "Choosing the window", 0.1, 0.3))

    if present_may_do:
        parts = present_parts(data, ticks(progress, "Trying without a window", 0.3, 0.6))
        rows = parts.data.rows(NO_LAGS, True, CHECKED_WINDOWS)
        present_error = np.abs(parts.reader.errors(parts.data.examples, rows)).mean()
        enough = ENOUGH_TO_DRIVE if whole_state else GOOD_ENOUGH
        if present_error < max(enough, WINDOW_ADVANTAGE * error):
            return _assembled(parts, recording)
    reader = train_reader(data, lags, FULL, ticks(progress, "Learning the phase", 0.6, 0.95))
    model = _assembled(with_distance(data, reader), recording)
    if response is None:
        return model
    band = [np.interp(BAND_PHASES + peak, BAND_PHASES, b, period=math.tau) for b in response.band.T]
    z = _from_phase(response.coefficients, peak)
    return replace(response, coefficients=z, band=np.transpose(band)).added_to(
        model, recording.inputs, lag=response.lags.tolist(), rate_range=list(RATES)
    )


def _from_phase(coefficients: Array, origin: float) -> Array:
    """The same Fourier series [harmonics + 1, columns], with its phase zero at `origin`."""
    return np.asarray(coefficients * np.exp(1j * origin * np.arange(len(coefficients)))[:, None])


def _windows_that_fit(
    recording: Recording, rhythm: Rhythm, examples: WindowExamples
) -> list[Array]:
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


def _size_correlation(data: TrainingSet, reader: PhaseReader) -> float:
    examples = data.examples
    rows = data.rows(reader.lags, False, CHECKED_WINDOWS)
    earlier = np.maximum(rows - round(examples.period), reader.lags[-1])
    now, then = (LogSize()(reader.features(examples, own)).numpy()[:, 0] for own in (rows, earlier))
    return float(np.mean((now - now.mean()) * (then - then.mean())) / (now.var() + 1e-12))


def _reconstruction_error(data: TrainingSet, misses: Array) -> float:
    """Of the median window, where 1 is no better than a constant. `misses` is [windows, columns].

    A channel may hardly move with the cycle, and yet drift or be noisy. So each is measured in all
    of its variation, and counts as far as that variation follows the cycle.
    """
    examples, waveform = data.examples, data.waveform
    variation = examples.signal[np.isfinite(examples.phases)].std(axis=0)
    sizes = np.max([variation, waveform.spread, waveform.scale], axis=0)
    squares = np.mean((misses.reshape(len(misses), -1, len(sizes)) / sizes) ** 2, axis=1)
    return math.sqrt(np.median(np.average(squares, axis=1, weights=(waveform.scale / sizes) ** 2)))


def _assembled(parts: TrainedReader, recording: Recording) -> Trained:
    """With its quality on held-out windows, and a calibration on those that get a phase."""
    data, reader, examples = parts.data, parts.reader, parts.data.examples
    cycle = data.waveform.windows(reader.lags, examples.period)
    on_cycle = cycle.at(CYCLE_PHASES)
    networks = nn.Sequential(reader.pool, reader.network), nn.Sequential(reader.pool, LogSize())
    encoder = Encoder(reader.standardize, *networks, on_cycle)

    rows = data.rows(reader.lags, True, CHECKED_WINDOWS // 2)
    errors, windows = reader.errors(examples, rows), as_tensor(examples.windows(rows, reader.lags))
    with torch.no_grad():
        misses = (WindowDecoder(cycle)(encoder(windows)) - windows).numpy()
        distances = parts.step(windows)[:, 2].clamp(min=0).sqrt().numpy()
    near = distances <= parts.distance_limit
    cycles = np.isfinite(examples.phases[examples.held_out]).sum() / examples.period
    read = distances[near], (examples.phases[rows] + errors)[near], errors[near]
    poor = (
        f"The phase of held-out cycles is off by {rms(errors):.2f} rad rms: the past says little "
        "about it. Record with less noise, or add channels."
    )
    period, correlation = examples.period * recording.dt, _size_correlation(data, reader)
    return assemble(
        recording,
        CausalParts(reader.lags, period, cycle, encoder, parts.step, errors, correlation),
        on_cycle,
        tolerance=1e-2,
        scale=data.waveform.scale.tolist(),
        distance_limit=parts.distance_limit,
        calibration=by_distance_and_phase(*read, cycles) if near.any() else None,
        quality={
            "held_out_cycles": round(cycles),
            "reconstruction_error": _reconstruction_error(data, misses),
            "flagged_share": float(np.mean(~near)),
        },
        warnings=[] if rms(errors) < POOR_PHASE else [poor],
    )
