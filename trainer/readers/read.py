"""From files or arrays to a `Recording`: choose columns and trials, then mend."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from controller.errors import PhasesyncError, option
from trainer.readers.formats import read_tables
from trainer.readers.memory import is_described, read_memory
from trainer.readers.names import listing, printable
from trainer.readers.options import ReadOptions
from trainer.readers.steps.assembly import Assembly
from trainer.recording import Recording

DEFAULTS = ReadOptions()


@contextmanager
def _about(name: str) -> Iterator[None]:
    """Refusals below say "it". This says what that is."""
    try:
        yield
    except PhasesyncError as refusal:
        raise PhasesyncError(f"Cannot use {name}. {refusal}") from refusal


def read_recording(
    paths: str | Path | Sequence[str | Path],
    options: ReadOptions = DEFAULTS,
    channels: Sequence[str] | None = None,
) -> Recording:
    """Read files as separate trials of one oscillator.

    Given a model's `channels`, read just those, in that order, and no stimulus.
    """
    files = [Path(paths)] if isinstance(paths, str | Path) else [Path(path) for path in paths]
    if not files:
        raise PhasesyncError("No recording was given. Name at least one file.")
    options = replace(options, wanted=channels or ())
    assembly = Assembly(options)
    for file in files:
        with _about(str(file)):
            for table in read_tables(file, options):
                assembly.add(table, f"{printable(file.name)}: " if len(files) > 1 else "")
    name = listing(printable(file.name) for file in files)
    with _about(name):
        return assembly.recording(name)


def recording_from_arrays(
    x: Any,
    options: ReadOptions,
    names: Sequence[str] | None = None,
    stimulus: Any = None,
    inputs: Sequence[str] | None = None,
    channels: Sequence[str] | None = None,
    assumed_dt: float | None = None,
) -> Recording:
    """Like `read_recording`, for data in memory: see `memory.py`.

    `names` are those of its channels, and `inputs` those of the columns of `stimulus`.
    `assumed_dt` serves where neither the data nor the options give a step.
    """
    name, options = (
        "the data" if is_described(x) else "the array",
        replace(options, wanted=channels or ()),
    )
    assembly = Assembly(options)
    with _about(name):
        if not (options.step or assumed_dt or is_described(x)):
            raise PhasesyncError(
                f"Its sampling step is not known. Give {option('dt')} or {option('rate')}."
            )
        for table in read_memory(x, options, names, stimulus, inputs):
            assembly.add(replace(table, dt=table.dt or assumed_dt))
        return assembly.recording(name)
