"""What commands print: results to standard output, progress and warnings to standard error."""

import json
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from controller.errors import without_controls

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Overwrite = Annotated[
    bool,
    typer.Option("--overwrite", help="Replace an output that exists. Default: move it aside."),
]
TableOut = Annotated[
    Path | None,
    typer.Option("--out", "-o", help="The table to write: .csv, .tsv, .npy, .npz or .mat."),
]


def warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: Any) -> None:
    """Strict JSON: arrays become lists, and a number that is not finite becomes null."""
    print(json.dumps(_plain(result), indent=2))


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, list):
        return ", ".join(map(_cell, value)) or "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1e3 <= abs(float(value)) < 1e9 else f"{value:.3g}"
    return without_controls(str(value))


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """A Markdown table, which reads well in a terminal and pastes into a page."""
    cells = [[_cell(value) for value in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Yield `report(stage, fraction done)`. Off a terminal, each new stage gets one line."""
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=1.0)

        def report(stage: str, fraction: float) -> None:
            if not console.is_terminal and stage != bar.tasks[0].description:
                print(f"{fraction:4.0%} {stage}", file=sys.stderr, flush=True)
            bar.update(task, description=stage, completed=fraction)

        yield report


def frequency_span(frequencies: Sequence[float | None]) -> str:
    """The lowest and highest of those that are known, for people."""
    known = [frequency for frequency in frequencies if frequency is not None]
    ends = (f"{end(known):#.3g}".rstrip(".") for end in (min, max) if known)
    return " to ".join(dict.fromkeys(ends)) or "unknown"
