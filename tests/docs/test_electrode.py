"""docs/electrode.md runs as it stands. Run as a module, this redraws it and measures its table."""

import re

import numpy as np
import pytest

import phasesync
from plant_sim.cycle import find_cycle
from plant_sim.paper_systems import PAPER_SYSTEMS
from plant_sim.rig import Rig, RigSettings, population, typical_cycle
from tests.docs.pages import ROOT, follow, redraw

PAGE = ROOT / "docs/electrode.md"
HH = PAPER_SYSTEMS["hodgkin-huxley"]
DT, START = 0.1, 100
ROWS = {
    "As above": {},
    "`--fastest`": {"fastest": True},
    "`--balanced`": {"balanced": True},
    "`--polarity": {"polarity": "positive", "on_off": True},
}


def spike_order(voltages, tick):
    """The order parameter of phases that rise evenly from each spike to the next."""
    spikes = [np.flatnonzero(np.diff((own > -20).astype(int)) > 0) for own in voltages]
    turns = np.array([np.interp(tick, own, np.arange(len(own))) for own in spikes])
    assert min(own[-1] for own in spikes) > np.max(tick)  # all still fire
    return abs(np.exp(2j * np.pi * turns).mean(axis=0))


def figures(seed, **settings):
    """A row of the table, for one dish."""
    random = np.random.default_rng(seed)
    cells = population(HH, 20, {}, {"I": 0.5}, random)
    conditions = RigSettings(DT, dynamic_noise={"V": 1}, coupling={"V": 0.02})
    rig = Rig(cells, typical_cycle(cells, find_cycle(HH)), np.zeros(20), conditions, random)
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
    report = follow(PAGE, tmp_path)[1]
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


@pytest.mark.parametrize("row", ROWS)
def test_a_dish_is_within_the_tables_ranges(row):
    (line,) = [line for line in PAGE.read_text("utf-8").splitlines() if line.startswith(f"| {row}")]
    least, most = np.array(re.findall(r"([\d.]+) to ([\d.]+)", line), float).T
    found = figures(0, **ROWS[row])
    assert np.all((0.5 * least < found) & (found < 1.2 * most)), found


if __name__ == "__main__":
    redraw(PAGE)
    for name, settings in {**ROWS, "No stimulus": {"gain": 0}}.items():
        table = np.array([figures(seed, **settings) for seed in range(5)])
        print(name, *(f"{min(own):.3g} to {max(own):.3g}" for own in table.T), sep=" | ")
