from pathlib import Path
from typing import Annotated

import typer

from controller.errors import PhasesyncError
from phasesync.cli.console import AsJson, print_json, warn
from phasesync.cli.recording_options import with_recording_options
from trainer.readers.options import ReadOptions


@with_recording_options
def command(
    model: Annotated[str, typer.Argument(help="A model folder or a shipped name.")],
    file: Annotated[Path, typer.Argument(help="The recording.")],
    out: Annotated[Path, typer.Option("--out", "-o", help="The CSV file to write.")],
    options: ReadOptions,
    as_json: AsJson = False,
) -> None:
    """Write the phase of every sample of a recording, and its distance from the cycle."""
    from controller.model.runtime import load_model
    from phasesync.reports.phase_file import write_phases
    from trainer.phases import phase_table
    from trainer.readers.read import read_recording

    if out.exists() and file.exists() and out.samefile(file):
        raise PhasesyncError(f"{out} is the recording itself. Give -o another name.")
    loaded = load_model(model)
    recording = read_recording(file, options, loaded.manifest.channels)
    table = phase_table(loaded, recording)
    write_phases(out, table, recording.dt)
    warnings = recording.warnings + table.warnings
    for warning in warnings:
        warn(warning)
    if as_json:
        print_json(
            {
                "samples": len(table.t),
                "cycles": table.cycles,
                "empty": table.empty,
                "warnings": warnings,
            }
        )
        return
    print(f"Wrote {len(table.t):,} samples to {out}. The phase turns {table.cycles:.1f} times.")
    for reason, count in table.empty.items():
        print(f"It is empty for {count:,} {reason}.")
