"""From files or arrays to a `Recording`: choose columns and trials, then mend."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from controller.errors import PhasesyncError
from trainer.readers.arrays.dataset import read_dataset
from trainer.readers.formats import read_tables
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
    assembly = Assembly(options, channels)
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
) -> Recording:
    """Like `read_recording`, for an array laid out as a dataset's `x`, or a list of trajectories.

    `names` are those of its channels, and `inputs` those of the columns of `stimulus`.
    """
    if names is None and all(isinstance(name, str) for name in getattr(x, "columns", [None])):
        names = list(x.columns)  # a data frame
    given = {"x": x, "channels": names, "u": stimulus, "inputs": inputs}
    assembly = Assembly(options, channels)
    with _about("the array"):
        if not options.step:
            raise PhasesyncError("Its sampling step is not known. Give dt or rate.")
        assembly.add(read_dataset({k: v for k, v in given.items() if v is not None}, options))
        return assembly.recording("the array")
