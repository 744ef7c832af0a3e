"""What a user can say about how to read a recording."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

from controller.errors import PhasesyncError, option

Choice = str | int | Iterable[str | int] | None  # "A,B" as typed, or from Python a list
AXES = ("trials", "samples", "channels")


def _items(choice: Choice) -> list[str]:
    if choice is None:
        return []
    items = choice if isinstance(choice, Iterable) else [choice]
    items = choice.split(",") if isinstance(choice, str) else items
    return [str(item).strip() for item in items]


def _span(item: str) -> range:
    found = re.fullmatch(r"(\d{1,9})(?:\s*[-–]\s*(\d{1,9}))?", item)
    if not found or not 1 <= int(found[1]) <= int(found[2] or found[1]):
        raise PhasesyncError(
            f"{option('trials')} cannot take {item!r}. Count from 1, as in {option('trials', 3)} "
            f"or {option('trials', '3,5-8')}."
        )
    return range(int(found[1]), int(found[2] or found[1]) + 1)


@dataclass(frozen=True)
class ReadOptions:
    """Each field but the last two is the command-line option of the same name."""

    dt: float | None = None
    rate: float | None = None
    columns: Choice = None
    stimulus: Choice = None
    trials: Choice = None
    start: float | None = None
    stop: float | None = None
    axes: str | None = None
    decimal: str | None = None
    rename: str | Mapping[str, str] | None = None
    wanted: Sequence[str] = ()  # a model's channels, if just those are to be read
    stimulus_may_do: bool = False  # with no channel, the first input also stands for one

    def __post_init__(self) -> None:
        self._check_times()
        for name in ("columns", "stimulus", "trials"):
            choice = getattr(self, name)
            if choice is not None and not isinstance(choice, Integral) and not any(_items(choice)):
                raise PhasesyncError(f"{option(name)} is empty. Give it a value, or leave it out.")
        _ = self.trial_spans, self.new_names
        order = self.axis_order
        if order and ("samples" not in order or len(set(order) & set(AXES)) != len(order)):
            raise PhasesyncError(
                f"{option('axes')} cannot take {self.axes!r}. Name each axis once, in the file's "
                f"order, as in {option('axes', 'channels,samples')} or "
                f"{option('axes', 'trials,samples,channels')}."
            )
        if self.decimal not in (None, "point", "comma"):
            raise PhasesyncError(f"{option('decimal')} takes point or comma, not {self.decimal!r}.")

    def _check_times(self) -> None:
        for name in ("dt", "rate", "start", "stop"):
            value = getattr(self, name)
            if value is None:
                continue
            if not isinstance(value, Real) or not math.isfinite(value):
                raise PhasesyncError(f"{option(name)} must be a finite number, not {value!r}.")
            if name == "start" and value < 0:
                raise PhasesyncError(
                    f"{option('start')} counts from a trial's first sample: give 0 or more."
                )
            if name != "start" and not 1e-100 < float(value) < 1e100:
                raise PhasesyncError(f"{option(name)} must be a positive number, not {value}.")
        if self.dt and self.rate and not math.isclose(self.dt * self.rate, 1, rel_tol=1e-6):
            raise PhasesyncError(
                f"{option('dt')} and {option('rate')} disagree. Give only one of them."
            )
        if self.stop is not None and self.stop <= (self.start or 0):
            raise PhasesyncError(
                f"{option('stop', self.stop)} must come after {option('start', self.start)}."
            )

    @property
    def step(self) -> float | None:
        step = 1 / self.rate if self.rate else self.dt
        return None if step is None else float(step)

    @property
    def column_names(self) -> list[str]:
        return _items(self.columns)

    @property
    def stimulus_names(self) -> list[str]:
        return _items(self.stimulus)

    @property
    def trial_spans(self) -> list[range]:
        return [_span(item) for item in _items(self.trials)]

    @property
    def axis_order(self) -> list[str]:
        return [name.lower() for name in _items(self.axes)]

    @property
    def new_names(self) -> dict[str, str]:
        given = self.rename
        split = (item.rpartition("=")[::2] for item in _items(given))
        pairs = given.items() if isinstance(given, Mapping) else split
        names = {str(old).strip(): str(new).strip() for old, new in pairs}
        if not all([*names, *names.values()]) or len(set(names.values())) < len(names):
            raise PhasesyncError(
                f"{option('rename')} cannot take {given!r}. Give each old name a new one of its "
                f"own, as in {option('rename', 'ch1=V,ch2=I')}."
            )
        return names

    def in_file(self, names: Sequence[str]) -> list[str]:
        """These names, and what the file calls them before they are renamed."""
        return [*names, *(old for old, new in self.new_names.items() if new in names)]
