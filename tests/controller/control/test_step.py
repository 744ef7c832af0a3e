"""One step against the plain formula."""

from dataclasses import replace

import numpy as np
import pytest

from controller.control.settings import Change
from controller.errors import PhasesyncError
from controller.model.runtime import Model
from controller.wire.messages import Hello, Refusal, State
from tests.controller.loops import HH, answer, controller_with, shipped, wrapped

CHANNELS = ["V", "m", "h", "n"]
DT = 0.1


def formula(own, others, gain=0.05, delay=0.0, current_only=False):
    model = shipped(HH)
    everyone = np.concatenate([own, others])
    speed = gain * np.sin(everyone - own[:, None]).sum(axis=1) / (len(everyone) - 1)
    ahead = own + model.omega * (delay + DT / 2)
    if not current_only:
        return speed[:, None] * model.tangent(ahead)
    power = np.mean(model.sensitivity(np.linspace(0, 2 * np.pi, 500, endpoint=False))[:, 0] ** 2)
    return speed[:, None] * model.sensitivity(ahead)[:, :1] / power


def assert_close(command, expected):
    assert command.status == "ok"
    columns = command.u.shape[1]
    # Where the tangent is steepest, the table's step shows as a small share of a channel's range.
    slack = np.array([1e-2, 1e-4, 1e-4, 1e-4])[:columns]
    assert (np.abs(command.u - expected) <= 0.005 * np.abs(expected) + slack).all()


def joined(sizes, **settings):
    controller = controller_with(**{"gain": 0.05} | settings)
    for name, size in sizes.items():
        controller.join(Hello(name, size, CHANNELS, DT))
    return controller


def on_cycle(phases):
    return shipped(HH).cycle(np.asarray(phases, float))


@pytest.mark.parametrize("size", [1, 2, 13, 1500])
@pytest.mark.parametrize("current_only", [False, True])
def test_commands_follow_the_formula_with_others_carried_forward(size, current_only):
    model, random = shipped(HH), np.random.default_rng(size)
    settings = {"actuate": ["V"], "delay": 1.5} if current_only else {}
    controller = joined({"a": size, "b": 3}, **settings)
    others, x = on_cycle([0.3, 1.0, 2.0]), on_cycle(random.uniform(0, 7, size))
    answer(controller, "b", 0.0, others)
    for t in (0.0, 0.7, 2.0):
        command = answer(controller, "a", t, x)
        carried = model.phase(others) + model.omega * t
        expected = formula(model.phase(x), carried, 0.05, settings.get("delay", 0), current_only)
        assert_close(command, expected)
        assert wrapped(command.phase - model.phase(x)) == pytest.approx(0, abs=1e-4)


def test_a_graph_follows_the_formula():
    random, model = np.random.default_rng(2), shipped(HH)
    weights = random.normal(size=(5, 5)) * (random.random((5, 5)) < 0.5)
    offsets = random.normal(size=(5, 5))
    names = ["a:0", "a:1", "a:2", "b", "b:1"]
    edges = [
        {"from": names[j], "to": names[i], "weight": weights[i, j], "offset": offsets[i, j]}
        for i, j in np.argwhere(weights)
    ]
    controller, x = joined({"a": 3, "b": 2}, edges=edges), on_cycle(random.uniform(0, 7, 5))
    answer(controller, "b", 0.0, x[3:])
    answer(controller, "a", 0.0, x[:3])
    phases = model.phase(x) + model.omega * np.array([0, 0, 0, 0.5, 0.5])
    speed = 0.05 * np.sum(weights * np.sin(phases - phases[:, None] - offsets), axis=1)
    expected = speed[:3, None] * model.tangent(phases[:3] + model.omega * DT / 2)
    assert_close(answer(controller, "a", 0.5, x[:3]), expected)


def test_a_round_in_lockstep_is_one_moment_whatever_the_origins_and_arrivals():
    controller, x = joined({"a": 1, "b": 1}, lockstep=2), on_cycle([0, 1]).astype(np.float32)
    phases = shipped(HH).phase(x)
    for k in range(3):
        states = [
            State("a", k, k * DT, x[:1], 9.0 * k),
            State("b", k, 77 + k * DT, x[1:], 10.0 * k),
        ]
        assert_close(controller.step(states)[0], formula(phases[:1], phases[1:]))


NETWORKS = [{}, {"leader": "b"}, {"edges": [{"from": "b", "to": "a"}]}, {"integral_time": 1}]


@pytest.mark.parametrize("settings", NETWORKS)
@pytest.mark.parametrize("absence", ["seconds", "periods", "fault", "bye"])
def test_an_absent_plant_leaves_the_coupling_and_its_next_state_brings_it_back(settings, absence):
    controller, omega = joined({"a": 1, "b": 1}, **settings), shipped(HH).omega
    t, now = 0.0, 0.0

    def tick(name, start):
        return answer(controller, name, t, on_cycle([start + omega * t]), now)

    tick("b", 1)
    assert tick("a", 0).u.any()
    if absence == "fault":
        answer(controller, "b", t, [[np.nan] * 4], now)
    if absence == "bye":
        controller.leave("b")
    for _ in range(40 if absence == "periods" else 1):
        t, now = t + 1, now + (1.0 if absence == "seconds" else 0.01)
        alone = tick("a", 0)
    assert alone.status == "ok"
    assert not alone.u.any()
    if absence == "bye":
        controller.join(Hello("b", 1, CHANNELS, DT))
    tick("b", 1)
    assert tick("a", 0).u.any()


@pytest.mark.parametrize("wild", [lambda k: 9e17, lambda k: 1e9 * k, lambda k: -k])
def test_a_wild_clock_does_not_disturb_the_other_plants(wild):
    controller, model = joined({"wild": 1, "a": 1, "b": 1}), shipped(HH)
    for k in range(200):
        t, now, x = k * DT, k * 1e-3, on_cycle(model.omega * k * DT + np.array([0, 1, 1]))
        answer(controller, "wild", wild(k), x[2:], now)
        answer(controller, "b", 500 + t, x[1:2], now)
        command = answer(controller, "a", t, x[:1], now)
        if k > 150:  # by now the speed of the clocks is known
            assert_close(command, formula(model.phase(x[:1]), model.phase(x[1:])))


def test_pause_start_and_gain():
    controller, x = joined({"a": 2}, start_at=1), on_cycle([0, 1])
    early = answer(controller, "a", 0.9, x)
    assert (early.status, early.u.any()) == ("not_started", False)
    usual = answer(controller, "a", 1.0, x)
    controller.adjust(Change(paused=True, gain=-0.1))
    paused = answer(controller, "a", 1.1, x)
    assert (paused.status, paused.u.any()) == ("paused", False)
    assert paused.phase == pytest.approx(usual.phase, abs=1e-5)
    controller.adjust(Change(paused=False))
    assert_close(answer(controller, "a", 1.2, x), -2 * usual.u)


def test_saying_hello_again_does_not_renew_the_charge_budget():
    controller, x = joined({"a": 2}, charge=0.01, charge_window=100), on_cycle([0, 1])
    for k in range(15):
        answer(controller, "a", k, x)
    controller.join(Hello("a", 2, CHANNELS, DT))
    assert answer(controller, "a", 0, x).status == "charge_spent"


def test_channels_are_matched_by_name_in_any_order_and_case():
    controller, x = controller_with(gain=0.05), on_cycle([0, 1])
    assert controller.join(Hello("a", 2, ["n", "pH", "h", "m", "v"], DT)).inputs == list("vmhn")
    sent = np.insert(x[:, ::-1], 1, np.nan, axis=1)
    assert_close(answer(controller, "a", 0, sent), formula(shipped(HH).phase(x), []))


def test_a_model_whose_data_had_no_names_takes_as_many_channels_in_order():
    manifest = replace(shipped(HH).manifest, channels=["x1", "x2", "x3", "x4"])
    controller = controller_with(load=lambda _: Model(manifest, shipped(HH).graphs))
    assert controller.join(Hello("a", 1, CHANNELS, DT)).inputs == CHANNELS
    with pytest.raises(Refusal, match="x4"):
        controller.join(Hello("a", 1, [*CHANNELS, "pH"], DT))


@pytest.mark.parametrize(
    ("hello", "settings", "words"),
    [
        (Hello("a", 1, ["u", "v"], DT), {}, r"\['V', 'm', 'h', 'n'\].*\['u', 'v'\]"),
        (Hello("lfet", 1, CHANNELS, DT), {"edges": [{"from": "left", "to": "b"}]}, "'left'"),
        (Hello("a", 2, CHANNELS, DT), {"leader": "a:2"}, "a:2"),
        (Hello("a", 2, CHANNELS, DT), {"plants": {"a": {"offsets": [0]}}}, "1 offsets"),
    ],
)
def test_a_plant_that_does_not_fit_is_told_why(hello, settings, words):
    with pytest.raises(Refusal, match=words):
        controller_with(**settings).join(hello)


def test_an_unknown_channel_to_actuate_is_named_with_the_nearest():
    with pytest.raises(PhasesyncError, match=r"'mm'.*nearest is 'm'"):
        controller_with(actuate=["mm"])
