"""Swapped leads are found and stay found. No effect, or a will of the cell's own, is no fault."""

import numpy as np
import pytest

from controller.control.check.effect import fitted_effects
from controller.control.settings import Change
from controller.wire.messages import Hello, State
from phasesync import Client, Controller
from plant_sim.rig import Rig, RigSettings
from tests.controller.loops import HH, SL, controller_with, true_cycle
from tests.controller.raw import Peer, eventually, serving
from tests.controller.rigs import CHANNELS, DT, neurons, play

BLOCK = 5


class Dish:
    """Its stimulator multiplies each cell's command by that cell's entry of `leads`."""

    def __init__(self, phases, leads, system=HH, own_current=0.0, junctions=0.0, **rig):
        self.cycle, self.random = true_cycle(system), np.random.default_rng(0)
        self.dt, self.leads = round(self.cycle.period / 100, 2), np.reshape(leads, (-1, 1))
        settings, phases = RigSettings(self.dt, **rig), np.array(phases, float)
        self.rig = Rig(self.cycle.system, self.cycle, phases, settings, self.random)
        self.own_current, self.junctions = own_current, junctions
        self.terms = {"oscillators": len(phases), "block": BLOCK, "horizon": BLOCK, "name": "dish"}

    def controller(self, **settings):
        return Controller(
            self.cycle.system.name, self.rig.channels, self.dt, **self.terms, **settings
        )

    def run(self, side, cycles):
        """Each block's status, faults and largest stimulus."""
        rig, statuses, faults, sizes = self.rig, [], [], []
        rig.connect(side.inputs)
        for _ in range(round(cycles * self.cycle.period / (BLOCK * self.dt))):
            u, first = side.plan(rig.t, BLOCK), rig.states[:, :1]
            own = self.own_current * self.random.normal(size=u.shape)
            _, path = rig.run(self.leads * u + own + self.junctions * (first.mean() - first))
            side.step(rig.t, rig.measure(path))
            statuses.append(side.status)
            faults.append(side.faults)
            sizes.append(np.abs(u).max())
        return np.array(statuses), faults, np.array(sizes)


NEURONS = {"actuate": ["V"], "limit": 5}
CLOCK = {"clock_frequency": 1 / 10.1275}


@pytest.mark.parametrize(
    ("dish", "settings", "faults"),
    [
        ({"phases": [0, 2.5], "leads": -1}, NEURONS, [0, 1]),
        ({"phases": [0, 0.3], "leads": -0.5}, NEURONS | {"gain": 0.01}, [0, 1]),
        ({"phases": [0, 2.5], "leads": -1, "own_current": 4}, NEURONS, [0, 1]),
        ({"phases": range(5), "leads": [1, -1, 1, 1, 1]}, NEURONS, [1]),
        ({"phases": range(3), "leads": -1}, NEURONS | {"target": "scatter"}, [0, 1, 2]),
        ({"phases": [1], "leads": -1}, NEURONS | CLOCK, [0]),
        ({"phases": [0, 1], "leads": -1}, NEURONS | {"leader": "dish:1"}, [0]),
        ({"phases": [0, 1], "leads": -1}, {"edges": [{"from": "dish", "to": "dish:1"}]}, [1]),
        ({"phases": [0, 2.5], "leads": 1, "system": SL, "delay": 0.6}, {}, [0, 1]),
    ],
)
def test_an_opposite_effect_gets_zero_for_the_last_third_of_the_run(dish, settings, faults):
    dish = Dish(**dish)
    dish.run(side := dish.controller(**settings), 87)
    statuses, found, _ = dish.run(side, 43)
    assert set(statuses) == {"wrong_effect"}
    assert found[0] == found[-1] == faults
    assert not side.plan(dish.rig.t, BLOCK)[:, faults].any()


@pytest.mark.parametrize(
    ("dish", "settings"),
    [
        ({"phases": [0, 3.14], "leads": 1, "own_current": 4}, {}),
        ({"phases": [0, 3], "leads": 0}, {}),
        ({"phases": [0, 3], "leads": 0, "own_current": 6}, {}),
        ({"phases": [0, 3], "leads": 1, "saturation": 0.02, "own_current": 2}, {}),
        ({"phases": [0, 3], "leads": 1, "paces": np.array([0.9, 1.1])}, {"gain": 0.02}),
        ({"phases": [0, 0.5], "leads": 1, "junctions": 0.1}, {"target": "scatter", "gain": 0.01}),
        ({"phases": [0, 0.5], "leads": 0, "junctions": 0.1}, {"target": "scatter"}),
    ],
)
def test_a_law_that_fails_for_any_other_cause_goes_on(dish, settings):
    dish = Dish(**dish)
    statuses, _, sizes = dish.run(dish.controller(**NEURONS, **settings), 200)
    assert "wrong_effect" not in statuses
    assert sizes[-200:].max() > 0


def test_a_law_that_works_never_gives_way_to_a_test():
    dish = Dish([0, 3.1], 1)
    assert dish.run(dish.controller(**NEURONS), 60)[2][400:].max() < 0.01


def test_a_test_ends_even_if_a_fault_spoils_each_of_its_holds():
    side, x = (
        Controller(HH, CHANNELS, DT, oscillators=2, block=10, **NEURONS),
        neurons(range(13_000)),
    )
    x[9::70] = np.nan
    u = play(side, x, 10)[0][..., 0]
    law = play(Controller(HH, CHANNELS, DT, oscillators=2, block=10, **NEURONS), x[-500:], 10)[0]
    assert u[-400:] == pytest.approx(law[-400:, :, 0], abs=0.01)
    assert np.abs(u[5000:6000]).max() < 0.9 * np.abs(law).max()


def test_it_waits_for_an_operator():
    dish = Dish([0, 2.5], -1)
    dish.run(side := dish.controller(**NEURONS), 60)
    dish.leads, side.gain, side.paused = 1, 0.03, True
    assert set(dish.run(side, 1)[0]) == {"paused"}
    assert side.faults == [0, 1]
    side.paused = False
    assert set(dish.run(side, 60)[0]) == {"ok"}
    assert np.cos(np.diff(dish.cycle.phase(dish.rig.states))) > 0.999


def test_it_belongs_to_the_name():
    daemon, x = controller_with(), true_cycle(HH).states(np.arange(3.0)).astype("f4")

    def faults(count, dt=0.1, held=()):
        daemon.join(Hello("a", count, list("Vmhn"), dt, wrong_effect=held))
        return daemon.step([State("a", 0, 0.0, x[:count])])[0].wrong_effect

    assert faults(2, held=[1]) == faults(2) == faults(2, dt=0.05) == [1]
    daemon.leave("a")
    assert faults(2) == [1]
    assert faults(3) == [0, 1, 2]
    daemon.leave("a")
    daemon.adjust(Change(paused=False))
    assert not faults(3)


def test_it_outlasts_a_restart_and_replays(tmp_path, cli):
    dish, address = Dish([0, 2.5], -1), f"ipc://{tmp_path}/socket"
    options = ["--actuate", "V", "--limit", 5, "--lockstep", 1, "--bind", address, "--record"]
    with serving(*options, tmp_path / "first.log"):
        client = Client(dish.rig.channels, dish.dt, **dish.terms, endpoint=address)
        assert dish.run(client, 55)[0][-1] == "wrong_effect"
    with serving(*options, tmp_path / "second.log"), client:
        statuses, _, sizes = dish.run(client, 3)
        assert (statuses[-1], sizes.max()) == ("wrong_effect", 0)
        assert Peer(address).ask(type="status")["plants"][0]["faults"] == [0, 1]
        cli("status", "--connect", address, "--resume")
        eventually(lambda: dish.run(client, 1)[2].max() > 0)
    for log in "first.log", "second.log":
        assert "identical" in cli("replay", tmp_path / log).stdout


def test_the_fit_is_least_squares():
    random = np.random.default_rng(0)
    terms = random.normal(size=(30, 4)) * [1e-3, 1e-3, 50, 2]
    changes = terms @ [-0.7, -0.4, 1e-4, 1e-3] + 1e-4 * random.normal(size=30)
    rows = np.column_stack([terms, changes])
    weights, (left,), *_ = np.linalg.lstsq(terms, changes)
    error = np.sqrt(np.linalg.inv(terms.T @ terms)[:2, :2].sum() * left / 26)
    found = fitted_effects((rows.T @ rows)[None], np.array([30]))
    assert np.ravel(found) == pytest.approx([weights[:2].sum(), error], rel=1e-4)
