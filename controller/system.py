"""All that differs between Linux, macOS and Windows."""

import getpass
import os
import stat
import sys
import tempfile
from pathlib import Path


def private_temporary_folder() -> Path | None:
    """A lasting folder that only this user can write to, if there can be one."""
    try:
        user = getpass.getuser() if sys.platform == "win32" else os.getuid()
        folder = Path(tempfile.gettempdir()) / f"phasesync-{user}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    if sys.platform == "win32":  # where each user has a temporary folder of their own
        return folder
    private = stat.S_ISDIR(found.st_mode) and found.st_uid == user and not found.st_mode & 0o022
    return folder if private else None
