from pathlib import Path
from typing import Annotated

import typer

from controller.wire.keys import DAEMON, OPERATOR, PUBLIC, SECRET, make_keys


def command(
    folder: Annotated[Path, typer.Argument(help="Where the keys go.")],
    plants: Annotated[
        list[str] | None, typer.Argument(help="A name for each plant's key. Default: plant.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the keys of these names, and no others.")
    ] = False,
) -> None:
    """Make CURVE keys for a daemon, its operator and its plants. Existing keys are kept."""
    plants = plants or ["plant"]
    made = make_keys(folder, [DAEMON, OPERATOR, *plants], plants if overwrite else ())
    print(
        f"Made keys in {folder} for: {', '.join(made) or 'nobody, since all have one'}.\n"
        f"Serve with --keys {folder}. Give a plant its {plants[0]}{SECRET}, with {DAEMON}{PUBLIC} "
        f"beside it.\nOnly {OPERATOR}{SECRET} can pause the daemon or change its gain."
    )
