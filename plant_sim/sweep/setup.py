"""What the runs of a sweep share."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from controller.errors import PhasesyncError
from controller.model.manifest import Manifest
from controller.model.runtime import Model, load_model
from plant_sim.catalogue import load_system, read_source
from plant_sim.cycle import Cycle, find_cycle
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.rig import default_dt


@dataclass(frozen=True)
class Setup:
    """It holds everything itself, so workers need no files."""

    manifest: Manifest
    graphs: dict[str, bytes]
    system: str
    source: str | None
    parameters: tuple[tuple[str, float], ...] = ()
    dt: float | None = None
    actuate: tuple[str, ...] = ()
    limit: float | None = None
    compensate: bool = True  # whether the controller is told the delay

    @property
    def cycle(self) -> Cycle:
        return _cycle(self.system, self.source, self.parameters)

    @property
    def tick(self) -> float:
        window = self.manifest.window
        return self.dt or (window.dt if window else default_dt(self.cycle.period))

    def open_model(self) -> Model:
        return Model(self.manifest, self.graphs)


@lru_cache(maxsize=4)
def _cycle(name: str, source: str | None, parameters: tuple[tuple[str, float], ...]) -> Cycle:
    return find_cycle(load_system(name, source).with_parameters(dict(parameters)))


def load_setup(model: str, system: str, **options: Any) -> Setup:
    """With no `system`, `model` must be a shipped name."""
    loaded = load_model(model)
    if not system and model not in PAPER_SYSTEMS:
        raise PhasesyncError(f"A sweep needs the equations that {model} learned. Give --system.")
    system = system or model
    return Setup(loaded.manifest, loaded.graphs, system, read_source(system), **options)
