"""Learn an oscillator's phase from recordings, and synchronize oscillators in real time.

The names in `__all__` are the whole public API. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from phasesync.shadowing import refuse_shadowed_packages

refuse_shadowed_packages()

if TYPE_CHECKING:
    from controller.client import Client
    from controller.errors import PhasesyncError
    from phasesync.api import Model, inspect, load, train

__all__ = ["Client", "Model", "PhasesyncError", "inspect", "load", "train"]

_HOMES = {"Client": "controller.client", "PhasesyncError": "controller.errors"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that a plant does not wait for what only training needs."""
    if name not in __all__:
        raise AttributeError(f"module 'phasesync' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES.get(name, "phasesync.api")), name)


def __dir__() -> list[str]:
    return __all__
