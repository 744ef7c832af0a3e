"""What an instrument states above its samples: the step, and the channels' names and units."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import zip_longest

from trainer.readers.names import is_unit, printable, words
from trainer.readers.table import Row, Table
from trainer.readers.text.cells import read_number

_VALUE = (
    r"\s*(?:[(\[](?P<before>[\w/]+)[)\]])?[\s=:]+(?:ch\d:)?"
    r"(?P<number>\d*[.,]?\d+(?:e[-+]?\d+)?)\s*(?P<after>[^\W\d][\w/]*)?"
)
_RATE = re.compile(rf"(?:\bsampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|^\W*fs){_VALUE}", re.I)
_STEP = re.compile(
    rf"(?:\bsampl(?:e|ing)[ _]?(?:interval|period)|^interval|^delta_x|\btinc){_VALUE}", re.I
)
_RATE_UNIT = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s(?:ec)?)")
_PREFIXES = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "m": 1e-3, "": 1, "k": 1e3, "M": 1e6, "G": 1e9}
_STEP_UNIT = re.compile(r"([nuµm]?)s(?:ec(?:onds?)?)?")
_NAMES = re.compile(r"channels?( (titles?|names?|labels?))?|source")
_UNITS = re.compile(r"unit ?names?|(vertical )?units?")


@dataclass(frozen=True)
class Settings:
    dt: float | None = None
    time_unit: str = ""
    names: Row = field(default_factory=list)  # of the last columns; time may come before them
    units: Row = field(default_factory=list)  # of those or, without names, of the headings
    # Only from a known program:
    headings: Row = field(default_factory=list)
    start: int = 0  # the row after its header
    skipped: str = ""
    finish: Callable[[Table], Table] = lambda table: table

    def skips(self, row: Row) -> bool:
        return bool(
            self.skipped and re.match(self.skipped, "\t".join(map(str.strip, row)).rstrip())
        )


def step_of(text: str, unit: str, is_rate: bool) -> tuple[float, str] | None:
    """The step and its unit, from a rate or a step as it is written."""
    number = read_number(text, "," if "," in text else ".")
    known = (_RATE_UNIT if is_rate else _STEP_UNIT).fullmatch(unit)
    grouped = re.fullmatch(r"[1-9]\d*,\d{3}", text)  # 1,000 can be either
    if not (number and number > 0) or grouped or (unit and not known):
        return None
    number *= _PREFIXES[known[1].replace("K", "k")] if known else 1
    return (1 / number if is_rate else number), ("s" if known else "")


def stated_step(row: Row) -> tuple[float, str] | None:
    """The step that a line such as `Sample rate = 250 Hz` gives, and its unit."""
    line = " ".join(row[:12])[:200]
    if not (found := _RATE.search(line) or _STEP.search(line)):
        return None
    return step_of(found["number"], found["before"] or found["after"] or "", found.re is _RATE)


def _listed(above: list[Row], key: re.Pattern[str]) -> Row:
    row = next((row for row in above if key.fullmatch(words(row[0]))), [""])
    cells = [printable(cell) for cell in row[1:]]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_settings(above: list[Row]) -> Settings:
    """The settings in the rows above the samples."""
    steps = set(filter(None, map(stated_step, above)))
    dt, unit = steps.pop() if len(steps) == 1 else (None, "")
    names, units = _listed(above, _NAMES), _listed(above, _UNITS)
    ranges = [cell.rpartition(" ")[2] for cell in _listed(above, re.compile("range"))]
    pairs = zip_longest(units, (own if is_unit(own) else "" for own in ranges), fillvalue="")
    units = [own.strip("*") or ranged for own, ranged in pairs]
    if any(read_number(name, ".") is not None for name in names):  # as in `Channels,2`
        names = []
    return Settings(dt, unit, names, units if len(units) == len(names) else [])
