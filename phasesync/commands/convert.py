from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from controller.storage.csv_file import TEXT, check_suffix, rows_of, write_csv
from controller.storage.dataset import DATASET, write_dataset
from controller.storage.outputs import claim
from phasesync.cli.console import Overwrite, warn
from phasesync.cli.recording_options import files_read, with_recording_options
from trainer.readers.names import counted, listing
from trainer.readers.options import ReadOptions
from trainer.recording import Recording


def _write_dataset(out: Path, recording: Recording) -> None:
    extras = {
        "units": np.array(recording.units, str),
        "time_unit": np.array(recording.time_unit),
        "trial": np.array([origin.trial for origin in recording.origins]),
        "start": np.array([origin.start for origin in recording.origins]),
    }
    x, channels, inputs = recording.trajectories, recording.channels, recording.inputs
    write_dataset(out, x, recording.dt, channels, recording.stimuli, inputs, extras)


def _write_text(out: Path, recording: Recording) -> None:
    from phasesync.reports.phase_file import rounded_times

    named = zip(["t", *recording.channels], [recording.time_unit, *recording.units], strict=True)
    time, *channels = (f"{name} ({unit})" if unit else name for name, unit in named)
    rows = (
        row
        for k, (x, origin) in enumerate(zip(recording.trajectories, recording.origins, strict=True))
        for row in rows_of(
            [
                rounded_times(origin.start + recording.dt * np.arange(len(x)), recording.dt),
                np.full(len(x), origin.trial),
                *x.T,
                *(recording.stimuli[k].T if recording.inputs else ()),
            ]
        )
    )
    write_csv(out, [time, "trial", *channels, *recording.inputs], rows)


@with_recording_options
def command(
    context: typer.Context,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The recordings.")],
    out: Annotated[
        Path, typer.Option("--out", "-o", help="A dataset, .npz, or a table, .csv or .tsv.")
    ],
    options: ReadOptions,
    overwrite: Overwrite = False,
) -> None:
    """Write exactly what is read from recordings, after choosing and mending."""
    from trainer.readers.read import read_recording

    check_suffix(out, (*DATASET, *TEXT))
    context.with_resource(claim([out], files_read(files), overwrite))
    recording = read_recording(files, options)
    (_write_text if out.suffix.lower() in (*TEXT, ".txt") else _write_dataset)(out, recording)
    for warning in recording.warnings:
        warn(warning)
    samples, trials = sum(map(len, recording.trajectories)), {o.trial for o in recording.origins}
    print(
        f"Wrote {counted(samples, 'sample')} of {listing(recording.channels + recording.inputs)} "
        f"in {counted(len(trials), 'trial')} to {out}, "
        f"at a step of {recording.dt:.6g} {recording.time_unit}".rstrip()
        + "."
    )
