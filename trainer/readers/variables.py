"""Make tables of the named arrays in a NumPy, MATLAB or HDF5 file, each with its own step."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.dataset import (
    MIN_SAMPLES,
    arrange,
    check_version,
    positive_number,
    read_dataset,
)
from trainer.readers.names import listing, means_time, printable, split_trial, strings, words
from trainer.readers.options import ReadOptions
from trainer.readers.table import MAX_COLUMNS, MAX_TRIALS, Column, Kind, Table, check_count

_STEP = re.compile(r"dt|delta ?t|time ?step|interval|sampl(e|ing) ?(interval|period)")
_RATE = re.compile(r"(fs|sr|srate|sfreq|fsample|rate|sampl(e|ing) ?(rate|freq|frequency))( hz)?")
MINOR_SHARE = 0.25  # an array under this share of the longest one's length is a minor one
_LABELS = re.compile(r"channels|(channel|ch|column) ?(names|labels)|labels?|names|columns")
_SUFFIXES = re.compile(r"(_\d+)?(_real|_imag)?$")  # which an array's columns are given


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


def _is_asked(path: str, names: list[str]) -> bool:
    forms = {words(form) for name in names for form in (name, _SUFFIXES.sub("", name))}
    return any(f" {words(path)}".endswith(f" {form}") for form in forms)


def _length(variable: Variable) -> int:
    return max(variable.values.shape)


def _may_oscillate(variable: Variable) -> bool:
    """Not a few settings, nor a sorted list such as the times of events."""
    values = variable.values
    is_sorted = values.ndim == 1 and np.all(values[1:] >= values[:-1])
    return _length(variable) >= MIN_SAMPLES and not is_sorted


def _one_recording(
    signals: list[Variable], options: ReadOptions
) -> tuple[list[Variable], list[str]]:
    """The arrays that share their samples, if they are the one plain choice, and a note."""
    asked = [v for v in signals if _is_asked(v.path, options.in_file(options.column_names))]
    inputs = [v for v in signals if _is_asked(v.path, options.in_file(options.stimulus_names))]
    offered = asked or [v for v in signals if not v.is_time] or signals
    rivals = asked or [v for v in offered if _may_oscillate(v)] or offered
    main = max(rivals, key=lambda variable: (_length(variable), variable.values.size))
    timed = {len(v.values) for v in signals if v.is_time} & set(main.values.shape)
    samples = max(timed or main.values.shape)
    alike = [
        v
        for v in signals
        if samples in v.values.shape and (v.dt is None or main.dt in (v.dt, None))
        if not asked or v.is_time or v in asked + inputs
    ]
    if timed and not asked:  # the file's times say which arrays are the samples
        rivals = [v for v in rivals if _length(v) >= max(MINOR_SHARE * samples, MIN_SAMPLES)]
    steps = {v.dt for v in alike if not v.is_time} - {None}
    too_few = samples < MIN_SAMPLES and len(signals) > 1 and not (asked or timed)
    if too_few or len(steps) > 1 or any(v not in alike for v in rivals + inputs):
        rates = len({v.dt for v in rivals + inputs}) > 1
        shapes = (
            f"{printable(v.path)} {list(v.values.shape)}"
            + (f" at a rate of {1 / v.dt:.6g}" if rates and v.dt else "")
            for v in dict.fromkeys(rivals + inputs)
        )
        why = "are too short for a recording" if too_few else "were not sampled together"
        raise PhasesyncError(
            f"It holds arrays that {why}: {listing(shapes)}. Name the ones to read with "
            f"{option('columns')}."
        )
    left = listing(printable(v.path) for v in offered if v not in alike)
    return alike, [f"Left out the arrays of other lengths: {left}."] if left else []


def _columns(variable: Variable, width: int, labels: list[list[str]], shared: bool) -> list[Column]:
    name = printable(variable.path) if shared else variable.name
    names = [f"{name}_{k + 1}" if name else "" for k in range(width)] if width > 1 else [name]
    given = next((texts for texts in labels if len(texts) == width), names)
    return [
        Column(shown, variable.unit, variable.kind, (made, variable.name, printable(variable.path)))
        for shown, made in zip(names if variable.is_time else given, names, strict=True)
    ]


def _table(signals: list[Variable], names_given: list[list[str]], options: ReadOptions) -> Table:
    signals, notes = _one_recording(signals, options)
    samples = next((len(v.values) for v in signals if v.values.ndim == 1), None)
    labels = names_given if sum(not signal.is_time for signal in signals) == 1 else []
    names = [variable.name for variable in signals]
    stacks: list[Array] = []
    columns: list[Column] = []
    for variable in signals:
        stack, said = arrange(variable.values, options, samples)
        check_count(len(columns) + stack.shape[2], MAX_COLUMNS, "channels")
        own = _columns(variable, stack.shape[2], labels, names.count(variable.name) > 1)
        if np.iscomplexobj(stack):
            stack = np.concatenate([stack.real, stack.imag], axis=2)
            parts = [(c, part) for part in ("real", "imag") for c in own]
            own = [replace(c, name=f"{c.name}_{part}".lstrip("_")) for c, part in parts]
            said.append(f"{variable.name or 'It'} is complex, and was read as its two parts.")
        stacks.append(stack)
        notes += said
        columns += own
    trials = max(map(len, stacks))
    if len({stack.shape[1] for stack in stacks}) > 1 or {len(s) for s in stacks} - {1, trials}:
        raise PhasesyncError(
            f"The arrays {listing(names)} differ in shape. Name the ones to read with "
            f"{option('columns')}."
        )
    check_count(trials, MAX_TRIALS, "trials")
    check_count(trials * stacks[0].shape[1] * len(columns))
    whole = [np.broadcast_to(stack, (trials, *stack.shape[1:])) for stack in stacks]
    dt = next((v.dt for v in sorted(signals, key=lambda v: v.is_time) if v.dt), None)
    for k, column in enumerate(columns):  # times in ms are often saved beside a rate in Hz
        times = next((v.values for v in signals if v.is_time and v.name == column.name), [0, 0])
        if dt and not column.unit and np.isclose(np.median(np.diff(times)) / dt, 1000, rtol=0.01):
            columns[k] = replace(column, unit="ms")
    return Table(columns, list(np.concatenate(whole, axis=2, dtype=float)), dt, notes=notes)


def _by_trial(signals: list[Variable], options: ReadOptions) -> list[list[Variable]]:
    """Arrays named `sweep1`, `sweep2` and so on are trials. Those with no number serve each.

    Numbered arrays that are not the samples, such as a list of short settings, make no trials.
    """
    parts = {variable: split_trial(variable.path) for variable in signals}
    lengths: dict[str, int] = defaultdict(int)
    for variable, (_, rest) in parts.items():
        lengths[rest] = max(lengths[rest], 0 if variable.is_time else _length(variable))
    names = options.in_file(options.column_names)
    least = MINOR_SHARE * max(lengths.values())
    main = {rest for rest in lengths if _is_asked(rest, names)}
    main = main or {rest for rest, length in lengths.items() if length >= least}
    trials: dict[int, list[Variable]] = {
        number: [] for number, rest in parts.values() if number is not None and rest in main
    }
    common = []
    for variable, (number, rest) in parts.items():
        if number in trials:
            trials[number].append(replace(variable, path=rest or "x"))
        elif number is None or not trials:
            common.append(variable)
    return [common + trials[number] for number in sorted(trials)] or [common]


def _is_dataset(variables: list[Variable], beside: list[Variable], options: ReadOptions) -> bool:
    """Whether `x` is all the samples, as in our own format, and not one array among several."""
    sizes = {variable.path: variable.values.shape for variable in variables}
    if "format_version" in sizes:
        return True
    if "dt" not in sizes:
        return not beside and not stated_steps(variables, [])
    asked = any(_is_asked(v.path, options.column_names + options.stimulus_names) for v in beside)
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
            table.notes.append(
                f"Read x, and left out {others}. To read those, give {option('columns')}."
            )
        return [table]
    if not signals:
        raise PhasesyncError(
            f"It holds no array of numbers with one to three dimensions, only: "
            f"{listing(f'{v.name} ({v.values.dtype.name})' for v in variables) or 'nothing'}. "
            "Save the samples as a plain numeric array."
        )
    signals = signals if options.step else with_steps(variables, signals)
    texts = [v for v in variables if v.values.dtype.kind in "SU"]
    labels = [strings(v.values) for v in texts if _LABELS.fullmatch(words(v.name))]
    tables = [_table(trial, labels, options) for trial in _by_trial(signals, options)]
    unread = [
        f"{printable(v.path)} ({v.values.ndim} axes)" if v.values.ndim > 3 else printable(v.path)
        for v in squeezed
        if not v.is_signal and not _LABELS.fullmatch(words(v.name))
        if v.values.size >= MIN_SAMPLES or v.values.dtype == object
    ]
    if unread and not options.columns:
        tables[0].notes.append(f"Left out what is no plain array of numbers: {listing(unread)}.")
    return tables
