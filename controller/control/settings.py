"""Everything that decides the commands, apart from the models and the states."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Annotated, Any, Literal

from msgspec import Meta

from controller.control.channels import place_of
from controller.errors import PhasesyncError
from controller.wire.messages import (
    ANY_VALUES,
    ELECTRODES,
    LIMITS,
    MAX_PLANTS,
    POLARITIES,
    ActuatorTerms,
    Code,
    Refusal,
)

AMPLITUDE_TARGETS = ("suppress", "boost")
PATTERNS = ("in-phase", "anti-phase", "splay", "wave", "scatter")
TARGETS = (*PATTERNS, *AMPLITUDE_TARGETS)
PREDICTED_PERIODS = 3  # a phase cannot be carried further forward than this
OTHER_PLANTS = ""  # stands for those that the config names nowhere; no plant has this name
MAX_RATIO = 12  # past this, the pull repeats within a phase's own error
MAX_NUMBER = 1e18  # products of settings must stay finite


def _one_of(choices: Sequence[str]) -> Meta:
    return Meta(pattern=rf"^({'|'.join(choices)})\Z", description=f"one of {', '.join(choices)}")


# msgspec checks each setting against its type. The description is what a refusal asks for.
Number = Annotated[float, Meta(gt=-MAX_NUMBER, lt=MAX_NUMBER, description="a finite number")]
Positive = Annotated[float, Meta(gt=0, lt=MAX_NUMBER, description="a number above 0")]
NotNegative = Annotated[float, Meta(ge=0, lt=MAX_NUMBER, description="a number, 0 or more")]
Limit = Annotated[float, Meta(ge=0, description="a number, 0 or more, or inf for none")]
Share = Annotated[float, Meta(ge=0, le=1, description="a share from 0 to 1")]
Count = Annotated[int, Meta(gt=0, lt=int(MAX_NUMBER), description="a whole number above 0")]
Seed = Annotated[int, Meta(ge=0, lt=int(MAX_NUMBER), description="a whole number, 0 or more")]
Plants = Annotated[int, Meta(ge=0, le=MAX_PLANTS, description=f"from 0 to {MAX_PLANTS} plants")]
Switch = Annotated[bool, Meta(description="true or false")]
Name = Annotated[str, Meta(min_length=1, description="a name in quotes")]
Names = Annotated[Sequence[Name], Meta(description='a list of names, such as ["V"]')]
Phases = Annotated[Sequence[Number], Meta(description="a list of phases, one for each oscillator")]
Target = Annotated[str, _one_of(TARGETS)]
Polarity = Annotated[str, _one_of(POLARITIES)]
Electrode = Annotated[str, _one_of(ELECTRODES)]
PulsePhase = Annotated[
    Literal["peak", "trough"] | Number,
    Meta(description='"peak", "trough", or a number of radians after the peak'),
]
_Cycles = Annotated[int, Meta(gt=0, le=MAX_RATIO)]
Ratio = Annotated[
    tuple[_Cycles, _Cycles],
    Meta(description=f"two whole numbers from 1 to {MAX_RATIO}, such as [1, 2]"),
]


@dataclass(frozen=True)
class Edge:
    """`source` pulls on `sink`, until it leads it by `offset`. Both are PLANT or PLANT:INDEX."""

    source: Name
    sink: Name
    weight: Number = 1.0
    offset: Number = 0.0
    ratio: Ratio = (1, 1)  # the sink's cycles, to the source's

    def entries(self) -> dict[str, Any]:
        ratio = {"ratio": list(self.ratio)} if self.ratio != Edge.ratio else {}
        ends = {"from": self.source, "to": self.sink}
        return {**ends, "weight": self.weight, "offset": self.offset, **ratio}


@dataclass(frozen=True)
class PlantSettings:
    """What differs for one plant."""

    model: Name | None = None
    actuate: Names | None = None
    delay: NotNegative | None = None
    limit: Limit | None = None
    slew: Positive | None = None
    charge: Positive | None = None
    polarity: Polarity | None = None
    on_off: Switch | None = None
    balanced: Switch | None = None
    electrode: Electrode | None = None
    fastest: Switch | None = None
    offsets: Phases | None = None  # each oscillator's target phase


@dataclass(frozen=True)
class PulseSettings:
    """docs/pulses.md explains each."""

    amplitude: Number
    width: Positive
    at: PulsePhase = "peak"
    biphasic: Switch | None = None  # None leaves it to the actuator
    refractory: NotNegative = 0.0
    count: Count | None = None
    blanking: NotNegative = 0.0
    sham: Share = 0.0
    seed: Seed | None = None  # of the choice of shams; drawn at the start, unless it is given
    lead: NotNegative | None = None
    skip_lulls: Switch = True

    def halves(self, actuator: ActuatorTerms) -> int:
        return 1 + (not actuator.sign if self.biphasic is None else self.biphasic)

    def duration(self, actuator: ActuatorTerms) -> float:
        return self.width * self.halves(actuator)


@dataclass(frozen=True)
class Learning:
    """`serve --learn`, in place of a model."""

    seed: Seed  # of the probes, which is kept for a replay
    band: str | None = None


@dataclass(frozen=True)
class Settings:
    """Times are in model time and angles in radians. docs/control.md explains each."""

    model: Name = ""
    gain: Number | None = None  # None tunes it
    paused: Switch = False  # at the start
    actuate: Names = ()
    delay: NotNegative = 0.0
    start_at: Number | None = None
    lockstep: Plants = 0  # plants in a round, or 0 to run free
    lockstep_timeout: Positive = 10.0  # seconds
    hybrid: Switch = False  # whether simulated plants may meet real ones
    learn: Learning | None = None

    target: Target = "in-phase"
    wave_step: Number | None = None
    leader: Name | None = None
    clock_frequency: Positive | None = None
    edges: Sequence[Edge] = ()
    integral_time: Positive | None = None
    fastest: Switch = False
    pulses: PulseSettings | None = None

    polarity: Polarity = ANY_VALUES.polarity
    on_off: Switch = False
    balanced: Switch = False
    electrode: Electrode = ANY_VALUES.electrode

    limit: Limit | None = None
    slew: Positive | None = None
    charge: Positive | None = None
    charge_window: Positive | None = None
    valid_for: Positive | None = None
    max_uncertainty: Positive | None = None

    plants: Mapping[str, PlantSettings] = field(default_factory=dict)

    @property
    def actuator(self) -> ActuatorTerms:
        return ActuatorTerms(self.polarity, self.on_off, self.balanced, self.electrode)

    def keeping(self, actuator: ActuatorTerms) -> "Settings":
        """These settings, with an actuator that keeps those terms too."""
        return replace(self, **self.actuator.keeping(actuator).given())

    def for_others(self, known: Sequence[str] | None) -> "Settings":
        """For a plant that is named nowhere: only what all the tables allow.

        `known` are the inputs that it has, if it drives any.
        """
        others = self if known is None else replace(self, actuate=self._common_inputs(known))
        for name in self.plants:
            others = others.keeping(self.for_plant(name).actuator)
        return others

    def for_plant(self, name: str, default_limit: float = math.inf) -> "Settings":
        """These settings with a plant's own in place. A table can only tighten a limit.

        A plant with no table may be a misspelt one, so it gets the tightest limits of them all.
        One that the network names is not, and keeps those of the top level.
        """
        table = self.plants.get(name)
        in_network = self.plants and not table and name in self.networked()
        own = _given(vars(table or PlantSettings()))
        own.pop("offsets", None)
        for key in LIMITS:
            top, default = getattr(self, key), default_limit if key == "limit" else math.inf
            limits = [getattr(each, key) for each in ([table] if table else self.plants.values())]
            if top is None:
                # A table that lifts the default does so for its own plant alone.
                lifts = [None] if table else [None, math.inf]
                limits = [default if limit in lifts else limit for limit in limits] or [default]
            else:
                limits = [top] if in_network else [top, *limits]
            tightest = min(limit for limit in limits if limit is not None)
            own[key] = tightest if tightest < math.inf else None
        return replace(self, **own)

    def networked(self) -> dict[str, int]:
        """For each plant that the network names, the fewest oscillators that it must carry."""
        names = [name for edge in self.edges for name in (edge.source, edge.sink)]
        sizes: dict[str, int] = {}
        for plant, index in map(oscillator_named, [self.leader] if self.leader else names):
            sizes[plant] = max(sizes.get(plant, 0), index + 1)
        return sizes

    def _common_inputs(self, known: Sequence[str]) -> Sequence[str]:
        """A table is passed over if it has a model of its own, and drives none of those `known`."""
        lists = [
            table.actuate
            for table in self.plants.values()
            if table.actuate and (not table.model or _among(table.actuate, known))
        ]
        common = self.actuate or next(iter(lists), ())
        for inputs in lists:
            if not (common := _among(common, inputs)):
                raise PhasesyncError("They have no input in common.")
        return common

    def to_dict(self) -> dict[str, Any]:
        """Plain values under the keys of a config file, which `settings_from` reads back."""
        pulses = self.pulses and _given(vars(self.pulses))
        learn = self.learn and vars(self.learn)
        rare = ("model", "paused", "hybrid", "fastest", *ActuatorTerms._fields)
        defaults = {key: None for key in rare if getattr(self, key) == getattr(Settings, key)}
        return {
            **_given(vars(self) | defaults | {"pulses": pulses, "learn": learn}),
            "actuate": list(self.actuate),
            "edges": [edge.entries() for edge in self.edges],
            "plants": {name: _given(asdict(own)) for name, own in self.plants.items()},
        }


@dataclass(frozen=True)
class Change:
    """What changes while the daemon runs. None leaves a thing as it is."""

    paused: Switch | None = None
    gain: Number | None = None
    crowded: bool | None = None  # whether connections have left no room for an operator's
    shift: Number | None = None  # of the clock, ahead
    clock_frequency: Positive | None = None
    target: Target | None = None
    relearn: Name | None = None  # a plant's name

    @property
    def of_the_goal(self) -> bool:
        return (self.shift, self.clock_frequency, self.target) != (None, None, None)

    def entries(self) -> dict[str, Any]:
        return {"paused": self.paused, "gain": self.gain} | _given(vars(self))


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def needs_table(name: str, cause: PhasesyncError) -> Refusal:
    return Refusal(
        Code.NOT_CONFIGURED,
        f"The daemon's config has no plant {name!r}, so that gets only a stimulus that all its "
        f"tables allow. {cause} Check the plant's name, or give it a table.",
    )


def _among(names: Sequence[str], others: Sequence[str]) -> list[str]:
    return [name for name in names if place_of(name, others) is not None]


def oscillator_named(name: str) -> tuple[str, int]:
    """The plant and the index in PLANT:INDEX. A bare PLANT means its first oscillator."""
    plant, _, index = name.rpartition(":")
    if plant and index.isascii() and index.isdigit() and len(index) < 10:
        return plant, int(index)
    return name, 0
