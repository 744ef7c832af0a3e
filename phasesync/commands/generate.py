from pathlib import Path
from typing import Annotated

import typer

from controller.storage.csv_file import check_suffix
from controller.storage.dataset import DATASET, write_dataset
from controller.storage.outputs import claim
from phasesync.cli import plant_options as options
from phasesync.cli.console import Overwrite, progress_bar, warn
from phasesync.cli.plant_options import not_negative, positive


def command(
    context: typer.Context,
    system: options.SystemName,
    out: Annotated[Path, typer.Option("--out", "-o", help="The .npz file to write.")],
    trajectories: Annotated[int, typer.Option(min=1, help="How many trials.")] = 1000,
    periods: Annotated[float, typer.Option(callback=positive, help="The length of each.")] = 3,
    samples_per_period: Annotated[
        float, typer.Option(callback=positive, help="It need not be whole.")
    ] = 200,
    dt: Annotated[
        float | None,
        typer.Option(callback=positive, help="The sampling step. Overrides --samples-per-period."),
    ] = None,
    spread: Annotated[
        float,
        typer.Option(
            callback=not_negative,
            help="How far off the cycle starts and kicks land, in its standard deviations.",
        ),
    ] = 0.5,
    kick_every: Annotated[
        float | None,
        typer.Option(callback=positive, help="Kick the state about once in this many periods."),
    ] = None,
    noise: options.Noise = "0",
    dynamic_noise: options.DynamicNoise = "0",
    observe: options.Observe = "",
    stimulus: Annotated[
        str,
        typer.Option(
            metavar="NAME=RMS",
            help="Add a random stimulus to a channel's rate or to a parameter, and record it.",
        ),
    ] = "",
    hold: Annotated[int, typer.Option(min=1, help="Samples for which the stimulus is held.")] = 4,
    parameters: options.Parameter = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same data.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Make training data from equations, by the paper's protocol."""
    from plant_sim.catalogue import find_system, system_file
    from plant_sim.generate import Protocol, generate

    protocol = Protocol(
        trajectories=trajectories,
        periods=periods,
        samples_per_period=samples_per_period,
        dt=dt,
        spread=spread,
        noise=options.level(noise, "--noise"),
        dynamic_noise=options.level(dynamic_noise, "--dynamic-noise"),
        kick_every=kick_every,
        observe=options.names(observe),
        stimulus=options.named_sizes(stimulus, "--stimulus"),
        hold=hold,
        seed=seed,
    )
    equations = find_system(system).with_parameters(options.named_numbers(parameters, "--param"))
    check_suffix(out, DATASET)
    context.with_resource(claim([out], [system_file(system)], overwrite))
    with progress_bar() as progress:
        data = generate(equations, protocol, progress, warn)
    write_dataset(out, data.x, data.dt, data.channels, data.u, data.inputs)
    print(
        f"Wrote {out}: {trajectories} trial(s) of {data.x.shape[1]} samples, "
        f"dt {data.dt:.6g}, channels {', '.join(data.channels)}."
    )
