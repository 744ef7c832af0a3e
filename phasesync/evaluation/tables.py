"""The measures as rows of a table, in words."""

from dataclasses import asdict

from controller.model.runtime import Model
from phasesync.evaluation.measures import Measures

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
    "band_coverage": ("band coverage", "%", "share of the adjoint inside the 95% band on Z"),
}


def _with_unit(value: float, unit: str) -> str:
    if unit != "%":
        return f"{value:.3g} {unit}".strip()
    return f"{100 * value:.3g}%" if value < 1 else f"{value:.0%}"


def measure_rows(measures: Measures, model: Model) -> list[tuple[str, str, str]]:
    manifest = model.manifest
    fixed = {"psf": manifest.sensitivity_fixed, "decay": manifest.decay_rates_fixed[0]}
    rows = []
    for field, value in asdict(measures).items():
        name, unit, meaning = _MEANINGS[field]
        if value is not None:
            doubt = "" if fixed.get(field, True) else " (marked as not fixed)"
            rows.append((name, _with_unit(value, unit), meaning + doubt))
    return rows
