"""A run's course on one time axis, kept small enough to draw."""

import array
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from controller.arrays import Array
from controller.control.events import Event, Join, Leave, Lesson, Skip, Step
from controller.control.law.synchrony import order_parameter, present_phases
from controller.control.settings import Change, Settings
from controller.runlog.trials import held_before
from controller.wire.messages import MAX_BLOCK, Command, State, Status
from controller.wire.numbers import FLOAT32

if TYPE_CHECKING:
    from controller.control.loop import Responder

TRACED_OSCILLATORS = 6
JUMP_PERIODS = 10  # a clock that leaps further than this has been set anew


class RecordedTrace:
    """One oscillator's first channel, and its first input as it was held and as replayed."""

    def __init__(self, label: str):
        self.label = label
        self.values = array.array("d")

    def columns(self) -> Array:
        """Time, signal, recorded stimulus and replayed stimulus."""
        return np.array(self.values).reshape(-1, 4).T


class Note(NamedTuple):
    time: float
    change: Change


class Standing(NamedTuple):
    """How the goal stands from `time` on."""

    time: float
    goal: str


class _Answer(NamedTuple):
    t: float  # of the state
    recorded: Command
    replayed: Command


def _order_tells(settings: Settings) -> bool:
    """Whether the order parameter shows how near the goal is."""
    offsets = any(own.offsets for own in settings.plants.values())
    plain = settings.target == "in-phase" and not (settings.clock_frequency or settings.edges)
    return settings.target == "scatter" or (plain and not offsets)


class Timeline:
    """Time is the first plant's. Another clock is set by it when that plant's states begin.

    A log does not hold the goal, so that is the responder's. Without `curves`, only the joins,
    notes and standings are kept.
    """

    def __init__(self, responder: "Responder", curves: bool = True):
        self.joins: dict[str, Join] = {}
        self.traces: dict[tuple[str, int], RecordedTrace] = {}
        self.times, self.orders = array.array("d"), array.array("d")
        self.errors = array.array("d")  # of the pattern; NaN where the order parameter tells it
        self.order_tells = False  # at any time
        self.most_coupled = 0
        self.zeroed: dict[str, array.array] = {}  # by status, the times of such commands
        self.notes: list[Note] = []
        self.lessons: list[tuple[float, Lesson]] = []  # with their times
        self.standings: list[Standing] = []
        self._responder, self._curves = responder, curves
        self._now = math.nan
        self._clocks: dict[str, tuple[float, float]] = {}  # each plant's last t, and its origin
        self._sampled = math.inf  # when
        self._answers: dict[str, _Answer] = {}  # each plant's last

    def see(self, event: Event, replayed: Sequence[Command]) -> None:
        if isinstance(event, Step):
            for state, recorded, new in zip(event.states, event.commands, replayed, strict=True):
                self._add(state, recorded, new)
            self._sample(self.joins[event.states[0].plant].hello.dt)
        elif isinstance(event, Skip):
            self._trace(event.state, self._time_of(event.state))
        elif isinstance(event, Join):
            self.joins[event.hello.plant] = event
            self._forget(event.hello.plant)
        elif isinstance(event, Leave):
            self._forget(event.plant)
        elif isinstance(event, Lesson):
            self.lessons.append((self._now, event))
        elif isinstance(event, Change):
            self.notes.append(Note(self._now, event))  # at NaN, if no state has come yet

    def _forget(self, plant: str) -> None:
        self._clocks.pop(plant, None)
        self._answers.pop(plant, None)

    def _time_of(self, state: State) -> float:
        last, origin = self._clocks.get(state.plant, (math.nan, 0.0))
        hello, welcome = self.joins[state.plant]
        reach = JUMP_PERIODS * (welcome.period or MAX_BLOCK * hello.dt)
        if not 0 <= state.time - last <= reach and not math.isnan(self._now):
            origin = state.time - self._now
        self._clocks[state.plant] = state.time, origin
        self._now = state.time - origin
        return self._now

    def _add(self, state: State, recorded: Command, replayed: Command) -> None:
        time = self._time_of(state)
        self._trace(state, time)
        self._answers[state.plant] = _Answer(state.time, recorded, replayed)
        if self._curves and recorded.status != Status.OK:
            self.zeroed.setdefault(recorded.status, array.array("d")).append(time)

    def _trace(self, state: State, time: float) -> None:
        if not self._curves:
            return
        traced = min(len(state.x), max(TRACED_OSCILLATORS // len(self.joins), 1))
        samples, dt = len(state.samples), self.joins[state.plant].hello.dt
        columns = np.zeros((traced, samples, 4))
        columns[..., 0] = time - dt * np.arange(samples)[::-1]
        columns[..., 1] = state.samples[:, :traced, 0].T
        if state.applied is not None:
            columns[..., 2] = state.applied[:, :traced, 0].T
        if last := self._answers.get(state.plant):
            steps = round((state.time - last.t) / dt)
            pairs = (state, last.recorded), (replace(state, applied=None), last.replayed)
            for column, pair in enumerate(pairs, 2):
                held = np.frombuffer(held_before(*pair, steps, traced), FLOAT32)
                columns[..., column] = held.reshape(samples, traced, -1)[..., 0].T
        for index, own in enumerate(columns):
            if (state.plant, index) not in self.traces and len(self.traces) < TRACED_OSCILLATORS:
                label = f"{state.plant}:{index}" if len(state.x) > 1 else state.plant
                self.traces[state.plant, index] = RecordedTrace(label)
            if trace := self.traces.get((state.plant, index)):
                trace.values.frombytes(own.tobytes())

    def _sample(self, dt: float) -> None:
        """About once a tick, however many plants there are."""
        if abs(self._now - self._sampled) <= dt / 2:
            return
        self._sampled, status = self._now, self._responder.describe()
        if (goal := status.get("goal")) and not (
            self.standings and self.standings[-1].goal == goal
        ):
            self.standings.append(Standing(self._now, goal))
        if self._curves:
            self._sample_synchrony(status.get("pattern_error"))

    def _sample_synchrony(self, error: float | None) -> None:
        commands = {plant: last.recorded for plant, last in self._answers.items()}
        phases = present_phases(commands, self._responder)
        coupled = sum(map(len, phases.values()))
        order = order_parameter(phases) if coupled > 1 else None
        tells = _order_tells(self._responder.settings)
        self.most_coupled = max(self.most_coupled, coupled)
        self.order_tells |= tells
        self.times.append(self._now)
        self.orders.append(math.nan if order is None else order)
        self.errors.append(math.nan if error is None or tells else error)
