"""The probe stands where the controller would, and answers the same wire."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controller.control.channels import place_of
from controller.control.responder import Responder
from controller.control.settings import Change, Settings
from controller.errors import PhasesyncError
from controller.probe.subject import Plan, Subject
from controller.storage.dataset import write_dataset
from controller.wire.messages import Code, Command, Hello, Refusal, State, Welcome

CYCLES_IN_ALL = 500  # fixes a neuron's response to about 5%
FEWEST_CYCLES = 50  # for one oscillator, however many there are
MAX_VALUES = 50_000_000  # bounds the memory, and stays within what `train` reads
SAME_STEP = 0.01
LATE_SHARE = 0.05  # with more states than this overtaken, the plant does not wait for commands


class Saved(NamedTuple):
    trajectories: int
    samples: int
    warnings: list[str]


class Probe(Responder):
    def __init__(self, settings: Settings, plan: Plan):
        self._settings, self._plan = settings, plan
        self._seeds = np.random.SeedSequence(plan.seed)
        self.present: dict[str, Subject] = {}
        self._gone: list[Subject] = []
        self._answered: list[Subject] = []
        self._paused = False
        self._states = self._skipped = self._values = 0

    @property
    def _subjects(self) -> list[Subject]:
        return [*self._gone, *self.present.values()]

    @property
    def goal(self) -> int:
        """Cycles for each oscillator."""
        oscillators = sum(subject.hello.oscillators for subject in self.present.values())
        return self._plan.cycles or max(
            math.ceil(CYCLES_IN_ALL / max(oscillators, 1)), FEWEST_CYCLES
        )

    @property
    def cycles(self) -> int:
        """Those of the plant that has made fewest."""
        return min((subject.cycles for subject in self.present.values()), default=0)

    @property
    def finished(self) -> bool:
        deserted = bool(self._gone) and not self.present
        return deserted or self.cycles >= self.goal or self._values >= MAX_VALUES

    def _inputs(self, hello: Hello) -> list[str]:
        inputs = []
        for name in self._settings.for_plant(hello.plant).actuate or hello.channels:
            place = place_of(name, hello.channels)
            if place is None and not self._plan.amplitude:
                raise Refusal(
                    Code.WRONG_CHANNELS,
                    f"The probe drives {name}, which is not one of this plant's channels, so the "
                    "data cannot show its size. Start the probe with --amplitude.",
                )
            inputs.append(name if place is None else hello.channels[place])
        return list(dict.fromkeys(inputs))

    def _check_alike(self, hello: Hello, inputs: list[str]) -> None:
        """All plants go into one dataset."""
        for other in self._subjects:
            if not other.tapes and other.hello.plant == hello.plant:
                continue
            if list(hello.channels) != list(other.hello.channels) or inputs != other.inputs:
                raise Refusal(
                    Code.WRONG_CHANNELS,
                    f"This probe records {list(other.hello.channels)!s:.200} under "
                    f"{other.inputs!s:.200}. Send those channels, in that order, or start another.",
                )
            if not math.isclose(hello.dt, other.hello.dt, rel_tol=SAME_STEP):
                raise Refusal(
                    Code.WRONG_DT,
                    f"This probe records at dt = {other.hello.dt:g}. Use that, or start another.",
                )

    def join(self, hello: Hello) -> Welcome:
        inputs = self._inputs(hello)
        self._check_alike(hello, inputs)
        self.leave(hello.plant)
        random = np.random.default_rng(self._seeds.spawn(1)[0])
        own = self._settings.for_plant(hello.plant)
        self.present[hello.plant] = Subject(hello, inputs, own, self._plan, random)
        return Welcome(inputs, omega=0.0)

    def step(self, states: Sequence[State]) -> list[Command]:
        subjects = [self.present[state.plant] for state in states]
        commands = [
            s.answer(state, self._paused) for s, state in zip(subjects, states, strict=True)
        ]
        self._answered += subjects
        self._states += len(states)
        self._values += sum(s.x.size + c.u.size for s, c in zip(states, commands, strict=True))
        return commands

    def skip(self, state: State) -> None:
        self.present[state.plant].note(state)
        self._skipped += 1
        self._values += state.x.size

    def settle(self) -> None:
        while self._answered:
            self._answered.pop().look()

    def leave(self, plant: str) -> None:
        if (subject := self.present.pop(plant, None)) and subject.tapes:
            self._gone.append(subject)

    def adjust(self, change: Change) -> None:
        if change.gain is not None:
            raise Refusal(Code.FORBIDDEN, "A probe has no gain. It can only be paused and resumed.")
        if change.paused is not None:
            self._paused = change.paused

    def describe(self) -> dict[str, Any]:
        return {"paused": self._paused}

    def _warnings(self, dt: float, stated: float) -> list[str]:
        late = self._skipped / (self._states + self._skipped)
        cases = {
            f"The plant said that dt is {stated:g}, but its clock shows {dt:g}.": dt != stated,
            "No steady rhythm was heard, so no stimulus was given. Record for longer, or give "
            "both --amplitude and --hold.": not any(
                subject.stimulated for subject in self._subjects
            ),
            f"{late:.0%} of the states were overtaken before they were answered, so commands "
            "probably act later than recorded. Slow the plant, or state the lag with --delay.": late
            > LATE_SHARE,
            f"The probe stopped at its limit of {MAX_VALUES:,} values.": self._values >= MAX_VALUES,
        }
        return [warning for warning, holds in cases.items() if holds]

    def save(self, path: Path) -> Saved:
        tapes = [tape for subject in self._subjects for tape in subject.tapes if len(tape) > 1]
        if not tapes:
            raise PhasesyncError(f"No plant sent any states, so {path} was not written.")
        first = next(subject for subject in self._subjects if subject.tapes)
        steps = np.concatenate([np.diff(tape.states.times) for tape in tapes])
        dt, stated = float(np.median(steps)), first.hello.dt
        dt = stated if math.isclose(dt, stated, rel_tol=SAME_STEP) else dt
        x, u = zip(*(pair for tape in tapes for pair in tape.trajectories(dt)), strict=True)
        write_dataset(path, x, dt, first.hello.channels, u, first.inputs)
        return Saved(len(x), sum(map(len, x)), self._warnings(dt, stated))
