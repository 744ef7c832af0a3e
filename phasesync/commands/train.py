import time
from pathlib import Path
from typing import Annotated

import typer

from phasesync.cli.console import AsJson, Overwrite, print_json, progress_bar, warn
from phasesync.cli.recording_options import Band, Lag, Period, files_read, with_recording_options
from trainer.readers.options import ReadOptions


@with_recording_options
def command(
    context: typer.Context,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The recordings.")],
    options: ReadOptions,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="MODEL", help="The folder to write.")],
    seed: Annotated[int, typer.Option(help="The same seed and data give the same model.")] = 0,
    amplitudes: Annotated[
        int, typer.Option(metavar="K", help="Amplitude latents. A complex pair is kept whole.")
    ] = 1,
    period: Period = None,
    band: Band = None,
    lag: Lag = None,
    device: Annotated[str, typer.Option(help="PyTorch's device, such as cuda.")] = "cpu",
    recipe: Annotated[
        str, typer.Option(metavar="default|paper", help="The paper's own recipe takes hours.")
    ] = "default",
    epochs: Annotated[int | None, typer.Option(help="For the paper's recipe; 50 if unset.")] = None,
    max_steps: Annotated[int | None, typer.Option(help="Stop the paper's recipe here.")] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Fit a phase autoencoder to recordings, check it, and export it."""
    from controller.model.folder import as_model, write_folder
    from controller.storage.outputs import claim
    from phasesync.reports.model_summary import print_summary, summarize
    from trainer.readers.read import read_recording
    from trainer.train import Training, train

    began = time.monotonic()
    training = Training(seed, amplitudes, device, recipe, epochs, max_steps, period, band, lag)
    context.with_resource(claim([out], files_read(files), overwrite, as_model))
    recording = read_recording(files, options)
    for warning in recording.warnings:
        warn(warning)
    with progress_bar() as progress:
        model = train(recording, training, progress)
    write_folder(out, model.manifest, model.graphs)
    if as_json:
        for warning in model.manifest.warnings:
            warn(warning)
        summary = {"model": str(out), **summarize(model), "seconds": time.monotonic() - began}
        print_json({**summary, "warnings": recording.warnings + model.manifest.warnings})
    else:
        print_summary(model, model.manifest.warnings)
        print(f"\nWrote {out} after {time.monotonic() - began:.0f} s")
