from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from textwrap import shorten, wrap
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.errors import PhasesyncError, require, without_controls
from controller.storage.csv_file import write_csv
from controller.storage.outputs import claim
from phasesync.cli import plant_options as options
from phasesync.cli.actuator_options import Balanced, Electrode, OnOff, Polarity, actuator_keys
from phasesync.cli.console import AsJson, Overwrite, print_json, print_table, progress_bar, warn
from phasesync.cli.processes import interrupt_on_stop_signals

if TYPE_CHECKING:
    from plant_sim.sweep.journal import SweepJournal
    from plant_sim.sweep.runs import SweepCondition, SweepOutcome, SweepSetup


def _axis(meaning: str) -> Any:
    return typer.Option(metavar="VALUES", help=meaning)


def command(
    context: typer.Context,
    model: Annotated[str, typer.Argument(help="A model folder or a shipped name.")],
    system: Annotated[
        str, typer.Option(help="The equations to run. Default: those of a shipped model.")
    ] = "",
    out: Annotated[Path, typer.Option("--out", "-o", help="A folder.")] = Path("phasesync-sweep"),
    gain: Annotated[str, _axis("ε. Default: five, up to about 0.08 ω.")] = "",
    detuning: Annotated[str, _axis("Δω, in rad a unit of time. Default: across the tongue.")] = "",
    delay: Annotated[str, _axis("Of the loop, in model time.")] = "0",
    noise: Annotated[str, _axis("Of measurement, in standard deviations of the cycle.")] = "0",
    seed: Annotated[str, _axis("Decides the start and the noise.")] = "0",
    parameters: options.Parameter = None,
    dt: options.Tick = None,
    actuate: Annotated[str, typer.Option(metavar="A,B", help="As in serve.")] = "",
    limit: Annotated[
        float | None, typer.Option(callback=options.positive, help="As in serve.")
    ] = None,
    polarity: Polarity = None,
    on_off: OnOff = False,
    balanced: Balanced = False,
    electrode: Electrode = None,
    fastest: Annotated[bool, typer.Option("--fastest", help="As in serve.")] = False,
    config: Annotated[
        Path | None,
        typer.Option(help="A TOML file with the actuator's keys and limits. Options override it."),
    ] = None,
    compensate: Annotated[bool, typer.Option(help="Tell the controller the delay.")] = True,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes. Default: one a core.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Find where two oscillators lock, over a grid. VALUES is A,B,C or FIRST:LAST:COUNT."""
    require("distributed", "sweep", "A sweep")
    require("matplotlib", "sweep", "A sweep")
    from controller.model.folder import find_folder
    from phasesync.figures.canvas import save_figure
    from phasesync.figures.tongue import tongue_figure
    from plant_sim.catalogue import system_file
    from plant_sim.sweep.grid import batches, conditions
    from plant_sim.sweep.journal import SweepJournal
    from plant_sim.sweep.runs import SweepCondition, SweepRun, load_setup

    given = {"actuate": options.names(actuate) or None, "limit": limit, "fastest": fastest or None}
    setup = load_setup(
        model,
        system,
        parameters=tuple(options.named_numbers(parameters, "--param").items()),
        dt=dt,
        compensate=compensate,
        **_stimulus(config, given | actuator_keys(polarity, on_off, balanced, electrode)),
    )
    loaded = setup.open_model()
    reach = SweepRun(setup, SweepCondition(0, 0, 0, 0, 0), loaded).reach
    grid = conditions(
        setup.cycle.omega,
        options.axis(gain, "--gain"),
        options.axis(detuning, "--detuning"),
        options.axis(delay or "0", "--delay"),
        options.axis(noise or "0", "--noise"),
        options.axis(seed or "0", "--seed"),
        reach.most if reach.at_limit else 0.0,
    )
    SweepRun(setup, grid[-1], loaded)  # refuses here what every worker would
    table, picture, runs = out / "sweep.csv", out / "tongue.png", out / "journal.jsonl"
    reads = [config, find_folder(model), system_file(system)]
    context.with_resource(claim([table, picture, runs], reads, overwrite))
    journal = SweepJournal(runs, setup, warn)
    if missing := [condition for condition in grid if condition not in journal.outcomes]:
        _run(setup, batches(missing), len(grid), journal, scheduler, workers)
    outcomes = {condition: journal.outcomes[condition] for condition in grid}
    rows = [{**key._asdict(), **value._asdict()} for key, value in outcomes.items()]
    write_csv(table, list(rows[0]), [list(row.values()) for row in rows])
    limits = [] if setup.limit is None else [f"limit = {setup.limit:g}"]
    actuator = shorten(", ".join([*setup.actuator, *limits]), 300)
    said = [f"Actuator: {without_controls(actuator)}"] if actuator else []
    title = "\n".join([f"Locking of {Path(setup.system).name}", *wrap("".join(said), 60)])
    save_figure(tongue_figure(title, outcomes, reach.linear_gain), picture)
    if as_json:
        keys = {"actuate": setup.actuate, "limit": setup.limit, **dict(setup.keys)}
        print_json({"resumed": len(grid) - len(missing), "actuator": keys, "runs": rows})
        return
    _summarize(outcomes, reach.linear_gain)
    print("", *said, f"Wrote {table} and {picture}.", sep="\n")


def _stimulus(config: Path | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `SweepSetup` that options or a config file may give."""
    from controller.control.config import load_settings
    from controller.control.settings import Settings
    from plant_sim.sweep.runs import KEYS

    settings, usual = load_settings(config, given), Settings().to_dict()
    own = {key: value for key, value in settings.to_dict().items() if value != usual.get(key)}
    taken = ["actuate", "limit", *KEYS]
    if others := [key for key in own if key not in taken]:
        axis = f" Give it as --{others[0]}." * (others[0] in ("gain", "delay"))
        raise PhasesyncError(
            f"{config}: a sweep cannot use '{others[0]}'.{axis}\nIt brings one pair into phase at "
            f"each gain, and takes only these keys, above any table: {', '.join(taken)}."
        )
    keys = tuple((key, own[key]) for key in KEYS if key in own)
    return {"actuate": tuple(settings.actuate), "limit": settings.limit, "keys": keys}


def _run(
    setup: "SweepSetup",
    missing: list[list["SweepCondition"]],
    total: int,
    journal: "SweepJournal",
    scheduler: str | None,
    workers: int | None,
) -> None:
    from plant_sim.sweep.cluster import run_on_dask

    kept = total - sum(map(len, missing))
    stage = f"Resuming, with {kept} of {total} runs done" if kept else f"Making {total} runs"
    interrupt_on_stop_signals()
    runs = run_on_dask(setup, missing, scheduler, workers, warn)
    try:
        with progress_bar() as progress, closing(runs):
            progress(stage, kept / total)
            for done, (condition, outcome) in enumerate(runs, kept + 1):
                journal.add(condition, outcome)
                progress(stage, done / total)
    except KeyboardInterrupt:
        raise PhasesyncError("Interrupted. The same command resumes the sweep.") from None


def _summarize(outcomes: Mapping["SweepCondition", "SweepOutcome"], linear_gain: float) -> None:
    """For each gain, the detunings that lock with every seed."""
    locks: dict[tuple[float, ...], dict[float, bool]] = defaultdict(dict)
    for (gain, detuning, delay, noise, _), outcome in outcomes.items():
        row = locks[delay, noise, gain]
        row[detuning] = row.get(detuning, True) and outcome.locked
    rows = []
    for (delay, noise, gain), row in sorted(locks.items()):
        locked = [detuning for detuning in row if row[detuning]]
        reach = min(locked, default=None), max(locked, default=None)
        theory = 2 * gain if gain <= linear_gain else None
        rows.append([delay, noise, gain, f"{len(locked)} of {len(row)}", *reach, theory])
    print_table(["delay", "noise", "gain", "locked", "from Δω", "to Δω", "theory's 2ε"], rows)
