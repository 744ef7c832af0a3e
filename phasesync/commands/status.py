import secrets
from contextlib import closing
from typing import Annotated, Any

import typer

from controller.errors import PhasesyncError, without_controls
from controller.wire.connection import Connection
from controller.wire.endpoints import DEFAULT_ENDPOINT
from controller.wire.messages import STATUS_IN_WORDS
from phasesync.cli.console import AsJson, frequency_span, print_json, print_table
from phasesync.cli.wire_options import Connect, Key
from phasesync.reports.daemon_status import stimulus_in_words

TIMEOUT_SECONDS = 3.0
LISTED_FAULTS = 8
GOAL_ROWS = {
    "target": "target",
    "clock_frequency": "clock frequency",
    "goal": "goal",
    "pattern_error": "pattern's error",
    "slips": "slips",
}
PAUSED_ANYWAY = "\nThe stimulus is paused all the same."


def _statuses(plant: dict[str, Any]) -> list[str]:
    """A pause, or a later start, does not hide a fault."""
    return list(dict.fromkeys([plant["status"], plant.get("fault") or plant["status"]]))


def _faults(plant: dict[str, Any]) -> str:
    listed, more = plant["faults"][:LISTED_FAULTS], plant["faults"][LISTED_FAULTS:]
    words = " ".join(map(str, listed)) + (f" and {len(more)} more" if more else "")
    return words + (f" (channel {', '.join(plant['stuck'])})" if plant.get("stuck") else "")


def _show(status: dict[str, Any]) -> None:
    latency = status["latency_us"]
    summary = {
        "model": f"learned, in {status['learn']}" if "learn" in status else status.get("model"),
        "mode": f"lockstep of {status['lockstep']}" if status["lockstep"] else "free-running",
        "stimulus": stimulus_in_words(status),
        "gain": status.get("gain"),
        "order parameter": status["order_parameter"],
        **{name: status[key] for key, name in GOAL_ROWS.items() if status.get(key) is not None},
        **{f"latency {name}, µs": value for name, value in latency.items()},
        **{f"refused: {code}": count for code, count in status["errors"].items()},
    }
    if recording := status.get("recording"):
        summary["recording"] = ": ".join(filter(None, [recording["file"], recording["fault"]]))
    print_table(["daemon", status["endpoint"]], list(summary.items()))
    print()
    keys = ("name", "oscillators", "rate", "skipped")
    print_table(
        ["plant", "oscillators", "states a second", "skipped", "status", "at fault", "frequency"],
        [
            [
                *(plant[key] for key in keys),
                _statuses(plant),
                _faults(plant),
                frequency_span(plant.get("frequencies", [])),
            ]
            for plant in status["plants"]
        ],
    )
    if pulsed := [plant for plant in status["plants"] if "pulses" in plant]:
        print()
        rows = [[plant["name"], *plant["pulses"].values()] for plant in pulsed]
        print_table(["pulses of", *pulsed[0]["pulses"]], rows)
    for plant in status["plants"]:
        if plant.get("stage"):
            print(
                without_controls(
                    f"{plant['name']!r} is at the stage {plant['stage']}. {plant['doing']}"
                )
            )
        if plant.get("advice"):
            print(f"The goal of {plant['name']!r} is missed. {plant['advice']}")
    for name, meaning in STATUS_IN_WORDS.items():
        if name != "ok" and any(name in _statuses(plant) for plant in status["plants"]):
            print(f"{name}: {meaning}")


def _number(option: str, text: str | None) -> float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        raise PhasesyncError(
            f"--{option.replace('_', '-')} must be a number, not {text!r}."
        ) from None


def _change(
    pause: bool, resume: bool, names: dict[str, Any], **numbers: str | None
) -> dict[str, Any]:
    if pause and resume:
        raise PhasesyncError("Give --pause or --resume, not both.")
    return {
        "type": "set",
        "id": secrets.token_hex(8),  # so that a shift that is sent again applies once
        "paused": False if resume else None,
        **names,
        **{key: _number(key, text) for key, text in numbers.items()},
    }


def command(
    connect: Connect = DEFAULT_ENDPOINT,
    pause: Annotated[bool, typer.Option("--pause", help="Command zero until --resume.")] = False,
    resume: Annotated[bool, typer.Option("--resume", help="End a pause.")] = False,
    # As text, so that a mistake in one cannot keep a pause from being sent.
    gain: Annotated[str | None, typer.Option(metavar="FLOAT", help="Change the gain.")] = None,
    shift: Annotated[
        str | None, typer.Option(metavar="RAD", help="Move the clock ahead by so much.")
    ] = None,
    clock_frequency: Annotated[
        str | None, typer.Option(metavar="FLOAT", help="Change the clock's frequency.")
    ] = None,
    target: Annotated[str | None, typer.Option(help="Change to another pattern of phases.")] = None,
    relearn: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Under `serve --learn`, probe this plant again."),
    ] = None,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Show what a running daemon is doing, or pause it, resume it or change its gain or goal."""
    with closing(Connection(connect, key)) as connection:
        first = {"type": "set", "paused": True} if pause else {"type": "status"}
        status = connection.ask(first, TIMEOUT_SECONDS)
        if resume or {gain, shift, clock_frequency, target, relearn} != {None}:
            try:
                names = {"target": target, "relearn": relearn}
                numbers = {"gain": gain, "shift": shift, "clock_frequency": clock_frequency}
                status = connection.ask(_change(pause, resume, names, **numbers), TIMEOUT_SECONDS)
            except PhasesyncError as refusal:
                raise PhasesyncError(f"{refusal}{PAUSED_ANYWAY if pause else ''}") from None
    if status.pop("type", None) != "status":
        raise PhasesyncError(f"What answers at {connect} is not a daemon. Check the endpoint.")
    if as_json:
        print_json(status)
    else:
        _show(status)
