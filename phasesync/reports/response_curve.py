"""A response curve as JSON, as a table and in words."""

from typing import Any

import numpy as np

from controller.arrays import Array
from trainer.response.estimate import PHASES, ResponseCurve


def unit_of(curve: ResponseCurve, place: int) -> str:
    """Of the sensitivity to the input at `place`."""
    recording = curve.recording
    unit = recording.input_units[place] or f"unit of {recording.inputs[place]}"
    return f"rad / ({unit} · {recording.time_unit or 'unit of time'})"


def summarize(curve: ResponseCurve) -> dict[str, Any]:
    return {
        "phase": PHASES.copy(),
        "sensitivity": curve.sensitivity,
        "band": curve.band,
        "error": curve.errors,
        "inputs": curve.recording.inputs,
        "units": [unit_of(curve, place) for place in range(len(curve.errors))],
        "lag": curve.lags,
        "period": curve.period,
        "free_period": curve.free_period,
        "cycles": curve.cycles,
        "explained": curve.explained,
        "warnings": curve.warnings,
    }


def columns(curve: ResponseCurve) -> dict[str, Array]:
    table = {"phase": PHASES}
    for name, values, band in zip(
        curve.recording.inputs, curve.sensitivity.T, curve.band.T, strict=True
    ):
        table |= {f"sensitivity_{name}": values, f"band_{name}": band}
    return table


def describe(curve: ResponseCurve) -> str:
    period, free = (
        f"{each:.4g} {curve.recording.time_unit}".rstrip()
        for each in (curve.period, curve.free_period)
    )
    period += f", or {free} with no stimulus" * (free != period)
    lines = [
        f"{curve.cycles:,} cycles with a mean period of {period}. Phase 0 is the {curve.origin}.",
        f"The response predicts {curve.explained:.0%} of the variance of held-out cycles' lengths.",
    ]
    for place in np.flatnonzero(np.isfinite(curve.errors)).tolist():
        values, band = curve.sensitivity[:, place], curve.band[:, place]
        lines.append(
            f"Response to {curve.recording.inputs[place]}, in {unit_of(curve, place)}, "
            f"uncertain by {curve.errors[place]:.0%}:"
        )
        if lag := curve.lags[place]:
            time = f"{lag:.3g} {curve.recording.time_unit}".rstrip()
            lines.append(
                f"  it acts {time} after it is given, and the phases are those at that time"
            )
        for word, sign in (("advance", 1), ("delay", -1)):
            if (sure := sign * values > band).any():
                k = np.argmax(sign * values * sure)
                lines.append(
                    f"  the greatest {word} is {values[k]:.3g} ± {band[k]:.2g}, "
                    f"at phase {PHASES[k]:.2f}"
                )
    return "\n".join(lines)
