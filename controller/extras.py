"""Optional libraries, and what to tell a user who lacks one."""

import importlib.util

from controller.errors import PhasesyncError


def installed(library: str) -> bool:
    return importlib.util.find_spec(library) is not None


def require(library: str, extra: str, purpose: str) -> None:
    """Refuse `purpose`, such as "Training", unless `library` can be imported."""
    if not installed(library):
        raise PhasesyncError(
            f"{purpose} needs {library}, which is not installed.\n"
            f'In the phasesync checkout, run: pip install ".[{extra}]"'
        )
