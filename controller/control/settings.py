"""Everything that decides the commands, apart from the models and the states."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

AMPLITUDE_TARGETS = ("suppress", "boost")
TARGETS = ("in-phase", "anti-phase", "splay", "wave", "scatter", *AMPLITUDE_TARGETS)
LIMITS = ("limit", "slew", "charge")
PREDICTED_PERIODS = 3  # a phase cannot be carried further forward than this
OTHER_PLANTS = ""  # stands for those with no table of their own; no plant has this name


@dataclass(frozen=True)
class Edge:
    """`source` pulls on `sink`, until it leads it by `offset`. Both are PLANT or PLANT:INDEX."""

    source: str
    sink: str
    weight: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class PlantSettings:
    """What differs for one plant."""

    model: str | None = None
    actuate: Sequence[str] | None = None
    delay: float | None = None
    limit: float | None = None
    slew: float | None = None
    charge: float | None = None
    offsets: Sequence[float] | None = None  # each oscillator's target phase


@dataclass(frozen=True)
class PulseSettings:
    """docs/pulses.md explains each."""

    amplitude: float
    width: float
    at: str | float = "peak"
    biphasic: bool = True
    refractory: float = 0.0
    count: int | None = None
    blanking: float = 0.0
    sham: float = 0.0
    seed: int | None = None  # of the choice of shams; drawn at the start, unless it is given
    lead: float | None = None
    skip_lulls: bool = True

    @property
    def duration(self) -> float:
        return self.width * (1 + self.biphasic)


@dataclass(frozen=True)
class Settings:
    """Times are in model time and angles in radians. docs/control.md explains each."""

    model: str = ""
    gain: float | None = None  # chosen from the models' ω, unless it is given
    paused: bool = False  # at the start
    actuate: Sequence[str] = ()
    delay: float = 0.0
    start_at: float | None = None
    lockstep: int = 0  # plants in a round, or 0 to run free
    lockstep_timeout: float = 10.0  # seconds

    target: str = "in-phase"
    wave_step: float | None = None
    leader: str | None = None
    clock_frequency: float | None = None
    edges: Sequence[Edge] = ()
    integral_time: float | None = None
    pulses: PulseSettings | None = None

    limit: float | None = None
    slew: float | None = None
    charge: float | None = None
    charge_window: float | None = None
    valid_for: float | None = None
    max_uncertainty: float | None = None

    plants: Mapping[str, PlantSettings] = field(default_factory=dict)

    def for_plant(self, name: str) -> "Settings":
        """These settings with a plant's own in place. A plant can only tighten a limit.

        One with no table may be a misspelt one, so it gets the tightest of any limit that the top
        level does not set.
        """
        table = self.plants.get(name)
        own = _given(vars(table or PlantSettings()))
        own.pop("offsets", None)
        for key in LIMITS:
            top = getattr(self, key)
            tables = [table] if table else self.plants.values() if top is None else []
            limits = [top, *(getattr(each, key) for each in tables)]
            own[key] = min((limit for limit in limits if limit is not None), default=None)
        return replace(self, **own)

    def to_dict(self) -> dict[str, Any]:
        """Plain values under the keys of a config file, which `settings_from` reads back."""
        pulses = self.pulses and _given(vars(self.pulses))
        return {
            **_given(vars(self) | {"paused": self.paused or None, "pulses": pulses}),
            "actuate": list(self.actuate),
            "edges": [
                {"from": edge.source, "to": edge.sink, "weight": edge.weight, "offset": edge.offset}
                for edge in self.edges
            ],
            "plants": {name: _given(asdict(own)) for name, own in self.plants.items()},
        }


@dataclass(frozen=True)
class Change:
    """What an operator changes while the daemon runs. None leaves a thing as it is."""

    paused: bool | None = None
    gain: float | None = None


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def oscillator_named(name: str) -> tuple[str, int]:
    """The plant and the index in PLANT:INDEX. A bare PLANT means its first oscillator."""
    plant, _, index = name.rpartition(":")
    if plant and index.isascii() and index.isdigit() and len(index) < 10:
        return plant, int(index)
    return name, 0
