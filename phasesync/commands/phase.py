from pathlib import Path
from typing import Annotated

import typer

from controller.errors import PhasesyncError
from controller.storage.csv_file import TABLES, check_suffix
from controller.storage.outputs import claim
from phasesync.cli.console import AsJson, Overwrite, TableOut, print_json, warn
from phasesync.cli.recording_options import files_read, with_recording_options
from phasesync.figures.formats import check_picture
from trainer.readers.options import ReadOptions


@with_recording_options
def command(
    context: typer.Context,
    model: Annotated[str, typer.Argument(help="A model folder or a shipped name.")],
    file: Annotated[Path, typer.Argument(help="The recording.")],
    options: ReadOptions,
    out: TableOut = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw the phase over the recording.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Write the phase of every sample of a recording, and its distance from the cycle."""
    from controller.model.folder import find_folder
    from controller.model.runtime import load_model
    from phasesync.reports.phase_file import write_phases
    from trainer.phases import phase_table
    from trainer.readers.read import read_recording

    if not (out or plot):
        raise PhasesyncError(
            "There is nothing to write. Give -o FILE.csv, --plot FILE.png or both."
        )
    reads = [find_folder(model), *files_read([file])]
    context.with_resource(claim([out, plot], reads, overwrite))
    check_suffix(out, TABLES)
    check_picture(plot)
    loaded = load_model(model)
    recording = read_recording(file, options, loaded.manifest.channels)
    table = phase_table(loaded, recording)
    if out:
        write_phases(out, table, recording.dt)
    if plot:
        from phasesync.figures.canvas import save_figure
        from phasesync.figures.phase import phase_figure

        save_figure(phase_figure(recording, table), plot)
    for warning in table.warnings:
        warn(warning)
    empty = [f"It is empty for {count:,} {reason}." for reason, count in table.empty.items()]
    if as_json:
        counts = {"samples": len(table.t), "cycles": table.cycles, "empty": table.empty}
        print_json(counts | {"warnings": table.warnings})
    if sum(table.empty.values()) == len(table.t):
        raise PhasesyncError(" ".join([f"No sample of {recording.name} has a phase.", *empty]))
    if not as_json:
        done = f"Wrote {len(table.t):,} samples to {out}" if out else f"Drew {plot}"
        print(f"{done}. The phase turns {table.cycles:.1f} times.", *empty, sep="\n")
