"""Pulses, judged by what a plant applies and by the true phase of what it plays."""

import functools
import math
from collections import deque

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.client.local import Controller
from controller.client.plant_side import PlantSide
from controller.control.settings import Change
from controller.errors import PhasesyncError
from controller.wire.codec import read_state
from controller.wire.messages import Hello, State
from tests.controller.loops import HH, controller_with, shipped, true_cycle, wrapped
from tests.controller.sine_model import DT, sine_model, voltage

PERIOD = 120  # ticks
PULSES = {"amplitude": 2.0, "width": 3 * DT}
SHAPES = [(1, 0), (4, 0), (1, 12), (5, 5), (5, 40), (10, 300)]  # block and horizon
sine = functools.cache(sine_model)


def daemon_with(pulses=(), **settings):
    settings = {"lockstep": 1, "pulses": PULSES | dict(pulses), **settings}
    return controller_with("sine", lambda _: sine(), **settings)


def wave(periods=8):
    """[ticks, 1, 1], with its peaks at whole periods."""
    return voltage(DT * np.arange(periods * PERIOD))[:, None]


class Bare:
    """Keeps the first rules of the protocol. Commands come `late()` blocks after their state."""

    def __init__(self, daemon, block=1, horizon=0, late=lambda: 0):
        self.daemon, self.block, self.late = daemon, block, late
        self.hello = Hello("plant", 1, ["V"], DT, block, horizon)
        self.on_the_way, self.in_force, self.commands = deque(), None, []
        self.greet()

    def greet(self):
        return self.daemon.join(self.hello)

    def send(self, t, x):
        return State("plant", 0, t, x[-1], block=x), t

    def obey(self, command, t):
        self.in_force = command, t

    def rows(self, t):
        rows = np.zeros(self.block)
        if self.in_force:
            command, gone = self.in_force[0], round((t - self.in_force[1]) / DT)
            covered = max(round(command.valid_for / DT) - gone, 0)
            given = np.repeat(command.u, covered) if command.plan is None else command.plan[gone:]
            rows[: len(given)] = given.ravel()[: self.block]
        return rows

    def play(self, x, before=lambda tick: None, clock=lambda tick: tick * DT):
        """The stimulus from each tick on. A state is lost if `before` returns "lost"."""
        u, block = np.zeros(len(x) + self.block), self.block
        for tick in range(block - 1, len(x), block):
            if before(tick) != "lost":
                state, stamp = self.send(clock(tick), np.float32(x[tick + 1 - block : tick + 1]))
                self.commands += self.daemon.step([state])
                self.on_the_way.append((tick + block * self.late(), self.commands[-1], stamp))
            while self.on_the_way and self.on_the_way[0][0] <= tick:
                self.obey(*self.on_the_way.popleft()[1:])
            u[tick : tick + block] = self.rows(clock(tick))
        return u

    def logged(self):
        return list({each.number: each for one in self.commands for each in one.pulses}.values())


class Careful(Bare):
    """The same, through what `Client` does on its side."""

    def greet(self):
        if not hasattr(self, "side"):
            self.side = PlantSide(["V"], DT, 1, "plant", self.block, self.hello.horizon)
        self.side._agree(super().greet())

    def send(self, t, x):
        message = self.side._state(t, x, None) | {"seq": 0}
        return read_state(message, "plant", (1, 1), 0.0, 1), self.side._newest

    def obey(self, command, stamp):
        self.side._obey(command, stamp)

    def rows(self, t):
        return self.side.plan(t, self.block).ravel()


def onsets(u):
    return np.flatnonzero((u > 0) & (np.append(0, u[:-1]) <= 0))


def whole_pulses(u, half_charge=6.0):
    """The onsets, once it is checked that each pulse has all its charge, out and back."""
    starts = onsets(u)
    assert not u[: min(starts, default=len(u))].any()
    for pulse in np.split(u, starts)[1:]:
        assert pulse[pulse > 0].sum() == pytest.approx(half_charge, rel=1e-5)
        assert pulse.sum() == pytest.approx(0, abs=1e-5)
    return starts


@pytest.mark.parametrize(("block", "horizon"), SHAPES)
def test_each_passage_gets_one_pulse_that_acts_at_the_phase(block, horizon):
    at, phase = ("trough", math.pi) if block == 1 else (-2.0, -2.0)
    make = lambda kind: kind(daemon_with({"at": at}, delay=7 * DT), block, horizon)  # noqa: E731
    bare = make(Bare)
    starts = whole_pulses(u := bare.play(wave()))
    assert len(starts) >= 6
    assert set(np.diff(starts)) == {PERIOD}
    grain = DT * (1 if horizon else block)
    assert np.abs(wrapped(DT * (starts + 7) - phase)).max() <= grain / 2 + 0.01
    logged = bare.logged()[: len(starts)]
    assert [each.t for each in logged] == pytest.approx(DT * (starts + 7))
    assert wrapped([each.phase - each.t for each in logged]) == pytest.approx(0, abs=0.02)
    assert np.array_equal(make(Careful).play(wave()), u)


@pytest.mark.parametrize("at", ["peak", "trough", 1.5])
def test_the_phase_counts_from_the_true_peak_of_a_spike(at):
    cycle = true_cycle(HH)
    phases, fine = 0.05 * cycle.omega * np.arange(900), np.linspace(0, math.tau, 5000)
    pulses = {"at": at, "amplitude": 1, "width": 0.1}
    controller = Controller(HH, list("Vmhn"), 0.05, pulses=pulses)
    u = np.ravel([controller.step(0.05 * k, x) for k, x in enumerate(cycle.states(phases))])
    peak, trough = (fine[pick(cycle.states(fine)[:, 0])] for pick in (np.argmax, np.argmin))
    wanted = {"peak": peak, "trough": trough, 1.5: peak + 1.5}[at]
    assert controller.inputs == ["pulse"]
    assert len(onsets(u)) >= 3
    assert np.abs(wrapped(phases[onsets(u)] - wanted)).max() < 0.08


@pytest.mark.parametrize("kind", [Bare, Careful])
@pytest.mark.parametrize(
    ("pulses", "block", "horizon", "shape"),
    [
        ({"width": 2.5 * DT}, 5, 40, [2, 2, 1, -2, -2, -1]),
        ({"width": 2.5 * DT}, 1, 0, [2, 2, 1, -2, -2, -1]),
        ({"width": 0.25 * DT}, 1, 0, [0.5, -0.5]),
        ({"width": 3 * DT}, 2, 0, [2, 2, 1, 1, -2, -2, -1, -1]),
        ({"biphasic": False}, 1, 0, [2, 2, 2]),
        ({"biphasic": False, "amplitude": -2}, 5, 40, [-2, -2, -2]),
        ({"amplitude": -2}, 1, 0, [-2, -2, -2, 2, 2, 2]),
    ],
)
def test_each_half_has_the_charge_asked_for_on_any_grid(kind, pulses, block, horizon, shape):
    u = kind(daemon_with(pulses | {"count": 2}), block, horizon).play(wave(5))
    assert np.trim_zeros(u[:180]) == pytest.approx(shape)
    assert u[u != 0] == pytest.approx(2 * shape)


def wandering(seed, periods=12):
    """Its phase trembles, and sometimes steps back. Returns that too."""
    random, ticks = np.random.default_rng(seed), periods * PERIOD
    phases = DT * np.arange(ticks) + np.cumsum(random.normal(0, 0.01, ticks))
    x = voltage(phases)[:, None] + random.normal(0, 3, (ticks, 1, 1))
    x[-2 * PERIOD :] = np.nan  # so that the run does not end in a pulse
    return x, phases


@pytest.mark.parametrize(("block", "horizon"), SHAPES)
def test_a_trembling_phase_gets_one_pulse_a_passage(block, horizon):
    x, phases = wandering(0)
    starts = whole_pulses(Bare(daemon_with(), block, horizon).play(x))
    turns = np.round(phases[starts] / math.tau)
    assert len(set(turns)) == len(turns) >= 7


@pytest.mark.parametrize("seed", range(3))
def test_plans_that_are_as_late_as_the_horizon_allows_agree_on_each_pulse(seed):
    late = functools.partial(np.random.default_rng(seed).integers, 7)
    plant = Bare(daemon_with({"refractory": 1.5 * PERIOD * DT}), 5, 40, late)
    starts = whole_pulses(plant.play(wandering(seed)[0]))
    assert len(starts) >= 4
    assert np.diff(starts).min() >= 1.5 * PERIOD


@settings(max_examples=12)
@given(
    st.sampled_from(SHAPES),
    st.integers(0, 2**32),
    st.sampled_from([0, 1, 12]),
    st.sampled_from([0, 100, 121]),
    st.booleans(),
)
def test_whatever_happens_a_client_gives_only_whole_pulses(shape, seed, lateness, rest, limited):
    random, limits = np.random.default_rng(seed), {"limit": 2, "slew": 4 / DT}
    limits |= {"charge": 30 * DT, "charge_window": 400 * DT}
    daemon = daemon_with(
        {"refractory": rest * DT, "sham": 0.1, "seed": 1}, **limits if limited else {}
    )
    plant = Careful(daemon, *shape, lambda: random.integers(lateness + 1))

    def mishap(tick):
        if (draw := random.random() / shape[0]) < 0.01:
            daemon.adjust(Change(paused=draw < 0.003))
        elif draw < 0.013:
            plant.greet()
        return "lost" if random.random() < 0.1 else None

    u = plant.play(wandering(seed, 7)[0], mishap)
    assert np.diff(whole_pulses(u)).min(initial=1000) >= rest
    assert not limited or np.convolve(np.abs(u), np.ones(400)).max() <= 30


@pytest.mark.parametrize("kind", [Bare, Careful])
@pytest.mark.parametrize(("block", "horizon"), [(1, 0), (2, 40)])
@pytest.mark.parametrize("cause", ["pause", "nan", "clock", "gain"])
@pytest.mark.parametrize(("when", "count"), [(2 * PERIOD - 1, 1), (2 * PERIOD + 1, 2)])
def test_a_stop_finishes_a_pulse_and_lets_none_begin(kind, block, horizon, cause, when, count):
    daemon, x = daemon_with(slew=4 / DT, charge=100, charge_window=100), wave(3)[:280]
    change = {"pause": Change(paused=True), "gain": Change(gain=0.0)}.get(cause, Change())
    x[when:] = np.nan if cause == "nan" else x[when:]
    clock = lambda tick: DT * (tick if cause != "clock" or tick < when else -tick)  # noqa: E731
    plant = kind(daemon, block, horizon)
    u = plant.play(x, lambda tick: tick >= when and daemon.adjust(change), clock)
    assert list(whole_pulses(u)) == [PERIOD, 2 * PERIOD][:count]
    assert sum(not each.withdrawn for each in plant.logged()) == count
    assert daemon.pulses("plant")["given"] == count


@pytest.mark.parametrize("kind", [Bare, Careful])
@pytest.mark.parametrize("horizon", [0, 12])
def test_a_clock_that_stops_does_not_hold_a_pulse_on(kind, horizon):
    plant = kind(daemon_with(slew=4 / DT), 1, horizon)
    assert len(whole_pulses(plant.play(wave(3), clock=lambda tick: DT * min(tick, 121)))) == 1


@pytest.mark.parametrize("horizon", [0, 2])
def test_the_charge_balances_after_states_are_lost_in_mid_pulse(horizon):
    lose = lambda tick: "lost" if PERIOD + 3 <= tick < PERIOD + 20 else None  # noqa: E731
    u = Bare(daemon_with({"count": 1}), 1, horizon).play(wave(2), lose)
    assert u.max() == 2
    assert u.sum() == 0
    assert u[PERIOD + 20] == -2


@pytest.mark.parametrize("horizon", [0, 2])
def test_a_client_finishes_a_pulse_when_the_daemon_is_gone(horizon):
    plant = Careful(daemon_with(), 1, horizon)
    u = plant.play(
        wave(3), lambda tick: tick > PERIOD and (setattr(plant.side, "_command", None) or "lost")
    )
    assert list(whole_pulses(u)) == [PERIOD]


@pytest.mark.parametrize("kind", [Bare, Careful])
@pytest.mark.parametrize("horizon", [0, 12])
def test_a_plant_that_comes_back_renews_nothing_and_finishes_its_pulse(kind, horizon):
    daemon = daemon_with({"count": 2, "refractory": 2.5 * PERIOD * DT})
    plant = kind(daemon, 1, horizon)

    def reconnect(tick):
        if tick % (3 * PERIOD) == PERIOD + 2:
            daemon.leave("plant")
            vars(plant).pop("side", None)
            plant.greet()

    assert list(whole_pulses(plant.play(wave(9), reconnect))) == [PERIOD, 4 * PERIOD]


@pytest.mark.parametrize("kind", [Bare, Careful])
@pytest.mark.parametrize(("block", "horizon"), [(4, 0), (5, 5), (10, 300)])
def test_a_budget_for_one_and_a_half_pulses_gives_one_and_says_so(kind, block, horizon):
    plant = kind(daemon_with(charge=18 * DT, charge_window=2.2 * PERIOD * DT), block, horizon)
    starts = whole_pulses(plant.play(wave(9)[: -PERIOD // 2]))
    assert list(np.diff(starts)) == [3 * PERIOD] * 2
    assert "charge_spent" in {command.status for command in plant.commands}


def test_shams_are_logged_and_counted_but_not_given_and_follow_the_seed():
    def run(**seed):
        daemon = daemon_with({"sham": 0.3, "count": 200, **seed})
        plant = Bare(daemon, 60, 120)
        return plant.play(wave(210)), plant.logged(), daemon

    u, logged, daemon = run(seed=5)
    real = [each.t for each in logged if not each.sham]
    assert len(logged) == 200
    assert 120 < len(real) < 160
    assert DT * whole_pulses(u) == pytest.approx(real)
    assert daemon.pulses("plant") == {"given": len(real), "sham": 200 - len(real), "withdrawn": 0}
    other, _, daemon = run()
    assert not np.array_equal(other, u)
    assert np.array_equal(run(seed=daemon.settings.pulses.seed)[0], other)


def neuron_run(blanking, block, spoil):
    """The count of pulses and the statuses, where `spoil` adds each pulse's artefact."""
    cycle, pulses = true_cycle(HH), {"amplitude": 1, "width": 0.1, "at": -0.3, "blanking": blanking}
    phases = 0.1 * cycle.omega * np.arange(700)
    x, u, statuses = cycle.states(phases)[:, None], np.zeros(800), set()
    controller = Controller(HH, list("Vmhn"), 0.1, block=block, horizon=4 * block, pulses=pulses)
    clean = shipped(HH).phase(x[:, 0])
    for tick in range(block - 1, len(x), block):
        for start in onsets(u):
            spoil(x, start)
        controller.step(0.1 * tick, x[tick + 1 - block : tick + 1])
        u[tick : tick + block] = controller.plan(0.1 * tick, block).ravel()
        statuses.add(controller.status)
        assert not blanking or abs(wrapped(controller.phase[0] - clean[tick])) < 0.05
    return len(onsets(u)), statuses


@pytest.mark.parametrize(("block", "artefact"), [(1, np.nan), (7, 500.0)])
def test_blanked_samples_are_predicted_and_raise_no_fault(block, artefact):
    def spoil(x, start):
        x[start + 1 : start + 16] = artefact

    count, statuses = neuron_run(1.5, block, spoil)
    assert count >= 6
    assert statuses == {"ok"}
    assert neuron_run(0, block, spoil)[1] > {"ok"}


def test_predicted_samples_do_not_keep_pulses_going_on_a_signal_that_has_stopped():
    cycle = true_cycle(HH)
    x = cycle.states(0.1 * cycle.omega * np.arange(700))
    controller = Controller(HH, list("Vmhn"), 0.1, pulses=PULSES | {"blanking": 8})
    u = []
    for tick in range(len(x)):
        u.append(controller.step(0.1 * tick, x[tick]).item())
        if u[-1]:
            x[tick:] = x[tick - 5]
    assert len(onsets(np.array(u))) == 1
    assert controller.status == "not_oscillating"


@pytest.mark.parametrize(
    ("pulses", "settings", "shape", "cause"),
    [
        ({}, {"limit": 1.9}, (1, 0), "needs a limit of 2, and 'limit' is 1.9"),
        ({}, {"plants": {"a": {"limit": 1}}}, (1, 0), "'limit' for the plant 'a'"),
        ({}, {"charge": 0.5, "charge_window": 1}, (1, 0), "needs a charge of 0.628"),
        ({}, {"charge": 0.7, "charge_window": 1, "valid_for": 1}, (1, 0), "until they expire"),
        ({}, {"slew": 3.9 / DT}, (1, 9), "takes slew = 76.39"),
        ({"width": 4}, {}, (1, 0), "would last 8, and a period of sine is 6.28"),
        ({}, {}, (60, 0), "ask for a horizon"),
        ({}, {}, (10, 5), "horizon of at least a block"),
        ({}, {"target": "splay"}, (1, 0), "'target' would do nothing"),
        ({}, {"actuate": ["light"]}, (1, 0), "has learned current"),
        ({"at": "top"}, {}, (1, 0), "'at' in .pulses. must be \"peak\""),
        ({"width": None}, {}, (1, 0), "needs both"),
        ({"sham": 2}, {}, (1, 0), "a share from 0 to 1"),
        ({"refactory": 2}, {}, (1, 0), "nearest valid key is 'refractory'"),
        ({}, {"blanking": 2}, (1, 0), "belongs in the table .pulses."),
    ],
)
def test_what_can_never_work_is_refused_with_its_cause(pulses, settings, shape, cause):
    with pytest.raises(PhasesyncError, match=cause):
        Bare(daemon_with(pulses, **settings), *shape)
