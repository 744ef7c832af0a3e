"""The measures of a model's accuracy. docs/results.md defines each."""

from dataclasses import asdict, dataclass

import numpy as np

from controller.arrays import Array, rms, wrap
from controller.model.runtime import Model
from phasesync.evaluation.amplitudes import gradients
from phasesync.evaluation.comparison import PHASES, Comparison
from phasesync.evaluation.tables import band_at, given_columns
from phasesync.reports.model_summary import summarize, with_unit

SAME_DECAY = 0.25  # relative
MAX_FOLDINGS = 4.0  # in half a period: after more, too little is left of an amplitude to score
_MEANINGS = {  # a measure's field: its name, its unit, and what it compares
    "psf": ("PSF", "%", "Z against the adjoint"),
    "on_cycle": ("on-cycle", "rad", "rms phase error on the cycle"),
    "off_cycle": ("off-cycle", "rad", "median phase error, 0.5σ off the cycle"),
    "tangent": ("tangent", "%", "∂f_dec/∂θ against F/ω"),
    "omega": ("omega", "", "relative error of ω"),
    "decay": ("decay", "%", "error of the slowest decay rate"),
    "encoder_gradient": ("encoder gradient", "%", "the encoder's own ∇Θ against the adjoint"),
    "cycle": ("cycle", "σ", "rms error of the decoded cycle"),
    "reconstruction": ("reconstruction", "σ", "rms error of decode(encode(x)) off the cycle"),
    "amplitude": ("amplitude", "%", "share of settled states that decay within 25% of e^(λt)"),
    "settled_reconstruction": (
        "settled reconstruction",
        "",
        "median miss of those, over their offset",
    ),
    "band_coverage": ("band coverage", "%", "share of the adjoint inside the 95% band on Z"),
}


@dataclass(frozen=True)
class Measures:
    """Errors, as fractions unless marked. None where this kind of model has no such measure."""

    psf: float | None
    on_cycle: float  # radians
    off_cycle: float  # radians
    tangent: float
    omega: float
    decay: float | None
    encoder_gradient: float | None
    cycle: float  # standard deviations
    reconstruction: float  # standard deviations
    amplitude: float | None  # not an error
    settled_reconstruction: float | None
    band_coverage: float | None  # not an error: the share of the true Z inside the 95% band


def _relative_error(found: Array, true: Array, weights: Array) -> float:
    return rms((found - true) * weights) / rms(true * weights)


def _encoder_gradient(model: Model, states: Array, scale: Array) -> Array:
    """∇Θ by central differences of the exported encoder, which is what users run."""

    def turn(above: Array, below: Array) -> Array:
        ahead, behind = (model.encode(side)[:, :2] @ [1, 1j] for side in (above, below))
        return np.asarray(np.angle(ahead * behind.conj()))

    return gradients(turn, states, scale)


def slowest_amplitude(model: Model, latents: Array) -> Array:
    """The size of the slowest mode, which takes two latents if it turns."""
    width = 2 if model.manifest.decay_frequencies[0] else 1
    return np.linalg.norm(latents[..., 2 : 2 + width], axis=-1)


def _amplitude_measures(comparison: Comparison) -> tuple[float, float]:
    model, cycle, states = comparison.model, comparison.cycle, comparison.settled[0]
    latents = [model.encode(each) for each in comparison.settled]
    before, after = (slowest_amplitude(model, each) for each in latents)
    expected = before * np.exp(cycle.exponents[0].real * cycle.period / 2)
    phases = model.phase(states)
    offsets, misses = (
        np.linalg.norm((each - states) / comparison.scale, axis=1)
        for each in (comparison.states(phases), model.decode(latents[0]))
    )
    decaying = np.abs(after - expected) <= SAME_DECAY * expected
    return float(decaying.mean()), float(np.median(misses / offsets))


def measure(comparison: Comparison, unsure: bool = False) -> Measures:
    """Only the columns of Z that are given are scored."""
    model, cycle, scale = comparison.model, comparison.cycle, comparison.scale
    on_cycle = comparison.states(PHASES)
    off_cycle, off_phases = comparison.off_cycle()
    psf = gradient = coverage = amplitude = rebuilt = None
    free = comparison.in_free_directions
    given = given_columns(model.manifest, unsure)
    if given.any() and (adjoint := comparison.sensitivity(PHASES)) is not None:
        found = free(model.sensitivity(PHASES))[:, given]
        adjoint = adjoint[:, given]
        psf = _relative_error(found, adjoint, comparison.sensitivity_scale[given])
        if (band := band_at(model, PHASES)) is not None:
            coverage = float(np.mean(np.abs(found - adjoint) <= band[:, given]))
    if comparison.whole_state:
        true = cycle.sensitivity(PHASES - comparison.offset)[:, comparison.columns]
        own = _encoder_gradient(model, on_cycle, scale)
        gradient = _relative_error(free(own), free(true), scale)
        if -cycle.exponents[0].real * cycle.period / 2 < MAX_FOLDINGS:
            amplitude, rebuilt = _amplitude_measures(comparison)
    rates = summarize(model)["decay_rates"]
    return Measures(
        psf=psf,
        on_cycle=rms(wrap(model.phase(on_cycle) - PHASES)),
        off_cycle=float(np.median(np.abs(wrap(model.phase(off_cycle) - off_phases)))),
        tangent=_relative_error(model.tangent(PHASES), comparison.tangent(PHASES), 1 / scale),
        omega=abs(model.omega / cycle.omega - 1),
        decay=float(abs(max(rates) / cycle.exponents[0].real - 1)) if rates else None,
        encoder_gradient=gradient,
        cycle=rms((model.cycle(PHASES) - on_cycle) / scale),
        reconstruction=rms((model.decode(model.encode(off_cycle)) - off_cycle) / scale),
        amplitude=amplitude,
        settled_reconstruction=rebuilt,
        band_coverage=coverage,
    )


def measure_rows(measures: Measures, model: Model) -> list[tuple[str, str, str]]:
    manifest = model.manifest
    fixed = {"psf": bool(manifest.sure_inputs), "decay": manifest.decay_rates_fixed[0]}
    rows = []
    for field, value in asdict(measures).items():
        name, unit, meaning = _MEANINGS[field]
        if value is not None:
            doubt = "" if fixed.get(field, True) else " (not determined by the data)"
            rows.append((name, with_unit(value, unit), meaning + doubt))
    return rows
