"""The options of commands that bind an endpoint, or connect to one."""

from pathlib import Path
from typing import Annotated

import typer

Bind = Annotated[
    str, typer.Option(help="tcp://HOST:PORT or ipc://PATH. Port 0 or * takes a free one.")
]
Keys = Annotated[
    Path | None,
    typer.Option(help="A folder from `phasesync keys`. Only its public keys may connect."),
]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Let other machines connect without keys.")
]
Connect = Annotated[str, typer.Option(help="The daemon's endpoint.")]
Key = Annotated[
    Path | None,
    typer.Option(help="Your NAME.key_secret, with daemon.key beside it, if the daemon has --keys."),
]
