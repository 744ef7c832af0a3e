"""What a user wants to know first about a model: its figures, and what it can be used for."""

from itertools import compress
from typing import Any

from controller.errors import without_controls
from controller.model.manifest import Manifest
from controller.model.runtime import Model
from phasesync.cli.console import print_table, warn
from trainer.obstacles import POOR_PHASE

_QUALITY = {  # a figure's key: its unit and its meaning
    "held_out_trajectories": ("", "trials or stretches kept out, to measure the errors below"),
    "held_out_cycles": ("", "cycles kept out of training, to measure the errors below"),
    "phase_error": ("rad", "rms, against the phase found with hindsight"),
    "median_phase_error": ("rad", "the median of the same"),
    "surer_half_error": ("rad", "rms, on the half of the samples with the lowest uncertainty"),
    "phase_drift": ("rad", "rms departure from an even rotation, noise included"),
    "phase_drift_at_start": ("rad", "the same at a trial's first sample"),
    "amplitude_range": ("", "the size that each amplitude reaches in the data"),
    "reconstruction_error": ("σ", "of a rebuilt state; σ is the data's standard deviation"),
    "reconstruction_error_off_cycle": ("σ", "its median away from the cycle"),
    "normalization_error": ("%", "of the phase shift that a push along the cycle makes"),
    "gradient_error": ("%", "of the encoder's own gradient, against Z"),
    "sensitivity_uncertainty": ("%", "how far Z may be wrong (95% band), as a share of Z"),
    "response_error": ("%", "expected error of each input's Z"),
    "gain_error": ("%", "standard error of how far a stimulus moves the phase"),
    "amplitude_phase_error": (
        "rad",
        "standard error of the phase at which a push grows the rhythm",
    ),
    "amplitude_size_error": ("%", "standard error of how much it does"),
    "flagged_share": ("%", "of samples too unlike the training data to get a phase"),
}


def _fixes_sensitivity(manifest: Manifest) -> bool:
    return manifest.sensitivity_fixed and bool(manifest.sure_inputs)


def _uses(manifest: Manifest) -> str:
    # A band's quiet spells have no phase to read, and its uncertainty says when they are.
    error = manifest.quality.get("surer_half_error" if manifest.band else "phase_error")
    unfinished = manifest.training.get("weights_switched") is False  # by the paper's recipe
    if unfinished or (isinstance(error, float) and error >= POOR_PHASE):
        if manifest.band:
            return "This model's phase is rough for most of the time. Set max_uncertainty."
        return "Do not rely on this model: even its phase is poor, as the warning says."
    if _fixes_sensitivity(manifest):
        return (
            "This model can read the phase, give the phase response curve Z, and synchronize "
            f"oscillators through {', '.join(manifest.inputs) or 'its channels'}."
        )
    if sure := manifest.sure_inputs:
        return (
            "This model can read the phase, and synchronize oscillators through "
            f"{', '.join(sure)}. Its Z is rough, so report it with its band."
        )
    if manifest.window or manifest.inputs:
        return (
            "This model can read the phase, from a file or live, and time pulses by it. It cannot "
            "drive oscillators into step."
        )
    return "This model can read the phase, and synchronize oscillators if every channel is driven."


def _amplitude_use(manifest: Manifest) -> str | None:
    response = manifest.amplitude_response
    if not (response and any(response["fixed"])):
        return None
    names = ", ".join(compress(manifest.inputs, response["fixed"]))
    return (
        f"It can suppress or boost the rhythm through {names}, at a default gain of "
        f"{response['gain']:g}."
    )


def verdict(manifest: Manifest) -> list[str]:
    """What the model can be used for and, if there is more to get, what to record."""
    if amplitude := _amplitude_use(manifest):
        phases = _uses(manifest) if manifest.sure_inputs else "This model can read the phase."
        return [phases, amplitude]
    if _fixes_sensitivity(manifest):
        return [_uses(manifest)]
    if manifest.band and not manifest.inputs:
        probe = "To suppress or boost the rhythm, train on a recording from `phasesync probe`."
        return [_uses(manifest), probe]
    advice = manifest.training.get("advice") or (
        "For the phase response curve Z, record a longer or stronger probe."
        if manifest.inputs
        else "For the phase response curve Z, record under a known random stimulus, as `phasesync "
        "probe` does, or record the whole state with more and larger disturbances."
    )
    return [_uses(manifest), str(advice)]


def summarize(model: Model) -> dict[str, Any]:
    manifest, window = model.manifest, model.manifest.window
    return {
        "channels": manifest.channels,
        "inputs": manifest.inputs,
        "lag": manifest.lag,
        "time_unit": manifest.training.get("time_unit", ""),
        "window": window.lags[-1] * window.dt if window else None,
        "period": model.period,
        "omega": model.omega,
        "decay_rates": None if window else manifest.decay_rates,  # a signal does not show them
        "decay_rates_fixed": manifest.decay_rates_fixed,
        "sensitivity_fixed": manifest.sensitivity_fixed,
        **manifest.quality,
        "verdict": " ".join(verdict(manifest)),
    }


def with_unit(value: Any, unit: str) -> str:
    if isinstance(value, list):
        return ", ".join(with_unit(each, unit) for each in value)
    if not isinstance(value, float):
        return f"{value} {unit}".strip()
    if unit == "%":
        return f"{100 * value:.3g}%" if value < 1 else f"{value:.0%}"
    digits = 3 if unit in ("", "rad", "σ") else 4  # an error needs fewer than a period
    return f"{value:.{digits}g} {unit}".strip()


def summary_rows(model: Model) -> list[tuple[str, str, str]]:
    """Each figure's name, its value with its unit, and its meaning."""
    found = summarize(model)
    time = found["time_unit"] or "time unit"
    times = found["time_unit"] or "time units"
    guide = "" if all(found["decay_rates_fixed"]) else " (only a guide)"
    meanings = {
        "channels": ("", "what the model reads"),
        "inputs": ("", "the stimuli that were recorded"),
        "lag": (times, "how long after it is given each acts"),
        "window": (times, "how much of the past it reads"),
        "period": (times, "the length of a cycle"),
        "omega": (f"rad/{time}", "the speed of the phase"),
        "decay_rates": (f"per {time}", f"how fast an offset from the cycle dies out{guide}"),
    } | {key: _QUALITY.get(key, ("", "")) for key in model.manifest.quality}
    return [
        (key.replace("_", " "), with_unit(found[key], unit), meaning)
        for key, (unit, meaning) in meanings.items()
        if with_unit(found[key], "") and found[key] is not None
    ]


def print_summary(
    model: Model, warnings: list[str], rows: list[tuple[str, str, str]] | None = None
) -> None:
    """The warnings, a table of `rows` or else of its own figures, and the verdict, said once."""
    sentences = verdict(model.manifest)
    for warning in warnings:
        if warning not in sentences:
            warn(warning)
    print_table(["measure" if rows else "figure", "value", "meaning"], rows or summary_rows(model))
    print("", *map(without_controls, sentences), sep="\n")
