"""Whatever a law wants and whatever goes wrong, a plant applies only what its actuator has."""

import math
from collections import deque
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.client.plant_side import PlantSide
from controller.control.actuator.shaping import Shaper
from controller.control.check.faults import FAR
from controller.control.config import settings_from
from controller.control.guard.names import Guards
from controller.errors import PhasesyncError
from controller.wire.codec import read_hello, read_state
from controller.wire.messages import ActuatorTerms, Hello, State, Status, Welcome

DT, PERIOD, WINDOW, OSCILLATORS = 0.1, 4.0, 50, 2  # the window is in ticks
SEEDS = st.integers(0, 2**32)
# The block, the horizon, and the ticks by which the rig writes ahead.
LOOPS = [(1, 0, 0), (4, 0, 0), (4, 0, 4), (1, 8, 0), (4, 12, 0), (4, 16, 4), (2, 30, 7)]
BALANCED = [{"balanced": True}, {"balanced": True, "on_off": True}]
ONE_WAY = [{"polarity": "positive"}, {"polarity": "negative", "on_off": True}]


@st.composite
def configs(draw, actuators=(*BALANCED, *BALANCED, *ONE_WAY, {"on_off": True})):
    keys = draw(st.sampled_from(actuators)) | {"limit": (limit := draw(st.floats(0.1, 10)))}
    keys["electrode"] = draw(st.sampled_from(["separate", "shared"]))
    if draw(st.booleans()):
        keys["slew"] = limit / DT * (2 if "on_off" in keys else draw(st.floats(0.05, 2)))
    if draw(st.booleans()):
        keys |= {"charge": limit * draw(st.floats(1.3, 4)), "charge_window": WINDOW * DT}
    return keys


class Rig:
    """A plant that is `careful` has `Client`'s side. `u` is what it applied, and `sent` what its
    commands held for those ticks.
    """

    def __init__(self, keys, loop, careful, seed=0):
        self.block, self.horizon, self.ahead = loop
        self.keys, self.careful, self.random = keys, careful, np.random.default_rng(seed)
        self.inputs = 1 if "on_off" in keys else 1 + seed % 2
        self.shape, self.tick = (OSCILLATORS, self.inputs), 0
        self.u, self.sent = np.zeros((2, 2000, *self.shape))
        # A plant that writes ahead must smooth its own joins, so the daemon only guesses its rows.
        self.smooths = bool(self.ahead and "slew" in keys)
        self.guards, self.statuses = Guards(), set()
        self.begin()

    def begin(self):
        self.side = PlantSide(["V"], DT, OSCILLATORS, "a", self.block, self.horizon)
        self.on_the_way, self.in_force = deque(), None
        self.greet()

    def greet(self, tells=True):
        hello = Hello("a", OSCILLATORS, ["V"], DT, self.block, self.horizon)
        hello = read_hello(self.side._greeting) if self.careful and tells else hello
        own = settings_from(self.keys).keeping(hello.actuator)
        self.guard = guard = self.guards.issue(hello, own, self.inputs, PERIOD)
        self.shaper, inputs = Shaper(guard, PERIOD), list("xy")[: self.inputs]
        welcome = Welcome(inputs, math.tau / PERIOD, guard.horizon, guard.limits)
        self.side._agree(replace(welcome, actuator=guard.actuator, net=guard.net_so_far()))

    def reconnect(self):
        """As a new program, after a rest."""
        self.guards.retire("a")
        self.tick += self.block
        self.begin()

    def restart_daemon(self, tells=True, **keys):
        self.guards, self.keys = Guards(), keys or self.keys
        self.side._command, self.in_force, self.on_the_way = None, None, deque()
        self.greet(tells)

    def step(self, wanted, faults=0, halt=None, fate=None, late=0):
        """`wanted(ticks)` gives rows, in units of the limit."""
        t, x, guard = self.tick * DT, np.zeros((self.block, OSCILLATORS, 1)), self.guard
        state = State("a", 0, t, x[-1], block=x, ahead=self.ahead)
        if self.careful:
            message = self.side._state(t, x, None) | {"seq": 0}
            state = read_state(message, "a", x.shape[1:], 0.0, self.inputs)
        if fate != "lost":
            guard.hear(state, answered=fate != "skipped")
        if not fate:
            rows = np.broadcast_to(
                wanted(self.tick + np.arange(len(guard.u))), self.u[: len(guard.u)].shape
            )
            guard.u[:], guard.faults[:] = guard.limit * rows[:, : guard.electrodes], faults
            self.shaper.shape()
            command = guard.admit(0, np.zeros(OSCILLATORS), halt)
            self.statuses.add(command.status)
            self.on_the_way.append((self.tick + late, self.tick, command, self.side._newest))
        while self.on_the_way and self.on_the_way[0][0] <= self.tick:
            _, *self.in_force, stamp = self.on_the_way.popleft()
            self.side._obey(self.in_force[1], stamp)
        self._write(self.tick + self.ahead)
        self.tick += self.block

    def _write(self, first):
        ticks = slice(first, first + self.block)
        if self.in_force:
            since, command = self.in_force
            held = [command.u] * round(command.valid_for / DT)
            for k, row in enumerate(
                (command.plan if self.horizon else held)[first - since :][: self.block]
            ):
                self.sent[first + k] = row
        self.u[ticks] = self.side.plan(first * DT, self.block) if self.careful else self.sent[ticks]

    def run(self, wanted, ticks, **mishaps):
        for _ in range(ticks // self.block):
            self.step(wanted, **mishaps)

    def rough_ride(self, ticks=400, on_time=True):
        """The law changes its mind at each state, and is mostly one-sided."""
        random = self.random
        course = random.normal(0, 1, (40, *self.shape)).repeat(25, axis=0) + random.choice([-1, 1])
        while self.tick < ticks:
            draw, noise = random.random() * 8 / self.block, random.normal(0, 0.3, self.shape)
            if on_time:  # after a loss it expects a late command, and would get a longer life
                self.side._late = 0
            self.step(
                lambda ticks, noise=noise: course[ticks] + noise,
                faults=FAR * (random.random(OSCILLATORS) < 0.02 * self.block),
                halt=Status.PAUSED if random.random() < 0.01 * self.block else None,
                fate=(fate := random.choice([None, "lost", "skipped"], p=[0.8, 0.1, 0.1])),
                late=0 if on_time else self.block * random.integers(3),
            )
            if draw < 0.06 and on_time and not (fate or self.smooths):
                self.reconnect()
            elif draw < 0.06 and not on_time:
                self.restart_daemon()

    @property
    def nets(self):
        """In units of their bound."""
        return DT * np.cumsum(self.u, axis=0) / (self.keys["limit"] * PERIOD / 2)


def check_values(u, keys, slews=True):
    limit, sizes = keys["limit"], np.linalg.norm(u, axis=2)
    assert 0 < sizes.max() <= limit * 1.00001
    assert (u * ActuatorTerms(keys.get("polarity", "both")).sign >= 0).all()
    if "on_off" in keys:
        assert sizes[sizes > 0] == pytest.approx(limit, rel=1e-6)
    if keys.get("electrode") == "shared":
        assert (u == u[:, :1]).all()
    if "balanced" in keys:
        assert np.abs(DT * np.cumsum(u, axis=0)).max() <= limit * PERIOD / 2 * 1.0001
    if "charge" in keys:
        for own in sizes.T:
            assert np.convolve(own, np.full(WINDOW, DT)).max() <= keys["charge"] * 1.0001
    if "slew" in keys and slews:
        changes = np.linalg.norm(np.diff(u, axis=0), axis=2)
        assert changes[sizes[1:] > 0].max() <= keys["slew"] * DT * 1.001


@given(configs(), st.sampled_from(LOOPS), SEEDS)
def test_the_daemon_alone_keeps_a_punctual_plant_to_its_actuator(keys, loop, seed):
    (rig := Rig(keys, loop, False, seed)).rough_ride()
    check_values(rig.u, keys, slews=not rig.smooths)


@given(configs(), st.sampled_from(LOOPS), SEEDS)
def test_a_client_keeps_to_it_with_late_commands_and_daemons_that_restart(keys, loop, seed):
    (rig := Rig(keys, loop, True, seed)).rough_ride(on_time=False)
    check_values(rig.u, keys)


@given(configs(), st.sampled_from(LOOPS), SEEDS)
def test_a_command_in_time_passes_the_plants_guard_unchanged(keys, loop, seed):
    (rig := Rig(keys, loop, True, seed)).rough_ride()
    check_values(rig.u, keys)
    if not rig.smooths:
        assert np.abs(rig.u - rig.sent).max() < 1e-4 * keys["limit"]


@settings(max_examples=30)
@given(configs(), st.sampled_from(LOOPS), SEEDS)
def test_a_client_keeps_its_actuator_from_a_daemon_that_ignores_it(keys, loop, seed):
    (rig := Rig(keys, loop, True, seed)).rough_ride(100, on_time=False)
    rig.restart_daemon(tells=False, limit=3 * keys["limit"])
    rig.rough_ride(300, on_time=False)
    check_values(rig.u, keys)


@given(configs(), st.sampled_from(LOOPS), st.booleans(), SEEDS)
def test_the_guard_never_stalls(keys, loop, careful, seed):
    (rig := Rig(keys, loop, careful, seed)).rough_ride(200, on_time=not careful)
    rig.run(lambda ticks: 1.0, 100)
    rig.run(lambda ticks: np.sin(math.tau * DT / PERIOD * ticks)[:, None, None], 200)
    most = min(keys.get("charge", math.inf) / WINDOW, keys["limit"] * DT)
    given = DT * np.linalg.norm(rig.u[rig.tick - 150 : rig.tick], axis=2).mean(axis=0)
    assert (given > 0.02 * most).all()


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("keys", BALANCED)
@pytest.mark.parametrize("careful", [False, True])
def test_a_net_charge_is_paid_back_when_the_stimulus_resumes(keys, loop, careful):
    rig = Rig(keys | {"limit": 2}, loop, careful)
    stops = [
        lambda: rig.run(lambda _: 1.0, 20, faults=FAR),
        lambda: rig.run(lambda _: 1.0, 20, halt=Status.PAUSED),
        rig.reconnect,
        *[lambda: (rig.reconnect(), rig.run(lambda _: 1.0, 4), rig.restart_daemon())] * careful,
    ]
    for stop in stops:
        rig.run(lambda _: 1.0, 60)
        stop()
        assert rig.nets[-1].min() > 0.3
        rig.run(lambda _: 0.0, 200)
        assert np.abs(rig.nets[-1]).max() < (0.21 if "on_off" in keys else 0.02)  # a block on


@pytest.mark.parametrize("loop", [*LOOPS[3:], (1, 100, 0), (10, 100, 10)])
@pytest.mark.parametrize("size", [0.3, 2])
def test_overlapping_plans_leave_an_on_off_actuator_most_of_its_budget(loop, size):
    rig = Rig({"on_off": True, "limit": 2, "charge": 4, "charge_window": 200 * DT}, loop, True)
    while rig.tick < 1600:  # the phase is read with some noise
        error = rig.random.normal(0, 0.03)
        rig.step(lambda ticks, error=error: size * np.sin(0.15 * ticks + error)[:, None, None])
    used = DT * np.abs(rig.u[400:1600]).sum(axis=0) / 6 / 4
    assert used.min() > 0.7


@pytest.mark.parametrize("loop", [(1, 0, 0), (4, 12, 0)])
def test_a_budget_with_less_than_a_tick_left_is_named_as_spent(loop):
    rig = Rig({"on_off": True, "limit": 2, "charge": 2.1, "charge_window": 100}, loop, False)
    rig.run(lambda _: 1.0, 40)
    assert "charge_spent" in rig.statuses


def test_an_on_off_command_that_is_held_too_long_to_balance_is_refused():
    with pytest.raises(PhasesyncError, match="'balanced' allows half a period"):
        Rig({"on_off": True, "balanced": True, "limit": 2}, (7, 0, 0), False)
