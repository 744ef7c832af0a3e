"""Fit a causal model to a partly observed oscillator, with its response to any stimulus."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.model.manifest import Manifest, Window
from trainer.autoencoder import Autoencoder, Encoder, as_tensor
from trainer.fourier import FourierSeries
from trainer.progress import Progress, silent
from trainer.recording import Recording
from trainer.rhythm.result import Rhythm
from trainer.window.examples import Examples, examples_of
from trainer.window.familiarity import learn_familiarity
from trainer.window.layout import candidate_lags
from trainer.window.learning import CHECKED_WINDOWS, FULL, Lesson, PhaseReader, choose_lags, teach
from trainer.window.networks import LogSize, Shape, WindowDecoder, WindowStep
from trainer.window.response import Response, fit_response
from trainer.window.waveform import fit_waveform

CYCLE_PHASES = np.linspace(0, math.tau, 256, endpoint=False)
POOR_PHASE = 0.5  # rad rms on held-out cycles
UNPROBED = (
    "The data fixes the phase, but not the sensitivity Z: nothing known disturbed the oscillator. "
    "To learn its response to an input, record with `phasesync probe`."
)


def fit_window_model(
    recording: Recording,
    rhythm: Rhythm,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: Progress = silent,
) -> tuple[Autoencoder, Manifest]:
    rhythm.require_trainable()
    assert rhythm.period is not None
    torch.manual_seed(seed)
    random = np.random.default_rng(seed)
    response = None
    if recording.stimuli:
        progress("Fitting the response to the stimulus", 0.0)
        response = fit_response(recording, rhythm)
        rhythm = replace(rhythm, phases=response.phases)
    period = rhythm.period / recording.dt
    examples = examples_of(recording.trajectories, rhythm.phases, period)
    lesson = Lesson(examples, fit_waveform(examples, random), rhythm.variation or 0, random, device)
    candidates = _windows_that_fit(recording, rhythm, examples)
    lags = choose_lags(lesson, candidates, lambda done: progress("Choosing the window", 0.3 * done))
    reader = teach(
        lesson, lags, FULL, lambda done: progress("Learning the phase", 0.3 + 0.6 * done)
    )
    progress("Checking on held-out cycles", 0.9)
    distance, limit = learn_familiarity(lesson, reader)
    step = WindowStep(reader.standardize, reader.pool, reader.network, distance)
    autoencoder = _assemble(lesson, reader, step, response)
    quality = _quality(lesson, reader, autoencoder, limit)
    manifest = Manifest(
        omega=math.tau / rhythm.period,
        channels=recording.channels,
        scale=lesson.waveform.scale.tolist(),
        distance_limit=limit,
        decay_rates=[_decay_a_cycle(lesson, reader) / rhythm.period],
        decay_frequencies=[0.0],
        decay_rates_fixed=[False],
        sensitivity_fixed=False,
        window=Window(lags.tolist(), recording.dt),
        training={"window_periods": float(lags[-1] / period), "steps": FULL.steps},
        quality=quality,
        warnings=_phase_warnings(quality["phase_error"]),
    )
    if response is None:
        return autoencoder, replace(manifest, warnings=[*manifest.warnings, UNPROBED])
    return autoencoder, _with_response(manifest, recording, response)


def _windows_that_fit(recording: Recording, rhythm: Rhythm, examples: Examples) -> list[Array]:
    rhythmic = sum(np.isfinite(phases).any() for phases in rhythm.phases)
    candidates = candidate_lags(examples.period, rhythm.cycles / rhythmic, len(recording.channels))
    fitting = [
        lags
        for lags in candidates
        if all(len(examples.rows(int(lags[-1]), held_out)) for held_out in (False, True))
    ]
    if not fitting:
        raise PhasesyncError(
            f"No stretch of rhythm in {recording.name} is long enough to fill a window of past "
            "samples.\nRecord trajectories of at least three cycles."
        )
    return fitting


def _assemble(
    lesson: Lesson, reader: PhaseReader, step: WindowStep, response: Response | None
) -> Autoencoder:
    cycle = lesson.waveform.windows(reader.lags, lesson.examples.period)
    on_cycle = cycle.at(CYCLE_PHASES)
    phase_network = nn.Sequential(reader.pool, Shape(), reader.network)
    amplitude_network = nn.Sequential(reader.pool, LogSize())
    encoder = Encoder(reader.standardize, phase_network, amplitude_network, on_cycle)
    sensitivity = FourierSeries(response.coefficients) if response else _gradient(encoder, on_cycle)
    return Autoencoder(encoder, WindowDecoder(cycle), cycle.derivative(), sensitivity, step)


def _gradient(encoder: Encoder, on_cycle: Array) -> FourierSeries:
    states = as_tensor(on_cycle).requires_grad_()
    latents = encoder(states)
    (slopes,) = torch.autograd.grad(torch.atan2(latents[:, 1], latents[:, 0]).sum(), states)
    return FourierSeries.through(slopes.double().numpy(), tolerance=1e-2)


def _decay_a_cycle(lesson: Lesson, reader: PhaseReader) -> float:
    """The log of how much of a change in size is left a cycle later. A guide, not an exponent."""
    examples, period = lesson.examples, round(lesson.examples.period)
    rows = lesson.rows(reader.lags, False, CHECKED_WINDOWS)
    earlier = np.maximum(rows - period, reader.lags[-1])
    now, then = (LogSize()(reader.features(examples, own)).numpy()[:, 0] for own in (rows, earlier))
    kept = np.mean((now - now.mean()) * (then - then.mean())) / (now.var() + 1e-12)
    return math.log(np.clip(kept, 0.01, 0.99))


@torch.no_grad()
def _quality(
    lesson: Lesson, reader: PhaseReader, autoencoder: Autoencoder, limit: float
) -> dict[str, Any]:
    examples = lesson.examples
    rows = lesson.rows(reader.lags, True, CHECKED_WINDOWS // 2)
    errors = reader.errors(examples, rows)
    windows = as_tensor(examples.windows(rows, reader.lags))
    misses = (autoencoder.decoder(autoencoder.encoder(windows)) - windows).numpy()
    misses = misses.reshape(len(rows), len(reader.lags), -1) / lesson.waveform.scale
    return {
        "held_out_cycles": round(
            np.isfinite(examples.phases[examples.held_out]).sum() / examples.period
        ),
        "phase_error": float(np.sqrt(np.mean(errors**2))),
        "median_phase_error": float(np.median(np.abs(errors))),
        "reconstruction_error": float(np.sqrt(np.median(np.mean(misses**2, axis=(1, 2))))),
        "flagged_share": float((autoencoder.step(windows)[:, 2] > limit**2).double().mean()),
    }


def _phase_warnings(error: float) -> list[str]:
    if error < POOR_PHASE:
        return []
    return [
        f"The phase of held-out cycles is off by {error:.2f} rad rms: the past says little about "
        "it. Record with less noise, or add channels."
    ]


def _with_response(manifest: Manifest, recording: Recording, response: Response) -> Manifest:
    return replace(
        manifest,
        inputs=recording.inputs,
        sensitivity_fixed=response.fixed,
        sensitivity_band=response.band.tolist(),
        quality={**manifest.quality, "response_error": response.errors.tolist()},
        warnings=[*manifest.warnings, *response.warnings],
    )
