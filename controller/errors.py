"""The one error that users are meant to see, and what goes into its messages."""

import difflib
import importlib.util
from collections.abc import Iterable
from contextvars import ContextVar

# True while a function of the Python API runs, whose user types keywords and not flags.
IN_PYTHON_API = ContextVar("IN_PYTHON_API", default=False)


class PhasesyncError(Exception):
    """A refusal. Its message names the cause and what to change."""


def option(name: str, value: object = None) -> str:
    """An option as its user types it: `--band 4,10` to a command, and `band=(4, 10)` in Python."""
    if isinstance(value, tuple):
        listed = [f"{each:g}" for each in value]
        flag, keyword = ",".join(listed), f"({', '.join(listed)})"
    elif isinstance(value, float):
        flag = keyword = f"{value:g}"
    elif isinstance(value, str):
        flag, keyword = value, f'"{value}"'
    else:
        keyword = "" if value is None else str(value)
        flag = "" if value is True else keyword
    return f"{name}={keyword}" if IN_PYTHON_API.get() else f"--{name} {flag}".rstrip()


def nearest(word: str, choices: Iterable[str]) -> str:
    """The choice that a misspelt word most likely meant."""
    spelt = {choice.casefold(): choice for choice in choices}
    return spelt[difflib.get_close_matches(word.casefold()[:100], spelt, n=1, cutoff=0)[0]]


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
            f'Install it with: pip install "phasesync[{extra}]"'
        )
