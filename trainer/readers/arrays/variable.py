"""One named array of a file, and the sampling step that the file states for it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from controller.arrays import Array
from trainer.readers.arrays.dataset import positive_number
from trainer.readers.names import means_time, printable, split_trial, words
from trainer.readers.table import Kind

_STEP = re.compile(r"dt|delta ?t|time ?step|interval|sampl(e|ing) ?(interval|period)")
_RATE = re.compile(r"(fs|sr|srate|sfreq|fsample|rate|sampl(e|ing) ?(rate|freq|frequency))( hz)?")


@dataclass(frozen=True, eq=False)
class Variable:
    path: str  # with / between a group or struct and its member
    values: Array
    unit: str = ""
    dt: float | None = None
    kind: Kind = Kind.NUMBER

    @property
    def name(self) -> str:
        return printable(self.path.rpartition("/")[2])

    @property
    def is_signal(self) -> bool:
        return self.values.dtype.kind in "iufbc" and self.values.size > 1 and self.values.ndim <= 3

    @property
    def is_time(self) -> bool:
        return means_time(self.name) and self.values.ndim == 1


def fields_of(path: str, values: Array) -> list[Variable]:
    """An array, or one variable for each field of a structured one."""
    if values.dtype.names:
        return [v for name in values.dtype.names for v in fields_of(f"{path}/{name}", values[name])]
    if values.dtype.kind in "mM" and values.size:
        seconds = (values - values.flat[0]) / np.timedelta64(1, "s")
        return [Variable(path, seconds, "s", kind=Kind.CLOCK)]
    return [Variable(path, values)]


def _owners(variable: Variable, paths: dict[tuple[str, str], str]) -> Iterator[tuple[str, str]]:
    """Its key and its owner: `ecg_fs` and `fs_ecg` are the `fs` of `ecg`, and `fs` its group's."""
    folder, parts = variable.path.rpartition("/")[0], words(variable.name).split()
    for cut in range(1, len(parts)):
        for key, own in permutations([" ".join(parts[:cut]), " ".join(parts[cut:])]):
            if (folder, own) in paths:
                yield key, paths[folder, own]
    yield " ".join(parts), folder


def stated_steps(variables: list[Variable], signals: list[Variable]) -> dict[str, float]:
    """By the path of the group or array that each belongs to. The first that is stated holds."""
    paths = {(v.path.rpartition("/")[0], words(v.name)): v.path for v in signals}
    trials = sorted({n for v in signals if (n := split_trial(v.path)[0]) is not None})
    steps: dict[str, float] = {}
    clocks = [v for v in signals if v.is_time and v.values[-1] > v.values[0]]
    for clock in clocks if len(clocks) > 1 else []:  # several, so each may time its own arrays
        steps[clock.path] = float(f"{np.ptp(clock.values) / (len(clock.values) - 1):.4g}")
        steps.setdefault(next(_owners(clock, paths))[1], steps[clock.path])
    for variable in sorted(variables, key=lambda v: words(v.name) == "interval"):  # the vaguest
        numbers = variable.values.ravel()
        if numbers.dtype.kind not in "iuf" or numbers.size not in (1, len(trials) or 1):
            continue
        for key, owner in _owners(variable, paths):
            if (_STEP.fullmatch(key) or _RATE.fullmatch(key)) and np.all(numbers > 0):
                for k, number in enumerate(numbers):
                    stated = positive_number(number, variable.name)
                    own = owner if numbers.size == 1 else f"trial {trials[k]}"
                    steps.setdefault(own, stated if _STEP.fullmatch(key) else 1 / stated)
    return steps


def with_steps(variables: list[Variable], signals: list[Variable]) -> list[Variable]:
    """Each signal with the step that is stored nearest to it, or else the file's only one."""
    steps, timed = stated_steps(variables, signals), []
    shared = len(set(steps.values())) == 1 and not any(v.path in steps for v in signals)
    common = next(iter(steps.values())) if shared else None
    for signal in signals:
        parts = signal.path.split("/")
        owners = [f"trial {split_trial(signal.path)[0]}"]
        owners += ["/".join(parts[:depth]) for depth in range(len(parts), -1, -1)]
        timed.append(replace(signal, dt=next((steps[k] for k in owners if k in steps), common)))
    return timed
