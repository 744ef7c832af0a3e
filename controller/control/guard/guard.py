"""The guard that every command passes last, whether the controller or the probe made it."""

import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled
from controller.control.check.clock import Ticks, read_clock
from controller.control.check.faults import BITS, most_telling
from controller.control.guard.charge import Account
from controller.control.guard.limits import Limits, admit
from controller.control.settings import LIMITS, Settings
from controller.control.structs import bound, struct_of
from controller.control.timekeeping import CHARGE_SLICES, VALID_STEPS, usual_validity
from controller.wire.messages import (
    MAX_PLAN_VALUES,
    Code,
    Command,
    Hello,
    Refusal,
    State,
    Status,
)

PLANNED_PERIODS = 3  # a phase cannot be carried further forward than this
REMEMBERED_NAMES = 4096  # of plants that have left, whose budgets still stand
WHOLE = 1e-9  # forgives rounding in a count of rows
_OK = Status.OK.value


@compiled
def _admit_state(limits: Limits, t: float, samples: int, greeted: bool, halted: bool) -> int:
    read_clock(limits.ticks, t, samples, greeted)
    return admit(limits, halted)


def _granted(hello: Hello, inputs: int, period: float) -> int:
    longest = math.ceil(PLANNED_PERIODS * period / hello.dt) if period else hello.horizon
    horizon = min(hello.horizon, longest)
    if (values := horizon * hello.oscillators * inputs) > MAX_PLAN_VALUES:
        raise Refusal(
            Code.TOO_LARGE,
            f"A plan may hold at most {MAX_PLAN_VALUES:,} values, and with a horizon of {horizon} "
            f"this plant's would hold {values:,}. Ask for a shorter horizon.",
        )
    return horizon


def command_terms(
    hello: Hello, settings: Settings, inputs: int, period: float
) -> tuple[int, float, int]:
    """The rows of plan that are granted, how long a command is valid, and the rows in that time."""
    horizon, dt = _granted(hello, inputs, period), hello.dt
    if horizon:
        valid_for = min(settings.valid_for or math.inf, horizon * dt)
        return horizon, valid_for, max(math.floor(valid_for / dt + WHOLE), 1)
    usual = usual_validity(hello.block * dt, period)
    if settings.pulses:  # a command that outstays its step stretches the pulse
        usual = hello.block * dt * (1 if settings.charge else VALID_STEPS)
    return 0, settings.valid_for or settings.delay + usual, 1


class Guard:
    """One plant's limits. `settings` are its own, and `account` what its name has spent before."""

    def __init__(
        self, hello: Hello, settings: Settings, inputs: int, period: float, account: Account | None
    ):
        count, dt = hello.oscillators, hello.dt
        self.horizon, self.valid_for, rows = command_terms(hello, settings, inputs, period)
        self.limits = {
            key: value for key in LIMITS if (value := getattr(settings, key)) is not None
        }
        if settings.charge and settings.charge_window:
            self.limits["charge_window"] = settings.charge_window
        self._plan = np.zeros((max(self.horizon, 1), count, inputs), np.float32)
        self._held = self._plan[0]
        window = self.limits.get("charge_window", 0.0)
        limit, slew = self.limits.get("limit", math.inf), self.limits.get("slew", math.inf)
        if settings.pulses:
            # A pulse must not be bent, so a size bounds its edges. And it must fit the plant's own
            # account too, whose oldest slice may be older than ours.
            limit, slew = min(limit, slew * dt / (1 + settings.pulses.biphasic)), math.inf
            window *= 1 + 2 / CHARGE_SLICES
        self.state = Limits(
            limit=limit,
            slew=slew,
            budget=self.limits.get("charge", math.inf),
            valid_for=self.valid_for,
            planned=self.horizon > 0,
            block=hello.block,
            ticks=Ticks(dt, period, self.valid_for if self.horizon else 0.0),
            account=(
                account.carried_over(count)
                if account
                else Account.empty(window, count if window else 0)
            ),
            u=self._plan[:rows],
            last=np.zeros((rows, count, inputs), np.float32),
            promised=np.zeros((rows, count)),
            faults=np.zeros(count, np.uint16),
            held_back=np.zeros(count, bool),
            finishing=np.zeros(count, bool),
        )
        self.struct = struct_of(self.state)
        self.skipped, self.greeted = 0, True  # since the last answer: samples, and a hello

    @cached_property
    def _admit(self) -> Callable[..., int]:
        return bound(_admit_state, self.struct, float, int, bool, bool)

    def skip(self, state: State) -> None:
        self.skipped += len(state.samples)

    def admit(
        self, state: State, stimulus: Array, faults: Mapping[Status, Array], halt: Status | None
    ) -> Command:
        """The command for `stimulus` [rows, oscillators, inputs]. `halt` zeroes all of it."""
        limits, samples = self.state, self.skipped + len(state.samples)
        with np.errstate(over="ignore"):
            limits.u[:] = stimulus[: len(limits.u)]
        limits.faults[:] = sum(BITS[status] * rows for status, rows in faults.items())
        found = self._admit(state.t, samples, self.greeted, halt is not None)
        return self.command(state.seq, np.zeros(len(limits.faults), np.float32), found, halt)

    def command(self, seq: int, phases: Array, found: int, halt: Status | None) -> Command:
        """What has just been admitted, with the faults that were `found`."""
        self.skipped, self.greeted = 0, False
        plan = self._plan.copy() if self.horizon else None
        command = Command(seq, self._held.copy(), phases, self.valid_for, _OK, (), plan)
        if found:
            command.status = most_telling(found).value
            command.faults = np.flatnonzero(self.state.faults).tolist()
        if halt:
            command.status = halt.value
        return command

    def closed_account(self) -> Account | None:
        """What the worst oscillator has spent, once all that was promised has been given."""
        if "charge" not in self.limits:
            return None
        each = self.state.ticks.dt if self.horizon else self.valid_for
        return self.state.account.carried_over(1, each * self.state.promised.sum(axis=0).max())


class Guards:
    """A charge budget belongs to a plant's name: neither a hello nor a goodbye renews it."""

    def __init__(self) -> None:
        self._present: dict[str, tuple[object, Guard]] = {}
        self._accounts: OrderedDict[str, Account] = OrderedDict()

    def issue(self, hello: Hello, settings: Settings, inputs: int, period: float = 0.0) -> Guard:
        """A plant that says the same hello again keeps its guard, and so its command in force."""
        name, terms = hello.plant, (hello.oscillators, hello.dt, hello.block, hello.horizon, inputs)
        former_terms, guard = self._present.get(name, (None, None))
        if guard is None or terms != former_terms:
            account = guard.closed_account() if guard else self._accounts.get(name)
            guard = Guard(hello, settings, inputs, period, account)
            self._present[name] = (terms, guard)
            self._accounts.pop(name, None)
        guard.greeted = True
        return guard

    def retire(self, name: str) -> None:
        if name in self._present and (account := self._present.pop(name)[1].closed_account()):
            self._accounts[name] = account
            if len(self._accounts) > REMEMBERED_NAMES:
                self._accounts.popitem(last=False)


def compile_guards() -> None:
    """For a program that calls `Guard.admit`, so that its first plant need not wait."""
    guard = Guard(Hello("", 1, [""], 1.0), Settings(), 1, 0.0, None)
    guard.admit(State("", 0, 0.0, np.zeros((1, 1))), np.zeros((1, 1, 1)), {}, None)
