"""Fit a causal model of a band's analytic signal."""

import math
from dataclasses import replace

import numpy as np

from controller.arrays import Array, rms, rounded
from controller.errors import option
from controller.model.background import BandSpectrum
from controller.model.manifest import Manifest
from trainer.autoencoder import as_tensor
from trainer.causal.assembly import CausalParts, Trained, assemble
from trainer.causal.band.examples import examples_of, excerpts, layout_for
from trainer.causal.band.filters import Mixture, as_points, fit_estimator
from trainer.causal.band.innovations import Denoise, Innovations, nuisances, whitening
from trainer.causal.band.step import (
    USUAL_AMPLITUDE,
    BandEncoder,
    BandStep,
    Distance,
    fit_uncertainty,
)
from trainer.fourier import FourierSeries
from trainer.progress import Progress, silent
from trainer.recording import Recording
from trainer.rhythm.artefacts import usual_leaps
from trainer.rhythm.band import clean_stretches
from trainer.rhythm.hum import mains_periods
from trainer.rhythm.passband import Passband
from trainer.rhythm.result import Rhythm

CYCLE_PHASES = np.linspace(0, math.tau, 32, endpoint=False)


def _cycle(centre: Array, analytic: Array, turns: Array) -> FourierSeries:
    """The window of a steady sine of the usual size. `turns` are its lags, in periods."""
    first = analytic[:, 0]
    swings = USUAL_AMPLITUDE * rms(first.real) * (first.conj() @ analytic) / np.vdot(first, first)
    waves = np.outer(np.exp(-1j * math.tau * turns), swings).ravel()
    return FourierSeries(np.array([np.tile(centre, len(turns)), waves]))


def _autocorrelation(values: Array, lag: int) -> float:
    changes = values - values.mean()
    return float(np.mean(changes[lag:] * changes[:-lag]) / (changes.var() + 1e-300))


def _background(manifest: Manifest, stretches: list[Array], lags: Array) -> list[float]:
    """The median over windows that do not overlap."""
    spectrum, levels = BandSpectrum(manifest), []
    for x in stretches:
        windows = x[np.arange(lags[-1], len(x), lags[-1])[:, None] - lags]
        levels.append(spectrum.levels(windows.reshape(-1, manifest.state_size))[1])
    return rounded(np.median(np.concatenate(levels), axis=0))


def _excerpts(trajectories: list[Array], rhythm: Rhythm, band: Passband) -> list[Array]:
    return [x.astype(float) for x in excerpts(clean_stretches(trajectories, rhythm), band)]


def fit_band_model(recording: Recording, rhythm: Rhythm, progress: Progress = silent) -> Trained:
    assert rhythm.band is not None
    assert rhythm.period is not None
    band, period = Passband.of(rhythm.band, recording.dt), rhythm.period / recording.dt
    progress("Filtering the band", 0)
    stretches = _excerpts(recording.trajectories, rhythm, band)
    hums = _excerpts(rhythm.hum, rhythm, band) if rhythm.hum else [0 * x for x in stretches]
    analytic = np.concatenate(
        [band.analytic(x - hum) for x, hum in zip(stretches, hums, strict=True)]
    )
    scale = analytic.real.std(axis=0)
    layout = layout_for(band, [len(x) for x in stretches], analytic, scale)
    examples = examples_of(stretches, hums, layout, band)

    progress("Learning the phase", 0.2)
    whiten = whitening(examples, layout, band)
    mains = sorted(1 / each for kind in mains_periods(recording) for each in kind)
    whitened = examples.features @ whiten
    denoise = Denoise(nuisances(layout, band, whiten, mains), whitened)
    examples = replace(examples, features=denoise(as_tensor(whitened)).double().numpy())
    estimator = fit_estimator(examples, layout, whiten, period)

    progress("Calibrating the uncertainty", 0.9)
    own, estimates = examples[examples.recorded], estimator.held_out[examples.recorded]
    uncertainty = fit_uncertainty(own.features, estimates, own.targets, layout, period)
    expected = uncertainty(as_tensor(own.features), as_tensor(as_points(estimates)))[:, 0].numpy()

    distance = Distance(layout.lags, band.period, usual_leaps(stretches, band.period))
    step = BandStep(Innovations(layout, whiten, denoise), estimator.network, distance, uncertainty)
    centre = np.average([x.mean(axis=0) for x in stretches], 0, [len(x) for x in stretches])
    encoder, cycle = BandEncoder(step), _cycle(centre, analytic, layout.lags / period)
    errors = np.angle(estimates * own.targets.conj())
    correlation = _autocorrelation(np.abs(analytic[:, 0]), round(period))
    unhelpful = (
        f"The other channels did not improve the phase of {recording.channels[0]} on held-out "
        "data. A fault in any of them still stops the stimulus, so leave them out with "
        f"{option('columns')}."
    )
    autoencoder, manifest = assemble(
        recording,
        CausalParts(layout.lags, rhythm.period, cycle, encoder, step, errors, correlation),
        cycle.at(CYCLE_PHASES),
        tolerance=0.1,
        scale=scale.tolist(),
        distance_limit=1.0,
        band=list(rhythm.band),
        training={"mixture": isinstance(estimator.network, Mixture)},
        quality={"surer_half_error": rms(errors[expected <= np.median(expected)])},
        warnings=[] if len(scale) == 1 or estimator.uses_helpers else [unhelpful],
    )
    return autoencoder, replace(manifest, background=_background(manifest, stretches, layout.lags))
