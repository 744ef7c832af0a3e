"""The compiled step against plain NumPy, with seeded random settings."""

import numpy as np
import pytest

from controller.control.read.reader import ServedModel
from controller.model import step_graph
from controller.model.folder import shipped_names
from controller.wire.messages import Hello
from phasesync import Controller
from tests.controller.control import formulas
from tests.controller.loops import HH, SL, answer, controller_with, shipped, wrapped


def random_settings(random, model, count):
    pairs = {tuple(pair) for pair in random.integers(count, size=(2 * count, 2))}
    edges = [
        {"from": f"a:{j}", "to": f"a:{i}", "weight": random.normal(), "offset": random.normal()}
        for j, i in sorted(pairs)
    ]
    leader, clock = f"a:{random.integers(count)}", random.uniform(0.8, 1.2) / model.period
    networks = [{}, {"leader": leader}, {"clock_frequency": clock}, {"edges": edges}]
    patterns = [{"target": name} for name in ("in-phase", "anti-phase", "splay", "scatter")]
    patterns.append({"target": "wave", "wave_step": random.normal()})
    settings = {"gain": random.uniform(0.02, 0.2) * model.omega, "limit": np.inf}
    settings |= random.choice(networks) | random.choice(patterns)
    if random.random() < 0.5:
        settings["actuate"] = model.manifest.channels[: random.integers(1, 3)]
    size = settings["gain"] * formulas.directions(model, settings, formulas.FINE).std()
    options = [
        {"delay": random.uniform(0, 0.3) * model.period},
        {"integral_time": random.uniform(1, 5) * model.period},
        {"limit": random.uniform(0.3, 2) * size},
        {"slew": random.uniform(0.3, 3) * size * model.omega},
        {"charge": random.uniform(0.1, 1) * size * model.period, "charge_window": 1e6},
    ]
    for option in options:
        settings |= option if random.random() < 0.5 else {}
    return settings


@pytest.mark.parametrize("seed", range(30))
def test_the_step_gives_what_the_formulas_give(seed):
    random = np.random.default_rng(seed)
    name, count = random.choice([HH, SL]), random.choice([1, 2, 3, 17, 40])
    model = shipped(name)
    settings, dt = random_settings(random, model, count), model.period / 50
    controller = controller_with(name, live=False, **settings)  # a clock may be out of reach
    controller.join(Hello("a", count, model.manifest.channels, dt))

    turned = random.uniform(0, 7, count) + model.omega * dt * np.arange(60)[:, None]
    x = model.cycle(turned.ravel()).reshape(*turned.shape, -1)
    x += 0.05 * np.array(model.manifest.scale) * random.normal(size=x.shape)
    healthy = (random.random(turned.shape) > 0.03) | (np.arange(60) == 0)[:, None]
    phases = model.phase(x.reshape(turned.size, -1)).reshape(turned.shape)
    x[~healthy] = np.nan
    commands = [answer(controller, "a", k * dt, rows) for k, rows in enumerate(x)]

    read = np.array([command.phase for command in commands])
    assert wrapped(read - phases)[healthy] == pytest.approx(0, abs=2e-5)
    expected = formulas.held_commands(model, settings, dt, phases, healthy)
    errors = np.abs(np.array([command.u for command in commands]) - expected)
    # The direction's table is exact to 0.0001 rad, and in a spike the direction turns fast.
    assert errors.max() <= 0.01 * np.abs(expected).max() + 1e-9
    assert errors.mean() <= 0.001 * np.abs(expected).mean() + 1e-9


@pytest.mark.parametrize(("block", "horizon"), [(1, 0), (10, 0), (1, 30), (10, 100)])
def test_each_row_is_read_at_the_middle_of_its_own_time(block, horizon):
    model, dt, settings = shipped(HH), 0.1, {"actuate": ["V"], "delay": 0.7, "gain": 0.05}
    controller = Controller(
        HH, list("Vmhn"), dt, oscillators=2, block=block, horizon=horizon, **settings
    )
    x = model.cycle(np.array([1.0, 2.5]))
    u = controller.step(5.0, np.concatenate([np.full((block - 1, 2, 4), np.nan), [x]]))
    phases = model.phase(x)
    speed = 0.05 * np.sin(phases[::-1] - phases)[:, None]
    middles = dt * (np.arange(horizon) + 0.5) if horizon else [block * dt / 2] * block
    expected = [
        speed * formulas.directions(model, settings, phases + model.omega * (0.7 + middle))
        for middle in middles
    ]
    assert controller.plan(5.0, len(expected)) == pytest.approx(np.array(expected), abs=2e-3)
    assert u == pytest.approx(expected[0], abs=2e-3)


@pytest.mark.parametrize("name", shipped_names())
def test_the_lighter_graph_and_the_stored_one_find_the_same_states_too_far(name):
    model, random = shipped(name), np.random.default_rng(0)
    assert len(ServedModel(model).graph.points.offsets)
    x = model.cycle(random.uniform(0, 7, 1500))
    spread = model.manifest.distance_limit * random.uniform(0, 3, (len(x), 1))
    x += spread * model.manifest.scale * random.normal(size=x.shape)
    controller = controller_with(name)
    controller.join(Hello("a", len(x), model.manifest.channels, model.period / 100))
    far = np.flatnonzero(model.read(x)[1] > model.manifest.distance_limit)
    assert 100 < len(far) < 1400
    assert answer(controller, "a", 0, x).faults == far.tolist()


def test_a_lighter_graph_that_disagrees_is_not_used(monkeypatch):
    monkeypatch.setattr(step_graph, "SAME_PHASE", 0)
    assert step_graph.step_graph(shipped(HH)).session is shipped(HH).sessions["step"]
