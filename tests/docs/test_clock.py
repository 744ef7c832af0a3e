"""docs/clock.md runs as it stands."""

import math
import re

import numpy as np
import pytest

import phasesync
from controller.arrays import wrap
from plant_sim.catalogue import find_system
from plant_sim.cycle import find_cycle
from plant_sim.rig import Rig, RigSettings
from tests.docs.pages import ROOT, follow

PAGE = ROOT / "docs/clock.md"
DT, HOUR = 0.25, math.tau / 24
DAY = round(24 / DT)
# By the hours of the shift and by `fastest`. Each range is over eight times of day.
DAYS = {
    (8, True): (3.1, 3.7),
    (8, False): (4.1, 4.7),
    (-8, True): (3.4, 4.1),
    (-8, False): (4.3, 5.1),
}


@pytest.fixture(scope="module")
def followed(tmp_path_factory, cli):
    folder = tmp_path_factory.mktemp("clock")
    return folder, follow(PAGE, folder, cli)


@pytest.fixture(scope="module")
def cycle():
    return find_cycle(find_system(str(ROOT / "examples/clock.py")))


def days_to_shift(cycle, model, hours, fastest):
    """By the phase that the equations give, against where it was held the day before."""
    conditions = RigSettings(DT, ["x"], {"x": 0.03})
    rig = Rig(cycle.system, cycle, np.zeros(1), conditions, np.random.default_rng(0))
    rig.connect(["light"])
    lamp = {"polarity": "positive", "limit": 0.2, "clock_frequency": 1 / 24}
    controller = phasesync.Controller(model, ["x"], DT, **lamp, fastest=fastest)
    asked, path = 15 * DAY, []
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


@pytest.mark.parametrize(("hours", "fastest"), DAYS)
def test_it_takes_three_to_five_days_either_way(followed, cycle, hours, fastest):
    least, most = DAYS[hours, fastest]
    days = days_to_shift(cycle, followed[0] / "clock-model", hours, fastest)
    assert 0.8 * least < days < 1.2 * most
