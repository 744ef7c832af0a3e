"""Goals are reached in the time that theory allows, and `goal` says truly how they stand."""

import json
import re

import numpy as np
import pytest

from controller.control.config import settings_from
from controller.control.controller import ControlLoop
from controller.model.runtime import Model
from controller.wire.messages import Hello, State
from phasesync import Client, Controller, PhasesyncError
from tests.controller.dish import DT, PERIOD, crowd, run
from tests.controller.loops import HH, Cells, controller_with, shipped, wrapped
from tests.controller.raw import EARLY, Peer, serving

CHANNELS, OWN = list("Vmhn"), 1 / PERIOD


def changes(goals):
    return [goal for k, goal in enumerate(goals) if not k or goal != goals[k - 1]]


# The times are those of bang-bang control with the true Z, from `phasesync bench actuators`.
@pytest.mark.parametrize(("shift", "least_time"), [(np.pi, 62), (2, 52), (-2, 39)])
@pytest.mark.parametrize("plans", [False, True])
def test_the_fastest_shift_is_as_quick_as_bang_bang_and_then_gentle(shift, least_time, plans):
    at = {50: lambda controller: controller.shift(shift)}
    cell = run([0], 170, at=at, plans=plans, clock_frequency=OWN, limit=2, fastest=True)
    errors = np.abs(wrapped(cell.leads() - cell.leads()[49] - shift))
    assert errors[50 + least_time + round(PERIOD) :].max() < 0.1
    assert cell.current(140) < 0.1
    assert changes(cell.goals) == ["reaching", "held", "reaching", "held"]
    assert cell.goals[50] == "reaching"


@pytest.mark.parametrize(
    ("keys", "time"),
    [
        ({}, 35),
        ({"leader": "a:0"}, 55),
        ({"edges": [{"from": "a:0", "to": "a:1"}, {"from": "a:1", "to": "a:0"}]}, 35),
        ({"balanced": True}, 35),
        ({"polarity": "negative", "on_off": True}, 70),
        ({"electrode": "shared"}, 70),
    ],
    ids=str,
)
def test_fastest_joins_a_pair_with_any_actuator(keys, time):
    pair = run([0, 2.5], 150, limit=2, fastest=True, **keys)
    assert pair.gap[time:].max() < 0.15
    assert pair.current(120) < 0.3


def test_fastest_with_one_electrode():
    joined = crowd(150, fastest=True)
    parted = crowd(150, True, fastest=True, target="scatter", rig={"coupling": {"V": 0.02}})
    assert joined.order[60:].min() > 0.9
    assert parted.order[60:].max() < 0.3
    assert joined.current(100) < 1.5
    assert parted.current(100) < 0.4


def test_a_rush_that_overshoots_on_a_delay_that_was_not_stated_dies_down():
    cell = run([2], 700, clock_frequency=OWN, limit=10, fastest=True, rig={"delay": PERIOD})
    assert np.abs(cell.u[:300]).max() == pytest.approx(10)
    assert cell.current(600) < 0.5


def test_a_cell_that_is_rushed_to_a_clock_of_another_frequency_is_then_held_gently():
    cell = run([2], 500, clock_frequency=0.9 * OWN, limit=10, fastest=True)
    assert np.abs(cell.u[3000:]).max() < 7
    assert set(cell.goals[300:]) == {"held"}


class OneSigned(Model):
    """The neuron's model, with a Z that never delays."""

    def sensitivity(self, phases, **_):
        return np.outer(1 - np.cos(phases), [0.05, 0, 0, 0])


@pytest.mark.parametrize("fastest", [False, True])
def test_where_z_has_one_sign_a_delay_is_an_advance_by_the_rest_of_the_cycle(fastest):
    model = OneSigned(shipped(HH).manifest, shipped(HH).graphs)
    keys = {"clock_frequency": model.omega / (2 * np.pi), "fastest": fastest, "limit": 3}
    keys |= {"model": HH, "actuate": ["V"], "polarity": "positive", "lockstep": 1}
    loop = ControlLoop(settings_from(keys), lambda _: model)
    loop.join(Hello("a", 1, CHANNELS, DT))
    lead = 1.0
    for tick in range(3000):
        phase = np.array([lead + model.omega * DT * tick])
        (command,) = loop.step([State("a", tick, DT * tick, np.float32(model.cycle(phase)))])
        lead += DT * command.u.item() * 0.05 * (1 - np.cos(phase.item()))
    assert lead == pytest.approx(2 * np.pi, abs=0.05)
    keys["clock_frequency"] *= 0.98
    with pytest.raises(PhasesyncError, match="cannot slow it down at all"):
        ControlLoop(settings_from(keys), lambda _: model).join(Hello("a", 1, CHANNELS, DT))


def test_a_cell_is_led_at_one_cycle_for_two_and_at_its_offset():
    ring, cell = Cells("ring", "fhn-ring", [0], 0.5), Cells("cell", "fitzhugh-nagumo", [2], 0.5)
    edges = [{"from": "ring", "to": "cell", "ratio": [1, 2], "offset": 0.5}]
    tables = {"ring": {"model": "fhn-ring"}}
    controller = controller_with("fitzhugh-nagumo", lockstep=2, plants=tables, edges=edges)
    ring.join(controller)
    cell.join(controller)
    voltages = []
    for _ in range(4000):
        leader, led = controller.step([ring.state(), cell.state()])
        ring.obey(leader)
        cell.obey(led)
        voltages.append(cell.flow.states[0, 0])
    v = np.array(voltages[2000:]) - np.mean(voltages)
    rises = np.flatnonzero((v[:-1] < 0) & (v[1:] >= 0))
    assert 0.5 * np.diff(rises).mean() == pytest.approx(2 * 17.664312, rel=0.002)
    assert wrapped(leader.phase - 2 * led.phase) / 2 == pytest.approx(0.5, abs=0.05)
    assert (leader.goal, led.goal) == ("held", "held")
    assert not ring.stimuli().any()


@pytest.mark.parametrize("ratio", [[1], [0, 2], [1, 2.5], [1, 99], "1:2"])
def test_a_ratio_is_two_small_whole_numbers(ratio):
    with pytest.raises(PhasesyncError, match="two whole numbers"):
        controller_with(edges=[{"from": "a", "to": "b", "ratio": ratio}])


def test_ratios_that_contradict_one_another_are_refused():
    there = {"from": "a", "to": "b", "ratio": [1, 2]}
    controller_with(edges=[there, {"from": "b", "to": "a", "ratio": [2, 1]}])
    with pytest.raises(PhasesyncError, match="cannot all hold"):
        controller_with(edges=[there, {"from": "b", "to": "a"}])


@pytest.mark.parametrize("target", ["in-phase", "splay"])
def test_five_unlike_noisy_cells_hold_a_pattern_with_no_gain_given(target):
    starts = np.random.default_rng(1).uniform(0, 6, 5)
    cells = run(starts, 1100, np.linspace(25, 35, 5), noise=1, limit=10, target=target)
    turns = np.exp(1j * (cells.phases + (target == "splay") * 0.4 * np.pi * np.arange(5)))[1000:]
    errors = np.angle(turns / turns.sum(axis=1, keepdims=True)).reshape(-1, 10, 5).mean(axis=1)
    assert np.sqrt(np.mean(errors**2)) < 0.08
    assert changes(cells.goals) == ["reaching", "held"]


@pytest.mark.parametrize(
    ("starts", "keys", "advice", "slips"),
    [
        ([0], {"clock_frequency": 1.08 * OWN, "rig": {"saturation": 1}}, "the stimulator", True),
        (
            [0, 0.1, 0.2],
            {"target": "splay", "rig": {"coupling": {"V": 0.6}}},
            "own coupling",
            False,
        ),
        ([0, 1], {"biases": [26, 34], "limit": 0.5}, "'limit'", True),
        ([0, 1], {"biases": [26, 34], "gain": 0.04}, "'integral_time'", False),
    ],
)
def test_a_goal_that_is_not_reached_is_missed_and_the_stimulus_goes_on(starts, keys, advice, slips):
    cells = run(starts, 600, **{"limit": 10} | keys)
    assert changes(cells.goals) == ["reaching", "missed"]
    assert cells.controller.status == "ok"
    assert cells.current(550) > 0.01
    assert advice in cells.told()["advice"]
    assert (cells.told()["slips"] > 0) == slips
    if "gain" in keys:
        assert cells.told()["pattern_error"] == pytest.approx(cells.gap[-10:].mean(), abs=0.1)


def test_a_pause_misses_nothing_and_a_phase_that_drifts_by_holds_nothing():
    cell = run([1], 1200, clock_frequency=1.01 * OWN, paused=True)
    assert np.abs(wrapped(cell.leads(PERIOD / 1.01)[600:])).min() < 0.05
    assert set(cell.goals[400:]) == {"reaching"}


def test_there_is_no_goal_without_a_pattern():
    side = Controller(HH, CHANNELS, DT, pulses={"amplitude": 1, "width": 0.2})
    side.step(0, [EARLY])
    assert side.goal is None


@pytest.mark.parametrize(("share", "keys"), [(1.1, {}), (0.95, {"polarity": "positive"})])
def test_a_clock_out_of_reach_is_refused_with_a_limit_that_does(share, keys):
    with pytest.raises(PhasesyncError, match="out of reach") as refusal:
        run([0], 1, clock_frequency=share * OWN, limit=1, **keys)
    limit = float(re.search(r"a limit of (\S+) would do", str(refusal.value))[1])
    cell = run([0], 500, clock_frequency=share * OWN, limit=limit, **keys)
    assert np.ptp(np.unwrap(cell.leads(PERIOD / share))[400::10]) < 0.5
    assert cell.goals[-1] == "held"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"clock_frequency": 100}, "Check the unit"),
        ({"clock_frequency": 1.1 * OWN, "charge": 10, "charge_window": 100}, "charge limit is 10"),
        (
            {"leader": "b", "limit": 2, "plants": {"b": {"model": "fhn-ring", "actuate": ["u1"]}}},
            "out of reach",
        ),
    ],
)
def test_other_causes_are_named_at_hello(keys, words):
    with pytest.raises(PhasesyncError, match=words):
        Controller(HH, CHANNELS, DT, name="a", actuate=["V"], **keys)


def test_a_new_frequency_is_followed_with_no_jump():
    at = {100: lambda controller: setattr(controller, "clock_frequency", 1.02 * OWN)}
    cell = run([0], 500, at=at, clock_frequency=OWN, limit=5)
    errors = wrapped(cell.leads() - 0.04 * np.pi * OWN * (np.arange(500) - 100).clip(0))
    assert np.abs(errors[80:] - errors[99]).max() < 0.35
    assert errors[-10:].mean() == pytest.approx(errors[90:100].mean(), abs=0.05)
    with pytest.raises(PhasesyncError, match="out of reach"):
        cell.controller.clock_frequency = 1.4 * OWN
    assert cell.controller.clock_frequency == 1.02 * OWN


def test_the_target_changes_while_it_runs():
    targets = {100: "anti-phase", 250: "in-phase", 400: "scatter"}
    at = {ms: lambda side, new=new: setattr(side, "target", new) for ms, new in targets.items()}
    pair = run([0, 1], 600, at=at, noise=0.3)
    assert pair.gap[[99, 249, 399, 599]] == pytest.approx([0, np.pi, 0, np.pi], abs=0.1)
    assert changes(pair.goals) == ["reaching", "held"] * 4


@pytest.mark.parametrize(
    ("settings", "change", "words"),
    [
        ({}, lambda side: side.shift(1), "no clock"),
        ({}, lambda side: setattr(side, "clock_frequency", 0.1), "no clock"),
        ({"clock_frequency": OWN}, lambda side: side.shift(np.nan), "finite"),
        ({"clock_frequency": OWN}, lambda side: setattr(side, "clock_frequency", None), "None"),
        ({}, lambda side: setattr(side, "target", "suppress"), "only among"),
        ({}, lambda side: setattr(side, "target", "wave"), "wave_step"),
        ({"gain": -0.1}, lambda side: setattr(side, "target", "scatter"), "repels already"),
        ({"plants": {"a": {"offsets": [1]}}}, lambda side: setattr(side, "target", "splay"), "fix"),
        ({}, lambda side: setattr(side, "polarity", "positive"), "cannot be set"),
    ],
)
def test_a_change_that_cannot_be_made_raises(settings, change, words):
    side = Controller(HH, CHANNELS, DT, **settings)
    with pytest.raises(PhasesyncError, match=words):
        change(side)
    assert (side.target, side.clock_frequency) == ("in-phase", settings.get("clock_frequency"))


def test_an_operator_changes_the_goal_and_a_shift_sent_twice_applies_once(cli, tmp_path):
    log, model = tmp_path / "run.log", shipped(HH)
    own = model.omega / (2 * np.pi)
    options = "--clock-frequency", repr(own), "--gain", "0.05", "--lockstep", "1", "--record", log
    with (
        serving(*map(str, options)) as daemon,
        Client(CHANNELS, 1.0, endpoint=daemon.endpoint, simulated=True) as client,
    ):
        ticks = iter(range(1000))

        def status(*options):
            """After five cycles of a cell that pays no heed."""
            cli("status", "--connect", daemon.endpoint, *options)
            for _, tick in zip(range(50), ticks, strict=False):
                client.step(tick, model.cycle(np.array([model.omega * tick])))
            return json.loads(cli("status", "--connect", daemon.endpoint, "--json").stdout)

        assert status()["goal"] == client.goal == "held"
        for _ in range(2):
            assert Peer(daemon.endpoint).ask(type="set", shift=0.5, id="same")["type"] == "status"
        told = status("--shift", "0.25")
        assert told["goal"] == told["plants"][0]["goal"] == client.goal == "reaching"
        assert told["pattern_error"] == pytest.approx(0.75, abs=0.01)
        told = status("--clock-frequency", "0.1", "--target", "splay")
        assert (told["clock_frequency"], told["target"]) == (0.1, "splay")
        refused = cli("status", "--connect", daemon.endpoint, "--pause", "--shift", "x", ok=False)
        assert "--shift must be a number" in refused.stderr
        assert status()["paused"]
    report = json.loads(cli("replay", log, "--json").stdout)
    assert report["different"] == 0
    assert sum(change.get("shift", 0) for change in report["changes"]) == 0.75


def test_a_goal_is_not_held_once_the_commands_have_stopped():
    side = run([0, 0.1], 60).controller
    assert side.goal == "held"
    side.stimulus(1000)
    assert side.goal == "reaching"


def test_a_missed_goal_is_judged_anew_under_a_new_gain():
    at = {700: lambda controller: setattr(controller, "gain", 0.2)}
    pair = run([0, 1], 850, [27, 33], at=at, gain=0.04, limit=10)
    assert changes(pair.goals) == ["reaching", "missed", "reaching", "held"]
