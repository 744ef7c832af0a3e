from dataclasses import asdict
from typing import Annotated

import typer

from controller.errors import PhasesyncError
from phasesync.bench.sections import DEFAULT, SECTIONS, run_sections
from phasesync.cli.console import AsJson, print_json, print_table

_CHOICES = "; ".join(f"{name} ({summary})" for name, summary in SECTIONS.items())


def command(
    sections: Annotated[
        list[str] | None,
        typer.Argument(help=f"{_CHOICES}; or all. Default: {', '.join(DEFAULT)}."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Fewer cases and repeats.")] = False,
    as_json: AsJson = False,
) -> None:
    """Measure speed and accuracy on this machine. docs/benchmarks gives each method."""
    names = list(SECTIONS) if sections == ["all"] else sections or DEFAULT
    if unknown := [name for name in names if name not in SECTIONS]:
        raise PhasesyncError(
            f"The benchmark has no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}."
        )
    report = {}
    try:
        for name, tables in run_sections(names, quick):
            report[name] = list(map(asdict, tables))
            for table in [] if as_json else tables:
                print(f"{table.title}\n")
                print_table(table.header, table.rows)
                print(f"\n{table.note}\n" if table.note else "", flush=True)
    finally:  # a long run that ends early still gives what it has measured
        if as_json:
            print_json(report)
