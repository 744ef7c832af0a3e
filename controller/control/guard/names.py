"""Each plant's train of pulses, kept by its name from one hello to the next."""

import logging

from controller.arrays import Array
from controller.control.guard.guard import REMEMBERED_NAMES
from controller.control.guard.terms import Train, new_train
from controller.control.law.pulses import GIVEN, SHAM
from controller.control.settings import PulseSettings, Settings
from controller.model.runtime import Model
from controller.wire.messages import MAX_OSCILLATORS, Hello

log = logging.getLogger("phasesync")


class Trains:
    """Pulses belong to a plant's name: a hello renews neither the count nor the refractory time."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[object, Train]] = {}
        self._gone: dict[str, int] = {}  # the names that have left, with their oscillators

    def prepare(self, hello: Hello, settings: Settings, model: Model, cycle: Array) -> Train:
        """Changes nothing. `cycle` is the model's at FINE_PHASES."""
        terms, former = self._known.get(hello.plant, (None, None))
        if former and terms == _terms(hello):
            return former
        train = new_train(hello, settings, model, cycle)
        if former:  # the oscillators may not be the same, so each takes on the furthest one's count
            old, new = former.state, train.state
            furthest = (old.totals[:, GIVEN] + old.totals[:, SHAM]).argmax()
            new.totals[:] = old.totals[slice(None) if len(old.left) == len(new.left) else furthest]
            new.placed[:], new.earliest[:] = old.placed.max(), new.spacing + old.lead * hello.dt
        return train

    def keep(self, hello: Hello, train: Train, asked: PulseSettings) -> None:
        state, known = train.state, self._known.get(hello.plant)
        if state.step * hello.dt > 1.01 * asked.width and not (known and known[1] is train):
            log.warning(
                "Plant %r holds each value for %g, which is over a pulse's width. So each half is "
                "given as %g for that long, which has the same charge",
                *(hello.plant, state.step * hello.dt, state.sign * state.peak),
            )
        self._known[hello.plant] = _terms(hello), train
        self._gone.pop(hello.plant, None)

    def retire(self, name: str) -> None:
        if name in self._known:
            self._gone[name] = len(self._known[name][1].state.left)
        while len(self._gone) > REMEMBERED_NAMES or sum(self._gone.values()) > MAX_OSCILLATORS:
            oldest = next(iter(self._gone))
            del self._gone[oldest], self._known[oldest]


def _terms(hello: Hello) -> object:
    return hello.oscillators, hello.dt, hello.block, hello.horizon
