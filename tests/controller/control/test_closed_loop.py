"""Each control law, in closed loop, on the phases that the equations give."""

import heapq
from dataclasses import replace

import numpy as np
import pytest

from controller.model.runtime import Model
from controller.wire.messages import Hello, State
from tests.controller.loops import (
    HH,
    SL,
    Cells,
    controller_with,
    gap,
    order_parameter,
    run_in_lockstep,
    shipped,
    true_cycle,
    wrapped,
)


def neurons(**options):
    return Cells("pair", HH, [0.0, 2.5], 0.1, **options)


def rotors(phases, name="rotors", **options):
    return Cells(name, SL, phases, 0.04, **options)


def settle(plants, /, duration=14, **settings):
    return run_in_lockstep(plants, duration, SL, **{"gain": 0.6, **settings})


def test_current_alone_is_as_fast_as_the_papers_law_on_under_half_the_energy():
    by_current, by_paper = neurons(), neurons()
    assert gap(run_in_lockstep([by_current], 50, actuate=["V"])) < 0.1
    run_in_lockstep([by_paper], 50)
    assert np.sum(by_current.stimuli() ** 2) <= 0.45 * np.sum(by_paper.stimuli()[..., 0] ** 2)


def test_leading_by_the_delay_locks_in_phase_where_ignoring_it_does_not():
    assert gap(run_in_lockstep([neurons(delay_ticks=20)], 150, actuate=["V"], delay=2)) < 0.01
    assert gap(run_in_lockstep([neurons(delay_ticks=20)], 60, actuate=["V"], valid_for=3)) > 2


def test_a_limited_current_still_locks():
    pair = neurons()
    assert gap(run_in_lockstep([pair], 250, actuate=["V"], limit=1)) < 0.01
    assert 0.999 < np.abs(pair.stimuli()).max() <= 1


def test_two_hundred_neurons_on_four_plants_synchronize():
    starts = np.random.default_rng(0).uniform(0, 2 * np.pi, (4, 50))
    cells, controller = Cells("all", HH, starts.ravel(), 0.2), controller_with(lockstep=4)
    for name in "abcd":
        controller.join(Hello(name, 50, cells.channels, cells.dt))
    for k in range(2000):  # one integrator carries all four plants, which is much faster
        parts = zip("abcd", np.split(cells.state().x, 4), strict=True)
        commands = controller.step([State(name, k, k * cells.dt, x) for name, x in parts])
        cells.flow.advance(cells.dt, np.concatenate([command.u for command in commands]))
    assert order_parameter(starts) < 0.2
    assert order_parameter(cells.phases()) > 0.99


@pytest.mark.parametrize(
    ("settings", "lag"),
    [
        ({"target": "anti-phase"}, np.pi),
        ({"target": "splay"}, np.pi / 2),
        ({"target": "wave", "wave_step": 0.4}, 0.4),
        ({"plants": {"n2": {"offsets": [0, -1]}, "n10": {"offsets": [-2, -3]}}}, 1),
    ],
)
def test_each_oscillator_ends_the_targets_lag_behind_the_one_before(settings, lag):
    phases = settle([rotors([0.1, 1.0], "n2"), rotors([2.2, 0.7], "n10")], **settings)
    assert wrapped(np.diff(phases) + lag) == pytest.approx(0, abs=0.02)


def test_scatter_parts_even_oscillators_that_are_exactly_alike():
    assert order_parameter(settle([rotors([1.0] * 6)], 30, target="scatter")) < 0.02


def test_a_directed_graph_pulls_one_way_to_its_offsets():
    head, tail = rotors([0.0], "head"), rotors([2.0, 1.0], "tail")
    edges = [
        {"from": "head", "to": "tail:0", "weight": 2, "offset": 0.5},
        {"from": "tail:0", "to": "tail:1", "offset": -1},
    ]
    assert np.diff(np.unwrap(settle([head, tail], edges=edges))) == pytest.approx(
        [-0.5, 1], abs=0.02
    )
    assert not head.stimuli().any()


def test_all_follow_a_leader_that_is_left_alone():
    plants = [rotors([0.0, 2.0], "a"), rotors([4.0], "b")]
    free_run = 2.0 + true_cycle(SL).omega * 14
    assert wrapped(settle(plants, leader="a:1") - free_run) == pytest.approx(0, abs=0.02)


def test_all_follow_a_clock_of_another_frequency():
    frequency = 1.03 / true_cycle(SL).period
    plant = rotors([0.0, 2.0])
    settle([plant], 30, clock_frequency=frequency, integral_time=4)
    shown = plant.commands[-1].phase  # the clock's zero is the model's
    assert wrapped(shown - 2 * np.pi * frequency * (30 - 0.04)) == pytest.approx(0, abs=0.02)
    assert gap(plant.phases()) < 0.01


def test_integral_action_removes_the_standing_gap_that_theory_gives():
    def pair():
        return [rotors([0.0], "slow"), rotors([0.0], "fast", speed=1.06)]

    standing = np.arcsin(0.06 * true_cycle(SL).omega / (2 * 0.6))
    assert gap(settle(pair(), 8)) == pytest.approx(standing, rel=0.1)
    assert gap(settle(pair(), 16, integral_time=3)) < 0.005


def test_a_plant_with_a_model_of_its_own_locks_to_another_kind():
    """The rotor's time is stretched to about the neuron's period, by a model that says so."""
    speed = 1.02 * true_cycle(HH).omega / true_cycle(SL).omega
    slow = Model(replace(shipped(SL).manifest, omega=shipped(SL).omega * speed), shipped(SL).graphs)
    neuron, rotor = Cells("neuron", HH, [0.0], 0.2), Cells("rotor", SL, [2.0], 0.2, speed=speed)
    own = {"rotor": {"model": "slow"}, "neuron": {"actuate": ["V"]}}
    load = {HH: shipped(HH), "slow": slow}.get
    run_in_lockstep([neuron, rotor], 200, load=load, plants=own, integral_time=40)
    assert gap([neuron.commands[-1].phase[0], rotor.commands[-1].phase[0]]) < 0.03
    assert (neuron.stimuli().shape[2], rotor.stimuli().shape[2]) == (1, 2)


@pytest.mark.parametrize("speed", [100, 1000])
def test_free_plants_with_other_rates_origins_and_late_messages_synchronize(speed):
    """`speed` is model time a second. Each message is late, by about a tick and at times by ten."""
    plants = [Cells("a", HH, [0.0], 0.1, origin=1.7e9), Cells("b", HH, [2.5], 0.25, origin=-41.3)]
    controller, random = controller_with(), np.random.default_rng(1)
    starts, end = [0.0, 7.25], 250  # when each plant begins, in the wall's model time
    queue = [(start + 1.0, k) for k, start in enumerate(starts)]  # and its first message is late
    for plant in plants:
        plant.join(controller)
    while queue:
        arrival, k = heapq.heappop(queue)
        plant = plants[k]
        plant.obey(controller.step([plant.state(5000 + arrival / speed)])[0])
        if starts[k] + plant.elapsed < end - 1e-6:
            late = random.exponential(1.0 if random.random() < 0.02 else 0.1)
            heapq.heappush(queue, (max(starts[k] + plant.elapsed + late, arrival), k))
    assert gap([plant.phases()[0] for plant in plants]) < 0.03
