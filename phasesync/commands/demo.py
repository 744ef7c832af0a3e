from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.errors import PhasesyncError, installed, require
from controller.storage.csv_file import write_csv
from controller.storage.outputs import claim
from phasesync.cli.console import AsJson, Overwrite, print_json, print_table
from phasesync.cli.processes import interrupt_on_stop_signals

if TYPE_CHECKING:
    from phasesync.demo.experiment import Folder
    from phasesync.demo.result import Result

TABLE_ROWS = 11


def command(
    context: typer.Context,
    train: Annotated[
        bool,
        typer.Option(
            "--train", help="Make data and train a model first, and end with `serve --learn`."
        ),
    ] = False,
    voltage_only: Annotated[
        bool,
        typer.Option("--voltage-only", help="Probe, train and serve, with one noisy voltage."),
    ] = False,
    suppress: Annotated[
        bool,
        typer.Option("--suppress", help="Instead probe a population, and suppress its rhythm."),
    ] = False,
    live: Annotated[
        bool, typer.Option("--live", help="Run slowly, with a page to watch in the browser.")
    ] = False,
    out: Annotated[Path, typer.Option("--out", "-o", help="A folder.")] = Path("phasesync-demo"),
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Synchronize two simulated neurons through the daemon: against theory, then at true speed."""
    from phasesync.demo import experiment
    from phasesync.demo.result import read_result, read_true_speed

    if suppress and voltage_only:
        raise PhasesyncError("--suppress and --voltage-only are two demos. Give one of them.")
    if train or voltage_only or suppress:
        require("torch", "train", "Training")
    folder = experiment.Folder(out, overwrite)
    names = ("suppression.csv", "suppression.png") if suppress else ("gap.csv", "demo.png")
    files = [out / name for name in names[: 1 + installed("matplotlib")]]
    context.with_resource(claim(files, overwrite=overwrite))
    interrupt_on_stop_signals()
    if suppress:
        _suppress(folder, files, live, as_json)
        return
    folder.check(*experiment.NEURON_RUNS, experiment.TRUE_SPEED_RUN)
    model: str | Path = experiment.SYSTEM
    if voltage_only:
        model = experiment.train_on_probed_voltage(folder)
    elif train:
        model = experiment.train_on_whole_states(folder)
    chosen = experiment.VOLTAGE_ONLY if voltage_only else experiment.PAPER
    result = read_result(chosen, experiment.synchronize(chosen, model, folder, live))
    _save(result, files)
    paced = {}
    if not live:
        report = experiment.lock_at_true_speed(chosen, model, folder)
        paced = read_true_speed(report, folder / experiment.TRUE_SPEED_RUN)
    if not as_json:
        _describe(result, paced, files)
    learned = {"learned": _learn(as_json)} if train and not live else {}
    if as_json:
        print_json({**result.summary(), **paced, **learned, "files": list(map(str, files))})


def _learn(quiet: bool) -> dict[str, float]:
    from phasesync.demo.learning import learn_and_lock

    if not quiet:
        print("\nLast, two neurons with no model, seen through one noisy voltage each.", flush=True)
    run = learn_and_lock()
    if not quiet:
        print(
            f"They were locked {run['seconds_to_lock']:.0f} s after they connected, with an order "
            f"parameter of {run['order_parameter']:.3f}.\n"
            f"{run['missed_share']:.2%} of the ticks were missed, training included."
        )
    return run


def _suppress(folder: "Folder", files: list[Path], live: bool, as_json: bool) -> None:
    from phasesync.demo.suppression import LIMIT, ONSET, SETTLED, suppress_population

    run = suppress_population(folder, live)
    write_csv(files[0], ["t", "X", "u"], zip(run.t, run.rhythm, run.stimulus, strict=True))
    if installed("matplotlib"):
        from phasesync.figures.canvas import save_figure
        from phasesync.figures.demo import suppression_figure

        save_figure(suppression_figure(run), files[1])
    summary = run.summary()
    if as_json:
        print_json({**summary, "files": list(map(str, files))})
        return
    print(
        f"The stimulus came on at t = {ONSET}, with a limit of {LIMIT}.\n"
        f"From t = {SETTLED} on, {summary['rhythm_left']:.1%} of the rhythm was left, and the "
        f"stimulus was {summary['last_stimulus_rms']:.2g} rms.\n"
    )
    _name_files(files)


def _rows(result: "Result") -> list[tuple[float, ...]]:
    return list(zip(result.gap_t.round(9), result.gap, result.theory, strict=True))


def _save(result: "Result", files: list[Path]) -> None:
    write_csv(files[0], ["t", "gap", "theory"], _rows(result))
    if installed("matplotlib"):
        from phasesync.figures.canvas import save_figure
        from phasesync.figures.demo import demo_figure

        save_figure(demo_figure(result), files[1])


def _describe(result: "Result", paced: dict[str, float], files: list[Path]) -> None:
    from phasesync.demo.experiment import ONSET, TRUE_SPEED_SECONDS

    rows, summary = _rows(result), result.summary()
    shown = [rows[k * (len(rows) - 1) // (TABLE_ROWS - 1)] for k in range(TABLE_ROWS)]
    print_table(["t (ms)", "true gap (rad)", "theory"], shown)
    settled = ONSET + result.experiment.settling
    print(
        f"\nCoupling came on at {ONSET} ms, at a gap of {summary['first_gap']:.2f} rad.\n"
        f"The gap stayed within {summary['furthest_from_theory']:.2g} rad of theory.\n"
        f"From {settled:g} ms on it was {summary['locked_gap_rms']:.2g} rad rms.\n"
    )
    if paced:
        print(
            f"Then {TRUE_SPEED_SECONDS} s at true speed, by the wall clock:\n"
            f"The speed reached was {paced['speed_reached']:.0f} ms a second, of "
            f"{paced['speed']:.0f}, and {paced['missed_share']:.2%} of the ticks were missed.\n"
            f"The neurons ended {abs(paced['true_speed_gap']):.2g} rad apart.\n"
        )
    _name_files(files)


def _name_files(files: list[Path]) -> None:
    print(f"Wrote {' and '.join(map(str, files))}.")
    if not installed("matplotlib"):
        print("For the figure, install matplotlib and run this again.")
