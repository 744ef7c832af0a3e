"""A guard belongs to a plant's name: neither a hello nor a goodbye renews what it has spent."""

import numpy as np

from controller.arrays import Array
from controller.control.guard.guard import Carryover, Guard, limits_for, terms_of
from controller.control.settings import Settings
from controller.wire.messages import MAX_OSCILLATORS, RANDOM_NAME, Hello

REMEMBERED_NAMES = 4096  # of plants that have left
UNNAMED = ""

Owner = tuple[str, bool]  # a name, and whether it is a simulation's


def _owner(hello: Hello) -> Owner:
    return UNNAMED if RANDOM_NAME.fullmatch(hello.plant) else hello.plant, hello.simulated


class SharedBudget:
    """Unnamed plants may all be one cell. So each is booked the others' charge and pulses too."""

    def __init__(self) -> None:
        self.latest: Guard | None = None  # the last to be answered, whose account is complete
        self._total = np.zeros(2)  # of charge, and of pulses
        # For each guard: its own use as far as the total has it, and the total when it last looked.
        self._marks: dict[Guard, tuple[Array, Array]] = {}

    def enter(self, guard: Guard) -> None:
        """It has taken over the account of the latest."""
        self._add_latest()
        self._marks[guard], guard.take_turn = (guard.used(), self._total), self._take_turn

    def leave(self, guard: Guard) -> None:
        if guard is self.latest:
            self._add_latest()
            self.latest = None
        del self._marks[guard]

    def _add_latest(self) -> None:
        if self.latest:
            counted = self._marks[self.latest][0]
            used = np.maximum(self.latest.used(), counted)
            self._total = self._total + used - counted
            self._marks[self.latest] = used, self._total

    def _take_turn(self, guard: Guard) -> None:
        if guard is not self.latest:
            if guard.counts_use:
                self._add_latest()
                guard.book_others(*self._total - self._marks[guard][1])
            self.latest = guard


class Guards:
    def __init__(self) -> None:
        self._present: dict[str, Guard] = {}
        self._past: dict[Owner, Carryover] = {}  # oldest first
        self._sharing = {(UNNAMED, simulated): SharedBudget() for simulated in (False, True)}
        self._resumed = False

    def issue(self, hello: Hello, settings: Settings, inputs: int, period: float = 0.0) -> Guard:
        """A plant that says the same hello again keeps its guard, and so its command in force."""
        guard = self._present.get(hello.plant)
        terms = terms_of(hello, limits_for(hello, settings), settings.actuator)
        wanted = terms, inputs, period
        if not guard or (guard.granted, guard.u.shape[2], guard.terms.period) != wanted:
            guard = Guard(hello, settings, inputs, period, self._past_of(hello))
            self.retire(hello.plant)
            self._present[hello.plant] = guard
            if sharing := self._sharing.get(_owner(hello)):
                sharing.enter(guard)
            else:
                self._past.pop(_owner(hello), None)
        guard.greet(hello)
        guard.paused |= bool(hello.paused) and not self._resumed
        return guard

    def _past_of(self, hello: Hello) -> Carryover | None:
        owner = _owner(hello)
        sharing = self._sharing.get(owner)
        guard = sharing.latest if sharing else self._present.get(hello.plant)
        past = guard.past() if guard and _owner(guard.hello) == owner else self._past.get(owner)
        if past and sharing:
            # The new plant counts its own ticks. The net charge stays with one that is still here.
            return past._replace(terms=None, net=None if guard else past.net)
        return past

    def retire(self, name: str) -> None:
        if not (guard := self._present.pop(name, None)):
            return
        sharing = self._sharing.get(owner := _owner(guard.hello))
        if not sharing or guard is sharing.latest:
            self._past.pop(owner, None)
            self._past[owner] = guard.past()
        if sharing:
            sharing.leave(guard)
        if len(self._past) > REMEMBERED_NAMES:
            del self._past[next(iter(self._past))]
        room = MAX_OSCILLATORS  # a train and a net charge take memory for each of them
        for known, past in reversed(self._past.items()):
            kept = past.train.own_turns if past.train else past.net
            if kept is not None and (room := room - len(kept)) < 0:
                self._past[known] = past._replace(train=None, net=None)

    def resume(self) -> None:
        """End what waits for an operator. From now on, a pause in a hello is out of date."""
        self._resumed = True
        for guard in self._present.values():
            guard.latched[:], guard.paused = 0, False
        for owner, past in self._past.items():
            self._past[owner] = past._replace(latched=None, paused=False)
