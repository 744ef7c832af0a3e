"""Learn an oscillator's phase from recordings, and synchronize oscillators in real time.

The names in `__all__` are the whole public API. Every submodule is private.
"""

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any


def _refuse_shadowed_packages() -> None:
    """`controller` and `trainer` are common names for a user's script, which would hide ours."""
    installed_in = Path(__file__).resolve().parents[1]
    for name in ("controller", "plant_sim", "trainer"):
        spec = importlib.util.find_spec(name)
        if spec and spec.origin and Path(spec.origin).resolve().parent != installed_in / name:
            raise ImportError(
                f"{spec.origin} hides phasesync's own package '{name}', as Python finds it first. "
                f"Rename it, for instance to my_{name}."
            )


_refuse_shadowed_packages()

if TYPE_CHECKING:
    from controller.client.local import Controller
    from controller.client.remote import Client
    from controller.errors import PhasesyncError
    from phasesync.api import Model, inspect, load, response, train

__all__ = [
    "Client",
    "Controller",
    "Model",
    "PhasesyncError",
    "inspect",
    "load",
    "response",
    "train",
]

_HOMES = {
    "Client": "controller.client.remote",
    "Controller": "controller.client.local",
    "PhasesyncError": "controller.errors",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that a plant does not wait for what only training needs."""
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("phasesync")
    if name not in __all__:
        raise AttributeError(f"module 'phasesync' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES.get(name, "phasesync.api")), name)


def __dir__() -> list[str]:
    return __all__
