"""All that differs between Linux, macOS and Windows."""

import getpass
import os
import signal
import stat
import sys
import tempfile
from pathlib import Path

# Ctrl-C, a service manager, a terminal that closes, and Ctrl-Break.
STOP_SIGNALS = [
    signal.Signals[name]
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]
# Elsewhere SO_REUSEADDR only skips the wait after a restart. On Windows it takes a busy port.
REUSE_ADDRESS = sys.platform != "win32"


def private_temporary_folder() -> Path | None:
    """A lasting folder that only this user can write to, if there can be one."""
    try:
        if sys.platform == "win32":
            user = getpass.getuser()
        else:
            user = os.getuid()
        folder = Path(tempfile.gettempdir()) / f"phasesync-{user}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    if sys.platform == "win32":  # where each user has a temporary folder of their own
        return folder
    private = stat.S_ISDIR(found.st_mode) and found.st_uid == user and not found.st_mode & 0o022
    return folder if private else None


def open_to_write(path: Path) -> int:
    """A descriptor for bytes, which truncates nothing. A pipe with no reader fails at once."""
    if sys.platform == "win32":
        return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_BINARY, 0o666)
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NONBLOCK, 0o666)
    os.set_blocking(descriptor, True)
    return descriptor


def lower_priority(niceness: int) -> None:
    """Let other processes go first, where the system has niceness."""
    if sys.platform != "win32":
        os.nice(niceness)


def set_suspended(process: int, suspended: bool) -> None:
    """Stop a process or let it go on. Windows has no signal for it, so there it runs on."""
    if sys.platform != "win32":
        os.kill(process, signal.SIGSTOP if suspended else signal.SIGCONT)
