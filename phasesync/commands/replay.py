import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.errors import PhasesyncError
from controller.storage.csv_file import TEXT, check_suffix
from controller.storage.outputs import claim
from phasesync.cli.console import AsJson, Overwrite, print_json, print_table, warn
from phasesync.figures.formats import check_picture

if TYPE_CHECKING:
    from controller.runlog.timeline import Timeline

LISTED_EVENTS = 20  # the last ones

CUT_SHORT = (
    "{} has no end mark: the daemon was killed, ran out of disk, or is still running. "
    "All that it holds was read."
)
EARLIER_RELEASE = (
    "An earlier release made {}, and this one answers its states differently. "
    "The log still holds what was really commanded."
)


def _verdict(report: dict[str, Any]) -> str:
    commands, different = report["commands"], report["different"]
    if not different:
        return f"All {commands:,} commands are identical." if commands else "It holds no commands."
    first = "first for {plant!r} at seq {seq}, t = {t:g}".format(**report["first_different"])
    size = "" if report["beyond_rounding"] else ", by no more than rounding"
    return f"{different:,} of {commands:,} commands differ{size}: {first}."


def _with_course(report: dict[str, Any], timeline: "Timeline") -> dict[str, Any]:
    changes = zip(report["changes"], timeline.notes, strict=True)
    joins = timeline.joins.items()
    return report | {
        "changes": [change | {"t": note.time} for change, note in changes],
        "learned": [
            {"t": time, "plant": plant, "model": model and model.name, "cause": cause}
            for time, (plant, model, cause, _) in timeline.lessons
        ],
        "goals": [{"t": time, "goal": goal} for time, goal in timeline.standings],
        "actuators": {plant: join.welcome.actuator._asdict() for plant, join in joins},
    }


def _show(report: dict[str, Any], timeline: "Timeline") -> None:
    from phasesync.reports.run_words import actuator_in_words, change_in_words

    settings = report["settings"]
    actuators = dict.fromkeys(join.welcome.actuator for join in timeline.joins.values())
    rows = [
        ("started", report["started"]),
        ("seconds", report["seconds"]),
        *(("model", f"{name} ({checksum:.12})") for name, checksum in report["checksums"].items()),
        ("gain at the start" if report["gain_tuned"] else "gain", settings["gain"]),
        ("plants", len(report["plants"])),
        *(("actuator", actuator_in_words(actuator)) for actuator in actuators),
        ("changes of setting", len(report["changes"])),
        ("largest stimulus", report["largest_recorded_stimulus"]),
    ]
    if report["different"]:
        rows += [
            ("largest stimulus on replay", report["largest_replayed_stimulus"]),
            ("largest difference in stimulus", report["largest_stimulus_difference"]),
            ("largest difference in phase, rad", report["largest_phase_difference"]),
            ("commands with another status or input", report["different_status"]),
        ]
    print_table(["run", "value"], rows)
    events = [(time, change_in_words(change)) for time, change in timeline.notes]
    events += [(time, f"goal {goal}") for time, goal in timeline.standings]
    events += [
        (time, f"{plant}: {'a model' if model else 'failed'}")
        for time, (plant, model, *_) in timeline.lessons
    ]
    events.sort(key=lambda event: -math.inf if math.isnan(event[0]) else event[0])
    if events:
        listed = [("start" if math.isnan(t) else f"{t:g}", what) for t, what in events]
        print()
        unlisted = [("…", "see --json")] * (len(events) > LISTED_EVENTS)
        print_table(["model time", "event"], unlisted + listed[-LISTED_EVENTS:])
    print(f"\n{_verdict(report)}")


def command(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A log from `serve --record`.")],
    model: Annotated[str | None, typer.Option(help="Try this model on the same states.")] = None,
    gain: Annotated[float | None, typer.Option(help="Try this gain on the same states.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the run, to a .png or .pdf.")] = None,
    export: Annotated[
        Path | None, typer.Option(help="Write the states and stimuli as a .npz for `train`.")
    ] = None,
    plant: Annotated[str | None, typer.Option(help="Export only this plant.")] = None,
    pulses: Annotated[
        Path | None, typer.Option(help="Write a table of the pulses, to a .csv or .tsv.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Recompute a recorded run's commands, and report any difference."""
    from controller.daemon.log import log as daemon_log
    from controller.runlog.export import dataset_of
    from controller.runlog.pulses import outcomes_of, write_outcomes
    from controller.runlog.reader import Ending, RunLog
    from controller.runlog.replay import Rerun, replay
    from controller.runlog.rose import rose_of
    from controller.runlog.timeline import Timeline

    if plant is not None and not export:
        raise PhasesyncError("--plant chooses what --export writes. Give --export FILE.npz too.")
    if export and export.suffix.lower() != ".npz":
        raise PhasesyncError(
            f"--export writes a NumPy dataset. End {export} in .npz, or see --pulses for a table."
        )
    log = RunLog(file)
    folders = [model, *log.models, *(recorded.folder for recorded in log.models.values())]
    reads = [file, *map(Path, filter(None, folders))]
    context.with_resource(claim([plot, export, pulses], reads, overwrite))
    check_picture(plot)
    check_suffix(pulses, TEXT)
    outcomes = outcomes_of(log) if pulses or log.settings.pulses else []
    rose = rose_of(log, outcomes) if log.settings.pulses else None
    if pulses:  # these two go first, since they need no model
        write_outcomes(pulses, outcomes)
        typer.echo(f"Wrote {pulses}", err=True)
    if export:
        dataset = dataset_of(log, plant)
        dataset.write(export)
        for warning in dataset.warnings:
            warn(warning)
        typer.echo(f"Wrote {export}", err=True)
        if log.of_a_probe and not plot:
            raise typer.Exit(1 if log.damage else 0)
    daemon_log.disabled = True  # the controller would speak as if it were serving
    rerun = Rerun(log, model, gain)
    timeline = Timeline(rerun.controller, curves=bool(plot))
    report = _with_course(replay(log, rerun, timeline), timeline)
    if plot:
        from phasesync.figures.canvas import save_figure
        from phasesync.figures.run import run_figure

        save_figure(run_figure(timeline, file.name, report["different"] > 0, rose), plot)
        typer.echo(f"Wrote {plot}", err=True)

    if as_json:
        print_json(report | ({"pulses": rose.summary()} if rose else {}))
    else:
        _show(report, timeline)
        if rose:
            print(f"Pulses: {rose.in_words()}.")
    if log.ending is Ending.CUT_SHORT:
        warn(CUT_SHORT.format(file))
    if log.ending is Ending.DAMAGED:
        raise PhasesyncError(log.damage_in_words())
    if rerun.as_recorded and report["beyond_rounding"]:
        if not log.of_an_earlier_release:
            raise PhasesyncError(
                "With the same model and settings, the commands came out differently."
            )
        warn(EARLIER_RELEASE.format(file))
