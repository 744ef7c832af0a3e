"""With a limit and nothing else, the probe suits itself to cells of any kind."""

import math

import numpy as np
import pytest

from controller.control.settings import Change, Settings
from controller.probe.probe import Probe
from controller.probe.subject import Stimulation
from controller.response.curve import Verdict
from controller.wire.messages import Hello, State

DT, BLOCK, HOLD = 0.01, 25, 0.04  # the period is 1
LIMIT = 3.0


def peaked(phases):
    return np.exp(2 * np.cos(phases - 1)) / 2.4  # with a standard deviation of about 1


def burst(phases):
    """Six spikes on a plateau, each of which swings through most of the range."""
    return (phases % math.tau < 2.5) * (2.2 - 1.8 * np.cos(15 * (phases % math.tau)))


def response(phases):
    return math.sqrt(2) * np.sin(phases - 2)


class Dish:
    """Phase oscillators, whose Z has the rms `size`. The stimulator has steps of `rounding`."""

    def __init__(self, size, cells=2, wave=peaked, rounding=0.0, **settings):
        self.probe = Probe(Settings(limit=LIMIT, **settings), Stimulation(seed=0, for_control=True))
        self.probe.join(Hello("p", cells, ["V"], DT, BLOCK, BLOCK))
        self.size, self.wave, self.rounding = size, wave, rounding
        self.phases, self.plan = np.arange(cells) * 2.5, np.zeros((BLOCK, cells, 1))
        self.random, self.peaks = np.random.default_rng(0), []

    @property
    def cycles(self):
        return len(self.peaks) * BLOCK * DT

    def effect(self, amplitude):
        """How far such a stimulus scatters a cycle, in rad rms."""
        return amplitude * self.size * math.sqrt(HOLD)

    def felt(self, u):
        return u

    def run(self, cycles=2000):
        while not self.probe.finished and self.cycles < cycles:
            step = self.rounding
            held, path = step * np.round(self.plan / step) if step else self.plan, []
            for u in held[..., 0]:
                middle = self.phases + math.pi * DT
                push = self.size * self.felt(u)
                self.phases = self.phases + DT * (math.tau + response(middle) * push)
                path.append(self.phases)
            x = self.wave(np.array(path))[..., None] + 0.02 * self.random.normal(size=held.shape)
            self.peaks.append(np.abs(self.plan).max())
            x, applied = x.astype("f4"), held if step else None
            state = State("p", len(self.peaks), self.cycles, x[-1], block=x, applied=applied)
            self.plan = self.probe.step([state])[0].plan.astype(float)
            self.probe.settle()
        return self


@pytest.mark.parametrize("cells", [1, 2])
@pytest.mark.parametrize("size", [0.3, 3, 100])
def test_dull_and_delicate_cells_are_moved_alike_and_known_in_200_cycles(size, cells):
    dish = Dish(size, cells).run()
    assert 0.035 < dish.effect(dish.peaks[-1]) < 0.12
    assert dish.effect(max(dish.peaks)) < 0.4
    assert dish.cycles <= 200
    assert dish.probe.verdict >= Verdict.EFFECT_SURE


def test_cells_that_the_faintest_push_upsets_are_not_taken_for_noisy_ones():
    dish = Dish(1)
    dish.felt = lambda u: 0.7 * np.sign(u) + 3 * u  # as an amount that rests near zero may
    assert dish.effect(3 * max(dish.run().peaks)) < 0.12


def test_noise_that_begins_with_the_stimulus_only_delays_the_probe():
    dish = Dish(1).run(6)
    dish.felt = lambda u: u + 1.5 * dish.random.normal(size=2)
    assert dish.run().probe.verdict >= Verdict.EFFECT_SURE
    assert dish.cycles < 500


def test_an_input_that_is_no_channel_needs_only_a_limit():
    dish = Dish(5, actuate=["light"]).run()
    assert 0.035 < dish.effect(dish.peaks[-1]) < 0.12
    assert dish.probe.curve()["inputs"] == ["light"]


def test_it_gives_up_at_the_limit_where_the_stimulus_does_nothing():
    dish = Dish(0, cells=6).run()
    assert dish.probe.finished
    assert dish.cycles < 270
    assert dish.peaks[-1] == pytest.approx(LIMIT, rel=1e-5)
    assert dish.probe.verdict == Verdict.UNSURE


def test_a_stimulator_that_rounds_the_first_pushes_to_nothing_gets_larger_ones():
    assert Dish(1, rounding=0.05).run().probe.verdict >= Verdict.EFFECT_SURE


def test_the_amplitude_does_not_grow_during_a_pause():
    dish = Dish(100).run(7)
    dish.probe.adjust(Change(paused=True))
    dish.run(40).probe.adjust(Change(paused=False))
    assert 0 < dish.effect(max(dish.run(42).peaks)) < 0.2


def test_a_burst_counts_as_one_cycle():
    dish = Dish(1, wave=burst).run()
    assert dish.cycles - 12 < dish.probe.cycles < dish.cycles <= 200
    assert dish.probe.verdict >= Verdict.EFFECT_SURE


def test_the_curve_so_far_is_z_from_the_peak():
    dish = Dish(2)
    assert dish.run(10).probe.curve() is None
    curve, truth = dish.run().probe.curve(), 2 * response(1 + np.arange(64) * math.tau / 64)
    (z,), (band,) = np.array(curve["z"]), np.array(curve["band"])
    assert np.linalg.norm(z - truth) < 0.2 * np.linalg.norm(truth)
    assert np.mean(np.abs(z - truth) < band) > 0.6
    assert band.max() < 1
