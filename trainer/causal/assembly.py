"""From a causal model's graphs, and its response to a stimulus, to an autoencoder and manifest."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import nn

from controller.arrays import Array, rms
from controller.model.manifest import Manifest, Window
from controller.response.curve import Verdict, verdicts
from trainer.autoencoder import Autoencoder, as_tensor, phase_gradient
from trainer.causal.graphs import WindowDecoder
from trainer.fourier import FourierSeries
from trainer.recording import Recording

BAND_PHASES = np.linspace(0, math.tau, 64, endpoint=False)
MAX_ERROR = 1e6  # stands for an infinite one, which JSON cannot hold

Trained = tuple[Autoencoder, Manifest]


@dataclass(frozen=True)
class CausalParts:
    lags: Array
    period: float  # in model time
    cycle: FourierSeries  # the window on the cycle, over its newest sample's phase
    encoder: nn.Module
    step: nn.Module
    held_out_errors: Array  # of the phase, in radians
    size_correlation: float  # of the rhythm's size with its size a cycle later


def assemble(
    recording: Recording, parts: CausalParts, on_cycle: Array, tolerance: float, **entries: Any
) -> Trained:
    """`entries` are the recipe's own in the manifest. They must include `quality`.

    The data fixes neither Z nor the decay. So Z is the encoder's gradient at the evenly spaced
    windows `on_cycle`, to that `tolerance`, and the decay is only a guide.
    """
    cycle, lags, errors = parts.cycle, parts.lags, parts.held_out_errors
    gradient = FourierSeries.through(phase_gradient(parts.encoder, as_tensor(on_cycle)), tolerance)
    graphs = parts.encoder, WindowDecoder(cycle), cycle.derivative(), gradient, parts.step
    quality = {"phase_error": rms(errors), "median_phase_error": float(np.median(np.abs(errors)))}
    training = {"window_periods": float(lags[-1] * recording.dt / parts.period)}
    return Autoencoder(*graphs), Manifest(
        omega=math.tau / parts.period,
        channels=recording.channels,
        decay_rates=[math.log(np.clip(parts.size_correlation, 0.01, 0.99)) / parts.period],
        decay_frequencies=[0.0],
        decay_rates_fixed=[False],
        sensitivity_fixed=False,
        window=Window(lags.tolist(), recording.dt) if lags[-1] else None,
        training=training | entries.pop("training", {}),
        quality=quality | entries.pop("quality"),
        **entries,
    )


@dataclass(frozen=True)
class InputResponse:
    """Z for each recorded input, as a model keeps it."""

    coefficients: Array  # a Fourier series [harmonics + 1, inputs], in rad / (unit × time)
    band: Array  # [BAND_PHASES, inputs]: half the width of the 95% band
    errors: Array  # [inputs]: the expected rms error, over Z's rms
    gain_errors: Array  # [inputs]: as `Fit.gain_errors`
    warnings: list[str]

    @property
    def fixed(self) -> bool:
        return bool(np.all(verdicts(self.gain_errors, self.errors) == Verdict.SHAPE_FIXED))

    def added_to(self, model: Trained, inputs: list[str], **entries: Any) -> Trained:
        """`entries` are the recipe's own in the manifest."""
        autoencoder, manifest = model
        quality = {
            "response_error": np.minimum(self.errors, MAX_ERROR).tolist(),
            "gain_error": np.minimum(self.gain_errors, MAX_ERROR).tolist(),
        }
        return replace(autoencoder, sensitivity=FourierSeries(self.coefficients)), replace(
            manifest,
            inputs=inputs,
            sensitivity_fixed=self.fixed,
            sensitivity_band=self.band.tolist(),
            quality=manifest.quality | entries.pop("quality", {}) | quality,
            warnings=[*manifest.warnings, *self.warnings],
            **entries,
        )
