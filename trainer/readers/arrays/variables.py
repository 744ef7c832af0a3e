"""Make tables of the named arrays in a NumPy, MATLAB, HDF5 or NWB file."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.readers.arrays.axes import FEWEST_SAMPLES, arrange
from trainer.readers.arrays.dataset import check_version, positive_number, read_dataset, strings
from trainer.readers.limits import MAX_COLUMNS, MAX_TRIALS, check_count
from trainer.readers.names import listing, means_time, printable, split_trial, words
from trainer.readers.options import ReadOptions
from trainer.readers.table import Column, Kind, Table

MINOR_SHARE = 0.25  # an array under this share of the longest one's length is no rival to it
_STEP = re.compile(r"dt|delta ?t|time ?step|sampl(e|ing) ?(interval|period)")
_RATE = re.compile(r"(fs|sr|srate|sfreq|fsample|rate|sampl(e|ing) ?(rate|freq|frequency))( hz)?")
_LABELS = re.compile(r"channels|(channel|ch|column) ?(names|labels)|labels?|names|columns")


@dataclass(frozen=True)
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
        return self.values.dtype.kind in "iufb" and self.values.size > 1 and self.values.ndim <= 3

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


def _stated_step(variables: list[Variable], beside: str) -> float | None:
    """The step or rate that is stored nearest to the variable at `beside`."""
    stated = [
        variable
        for variable in variables
        if variable.values.size == 1 and variable.values.dtype.kind in "iuf"
        if _STEP.fullmatch(words(variable.name)) or _RATE.fullmatch(words(variable.name))
    ]
    above = [v for v in stated if f"{beside}/".startswith(v.path[: -len(v.name)])]
    if not above and len(stated) != 1:
        return None
    nearest = max(above or stated, key=lambda variable: variable.path.count("/"))
    number = positive_number(nearest.values, nearest.name)
    return number if _STEP.fullmatch(words(nearest.name)) else 1 / number


def _is_asked(variable: Variable, names: list[str]) -> bool:
    path = f" {words(variable.path)} "
    forms = {words(form) for name in names for form in (name, re.sub(r"_\d+$", "", name))}
    return any(path.endswith(f" {form} ") for form in forms)


def _one_recording(
    signals: list[Variable], options: ReadOptions
) -> tuple[list[Variable], list[str]]:
    """The arrays that share their samples, and a note about the rest."""
    asked = [variable for variable in signals if _is_asked(variable, options.column_names)]
    rivals = asked or [v for v in signals if v.kind is not Kind.SPARE and not v.is_time] or signals
    main = max(rivals, key=lambda variable: (max(variable.values.shape), variable.values.size))
    lengths = {len(v.values) for v in signals if v.is_time} & set(main.values.shape)
    samples = max(lengths or main.values.shape)
    alike = [v for v in signals if samples in v.values.shape and v.dt == main.dt]
    if asked:
        named = options.column_names + options.stimulus_names
        alike = [v for v in alike if v.is_time or _is_asked(v, named)]
    others = [v for v in rivals if not any(v is kept for kept in alike)]
    least = 0 if asked else max(MINOR_SHARE * samples, FEWEST_SAMPLES)
    if any(max(variable.values.shape) >= least for variable in others):
        shapes = (f"{printable(v.path)} {list(v.values.shape)}" for v in rivals)
        raise PhasesyncError(
            f"It holds arrays that were not sampled together: {listing(shapes)}. "
            "Name the ones to read with --columns."
        )
    left = listing(printable(variable.path) for variable in others)
    return alike, [f"Left out the shorter arrays: {left}."] if others else []


def _columns(variable: Variable, width: int, labels: list[list[str]], shared: bool) -> list[Column]:
    name = printable(variable.path) if shared else variable.name
    names = [f"{name}_{k + 1}" if name else "" for k in range(width)] if width > 1 else [name]
    given = next((texts for texts in labels if len(texts) == width), names)
    return [
        Column(shown, variable.unit, variable.kind, (made, variable.name, printable(variable.path)))
        for shown, made in zip(names if variable.is_time else given, names, strict=True)
    ]


def _table(signals: list[Variable], variables: list[Variable], options: ReadOptions) -> Table:
    signals, notes = _one_recording(signals, options)
    samples = next((len(v.values) for v in signals if v.values.ndim == 1), None)
    texts = [
        v for v in variables if v.values.dtype.kind in "SU" and _LABELS.fullmatch(words(v.name))
    ]
    labels = [strings(v.values) for v in texts if sum(not s.is_time for s in signals) == 1]
    names = [variable.name for variable in signals]
    stacks: list[Array] = []
    columns: list[Column] = []
    for variable in signals:
        stack, said = arrange(variable.values, options, samples)
        check_count(len(columns) + stack.shape[2], MAX_COLUMNS, "channels")
        stacks.append(stack)
        notes += said
        columns += _columns(variable, stack.shape[2], labels, names.count(variable.name) > 1)
    trials = max(map(len, stacks))
    if len({stack.shape[1] for stack in stacks}) > 1 or {len(s) for s in stacks} - {1, trials}:
        raise PhasesyncError(
            f"The arrays {listing(names)} differ in shape. Name the ones to read with --columns."
        )
    check_count(trials, MAX_TRIALS, "trials")
    check_count(trials * stacks[0].shape[1] * len(columns))
    whole = [np.broadcast_to(stack, (trials, *stack.shape[1:])) for stack in stacks]
    dt = None if options.step else signals[0].dt or _stated_step(variables, signals[0].path)
    return Table(columns, list(np.concatenate(whole, axis=2, dtype=float)), dt, notes=notes)


def _by_trial(signals: list[Variable]) -> list[list[Variable]]:
    """Arrays named `sweep1`, `sweep2` and so on are trials. Those with no number serve each."""
    trials: dict[int | None, list[Variable]] = defaultdict(list)
    for variable in signals:
        number, rest = split_trial(variable.path)
        trials[number].append(variable if number is None else replace(variable, path=rest or "x"))
    common = trials.pop(None, [])
    return [common + trials[number] for number in sorted(trials, key=lambda n: n or 0)] or [common]


def _is_dataset(variables: list[Variable], beside: list[Variable], options: ReadOptions) -> bool:
    """Whether `x` is all the samples, as in our own format, and not one array among several."""
    sizes = {variable.path: variable.values.shape for variable in variables}
    if "format_version" in sizes:
        return True
    if "dt" not in sizes:
        return not beside and not _stated_step(variables, "x")
    asked = any(
        _is_asked(variable, options.column_names + options.stimulus_names) for variable in beside
    )
    return "channels" in sizes or not (asked or sizes.get("y") == sizes["x"])


def read_variables(variables: list[Variable], options: ReadOptions) -> list[Table]:
    entries = {variable.path: variable.values for variable in variables}
    check_version(entries)
    squeezed = [
        replace(v, values=v.values.squeeze()) if v.values.ndim != 3 else v for v in variables
    ]
    signals = [variable for variable in squeezed if variable.is_signal]
    beside = [v for v in signals if v.path not in ("x", "u", "lengths", "dt")]
    if "x" in entries and _is_dataset(variables, beside, options):
        table = read_dataset(entries, options)
        if beside and "format_version" not in entries:
            others = listing(printable(variable.path) for variable in beside)
            table.notes.append(f"Read x, and left out {others}. To read those, give --columns.")
        return [table]
    if not signals:
        raise PhasesyncError(
            f"It holds no array of real numbers with one to three dimensions, only: "
            f"{listing(f'{v.name} ({v.values.dtype.name})' for v in variables) or 'nothing'}. "
            "Save the samples as a plain numeric array."
        )
    return [_table(trial, variables, options) for trial in _by_trial(signals)]
