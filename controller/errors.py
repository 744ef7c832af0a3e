"""The one error that users are meant to see, and what goes into its messages."""

import importlib.util


class PhasesyncError(Exception):
    """A refusal. Its message names the cause and what to change."""


def without_controls(text: str) -> str:
    """Control characters become spaces, so that a name cannot steer a terminal or forge a line."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def installed(library: str) -> bool:
    return importlib.util.find_spec(library) is not None


def require(library: str, extra: str, purpose: str) -> None:
    """Refuse `purpose`, such as "Training", unless `library` can be imported."""
    if not installed(library):
        raise PhasesyncError(
            f"{purpose} needs {library}, which is not installed.\n"
            f'In the phasesync checkout, run: pip install ".[{extra}]"'
        )
