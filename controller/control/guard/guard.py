"""The guard that every command passes last, whatever law made it."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, subroutine
from controller.control.check.faults import WRONG_EFFECT, most_telling
from controller.control.guard.charge import SLICES, Account, spend
from controller.control.guard.limits import (
    Limits,
    book,
    book_net,
    drop_not_finite,
    remember,
    zero_faulty,
)
from controller.control.guard.pulses import PulseTrain, admit_pulses
from controller.control.guard.rows import limit_command, limit_plan
from controller.control.guard.terms import check_on_off, command_terms, pulse_terms
from controller.control.read.ticks import TickClock, advance, mark
from controller.control.settings import PREDICTED_PERIODS, Settings
from controller.structs import Struct, bound
from controller.wire.messages import (
    LIMITS,
    MAX_HORIZON,
    ActuatorTerms,
    Command,
    Hello,
    State,
    Status,
    tighter,
)

subroutine(advance)
subroutine(mark)

log = logging.getLogger("phasesync")

_OK = Status.OK.value


@compiled
def _count(
    clock: TickClock, t: float, samples: int, fresh: bool, greeted: bool
) -> tuple[int, float]:
    if fresh:
        mark(clock)
    advance(clock, t, samples)
    if greeted and clock.elapsed < 0:  # after a hello, t may start again
        clock.elapsed = math.inf
    return clock.tick, clock.time


class Ticker(TickClock, Struct):
    """Its totals run from the last state that was answered. Python sees only `tick` and `time`."""

    def __init__(self, dt: float, plan_span: float):
        super().__init__(dt, plan_span)
        self._count = bound(_count, self, float, int, bool, bool)
        self._fresh = self.greeted = True

    def count(self, state: State, answered: bool) -> None:
        """Sets the state's `time` too."""
        samples = 1 if state.block is None else len(state.block)
        self.tick, self.time = self._count(state.t, samples, self._fresh, self.greeted)
        state.time, self._fresh = self.time, answered
        self.greeted = self.greeted and not answered


@compiled
def _admit(limits: Limits, train: PulseTrain | None, halted: bool, reports: bool) -> int:
    """Make `limits.u` safe to give, in place. Returns the bits of all the faults."""
    book(limits)
    if train is None:
        for i in range(len(limits.held_back)):  # the limits add to this
            limits.held_back[i] = limits.saturated[i]
        drop_not_finite(limits)
        if min(limits.limit, limits.slew, limits.budget) < math.inf:
            if limits.planned:
                limit_plan(limits)
            else:
                limit_command(limits)
        zero_faulty(limits, halted)  # which is safe at once, whatever the slew limit
    else:
        admit_pulses(train, limits, halted, reports)
    remember(limits)
    found = 0
    for fault in limits.faults:
        found |= int(fault)
    return found


def limits_for(hello: Hello, settings: Settings) -> dict[str, float]:
    """A plant keeps any tighter ones that it had from an earlier daemon."""
    limits = {key: size for key in LIMITS if (size := getattr(settings, key)) is not None}
    if settings.charge and settings.charge_window:
        limits["charge_window"] = settings.charge_window
    return tighter(limits, hello.limits)


def terms_of(hello: Hello, limits: Mapping[str, float], actuator: ActuatorTerms) -> object:
    loop = hello.dt, hello.block, hello.horizon
    return hello.oscillators, *loop, hello.simulated, limits, actuator


class Carryover(NamedTuple):
    """What a guard leaves to the next one of its name."""

    terms: object
    ticker: Ticker
    account: Account  # of the worst oscillator, once all that was promised has been given
    train: PulseTrain | None
    latched: Array | None  # unless there were none
    paused: bool
    net: Array | None  # of a balanced actuator


class Guard:
    """One plant's. `settings` are its own, and `period` is 0 where there is no model.

    The checks set `faults` [oscillators]. The actuator sets `u` [rows, electrodes, inputs], or
    asks `train` for pulses. A shared electrode is one, and stops only when none is healthy.
    """

    def __init__(
        self, hello: Hello, settings: Settings, inputs: int, period: float, past: Carryover | None
    ):
        self.limits = limits_for(hello, settings)
        settings = replace(settings, **self.limits)  # type: ignore[arg-type]
        self.hello, self._settings, self.actuator = hello, settings, settings.actuator
        self.electrodes = count = 1 if self.actuator.shared else hello.oscillators
        self.terms = terms = command_terms(hello, settings, inputs, period)
        if settings.on_off and not settings.pulses:
            check_on_off(hello, settings, inputs, terms)
        self.horizon, self._valid_for = terms.horizon, terms.valid_for
        self.row_time = hello.dt * (1 if self.horizon else hello.block)
        window = self.limits.get("charge_window", 0.0)

        same = past if past and past.terms == self.granted else None
        self.ticker = (
            same.ticker if same else Ticker(hello.dt, terms.valid_for * bool(self.horizon))
        )
        self.train = same.train if same else None
        if settings.pulses:
            # A pulse must fit the plant's own account too, whose oldest slice may be older.
            window *= 1 + 2 / SLICES
            fitted = pulse_terms(settings.pulses, hello, settings, terms)
            self.train = self.train or PulseTrain(
                hello, count, settings.pulses, fitted, settings.delay
            )
            if past and past.train and not same:
                self.train.follow_on(past.train, past.ticker.tick)

        self._plan = np.zeros((max(self.horizon, 1), count, inputs), np.float32)
        account = Account.empty(window, count if window else 0)
        if past and past.account.window and window:
            account = replace(past.account.carried_over(count), window=window)
        self.state = state = Limits(self._plan[: terms.rows], settings, terms, self.ticker, account)
        self.u, self.limit, self.delay = state.u, state.limit, state.delay
        self._shared = count < hello.oscillators
        self.faults = np.zeros(hello.oscillators, np.uint16) if self._shared else state.faults
        self.latched = np.zeros_like(self.faults)  # those that wait for an operator
        if past and past.latched is not None:  # other oscillators may be on the same leads
            alike = len(past.latched) == hello.oscillators
            self.latched[:] = past.latched if alike else past.latched.max()
        net = past.net if past and settings.balanced else None
        if net is not None and net.shape == state.net.shape:
            state.net[:] = net
        self.paused = bool(past and past.paused)  # by an earlier daemon's operator
        self.ahead = np.zeros(1, np.int64)  # ticks
        self._furthest = PREDICTED_PERIODS * period / hello.dt or MAX_HORIZON
        self._told_ahead, self._reports, self._warned = 0, False, False
        self.take_turn: Callable[[Guard], None] | None = None  # where it shares with others
        self.counts_use = bool(window or (settings.pulses and settings.pulses.count))
        self._admit = bound(_admit, state, self.train, bool, bool)
        self._book_net = bound(book_net, state, int, float)
        self._shaped = settings.balanced or settings.on_off

    @property
    def granted(self) -> object:
        return terms_of(self.hello, self.limits, self.actuator)

    def greet(self, hello: Hello) -> None:
        """A hello may come from a new program, which cannot confirm the earlier pulses."""
        self.hello, self.ticker.greeted = hello, True
        self.latched[list(hello.wrong_effect)] |= WRONG_EFFECT
        if self.train:
            self.train.confirmed[:] = self.train.onsets <= self.ticker.tick

    def hear(self, state: State, answered: bool) -> None:
        """Count a state's ticks, and take in what it says of the stimulus."""
        self.ticker.count(state, answered)
        if state.ahead != self._told_ahead:
            self._write_ahead(state.ahead)
        if self._shaped and answered:
            self._follow_net(state.net)
        if self.train:
            self._reports = state.onsets is not None
            self.train.confirm(state.onsets or (), self.ticker.tick)

    def _follow_net(self, reported: Array | None) -> None:
        """Bring the net charge up to where the plant will begin to use the coming command."""
        ahead = self.ahead.item()
        written, life = ahead * bool(self.horizon), self._valid_for - ahead * self.hello.dt
        if self.actuator.balanced and reported is None:
            self._book_net(written, max(life, 0.0))
            return
        self.state.first[0] = written
        if self.actuator.balanced and reported is not None:
            self.state.net[:] = reported[: self.electrodes]

    def _net_left(self) -> Array | None:
        """If the plant goes now. It is taken to have applied a block of its last command."""
        if not self.actuator.balanced:
            return None
        rows = self.state.last[self.state.first[0] :][: self.hello.block]
        net = self.state.net + self.row_time * rows.sum(axis=0, dtype=float)
        return net if net.any() else None

    def net_so_far(self) -> Array | None:
        """[oscillators, inputs], for a welcome. A new program of the plant counts on from it."""
        net = self._net_left()
        return None if net is None else net.repeat(len(self.faults) // self.electrodes, axis=0)

    def _write_ahead(self, ticks: int) -> None:
        """A plan goes by the plant's clock. Without one, writing ahead is a delay."""
        self._told_ahead, self.ahead[0] = ticks, min(ticks, self._furthest)
        if not self.horizon:
            later = max(self.ahead.item() * self.hello.dt - self._settings.delay, 0.0)
            self.delay[0] = self._settings.delay + later
            self._valid_for = self._settings.valid_for or self.terms.valid_for + later
        elif (needed := ticks + 2 * self.hello.block) > self.horizon and not self._warned:
            self._warned = True
            log.warning(
                "Plant %r writes %d ticks ahead, and a plan has %d. Unless it waits for each one, "
                "its stimulus will be zero in part or in all. Ask for a horizon of %d or more",
                *(self.hello.plant, ticks, self.horizon, needed),
            )

    def admit(self, seq: int, phases: Array, halt: Status | None) -> Command:
        """The command for what the actuator wants. `halt` is a reason to give none of it."""
        if self.take_turn:
            self.take_turn(self)
        if self._shared:
            found = self._admit_shared(halt is not None)
            rows = self._plan.repeat(len(self.faults), axis=1)
        else:
            found, rows = self._admit(halt is not None, self._reports), self._plan.copy()
        plan = rows if self.horizon else None
        command = Command(seq, rows[0], phases.copy(), self._valid_for, _OK, (), plan)
        if found:
            command.status = command.fault = most_telling(found).value
            command.faults = np.flatnonzero(self.faults).tolist()
            if found & WRONG_EFFECT:
                command.wrong_effect = np.flatnonzero(self.latched).tolist()
        if halt:
            command.status = halt.value
        if self.train:
            self.train.tell(command)
        return command

    def _admit_shared(self, halted: bool) -> int:
        of_any = np.bitwise_or.reduce(self.faults)
        self.state.faults[0] = of_any * self.faults.all()
        found = self._admit(halted, self._reports)
        self.faults |= found & ~of_any  # a fault of the electrode is one of every oscillator
        return found | int(of_any)

    def _promised(self) -> Array:
        """The charge that each oscillator may yet be given."""
        each = self.hello.dt if self.horizon else self.state.valid_for
        return np.asarray(each * self.state.promised.sum(axis=0, dtype=float))

    def used(self) -> Array:
        """The most charge and the most pulses of any oscillator, with what is promised."""
        charge = (self.state.spent + self._promised()).max()
        return np.array([charge, self.train.counted().max() if self.train else 0])

    def book_others(self, charge: float, pulses: float) -> None:
        """Book what another plant was given."""
        state = self.state
        if state.account.window:
            spend(state.account, 0.0, np.full(self.electrodes, min(charge, state.budget)))
        if self.train:
            self.train.from_others[0] += round(pulses)

    def past(self) -> Carryover:
        if (account := self.state.account).window:
            account = account.carried_over(1, self._promised().max())
        latched = self.latched if self.latched.any() else None
        net = self._net_left()
        return Carryover(self.granted, self.ticker, account, self.train, latched, self.paused, net)
