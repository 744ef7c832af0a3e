"""What a user wants to know first about a model."""

from typing import Any

from controller.model.runtime import Model


def summarize(model: Model) -> dict[str, Any]:
    manifest, window = model.manifest, model.manifest.window
    return {
        "channels": manifest.channels,
        "inputs": manifest.inputs,
        "window": window.lags[-1] * window.dt if window else None,
        "period": model.period,
        "omega": model.omega,
        "decay_rates": manifest.decay_rates,
        "decay_rates_fixed": manifest.decay_rates_fixed,
        "sensitivity_fixed": manifest.sensitivity_fixed,
        **manifest.quality,
    }
