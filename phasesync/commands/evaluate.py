from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from controller.errors import PhasesyncError, require
from phasesync.cli.console import AsJson, Overwrite, print_json, warn
from phasesync.cli.plant_options import names

# All that it can write, since they are claimed before it is known which figures suit the model.
FILES = (
    *("cycle.csv", "sensitivity.csv", "verdict.txt"),
    *("phase.png", "cycle.png", "sensitivity.png", "isochrons.png", "amplitude.png"),
    "reconstruction.png",
)


def command(
    context: typer.Context,
    model: Annotated[str, typer.Argument(help="A model folder, or a shipped name.")],
    system: Annotated[
        str | None,
        typer.Option(
            help="The equations to score against: a shipped name, FILE.py or an SBML file."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="Folder for the files.  [default: MODEL-evaluation]"),
    ] = None,
    unsure: Annotated[
        bool,
        typer.Option("--unsure", help="Give the guess of a Z that the data did not determine."),
    ] = False,
    isochrons: Annotated[
        str, typer.Option(metavar="A,B", help="The two channels to draw isochrons for.")
    ] = "",
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Measure a model's accuracy, draw it, and write its cycle and sensitivity as CSV."""
    from controller.model.folder import find_folder
    from controller.model.runtime import load_model
    from controller.storage.outputs import claim
    from phasesync.evaluation.comparison import Comparison, find_truth
    from phasesync.evaluation.measures import measure, measure_rows
    from phasesync.evaluation.tables import caveats, write_tables
    from phasesync.reports.model_summary import (
        print_summary,
        summarize,
    )
    from plant_sim.catalogue import find_system

    loaded, home = load_model(model), find_folder(model).resolve()
    folder = out or Path(f"{home.name}-evaluation")
    if folder.resolve().is_relative_to(home):
        raise PhasesyncError(f"{folder} is inside the model's folder. Name another with --out.")
    if isochrons:  # before the measures, which may take a minute
        require("matplotlib", "plot", "Drawing isochrons")
        from phasesync.figures.model import named_plane

        named_plane(loaded, names(isochrons))
    reads = [home, Path(system) if system else None]
    context.with_resource(claim([folder / name for name in FILES], reads, overwrite))
    comparison = measures = None
    if system is not None:
        equations = find_system(system)
        typer.echo("Finding the true phases by integration", err=True)
        comparison = Comparison(loaded, find_truth(equations))
        measures = measure(comparison, unsure)
    warnings = loaded.manifest.warnings + (comparison.warnings if comparison else [])
    warnings += caveats(loaded.manifest, unsure)

    files = write_tables(folder, loaded, unsure)
    try:
        require("matplotlib", "plot", "Drawing the figures")
    except PhasesyncError as missing:
        warnings.append(str(missing))
    else:
        from phasesync.figures.canvas import save_figure
        from phasesync.figures.model import model_figures

        for name, figure in model_figures(loaded, comparison, unsure, names(isochrons)).items():
            files.append(folder / f"{name}.png")
            save_figure(figure, files[-1])

    if as_json:
        for warning in warnings:
            warn(warning)
        print_json(
            {
                "model": summarize(loaded),
                "measures": asdict(measures) if measures else None,
                "files": list(map(str, files)),
                "warnings": warnings,
            }
        )
    else:
        print_summary(loaded, warnings, measure_rows(measures, loaded) if measures else None)
        print(f"\nWrote {', '.join(path.name for path in files)} to {folder}")
