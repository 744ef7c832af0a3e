"""docs/clock.md runs as it stands. Run as a module, this redraws it and measures its table."""

import math
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest

import phasesync
from controller.arrays import wrap
from plant_sim.catalogue import find_system
from plant_sim.cycle import find_cycle
from plant_sim.rig import Rig, RigSettings
from tests.docs.pages import ROOT, follow, redraw

PAGE = ROOT / "docs/clock.md"
DT, HOUR = 0.25, math.tau / 24
DAY = round(24 / DT)


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clock")
    return folder, follow(PAGE, folder)


def days_to_shift(model, hours, hour_of_day, **settings):
    """By the phase that the equations give, against where it was held the day before."""
    cycle = find_cycle(find_system(str(ROOT / "examples/clock.py")))
    conditions = RigSettings(DT, ["x"], {"x": 0.03})
    rig = Rig(cycle.system, cycle, np.zeros(1), conditions, np.random.default_rng(0))
    rig.connect(["light"])
    lamp = {"polarity": "positive", "limit": 0.2, "clock_frequency": 1 / 24}
    controller = phasesync.Controller(model, ["x"], DT, **lamp, **settings)
    asked, path = 15 * DAY + round(hour_of_day / DT), []
    for tick in range(asked + 15 * DAY):
        if tick == asked:
            controller.shift(hours * HOUR)
        rig.step(controller.step(rig.t, rig.measure()))
        path.append(rig.states[0].copy())
    path = np.array(path[asked - DAY :])
    lead = np.unwrap(cycle.phase(path) - HOUR * DT * np.arange(len(path)))
    error = wrap(lead[DAY:] - lead[:DAY].mean() - hours * HOUR)
    return (np.flatnonzero(abs(error) > HOUR)[-1] + 1) / DAY


def test_light_alone_moves_the_peak_eight_hours_earlier(followed, cli):
    folder, printed = followed
    (asked,) = map(float, re.findall(r"([\d.]+) +\| shift \+2.09 rad", printed[-1]))
    assert re.search(r"actuator +\| positive", printed[-1])
    assert re.findall(r"goal (\w+)", printed[-1])[-3:] == ["held", "reaching", "held"]
    assert (folder / "clock.png").exists()
    cli("replay", folder / "run.log", "--export", folder / "run.npz")
    with np.load(folder / "run.npz") as recorded:
        x, light = recorded["x"][0, :, 0], recorded["u"][0, :, 0]
    assert (np.nanmin(light), np.nanmax(light)) == (0, pytest.approx(0.2, rel=1e-4))
    turning, shift = x * np.exp(-1j * HOUR * DT * np.arange(len(x))), round(asked / DT)
    before, after = np.nansum(turning[shift - DAY : shift]), np.nansum(turning[-DAY:])
    assert np.angle(after / before) / HOUR == pytest.approx(8, abs=1)


@pytest.mark.parametrize(("row", "hours"), [("East", 8), ("West", -8)])
def test_it_takes_the_days_that_the_table_gives(followed, row, hours):
    (line,) = [line for line in PAGE.read_text("utf-8").splitlines() if line.startswith(f"| {row}")]
    ranges = np.array(re.findall(r"([\d.]+) to ([\d.]+)", line), float)
    for fastest, (least, most) in zip((True, False), ranges, strict=True):
        days = days_to_shift(followed[0] / "clock-model", hours, 0, fastest=fastest)
        assert 0.8 * least < days < 1.2 * most


def measure():
    with tempfile.TemporaryDirectory() as folder:
        follow(PAGE, Path(folder))
        for hours in (8, -8):
            for fastest in (True, False):
                model = Path(folder, "clock-model")
                days = [days_to_shift(model, hours, at, fastest=fastest) for at in range(0, 24, 3)]
                print(f"{hours:+} h, {fastest=}: {min(days):.1f} to {max(days):.1f} days")


if __name__ == "__main__":
    redraw(PAGE)
    measure()
