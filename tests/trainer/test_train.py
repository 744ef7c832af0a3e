"""Refusals come before any fitting, and leave nothing behind."""

import numpy as np
import pytest

from controller.errors import PhasesyncError
from tests.trainer.state import oscillators
from trainer.train import Training, train


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"recipe": "papre"}, "no recipe 'papre'"),
        ({"seed": -1}, "seed must be from 0"),
        ({"amplitudes": 0}, "1 or more"),
        ({"amplitudes": 2}, "at most 1"),
        ({"epochs": 3}, "--recipe paper"),
        ({"recipe": "paper", "amplitudes": 2}, "one amplitude"),
        ({"period": 0.5}, "no rhythm"),
        ({"device": "abacus"}, "no device 'abacus'"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(request_, words):
    with pytest.raises(PhasesyncError, match=words):
        train(oscillators.record(20), Training(**request_))


def test_a_random_walk_is_refused_and_no_folder_is_made(cli, tmp_path):
    walk = np.random.default_rng(0).normal(size=(20_000, 2)).cumsum(axis=0)
    np.savez(tmp_path / "walk.npz", x=walk, dt=0.1)
    done = cli("train", tmp_path / "walk.npz", "-o", tmp_path / "model", ok=False)
    assert "walk.npz" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["walk.npz"]


def test_the_recording_is_not_written_over(cli, tmp_path):
    (tmp_path / "cell.csv").write_text("1,2")
    done = cli("train", "cell.csv", "-o", "cell.csv", cwd=tmp_path, ok=False)
    assert "reads that file" in done.stderr


def test_a_folder_that_is_not_a_model_is_refused_before_the_data_is_read(cli, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    done = cli("train", "absent.npz", "-o", tmp_path, ok=False)
    assert "thesis.tex" in done.stderr
    assert (tmp_path / "thesis.tex").read_text() == "years of work"
