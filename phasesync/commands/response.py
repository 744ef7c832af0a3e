from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from controller.storage.csv_file import TABLES, check_suffix, write_table
from controller.storage.outputs import claim
from phasesync.cli.console import AsJson, Overwrite, TableOut, print_json, warn
from phasesync.cli.recording_options import Lag, files_read, with_recording_options
from phasesync.figures.formats import check_picture
from trainer.readers.options import ReadOptions


@with_recording_options
def command(
    context: typer.Context,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The recordings.")],
    options: ReadOptions,
    out: TableOut = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw the curve with its band.")
    ] = None,
    events: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN|FILE",
            help="Cycles begin at events, such as spikes: a column that is not zero at each, or a "
            "file of their times, with the columns t and, if there are several, trial.",
        ),
    ] = None,
    period: Annotated[
        float | None, typer.Option(help="Take the rhythm near this period, if there are several.")
    ] = None,
    lag: Lag = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Estimate the phase response curve, with its band, from a recording with a stimulus."""
    from phasesync.reports.response_curve import columns, describe, summarize
    from trainer.readers.read import read_recording
    from trainer.response.estimate import estimate_response

    reads = [*files_read(files), Path(events) if events else None]
    context.with_resource(claim([out, plot], reads, overwrite))
    check_suffix(out, TABLES)
    check_picture(plot)
    curve = estimate_response(partial(read_recording, files), options, events, period, lag)
    for warning in curve.warnings:
        warn(warning)
    if out:
        write_table(out, columns(curve))
    if plot:
        from phasesync.figures.canvas import save_figure
        from phasesync.figures.response import response_figure

        save_figure(response_figure(curve), plot)
    if as_json:
        print_json(summarize(curve))
    else:
        print(describe(curve))
