"""The default gain, on phase oscillators that are shown to the step as states on the cycle."""

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.control.law.ringing import CYCLES, GAPS_A_CYCLE, rings
from controller.control.settings import Change
from controller.wire.messages import Hello
from tests.controller.loops import HH, SL, Cells, answer, controller_with, gap, shipped, wrapped

TICKS = 20  # a cycle
START = 0.08


class Pushed:
    """Each takes the part of its stimulus that lies along the cycle, `lag` periods later."""

    def __init__(self, rates, phases, lag=0.0, noise=0.0, **settings):
        self.model, self.controller = shipped(SL), controller_with(SL, lockstep=1, **settings)
        self.rates, self.phases, self.noise = np.array(rates), np.array(phases, float), noise
        self.dt, self.ticks, self.random = self.model.period / TICKS, 0, np.random.default_rng(0)
        self.on_the_way = [0] * round(lag * TICKS)
        self.controller.join(Hello("cells", len(rates), self.model.manifest.channels, self.dt))

    @property
    def gain(self):
        return self.controller.gain / self.model.omega

    def run(self, cycles, effect=1, linear_to=np.inf):
        """Each one's phase less the first's, [ticks, oscillators]."""
        model, gaps, self.gains, self.pushes = self.model, [], [], []
        for self.ticks in range(self.ticks + 1, self.ticks + 1 + cycles * TICKS):  # noqa: B020
            u = answer(self.controller, "cells", self.ticks * self.dt, model.cycle(self.phases)).u
            along = model.tangent(self.phases + np.pi / TICKS)
            self.pushes.append(np.vecdot(u, along) / np.vecdot(along, along))
            linear = np.abs(self.pushes[-1]) < linear_to * model.omega
            self.on_the_way.append(effect * linear * self.pushes[-1])
            self.phases += self.dt * (model.omega * self.rates + self.on_the_way.pop(0))
            self.phases += self.noise * self.random.normal(size=len(u)) / np.sqrt(TICKS)
            gaps.append(wrapped(self.phases - self.phases[0]))
            self.gains.append(self.gain)
        return np.array(gaps)


@pytest.mark.parametrize("lag", [0, 0.5])
def test_like_cells_follow_the_papers_law_and_keep_the_starting_gain(lag):
    tuned = Pushed([1, 1], [0, 2.5], lag)
    given = Pushed([1, 1], [0, 2.5], lag, gain=START * shipped(SL).omega)
    assert tuned.run(40) == pytest.approx(given.run(40), abs=2e-3)
    assert tuned.gains == pytest.approx([START] * 40 * TICKS)


def test_noise_alone_leaves_the_gain_as_it_is():
    cells = Pushed([1] * 3, [0, 1, 2], noise=0.1)
    cells.run(200)
    assert cells.gains == pytest.approx([START] * 200 * TICKS)


@pytest.mark.parametrize(
    ("rates", "settings", "gain"),
    [
        ([0.95, 1, 1.05], {}, 0.15),
        ([0.8, 1.2], {}, 3 * START),
        ([1.1, 1, 1], {"leader": "cells"}, 0.15),
        ([1, 1], {"clock_frequency": 1.1 / shipped(SL).period}, 0.15),
    ],
)
def test_unlike_cells_get_the_gain_that_they_need_and_no_standing_gap(rates, settings, gain):
    cells = Pushed(rates, np.linspace(0, 2, len(rates)), **settings)
    assert np.abs(cells.run(100)[40 * TICKS :]).max() < 0.02
    assert cells.gain == pytest.approx(gain, rel=0.02)
    assert max(cells.gains) <= 3 * START * (1 + 1e-9)
    # A leader or a clock sets the pace. Otherwise no current is spent on moving them all.
    pace = 1.1 if settings else 1
    assert cells.pushes[-1] / cells.model.omega == pytest.approx(pace - cells.rates, abs=0.003)


def test_the_next_experiment_starts_at_the_starting_gain():
    cells = Pushed([0.9, 1.1], [0, 1])
    cells.run(50)
    assert cells.gain > 1.3 * START
    cells.controller.join(Hello("cells", 2, cells.model.manifest.channels, cells.dt))
    cells.rates[:], cells.phases[:] = 1, [0, 2]
    assert cells.run(20)[:, 1].min() > -0.001  # no integral is left to overshoot by
    assert cells.gains == pytest.approx([START] * 20 * TICKS)


@pytest.mark.parametrize("given", ["at the start", "while running"])
def test_a_gain_that_is_given_leaves_the_papers_standing_gap(given):
    gain = START * shipped(SL).omega
    cells = Pushed([0.95, 1.05], [0, 1], gain=gain if given == "at the start" else None)
    cells.run(40)
    if given == "while running":
        cells.controller.adjust(Change(gain=gain))
    assert cells.run(30)[-1, 1] == pytest.approx(np.arcsin(0.1 / (2 * START)), abs=0.01)
    assert cells.controller.describe()["gain"] == gain


@pytest.mark.parametrize(
    ("rates", "lag", "effect"),
    [([1, 1], 1.7, 1), ([1, 1], 1, 3), ([1, 1], 0.5, 4), ([0.92, 1.08], 1, 1)],
)
def test_a_loop_that_rings_gets_a_lower_gain(rates, lag, effect):
    cells = Pushed(rates, [0, 2.5], lag, noise=0.01)
    assert np.abs(cells.run(100, effect)[-20 * TICKS :]).max() < 0.12
    assert cells.gain < START
    if rates == [1, 1]:  # by the delayed law, it rings once 2ε·effect·lag is over π/2
        given = Pushed(rates, [0, 2.5], lag, gain=START * shipped(SL).omega)
        assert np.abs(given.run(24, effect)[-8 * TICKS :]).max() > 0.5


@pytest.mark.parametrize("settings", [{"limit": 1e-3}, {}])
def test_a_stimulus_that_long_does_nothing_winds_nothing_up(settings):
    cells = Pushed([1, 1], [0, 1.2], **settings)
    cells.run(60, effect=0)
    assert max(cells.gains) <= (START if settings else 3 * START) * (1 + 1e-9)
    if not settings:
        assert np.abs(cells.run(50)).max() < 1.3
        assert (gap(cells.phases), cells.gain) == pytest.approx((0, START), abs=0.005)


def test_a_wide_swing_that_turns_over_with_each_cycle_is_stopped_within_twelve():
    cells = Pushed([1, 1], [0, 1], lag=0.5)
    assert np.abs(cells.run(8, effect=5)[-2 * TICKS :]).max() > 0.5
    cells.run(5, effect=5)
    assert cells.gain < START


def test_cells_that_answer_only_gentle_pushes_get_a_gentle_gain():
    given = Pushed([1, 1], [0, 2.5], gain=START * shipped(SL).omega)
    assert abs(given.run(30, linear_to=0.04)[-1, 1]) > 2
    cells = Pushed([1, 1], [0, 2.5])
    assert np.abs(cells.run(50, linear_to=0.04)[30 * TICKS :]).max() < 0.05
    assert cells.gain < START / 2


def test_a_gentle_gain_that_does_no_better_is_given_up():
    cells = Pushed([1, 1], [0, 2.5])
    cells.run(40, effect=0)
    assert min(cells.gains) < START / 2 < START <= cells.gain * (1 + 1e-9)


@pytest.mark.parametrize(("first", "settings"), [(3.1, {}), (3.14, {}), (2.5, {"limit": 0.03})])
def test_a_slow_start_from_antiphase_or_under_a_low_limit_is_no_stall(first, settings):
    cells = Pushed([1, 1], [0, first], **settings)
    cells.run(20)
    assert min(cells.gains) == pytest.approx(START)


def test_noise_in_a_steady_loop_is_not_taken_for_ringing():
    gaps = lfilter([1], [1, -0.75], np.random.default_rng(0).normal(0, 0.2, (20_000, 1)), axis=0)
    look = CYCLES[-1] * GAPS_A_CYCLE
    assert not any(rings(gaps[end - look : end]) for end in range(look, len(gaps), 16))


def test_unlike_neurons_in_plants_of_their_own_lock_through_their_voltage_input():
    controller = controller_with(HH, lockstep=2, actuate=["V"])
    plants = [Cells(name, HH, [k], 0.1, speed=0.95 + 0.1 * k) for k, name in enumerate("ab")]
    for plant in plants:
        plant.join(controller)
    gaps = []
    for tick in range(6000):
        commands = controller.step([plant.state() for plant in plants])
        for plant, command in zip(plants, commands, strict=True):
            plant.obey(command)
        if tick > 5800 and tick % 5 == 0:
            gaps.append(wrapped(plants[1].phases() - plants[0].phases()))
    assert abs(np.mean(gaps)) < 0.08  # the paper's law would leave 0.68
    assert 1 < controller.gain / (START * shipped(HH).omega) < 3
