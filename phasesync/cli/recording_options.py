"""The options that every command which reads a recording shares."""

import functools
import inspect
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from trainer.readers.options import ReadOptions

_PART = re.compile(
    r"\.(hea|dat|set|fdt|[av]hdr|vmrk|eeg|seg|rh[ds]|oebin|continuous|events|ns\d|nev|ncs)", re.I
)

# name: type, placeholder, help
_OPTIONS = {
    "dt": (float, "STEP", "The sampling step. It overrides any time column."),
    "rate": (float, "RATE", "Samples a unit of time, in place of --dt."),
    "columns": (str, "A,B", "The channels, by name or by place in the file from 1."),
    "rename": (str, "OLD=NEW", "Give channels other names, such as those that a plant uses."),
    "stimulus": (str, "COLUMN", "An input that was applied, not a state."),
    "trials": (str, "3,5-8", "Which trials, from 1, counted on through the files."),
    "start": (float, "TIME", "Leave out what comes before this time in each trial."),
    "stop": (float, "TIME", "Leave out what comes after this time in each trial."),
    "axes": (str, "ORDER", "What an array's axes are, such as channels,samples or trials,samples."),
    "decimal": (str, "point|comma", "A table's decimal mark, where it cannot be told."),
}
Period = Annotated[
    float | None,
    typer.Option(metavar="P", help="Take the rhythm near this period, if there are several."),
]
Lag = Annotated[
    str | None,
    typer.Option(
        metavar="TIME",
        help="How long after it is given the stimulus acts: one time, or one for each input, "
        "with commas. Found from the data if unset.",
    ),
]
Band = Annotated[
    str | None,
    typer.Option(metavar="LOW,HIGH", help="The rhythm is whatever lies at these frequencies."),
]


def with_recording_options(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the shared options in place of the command's parameter `options: ReadOptions`."""

    @functools.wraps(command)
    def gathered(**arguments: Any) -> None:
        options = ReadOptions(**{name: arguments.pop(name) for name in _OPTIONS})
        command(**arguments, options=options)

    own = [
        each for each in inspect.signature(command).parameters.values() if each.name != "options"
    ]
    shared = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[kind | None, typer.Option(f"--{name}", metavar=shown, help=text)],
        )
        for name, (kind, shown, text) in _OPTIONS.items()
    ]
    gathered.__signature__ = inspect.Signature(own + shared)  # type: ignore[attr-defined]
    gathered.__annotations__ = {each.name: each.annotation for each in own + shared}
    return gathered


def files_read(files: Sequence[Path]) -> list[Path]:
    """With the other parts of each recording that has several, so that no output replaces those."""
    found = list(files)
    for file in files:
        if os.path.isdir(file) or _PART.fullmatch(file.suffix):
            folder = file if os.path.isdir(file) else file.parent
            found += [own for own in folder.glob("*") if _PART.fullmatch(own.suffix)]
            if os.path.isdir(file) or file.suffix == ".oebin":
                for index in folder.glob("**/structure.oebin"):
                    found += [index, *index.parent.glob("*/**/*.*")]
    return found
