from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from controller.storage.outputs import claim
from phasesync.cli.console import AsJson, Overwrite, print_json, warn
from phasesync.cli.recording_options import Band, Period, files_read, with_recording_options
from phasesync.figures.formats import check_picture
from trainer.readers.options import ReadOptions


@with_recording_options
def command(
    context: typer.Context,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The recordings.")],
    options: ReadOptions,
    period: Period = None,
    band: Band = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE.png", help="Draw the signal with its cycles marked."),
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Show what was read from a recording, and whether it oscillates."""
    from phasesync.reports.inspection import describe, summarize
    from trainer.readers.read import read_recording
    from trainer.rhythm.finding import choose_rhythm

    context.with_resource(claim([plot], files_read(files), overwrite))
    check_picture(plot)
    # The rows' own times are not shown, and take as much memory as a channel.
    recording = replace(read_recording(files, options), rows=[])
    rhythm = choose_rhythm(recording, period, band)
    for warning in recording.warnings + rhythm.warnings:
        warn(warning)
    if as_json:
        print_json(summarize(recording, rhythm))
    else:
        print(describe(recording, rhythm))
    if plot:
        from phasesync.figures.canvas import save_figure
        from phasesync.figures.recording import recording_figure

        save_figure(recording_figure(recording, rhythm), plot)
