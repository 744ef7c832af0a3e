"""Keep a board up to date from a daemon's telemetry."""

import time
from typing import NoReturn

from controller.daemon.telemetry import FRAME_VERSION
from controller.errors import PhasesyncError
from controller.wire.codec import Message
from controller.wire.connection import Connection
from phasesync.cli.console import warn
from phasesync.monitor.board import Board

GONE_SECONDS = 1.5  # seven frames
REFUSED_SECONDS = 0.5  # between attempts, so that a daemon that refuses is not pestered


def _next_frame(connection: Connection) -> Message:
    """Asking renews the subscription, and finds a daemon that has restarted."""
    frame = connection.ask({"type": "watch"}, GONE_SECONDS)
    if (frame.get("type"), frame.get("version")) != ("telemetry", FRAME_VERSION):
        raise PhasesyncError(
            f"What answers at {connection.endpoint} is not a daemon of this version of phasesync."
        )
    return frame


def follow(connection: Connection, board: Board) -> NoReturn:
    warned = None
    while True:
        try:
            board.hear(_next_frame(connection))
            warned = None
        except PhasesyncError as absence:
            board.miss(str(absence))
            if str(absence) != warned:
                warn(warned := str(absence))
            time.sleep(REFUSED_SECONDS)
