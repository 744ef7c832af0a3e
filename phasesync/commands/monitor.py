from contextlib import closing, suppress
from typing import Annotated

import typer

from controller.system import lower_priority
from controller.wire.endpoints import DEFAULT_ENDPOINT
from phasesync.cli.processes import interrupt_on_stop_signals
from phasesync.cli.wire_options import Connect, Key

DEFAULT_PORT = 5571
NICENESS = 5  # where they share a core, the daemon and the plants go first


def command(
    connect: Connect = DEFAULT_ENDPOINT,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The page's port on loopback. 0 takes a free one.")
    ] = DEFAULT_PORT,
    key: Key = None,
) -> None:
    """Serve a live, read-only page of a running daemon, and its Prometheus metrics."""
    from controller.wire.connection import Connection
    from phasesync.monitor.dashboard import Dashboard, follow
    from phasesync.monitor.web import serving

    lower_priority(NICENESS)
    interrupt_on_stop_signals()
    dashboard = Dashboard(connect)
    with (
        suppress(KeyboardInterrupt),
        closing(Connection(connect, key)) as connection,
        serving(dashboard, port) as address,
    ):
        print(f"Watching {connect} at {address}", flush=True)
        follow(connection, dashboard)
