import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.storage.csv_file import check_suffix
from controller.storage.dataset import DATASET
from controller.storage.outputs import claim
from controller.wire.endpoints import DEFAULT_ENDPOINT
from controller.wire.messages import MAX_BLOCK, MAX_HORIZON, MAX_OSCILLATORS, Goal
from phasesync.cli import plant_options as options
from phasesync.cli.console import AsJson, Overwrite, print_json, print_table, warn
from phasesync.cli.plant_options import not_negative, positive
from phasesync.cli.processes import interrupt_on_stop_signals
from phasesync.cli.wire_options import Connect, Key
from phasesync.reports.run_words import actuator_in_words

if TYPE_CHECKING:
    from plant_sim.plant import SimulatedPlant
    from plant_sim.rig import Drift


def command(
    context: typer.Context,
    system: options.SystemName,
    connect: Connect = DEFAULT_ENDPOINT,
    key: Key = None,
    name: Annotated[str | None, typer.Option(help="This plant's name at the daemon.")] = None,
    oscillators: Annotated[int, typer.Option(min=1, max=MAX_OSCILLATORS, help="How many.")] = 1,
    phases: Annotated[
        str,
        typer.Option(metavar="A,B", help="Where all or each start, in rad. Default: at random."),
    ] = "",
    dt: options.Tick = None,
    duration: Annotated[
        float | None,
        typer.Option(callback=positive, help="In model time. Default: until interrupted."),
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            callback=positive,
            help="Model time a second. Default: about a period, and no pacing in lockstep.",
        ),
    ] = None,
    fast: Annotated[bool, typer.Option("--fast", help="Run as fast as replies come.")] = False,
    block: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_BLOCK, help="Samples in a message. Default: from --speed."),
    ] = None,
    horizon: Annotated[
        int | None,
        typer.Option(
            min=0, max=MAX_HORIZON, help="Ticks in a plan, or 0 for none. Default: from --speed."
        ),
    ] = None,
    parameters: options.Parameter = None,
    vary: Annotated[
        str, typer.Option(metavar="NAME=SD", help="Scatter parameters from cell to cell.")
    ] = "",
    couple: Annotated[
        str,
        typer.Option(
            metavar="CHANNEL=RATE", help="Draw a channel to the cells' mean, as gap junctions do."
        ),
    ] = "",
    drift: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Move a parameter evenly to this value."),
    ] = None,
    drift_during: Annotated[
        str, typer.Option(metavar="FROM,TO", help="When it moves. Default: over all of --duration.")
    ] = "",
    observe: options.Observe = "",
    noise: options.Noise = "0",
    dynamic_noise: options.DynamicNoise = "0",
    delay: Annotated[
        float, typer.Option(callback=not_negative, help="From a command to its effect.")
    ] = 0,
    drop: Annotated[
        float, typer.Option(max=1, callback=not_negative, help="The share of messages lost.")
    ] = 0,
    saturation: Annotated[
        float | None, typer.Option(callback=positive, help="Clip each input at this size.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the run repeatable.")] = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="Save the run as .npz.")] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Be a plant: simulate oscillators, and apply what a daemon commands."""
    from controller.client.remote import Client
    from controller.wire.keys import key_files
    from plant_sim.catalogue import find_system, system_file
    from plant_sim.cycle import find_cycle
    from plant_sim.pacing import choose_block, choose_horizon
    from plant_sim.plant import SavedRun, SimulatedPlant
    from plant_sim.population import POPULATIONS
    from plant_sim.rig import (
        TICKS_A_PERIOD,
        Rig,
        RigSettings,
        default_dt,
        population,
        typical_cycle,
    )

    if fast and speed:
        raise PhasesyncError("--fast and --speed exclude each other. Give one of them.")
    check_suffix(out, DATASET)
    reads = [system_file(system), key, *key_files(key.parent if key else None)]
    context.with_resource(claim([out], reads, overwrite))
    random = np.random.default_rng(seed)
    values = options.per_oscillator(parameters, "--param", oscillators)
    mean_field = POPULATIONS.get(system)
    if mean_field and phases:
        raise PhasesyncError("A population settles before the run starts. Leave out --phases.")
    equations = mean_field or find_system(system)
    cells = population(equations, oscillators, values, options.named_sizes(vary, "--vary"), random)
    ramp = _drift(options.per_oscillator(drift, "--drift", oscillators), drift_during, duration)
    # The defaults ignore --param, so that plants of one system keep the same pace.
    nominal = find_cycle(mean_field.unit if mean_field else equations)
    tick = default_dt(nominal.period)
    settings = RigSettings(
        dt=dt or tick,
        observe=options.names(observe),
        noise=options.level(noise, "--noise"),
        dynamic_noise=options.level(dynamic_noise, "--dynamic-noise"),
        delay=delay,
        saturation=saturation or math.inf,
        drift=ramp,
        coupling=options.named_sizes(couple, "--couple"),
    )
    starts = _start_phases(phases, oscillators, random)
    rig = Rig(cells, typical_cycle(cells, nominal), starts, settings, random)
    if rig.caveat:
        warn(rig.caveat)
    saved = SavedRun(rig, out) if out else None
    pace = 0 if fast else speed or TICKS_A_PERIOD * tick
    rates = pace / settings.dt, nominal.period / settings.dt  # ticks a second, and a period
    samples = block or choose_block(*rates)
    if horizon is None:
        horizon = choose_horizon(*rates, samples, oscillators * len(equations.channels))
    interrupt_on_stop_signals()
    with Client(
        rig.channels,
        settings.dt,
        oscillators=oscillators,
        name=name,
        endpoint=connect,
        key=key,
        block=samples,
        horizon=horizon,
        speed=pace or None,
        simulated=True,
    ) as client:
        if horizon and client.lockstep:  # plans are needless
            samples = block or 1
        speed = speed if client.lockstep else pace or None
        plant = SimulatedPlant(rig, client, speed, drop, random, samples, warn)
        with suppress(KeyboardInterrupt):
            plant.run(duration or math.inf, saved)
    _report(plant, client.horizon, as_json)


def _drift(targets: dict[str, list[float]], during: str, duration: float | None) -> "Drift | None":
    from plant_sim.rig import Drift

    if not targets:
        if during:
            raise PhasesyncError("--drift-during needs --drift, to say which parameter moves.")
        return None
    if not (during or duration):
        raise PhasesyncError("--drift needs --duration or --drift-during, to say when it ends.")
    times = options.numbers(during, "--drift-during") if during else [0, duration or 0]
    if len(times) != 2 or not 0 <= times[0] <= times[1]:
        raise PhasesyncError(
            f"--drift-during takes two times in order, such as 100,1100, not {during!r}."
        )
    return Drift(targets, *times)


def _start_phases(text: str, count: int, random: np.random.Generator) -> Array:
    if not text:
        return random.uniform(0, math.tau, count)
    phases = options.numbers(text, "--phases")
    if len(phases) not in (1, count):
        raise PhasesyncError(
            f"--phases gives {len(phases)} for {count} oscillators. Give one for all or "
            "one for each, or change --oscillators."
        )
    return np.full(count, phases)


def _report(plant: "SimulatedPlant", horizon: int, as_json: bool) -> None:
    rig = plant.rig
    if diverged := np.isnan(rig.states[:, 0]).sum():
        warn(f"{diverged} of the oscillators diverged. Lower the gain or the limit.")
    counts = {
        "t": rig.t,
        "ticks": rig.ticks,
        "seconds": round(plant.seconds, 3),
        "missed_deadlines": plant.missed_deadlines if plant.speed else None,
        "dropped": plant.dropped,
        "stage": plant.stage,
        "goal": plant.goal,
        "held_since": plant.held_since,
        "order_parameter": plant.order_parameter,
        "speed": plant.speed,
        "speed_reached": plant.speed_reached,
        "block": plant.block,
        "horizon": horizon,
        "compiled": not rig.caveat,
        "electrodes": plant.dose.electrodes,
    }
    stimulus = plant.dose.summary()
    if plant.goal == Goal.MISSED:
        warn("The goal was missed. The daemon's log says what would help.")
    if as_json:
        applied = {"actuator": plant.actuator._asdict(), "stimulus": stimulus}
        print_json({**counts, **applied, "statuses": plant.statuses})
        return
    if plant.speed_reached:
        counts["speed_reached"] = float(f"{plant.speed_reached:.3g}")
    rows = [[label.replace("_", " "), value] for label, value in counts.items()]
    rows.append(["actuator", actuator_in_words(plant.actuator)])
    rows += [[f"ticks with status {status}", ticks] for status, ticks in plant.statuses.items()]
    print_table(["run", "value"], rows)
    if stimulus:
        print()
        header = ["stimulus", "rms", "lowest", "highest", "net charge", "energy"]
        print_table(header, [[name, *own.values()] for name, own in stimulus.items()])
