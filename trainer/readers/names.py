"""What a column's name says about it, and how names are matched and shown."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from controller.errors import without_controls

MAX_NAME_LENGTH = 100
NAMES_SHOWN = 12
NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # East Asian full-width forms

_TIME_UNITS = {
    "s": "s|sec|secs|second|seconds",
    "ms": "ms|msec|millis|milli ?sec(onds?)?",
    "µs": "[uµμ]s|[uµμ]sec|micros|micro ?sec(onds?)?",
    "ns": "ns|nanos|nanoseconds?",
    "min": "mins?|minutes?",
    "h": "hours?|hrs",
    "d": "days?",
    "weeks": "weeks?",
    "months": "months?",
    "years": "years?|yrs?",
}
_ANY_TIME_UNIT = "|".join(_TIME_UNITS.values())
_TIME = re.compile(
    rf"(.* )?(time|times|timestamps?|date|datetime|elapsed|zeit|temps|tiempo)( .*)?"
    rf"|(t|ts|tt|tvec|tspan|tout|timer|times?)( ?({_ANY_TIME_UNIT}))?|times?h|{_ANY_TIME_UNIT}"
)
_INDEX = re.compile(
    r"(sample|frame|row|step|time ?step)s?( ?(index|idx|number|no|nr|id|count|counter))?"
    r"|index|idx|counter|sequence|unnamed 0"
)
_TRIAL_WORD = "trial|sweep|trace|run|episode|trajectory|traj|rep|repeat|repetition|segment"
_TRIAL = re.compile(
    rf"({_TRIAL_WORD}|session|subject|track)s?( ?(index|idx|number|num|no|nr|id))?|id"
)
_NUMBERED_TRIAL = re.compile(rf"(?<![a-z])(?:{_TRIAL_WORD})[ _#-]*(\d+)", re.IGNORECASE)
_UNIT = re.compile(
    rf"(?!(week|month|year)$)({_ANY_TIME_UNIT})|[pnuµμmck]?(V|A|S|Hz|m|N|Pa|T|W|g|Ohm|Ω|M|l|L)|mv"
    r"|(?i:(milli|micro)?(volt|second|ampere|amp|watt)s?)"
    r"|°[CF]?|deg[CF]?|rad|K|%|-+|1|a\.?u\.?|arb.*|counts?|bpm|mmHg|bar|rpm|dB|adc|px|none"
    r"|\S+/\S+|\(.*\)|\[.*\]"
)


def printable(text: str) -> str:
    """One line with nothing in it that could steer a terminal."""
    letters = without_controls(text[: 4 * MAX_NAME_LENGTH])
    return unicodedata.normalize("NFC", " ".join(letters.translate(NARROW).split()))[
        :MAX_NAME_LENGTH
    ]


def words(name: str) -> str:
    """`Time_ms`, `timeMs` and `TIME [ms]` are all `time ms`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def listing(names: Iterable[object]) -> str:
    shown = [str(name) for name in names]
    more = f" and {len(shown) - NAMES_SHOWN} more" if len(shown) > NAMES_SHOWN else ""
    return ", ".join(shown[:NAMES_SHOWN]) + more


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def means_time(name: str) -> bool:
    return bool(_TIME.fullmatch(words(name))) and not means_index(name)


def means_index(name: str) -> bool:
    return bool(_INDEX.fullmatch(words(name)))


def means_trial(name: str) -> bool:
    return bool(_TRIAL.fullmatch(words(name)))


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text))


def time_unit(name: str, unit: str) -> str:
    text = words(unit or name)
    units = reversed(_TIME_UNITS.items())  # `milli sec` ends in `sec`
    known = (k for k, forms in units if re.search(rf"(\b|^time(?!s$)s?)({k}|{forms})$", text))
    return next(known, unit)


def split_unit(heading: str) -> tuple[str, str]:
    """`V (mV)` is V in mV, but `Cl(f)` is a name."""
    found = re.fullmatch(r"(.+?)( ?)(\((.*)\)|\[(\D.*)\])", heading)
    if found and (found[2] or found[5] or is_unit(found[4])):
        return found[1], found[4] or found[5] or ""
    return heading, ""


def split_trial(name: str) -> tuple[int | None, str]:
    """`sweep_3/V` is V of trial 3."""
    found = _NUMBERED_TRIAL.search(name)
    if not found:
        return None, name
    parts = name[: found.start()].rstrip("/_ -"), name[found.end() :].lstrip("/_ -")
    return int(found[1]), "/".join(filter(None, parts))


def strings(value: Any) -> list[str]:
    items = np.ravel(value).tolist()
    texts = (item.decode(errors="replace") if isinstance(item, bytes) else item for item in items)
    return [printable(str(text)) for text in texts]
