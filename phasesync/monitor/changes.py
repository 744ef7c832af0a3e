"""The page's list of changes, in which whatever keeps coming back takes one line."""

import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple

from controller.wire.messages import STATUS_IN_WORDS, Status

KEPT_LINES = 200
REPEAT_SECONDS = 60.0  # what comes back after longer is news again
_WELL = STATUS_IN_WORDS[Status.OK]


class Condition(NamedTuple):
    words: str
    fault: bool = False
    by_operator: bool = False  # its time matters, so its start and end are never folded
    of_a_plant: bool = False
    at_end: str | None = None  # what is said once its subject is no longer there


@dataclass(eq=False)
class _Line:
    subject: str
    condition: Condition  # the newest
    counts: Counter[Condition]
    first: str  # the time of day
    last: str
    folds_until: float

    @property
    def kind(self) -> str:
        return "plants" if self.condition.of_a_plant else self.subject

    def row(self) -> dict[str, Any]:
        text = self.condition.words
        if self.counts.total() > 1:
            listed = "; ".join(
                f"{each.words} ({'once' if times == 1 else f'{times:,} times'})"
                for each, times in self.counts.items()
                if each.words != _WELL
            )
            text = f"{listed}. Since {self.last}: {text}"
        fault = any(each.fault for each in self.counts)
        return {"cells": [self.first, f"{self.subject}: {text}"], "fault": fault}


class Changes:
    def __init__(self) -> None:
        self._conditions: dict[str, Condition] = {}
        self._lines: list[_Line] = []  # the oldest first

    def compare(self, conditions: Mapping[str, Condition], now: float) -> None:
        """Note how these differ from the last. `now` is in seconds."""
        for subject, former in list(self._conditions.items()):
            if subject not in conditions:
                if former.at_end:
                    self.note(subject, Condition(former.at_end, of_a_plant=former.of_a_plant), now)
                del self._conditions[subject]
        for subject, condition in conditions.items():
            if self._conditions.get(subject) != condition:
                self.note(subject, condition, now)

    def note(self, subject: str, condition: Condition, now: float) -> None:
        former, self._conditions[subject] = self._conditions.get(subject), condition
        apart = condition.by_operator or (former and former.by_operator)
        clock, until = time.strftime("%H:%M:%S"), now if apart else now + REPEAT_SECONDS
        self._lines.append(_Line(subject, condition, Counter([condition]), clock, clock, until))
        self._fold([each for each in self._lines if each.subject == subject], now)
        if len(self._lines) > KEPT_LINES:  # so that no crowd of plants can push out a pause
            [(commonest, _)] = Counter(line.kind for line in self._lines).most_common(1)
            self._lines.remove(next(line for line in self._lines if line.kind == commonest))

    def _fold(self, lines: list[_Line], now: float) -> None:
        """Join a subject's newest lines, if the last is a repeat. A first recovery is none."""
        recent = list(takewhile(lambda line: line.folds_until > now, reversed(lines)))[::-1]
        newest = lines[-1]
        alike = [line for line in recent if newest.condition in line.counts]
        folded = [line for line in alike if line.counts.total() > 1]
        if len(alike) < (2 if folded or newest.condition.fault else 3):
            return
        first, *later = recent[recent.index((folded or alike)[0]) :]
        for line in later:
            first.counts += line.counts
            self._lines.remove(line)
        first.condition, first.last = newest.condition, newest.last
        first.folds_until = newest.folds_until

    def rows(self) -> list[dict[str, Any]]:
        return [line.row() for line in reversed(self._lines)]
