"""Each oscillator's own frequency, on phase oscillators whose rates are known."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from controller.model.runtime import Model
from controller.wire.messages import Hello, State
from tests.controller.control import formulas
from tests.controller.loops import SL, controller_with, shipped, wrapped

MODEL = shipped(SL)
DT = MODEL.period / 40


@functools.cache
def model_for(rate_range):
    return Model(replace(MODEL.manifest, rate_range=rate_range), MODEL.graphs)


class Loop:
    """Oscillators that stay on the cycle, and turn at `rates` plus what the stimulus adds."""

    def __init__(self, rates, rate_range=(0.62, 1.6), horizon=0, dt=DT, **settings):
        self.model, self.rates, self.dt, self.t = model_for(rate_range), np.array(rates), dt, 0.0
        self.controller = controller_with(SL, lambda _: self.model, **{"gain": 0} | settings)
        self.controller.join(Hello("a", len(rates), MODEL.manifest.channels, dt, horizon=horizon))
        self.phases = np.arange(len(rates), dtype=float)

    def tick(self, alter=lambda x: x):
        x = alter(MODEL.cycle(self.phases)).astype("f4")
        (command,) = self.controller.step([State("a", 0, self.t, x)])
        self.controller.settle()
        speeds = MODEL.omega * self.rates
        middles = self.phases + speeds * self.dt / 2
        self.phases = self.phases + self.dt * (
            speeds + (MODEL.sensitivity(middles) * command.u).sum(1)
        )
        self.t += self.dt
        return command

    def run(self, periods, alter=lambda x: x):
        return [self.tick(alter) for _ in range(round(periods * MODEL.period / self.dt))]

    @property
    def tracked(self):
        return np.array(self.controller.frequencies("a"), float) * MODEL.period


@pytest.mark.parametrize("dt", [DT, 16 * DT])
def test_each_rate_is_found_and_then_followed(dt):
    loop = Loop([0.7, 1.0, 1.45], dt=dt)
    assert loop.controller.frequencies("a") == [None] * 3
    loop.run(4)
    assert loop.tracked == pytest.approx(loop.rates, rel=0.01)
    loop.rates = np.array([0.8, 1.3, 1.2])
    loop.run(35)
    assert loop.tracked == pytest.approx(loop.rates, rel=0.01)


@pytest.mark.parametrize("settings", [{}, {"limit": 0.12 * MODEL.omega}, {"integral_time": 3}])
def test_the_controllers_own_pull_is_no_drift(settings):
    loop = Loop([0.9, 1.1], gain=0.2 * MODEL.omega, **settings)
    loop.run(15)
    before = np.diff(loop.phases)
    loop.run(10)
    assert np.diff(loop.phases) == pytest.approx(before, abs=0.1)  # locked, at one frequency
    assert loop.tracked == pytest.approx(loop.rates, abs=0.015)


def test_noise_averages_out():
    loop, random = Loop(np.ones(30)), np.random.default_rng(0)
    for _ in range(800):
        loop.phases += 0.05 * random.standard_normal(30)  # intervals vary by 5%
        loop.tick(lambda x: x + 0.05 * random.standard_normal(x.shape))
    assert loop.tracked.mean() == pytest.approx(1, abs=0.01)
    assert loop.tracked.std() < 0.02


@pytest.mark.parametrize("alter", [lambda x: 9 * x, lambda x: np.nan * x, lambda x: x / 1000])
def test_turns_at_a_fault_do_not_count(alter):
    loop = Loop([1.2])
    loop.run(4)
    loop.rates[:] = 0.7
    loop.run(3, alter)
    assert np.isnan(loop.tracked)
    loop.rates[:] = 1.2
    assert loop.run(1.5)[-1].status == "ok"
    assert loop.tracked == pytest.approx(1.2, rel=0.01)


@pytest.mark.parametrize("rate", [0.5, 2.0])
def test_a_clock_that_is_out_by_two_is_a_fault_and_no_drift(rate):
    loop = Loop([1.0])
    loop.run(3.25)
    loop.rates[:] = rate
    assert {command.status for command in loop.run(14)[-160:]} == {"wrong_rate"}
    loop.rates[:] = 1
    assert loop.run(3)[-1].status == "ok"
    assert loop.tracked == pytest.approx(1, abs=0.1)


def test_a_slow_oscillator_may_skip_a_beat_of_its_own_but_not_stop():
    loop = Loop([0.65])
    loop.run(4)
    loop.rates[:] = 0
    statuses = [command.status for command in loop.run(4)]
    assert "not_oscillating" not in statuses[: round(40 * 1.6 / 0.65)]
    assert statuses[-1] == "not_oscillating"


@pytest.mark.parametrize("rate_range", [(0.62, 1.6), (0.9, 1.1), None])
def test_the_step_goes_by_the_rates_within_those_trained_on(rate_range):
    settings = {"gain": 0.01 * MODEL.omega, "delay": 0.4 * MODEL.period}
    loop, commands, rates = Loop([0.7, 1.0, 1.4], rate_range, **settings), [], []
    for _ in range(200):
        rates.append(np.nan_to_num(loop.tracked, nan=1))
        commands.append(loop.tick())
    phases, u = (np.array([getattr(each, key) for each in commands]) for key in ("phase", "u"))
    expected = formulas.held_commands(
        loop.model, settings, DT, phases, phases >= 0, np.array(rates)
    )
    assert loop.tracked == pytest.approx(loop.rates, rel=0.02)
    assert u == pytest.approx(expected, abs=1e-3 * np.abs(expected).max())


def test_a_plan_meets_the_phases_that_come():
    loop = Loop([0.7, 1.4], horizon=80, gain=1e-4)
    plan = loop.run(5)[-1].plan
    coming = loop.phases + MODEL.omega * loop.rates * DT * (np.arange(80)[:, None] - 0.5)
    directions = MODEL.tangent(coming.ravel()).reshape(plan.shape)
    cosines = (plan * directions).sum(2) / np.linalg.norm([plan, directions], axis=3).prod(0)
    assert np.abs(cosines.mean(axis=0)) == pytest.approx(1, abs=0.005)


def test_a_phase_is_carried_to_another_plant_at_the_tracked_rate():
    """Two plants in phase report at different moments, so any pull is an error of carrying."""
    controller = controller_with(SL, lambda _: model_for((0.62, 1.6)), gain=0.01)
    for name in "ab":
        controller.join(Hello(name, 1, MODEL.manifest.channels, 8 * DT))
    pulls = []
    for k in range(50):
        for name, t in (("a", 8 * k * DT), ("b", (8 * k + (k > 0)) * DT)):
            x = MODEL.cycle(np.array([1.4 * MODEL.omega * t])).astype("f4")
            (command,) = controller.step([State(name, k, t, x, arrival=t * 1e-4)])
            pulls.append(np.linalg.norm(command.u) / np.linalg.norm(MODEL.tangent(command.phase)))
    assert max(pulls[:6]) / 0.01 > 0.3  # until the rate is known
    assert max(pulls[-20:]) / 0.01 < 0.03
    assert wrapped(controller.turned_since("a")) == pytest.approx(1.4 * MODEL.omega * DT, rel=0.01)
