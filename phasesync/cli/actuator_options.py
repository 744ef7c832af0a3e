"""The options that describe an actuator. Each is a key of the config file too."""

from typing import Annotated, Any

import typer

Polarity = Annotated[
    str | None,
    typer.Option(help="positive or negative, for a stimulus of one sign. Default: both."),
]
OnOff = Annotated[bool, typer.Option("--on-off", help="Each value is 0, or --limit in size.")]
Balanced = Annotated[bool, typer.Option("--balanced", help="Pass no direct current.")]
Electrode = Annotated[
    str | None,
    typer.Option(help="shared, if one stimulus reaches all of a plant. Default: separate."),
]


def actuator_keys(
    polarity: str | None, on_off: bool, balanced: bool, electrode: str | None
) -> dict[str, Any]:
    """As `load_settings` takes them: None for one that was not given."""
    switches = {"on_off": on_off or None, "balanced": balanced or None}
    return {"polarity": polarity, **switches, "electrode": electrode}


def input_names(actuate: str | None) -> list[str] | None:
    """From --actuate, or None if it was not given."""
    return None if actuate is None else [name.strip() for name in actuate.split(",")]
