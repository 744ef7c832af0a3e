from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.errors import PhasesyncError, installed, require
from controller.storage.atomic import check_writable
from controller.storage.csv_file import write_csv
from phasesync.cli.console import AsJson, print_json, print_table
from phasesync.cli.processes import interrupt_on_stop_signals

if TYPE_CHECKING:
    from phasesync.demo.result import Result

TABLE_ROWS = 11


def command(
    train: Annotated[
        bool, typer.Option("--train", help="Make data and train a model on it first.")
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
    as_json: AsJson = False,
) -> None:
    """Synchronize two simulated neurons through the daemon: against theory, then at true speed."""
    from phasesync.demo import experiment
    from phasesync.demo.result import read_result, read_true_speed

    if suppress and voltage_only:
        raise PhasesyncError("--suppress and --voltage-only are two demos. Give one of them.")
    if train or voltage_only or suppress:
        require("torch", "train", "Training")
    if suppress:
        _suppress(out, live, as_json)
        return
    check_writable(out / "gap.csv")
    interrupt_on_stop_signals()
    model: str | Path = experiment.SYSTEM
    if voltage_only:
        model = experiment.train_on_probed_voltage(out)
    elif train:
        model = experiment.train_on_whole_states(out)
    chosen = experiment.VOLTAGE_ONLY if voltage_only else experiment.PAPER
    result = read_result(chosen, experiment.synchronize(chosen, model, out, live))
    files = _save(result, out)
    paced = {}
    if not live:
        path = out / "true-speed.npz"
        paced = read_true_speed(experiment.lock_at_true_speed(chosen, model, path), path)
    if as_json:
        print_json({**result.summary(), **paced, "files": files})
    else:
        _describe(result, paced, files)


def _suppress(folder: Path, live: bool, as_json: bool) -> None:
    from phasesync.demo.suppression import LIMIT, ONSET, SETTLED, suppress_population

    check_writable(table := folder / "suppression.csv")
    interrupt_on_stop_signals()
    run, files = suppress_population(folder, live), [table]
    write_csv(table, ["t", "X", "u"], zip(run.t, run.rhythm, run.stimulus, strict=True))
    if installed("matplotlib"):
        from phasesync.figures.canvas import save_figure
        from phasesync.figures.demo import suppression_figure

        files.append(folder / "suppression.png")
        save_figure(suppression_figure(run), files[1])
    summary, names = run.summary(), list(map(str, files))
    if as_json:
        print_json({**summary, "files": names})
        return
    print(
        f"The stimulus came on at t = {ONSET}, with a limit of {LIMIT}.\n"
        f"From t = {SETTLED} on, {summary['rhythm_left']:.1%} of the rhythm was left, and the "
        f"stimulus was {summary['last_stimulus_rms']:.2g} rms.\n"
    )
    _name_files(names)


def _rows(result: "Result") -> list[tuple[float, ...]]:
    return list(zip(result.gap_t.round(9), result.gap, result.theory, strict=True))


def _save(result: "Result", folder: Path) -> list[str]:
    files = [folder / "gap.csv"]
    write_csv(files[0], ["t", "gap", "theory"], _rows(result))
    if installed("matplotlib"):
        from phasesync.figures.canvas import save_figure
        from phasesync.figures.demo import demo_figure

        files.append(folder / "demo.png")
        save_figure(demo_figure(result), files[1])
    return list(map(str, files))


def _describe(result: "Result", paced: dict[str, float], files: list[str]) -> None:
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


def _name_files(files: list[str]) -> None:
    print(f"Wrote {' and '.join(files)}.")
    if not installed("matplotlib"):
        print("For the figure, install matplotlib and run this again.")
