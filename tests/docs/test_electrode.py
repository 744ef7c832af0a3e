"""docs/electrode.md runs as it stands."""

import re

import numpy as np
import pytest

import phasesync
from plant_sim.cycle import find_cycle
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.rig import Rig, RigSettings, population, typical_cycle
from tests.docs.pages import ROOT, follow

PAGE = ROOT / "docs/electrode.md"
HH = PAPER_SYSTEMS["hodgkin-huxley"]
DT, START = 0.1, 100
# The settings, and the range of each of the figures over five dishes.
WAYS = {
    "plain": ({}, [(41, 81), (0.02, 0.06), (0.04, 0.10)]),
    "fastest": ({"fastest": True}, [(19, 32), (0.01, 0.06), (0.03, 0.10)]),
    "balanced": ({"balanced": True}, [(41, 81), (0.02, 0.07), (0.03, 0.11)]),
    "shutter": ({"polarity": "positive", "on_off": True}, [(51, 74), (0.02, 0.07), (0.32, 0.57)]),
}


def spike_order(voltages, tick):
    """The order parameter of phases that rise evenly from each spike to the next."""
    spikes = [np.flatnonzero(np.diff((own > -20).astype(int)) > 0) for own in voltages]
    turns = np.array([np.interp(tick, own, np.arange(len(own))) for own in spikes])
    assert min(own[-1] for own in spikes) > np.max(tick)  # all still fire
    return abs(np.exp(2j * np.pi * turns).mean(axis=0))


def figures(cycle, **settings):
    """The ms of stimulus to an order of 0.3, and the mean order and rms current after 500 ms."""
    random = np.random.default_rng(0)
    cells = population(HH, 20, {}, {"I": 0.5}, random)
    conditions = RigSettings(DT, dynamic_noise={"V": 1}, coupling={"V": 0.02})
    rig = Rig(cells, typical_cycle(cells, cycle), np.zeros(20), conditions, random)
    rig.connect(["V"])
    settings |= {"actuate": ["V"], "limit": 3, "electrode": "shared", "target": "scatter"}
    controller = phasesync.Controller(
        HH.name, HH.channels, DT, oscillators=20, start_at=START, **settings
    )
    voltages, current = np.empty((20, 10_000)), np.empty(10_000)
    for tick in range(10_000):
        current[tick] = rig.step(controller.step(rig.t, rig.measure()))[0, 0]
        voltages[:, tick] = rig.states[:, 0]
    order = spike_order(voltages, np.arange(9850))
    return (
        DT * np.argmax(order < 0.3) - START,
        order[5000:].mean(),
        np.mean(current[5000:] ** 2) ** 0.5,
    )


def test_one_current_scatters_the_spikes(tmp_path, cli):
    report = follow(PAGE, tmp_path, cli)[1]
    assert re.search(r"goal +\| held .*held since +\| [12]\d\d .*electrodes +\| 1 ", report, re.S)
    assert (tmp_path / "electrode.png").exists()
    cli("replay", tmp_path / "run.log", "--export", tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as recorded:
        voltages, u = recorded["x"][:, :, 0], recorded["u"][:, :, 0]
    assert spike_order(voltages, 900) > 0.9
    assert spike_order(voltages, 4800) < 0.2
    assert np.all(u == u[0])
    rms, lowest, highest, net, energy = map(float, report.splitlines()[-1].split("|")[2:-1])
    truth = np.mean(u[0] ** 2) ** 0.5, u.min(), u.max(), DT * u[0].sum(), DT * u[0] @ u[0]
    assert (rms, lowest, highest, net, energy) == pytest.approx(truth, rel=0.01)


@pytest.fixture(scope="module")
def cycle():
    return find_cycle(HH)


@pytest.mark.parametrize("way", WAYS)
def test_each_way_to_drive_scatters_a_dish(cycle, way):
    settings, ranges = WAYS[way]
    least, most = np.transpose(ranges)
    found = figures(cycle, **settings)
    assert np.all((0.5 * least < found) & (found < 1.2 * most)), found
