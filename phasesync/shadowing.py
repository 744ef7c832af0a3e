"""`controller` and `trainer` are common names for a user's own script, which would hide ours."""

import importlib.util
from pathlib import Path

PRIVATE_PACKAGES = ("controller", "plant_sim", "trainer")


def refuse_shadowed_packages() -> None:
    installed_in = Path(__file__).resolve().parents[1]
    for name in PRIVATE_PACKAGES:
        spec = importlib.util.find_spec(name)
        if spec and spec.origin and Path(spec.origin).resolve().parent != installed_in / name:
            raise ImportError(
                f"{spec.origin} hides phasesync's own package '{name}', as Python finds it first. "
                f"Rename it, for instance to my_{name}."
            )
