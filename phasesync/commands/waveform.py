from pathlib import Path
from typing import Annotated

import typer

from controller.errors import PhasesyncError, without_controls
from controller.storage.csv_file import TEXT, check_suffix, write_csv
from controller.storage.outputs import claim
from phasesync.cli.actuator_options import (
    Balanced,
    Electrode,
    OnOff,
    Polarity,
    actuator_keys,
    input_names,
)
from phasesync.cli.console import AsJson, Overwrite, print_json, warn
from phasesync.cli.plant_options import not_negative, positive


def command(
    context: typer.Context,
    model: Annotated[str, typer.Argument(help="A model folder or a shipped name.")],
    period: Annotated[
        float, typer.Option(callback=positive, help="To entrain to, in the model's unit of time.")
    ],
    out: Annotated[Path, typer.Option("--out", "-o", help="The .csv or .tsv file to write.")],
    spread: Annotated[
        float,
        typer.Option(
            callback=not_negative,
            help="Also hold oscillators whose frequency is off the model's by this share.",
        ),
    ] = 0.0,
    actuate: Annotated[
        str | None, typer.Option(metavar="A,B", help="The inputs to drive. Default: all.")
    ] = None,
    limit: Annotated[
        float | None, typer.Option(help="The largest size of a row. Default: none.")
    ] = None,
    polarity: Polarity = None,
    on_off: OnOff = False,
    balanced: Balanced = False,
    electrode: Electrode = None,
    config: Annotated[
        Path | None,
        typer.Option(help="A TOML file with the actuator's keys and limits. Options override it."),
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Write one period of the weakest stimulus that entrains to a period, with no feedback."""
    from controller.control.config import load_settings
    from controller.control.settings import OTHER_PLANTS
    from controller.model.folder import find_folder
    from controller.model.runtime import load_model
    from phasesync.entrainment import MIN_ERROR, ROWS, entrain

    check_suffix(out, TEXT)
    names = input_names(actuate)
    keys = actuator_keys(polarity, on_off, balanced, electrode)
    settings = load_settings(config, {"actuate": names, "limit": limit, **keys})
    loaded = load_model(model)
    manifest = loaded.manifest
    try:  # the file may be played to any of the plants
        settings = settings.for_others(manifest.inputs or manifest.channels)
    except PhasesyncError as cause:
        raise PhasesyncError(
            f"{config}: a waveform must suit every plant's table. {cause} Keep one table."
        ) from None
    settings = settings.for_plant(OTHER_PLANTS)
    context.with_resource(claim([out], [config, find_folder(model)], overwrite))
    inputs, stimulus, locks, error = entrain(loaded, period, settings, spread)
    listed = without_controls(f"{', '.join(inputs):.200}")
    if len(inputs) > 1 and not (settings.actuate or manifest.inputs):
        warn(
            f"This drives every channel ({listed}), and locks only if all are played. "
            "Name those that your stimulator reaches with --actuate."
        )
    if error > MIN_ERROR:
        warn(
            f"The stimulus is strong or Z is rough, so it may reach {error:.0%} less far from "
            f"{period:g} than it should. Its margin allows for that at the model's period."
        )
    rows = (stimulus.u + 0.0).tolist()  # with no −0
    write_csv(out, ["t", *inputs], ([f"{k * period / ROWS:.12g}", *u] for k, u in enumerate(rows)))
    if as_json:
        given = {"period": period, "model_period": loaded.period, "inputs": inputs}
        sizes = {"rms": stimulus.rms, "peak": stimulus.peak}
        print_json({**given, **sizes, "locks": locks, "locks_error": error})
        return
    print(f"Wrote {out}: {ROWS} rows of {listed}, to be repeated every {period:g}.")
    print(f"Its rms is {stimulus.rms:.3g}, and its peak {stimulus.peak:.3g}.")
    print(
        f"It holds natural periods from {locks[0]:.4g} to {locks[1]:.4g}. "
        f"The model's is {loaded.period:.4g}."
    )
