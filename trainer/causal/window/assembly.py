"""Put a trained phase reader into an autoencoder and a manifest, with its held-out quality."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from controller.arrays import Array, rms
from controller.model.manifest import Calibration, Manifest, Window
from trainer.autoencoder import Autoencoder, Encoder, as_tensor, phase_gradient
from trainer.calibration import by_distance_and_phase
from trainer.causal.window.learning import CHECKED_WINDOWS, PhaseReader, TrainingSet
from trainer.causal.window.networks import LogSize, WindowDecoder
from trainer.fourier import FourierSeries
from trainer.obstacles import POOR_PHASE
from trainer.recording import Recording

CYCLE_PHASES = np.linspace(0, math.tau, 256, endpoint=False)


@dataclass(frozen=True)
class Parts:
    data: TrainingSet
    reader: PhaseReader
    step: nn.Module
    distance_limit: float


def _decay_a_cycle(data: TrainingSet, reader: PhaseReader) -> float:
    """The log of how much of a change in size is left a cycle later. A guide, not an exponent."""
    examples, period = data.examples, round(data.examples.period)
    rows = data.rows(reader.lags, False, CHECKED_WINDOWS)
    earlier = np.maximum(rows - period, reader.lags[-1])
    now, then = (LogSize()(reader.features(examples, own)).numpy()[:, 0] for own in (rows, earlier))
    kept = np.mean((now - now.mean()) * (then - then.mean())) / (now.var() + 1e-12)
    return math.log(np.clip(kept, 0.01, 0.99))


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


@torch.no_grad()
def _held_out(parts: Parts, autoencoder: Autoencoder) -> tuple[dict[str, Any], Calibration | None]:
    """The quality figures, and the calibration on the samples that get a phase."""
    data, reader, examples = parts.data, parts.reader, parts.data.examples
    rows = data.rows(reader.lags, True, CHECKED_WINDOWS // 2)
    errors = reader.errors(examples, rows)
    windows = as_tensor(examples.windows(rows, reader.lags))
    misses = (autoencoder.decoder(autoencoder.encoder(windows)) - windows).numpy()
    distances = autoencoder.step(windows)[:, 2].clamp(min=0).sqrt().numpy()
    near = distances <= parts.distance_limit
    cycles = np.isfinite(examples.phases[examples.held_out]).sum() / examples.period
    quality = {
        "held_out_cycles": round(cycles),
        "phase_error": rms(errors),
        "median_phase_error": float(np.median(np.abs(errors))),
        "reconstruction_error": _reconstruction_error(data, misses),
        "flagged_share": float(np.mean(~near)),
    }
    if not near.any():
        return quality, None
    phases = examples.phases[rows] + errors
    return quality, by_distance_and_phase(distances[near], phases[near], errors[near], cycles)


def _phase_warnings(error: float) -> list[str]:
    if error < POOR_PHASE:
        return []
    return [
        f"The phase of held-out cycles is off by {error:.2f} rad rms: the past says little about "
        "it. Record with less noise, or add channels."
    ]


def assemble(parts: Parts, recording: Recording) -> tuple[Autoencoder, Manifest]:
    """The sensitivity is the encoder's own gradient, which the data does not fix."""
    data, reader = parts.data, parts.reader
    samples, period = data.examples.period, data.examples.period * recording.dt
    cycle = data.waveform.windows(reader.lags, samples)
    on_cycle = cycle.at(CYCLE_PHASES)
    phase_network = nn.Sequential(reader.pool, reader.network)
    amplitude_network = nn.Sequential(reader.pool, LogSize())
    encoder = Encoder(reader.standardize, phase_network, amplitude_network, on_cycle)
    gradient = FourierSeries.through(phase_gradient(encoder, as_tensor(on_cycle)), tolerance=1e-2)
    autoencoder = Autoencoder(
        encoder, WindowDecoder(cycle), cycle.derivative(), gradient, parts.step
    )
    quality, calibration = _held_out(parts, autoencoder)
    return autoencoder, Manifest(
        omega=math.tau / period,
        channels=recording.channels,
        scale=data.waveform.scale.tolist(),
        distance_limit=parts.distance_limit,
        decay_rates=[_decay_a_cycle(data, reader) / period],
        decay_frequencies=[0.0],
        decay_rates_fixed=[False],
        sensitivity_fixed=False,
        window=Window(reader.lags.tolist(), recording.dt) if reader.lags[-1] else None,
        calibration=calibration,
        training={"window_periods": float(reader.lags[-1] / samples)},
        quality=quality,
        warnings=_phase_warnings(quality["phase_error"]),
    )
