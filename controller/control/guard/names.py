"""A guard belongs to a plant's name: neither a hello nor a goodbye renews what it has spent."""

from controller.control.guard.guard import Guard, Past, timing_of
from controller.control.settings import Settings
from controller.wire.messages import MAX_OSCILLATORS, Hello

REMEMBERED_NAMES = 4096  # of plants that have left


class Guards:
    def __init__(self) -> None:
        self._present: dict[str, Guard] = {}
        self._past: dict[str, Past] = {}  # oldest first

    def issue(self, hello: Hello, settings: Settings, inputs: int, period: float = 0.0) -> Guard:
        """A plant that says the same hello again keeps its guard, and so its command in force."""
        name, guard = hello.plant, self._present.get(hello.plant)
        if not guard or (timing_of(guard.hello), guard.u.shape[2]) != (timing_of(hello), inputs):
            past = guard.past() if guard else self._past.get(name)
            guard = self._present[name] = Guard(hello, settings, inputs, period, past)
            self._past.pop(name, None)
        guard.greet(hello)
        return guard

    def retire(self, name: str) -> None:
        if guard := self._present.pop(name, None):
            self._past[name] = guard.past()
        if len(self._past) > REMEMBERED_NAMES:
            del self._past[next(iter(self._past))]
        room = MAX_OSCILLATORS  # a train takes memory for each of its oscillators
        for known, past in reversed(self._past.items()):
            if past.train and (room := room - len(past.train.state.left)) < 0:
                self._past[known] = past._replace(train=None)

    def resume(self) -> None:
        """End the faults that wait for an operator."""
        for guard in self._present.values():
            guard.latched[:] = 0
        self._past = {name: past._replace(latched=None) for name, past in self._past.items()}
