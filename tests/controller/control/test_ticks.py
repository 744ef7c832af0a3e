"""Both ends of the wire count ticks alike, and their guards agree."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.client.plant_side import PlantSide
from controller.control.read.ticks import TickClock, advance, tick_at
from controller.wire.messages import Hello, Welcome
from tests.controller.loops import guarded

DT = 0.1
SEEDS = st.integers(0, 2**32)


def counted(times, block=1):
    clock, ticks = TickClock(DT), []
    for t in times:
        advance(clock, t, block)
        ticks.append(clock.tick)
    return np.array(ticks), clock


@given(SEEDS, st.sampled_from([1, 5]))
def test_an_exact_clock_counts_the_samples_that_were_lost(seed, block):
    true = block * np.cumsum(np.random.default_rng(seed).choice([1, 1, 1, 2, 7], 100))
    assert np.array_equal(counted(1000 + DT * true, block)[0], true - true[0])


@given(SEEDS, st.floats(0.1, 3))
def test_jitter_makes_no_ticks_once_it_is_known(seed, jitter):
    times = DT * (np.arange(600) + np.random.default_rng(seed).uniform(-jitter, jitter, 600))
    assert np.all(np.diff(counted(times)[0])[50:] == 1)


@pytest.mark.parametrize("step", [0, -DT])
def test_every_sample_is_a_tick_whatever_t_does(step):
    assert np.array_equal(counted(step * np.arange(50), 4)[0], 4 * np.arange(50))


def test_another_time_is_placed_among_the_ticks():
    _, clock = counted(DT * np.arange(10))
    assert (tick_at(clock, 1.2), tick_at(clock, 1.25)) == (12, pytest.approx(12.5))


@given(
    SEEDS,
    st.sampled_from([(1, 0), (4, 0), (1, 8), (4, 12)]),
    st.fixed_dictionaries(
        {},
        optional={"limit": st.floats(0.1, 10), "slew": st.floats(1, 50), "charge": st.floats(1, 9)},
    ),
)
def test_what_the_daemons_guard_admits_passes_the_plants_unchanged(seed, shape, limits):
    (block, horizon), random = shape, np.random.default_rng(seed)
    limits |= {"charge_window": 5.0} if "charge" in limits else {}
    admit = guarded(Hello("a", 2, ["V"], DT, block, horizon), 3, **limits)
    side = PlantSide(["V"], DT, 2, "a", block, horizon)
    side._agree(Welcome(list("xyz"), 1.0, horizon, limits))
    for k, wanted in enumerate(random.normal(0, 5, (8, 12, 2, 3)).repeat(6, axis=0)):
        t = k * block * DT
        side._state(t, np.zeros((block, 2, 1)), None)
        side._obey(
            command := admit(t, wanted, 1 << 3 if random.random() < 0.05 else 0), side._newest
        )
        sent = command.plan[:block] if horizon else np.tile(command.u, (block, 1, 1))
        assert side.plan(t, block) == pytest.approx(sent, abs=1e-4)


@given(SEEDS, st.floats(0.1, 10), st.floats(1, 50), st.floats(1, 9), st.integers(0, 8))
def test_the_plants_guard_keeps_the_same_limits_by_itself(seed, limit, slew, charge, ahead):
    limits = {"limit": limit, "slew": slew, "charge": charge, "charge_window": 5.0}
    admit, side = guarded(Hello("a", 2, ["V"], DT, 4, 12), 3), PlantSide(["V"], DT, 2, "a", 4, 12)
    side._agree(Welcome(list("xyz"), 1.0, 12, limits))
    rows = []
    for k, wanted in enumerate(np.random.default_rng(seed).normal(0, 5, (40, 12, 2, 3))):
        side._state(t := 4 * k * DT, np.zeros((4, 2, 1)), None)
        side._obey(admit(t, wanted), side._newest)
        rows += list(side.plan(t + ahead * DT, 4))
    sizes, changes = np.linalg.norm(rows, axis=2), np.linalg.norm(np.diff(rows, axis=0), axis=2)
    assert 0 < sizes.max() <= limit * 1.0001
    assert changes[sizes[1:] > 0].max() <= slew * DT * 1.001
    assert np.convolve(sizes[:, 0], np.full(50, DT)).max() <= charge * 1.0001
