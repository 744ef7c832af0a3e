"""The tutorial runs as it stands, and shows what it says."""

import re

import numpy as np
import pytest
from PIL import Image

from tests.docs.pages import ROOT, blocks, follow, pictures

PAGE = ROOT / "docs/tutorial.md"
NUMBER = re.compile(r"\d+(?:\.\d+)?")


@pytest.fixture(scope="module")
def followed(tmp_path_factory, cli):
    folder = tmp_path_factory.mktemp("tutorial")
    return folder, follow(PAGE, folder, cli)


def test_the_output_that_it_shows_is_what_the_commands_print(followed):
    shown = [(k, text) for k, (language, text) in enumerate(blocks(PAGE)) if language == "text"]
    assert shown
    for k, text in shown:
        lines = {NUMBER.sub("#", line): line for line in followed[1][k - 1].splitlines()}
        for line in text.splitlines():
            printed = NUMBER.findall(lines[NUMBER.sub("#", line)])
            expected = list(map(float, NUMBER.findall(line)))
            assert list(map(float, printed)) == pytest.approx(expected, rel=0.1)


def test_its_commands_draw_its_pictures(followed):
    for name in pictures(PAGE):
        assert np.asarray(Image.open(followed[0] / name)).std() > 0


def test_the_phase_turns_once_a_spike(followed):
    phase = np.genfromtxt(followed[0] / "phase.csv", delimiter=",", names=True)["phase"]
    voltage = np.loadtxt(followed[0] / "cell.csv", delimiter=",", skiprows=1)[: len(phase), 1]
    known = np.isfinite(phase)
    spikes = np.flatnonzero(np.diff((voltage[known] > 0).astype(int)) > 0)
    assert len(spikes) >= 6
    assert np.diff(np.unwrap(phase[known])[spikes]) == pytest.approx(2 * np.pi, abs=0.2)
    assert np.all(np.cos(phase[known][spikes]) > 0.9)


def test_the_response_curve_is_flat_then_delays_then_advances(followed):
    table = followed[0] / "response.csv"
    phase, z = np.loadtxt(table, delimiter=",", skiprows=1, usecols=(0, 1)).T
    assert np.abs(z[phase < np.pi / 2]).max() < 0.1 * z.max()
    assert z.min() < -0.3 * z.max()
    assert phase[[z.argmin(), z.argmax()]] == pytest.approx([3.55, 4.9], abs=0.4)


def test_the_neurons_lock(followed):
    (order,) = re.findall(r"order parameter\D+([\d.]+)", "".join(followed[1]))
    assert float(order) > 0.99
