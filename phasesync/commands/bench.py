from dataclasses import asdict
from typing import Annotated

import typer

from controller.errors import PhasesyncError
from phasesync.bench.sections import SECTIONS, run_section
from phasesync.bench.table import Table
from phasesync.cli.console import AsJson, print_json, print_table

_DEFAULT = [name for name, section in SECTIONS.items() if section.by_default]
_CHOICES = "; ".join(f"{name} ({section.summary})" for name, section in SECTIONS.items())


def _show(table: Table) -> None:
    print(f"{table.title}\n")
    print_table(table.header, table.rows)
    print(f"\n{table.note}\n" if table.note else "", flush=True)


def command(
    sections: Annotated[
        list[str] | None,
        typer.Argument(help=f"{_CHOICES}; or all. Default: {', '.join(_DEFAULT)}."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Fewer cases and repeats.")] = False,
    as_json: AsJson = False,
) -> None:
    """Measure speed and accuracy on this machine."""
    names = list(SECTIONS) if sections == ["all"] else sections or _DEFAULT
    if unknown := [name for name in names if name not in SECTIONS]:
        raise PhasesyncError(
            f"The benchmark has no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}."
        )
    if as_json:
        print_json({name: list(map(asdict, run_section(name, quick))) for name in names})
        return
    for name in names:
        for table in run_section(name, quick):
            _show(table)
