"""Names for the columns of a model's state and of its sensitivity."""

from controller.model.manifest import Manifest


def state_names(manifest: Manifest) -> list[str]:
    """`V[-3]` is V three samples ago."""
    lags = manifest.window.lags if manifest.window else [0]
    return [f"{name}[-{lag}]" if lag else name for lag in lags for name in manifest.channels]


def sensitivity_names(manifest: Manifest) -> list[str]:
    return [f"Z_{name}" for name in manifest.inputs or state_names(manifest)]
