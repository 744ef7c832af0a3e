"""The `phasesync` program: gathers the commands, and turns a refusal into a plain message."""

import importlib
import io
import os
import pkgutil
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from controller.errors import PhasesyncError
from phasesync import commands

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"phasesync {version('phasesync')}")
        raise typer.Exit


@app.callback()
def _program(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Learn an oscillator's phase from recordings, and synchronize oscillators in real time."""


def main() -> None:
    os.environ["MPLBACKEND"] = "agg"  # commands only save figures, and need no display
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a channel's name may be in any script
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    # A command that is asked for by name starts without the imports of the others.
    for name in [name for name in names if [name] == sys.argv[1:2]] or names:
        app.command(name)(importlib.import_module(f"{commands.__name__}.{name}").command)
    try:
        app(prog_name="phasesync")
    except PhasesyncError as refusal:
        sys.exit(str(refusal))
    except MemoryError:
        sys.exit("There is not enough memory for this. Use less data, or a larger machine.")
