"""Calibration recovers errors whose size is known."""

import json
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from controller.errors import PhasesyncError
from controller.model.folder import write_folder
from controller.model.manifest import Calibration
from controller.model.runtime import load_model
from trainer.calibration import PHASE_BINS, by_distance_and_phase
from trainer.state.quality import calibrate

PERIOD = 50  # samples


def test_the_error_is_told_apart_by_distance_and_by_phase():
    random = np.random.default_rng(0)
    distances, phases = random.uniform(0, [0.5, math.tau], (40_000, 2)).T
    errors = (0.05 + distances) * (2 + np.cos(phases)) * random.normal(size=len(phases))
    found = by_distance_and_phase(distances, phases, errors, cycles=1000)
    knots = math.tau * np.arange(PHASE_BINS) / PHASE_BINS
    true = np.outer(0.05 + np.array(found.distances), 2 + np.cos(knots))
    assert np.outer(found.errors, found.by_phase) == pytest.approx(true, rel=0.2)


def in_hindsight(runs, wandering):
    """States are a phase and a distance that decays, and the model is off by known amounts."""
    random, ages = np.random.default_rng(0), np.arange(3 * PERIOD)
    steps = math.tau / PERIOD + wandering * random.normal(size=(runs, len(ages)))
    phases = random.uniform(0, math.tau, (runs, 1)) + steps.cumsum(axis=1)
    distances = random.uniform(0.5, 1, (runs, 1)) * np.exp(-3 * ages / PERIOD)
    ahead = np.tile(ages[::-1], runs)
    samples = SimpleNamespace(
        states=np.column_stack([phases.ravel(), distances.ravel()]),
        chart=SimpleNamespace(raw=np.asarray),
        held_out=ahead >= 0,
        ends=ahead == 0,
        ahead=ahead,
        per_period=PERIOD,
        dt=1 / PERIOD,
    )

    def step(states):
        read = states[:, 0] + 0.3 * states[:, 1] ** 2 + 0.002 * states[:, 0].sin()
        return torch.column_stack([read.cos(), read.sin(), states[:, 1] ** 2])

    return calibrate(samples, SimpleNamespace(step=step), math.tau)


def test_hindsight_shows_a_whole_states_error_with_no_true_phases():
    found = in_hindsight(40, 0)
    true = np.hypot(0.3 * np.array(found.distances) ** 2, 0.002 / math.sqrt(2))
    assert found.errors / true == pytest.approx(1, abs=0.45)  # a wide bin reads high


@pytest.mark.parametrize(("runs", "wandering"), [(3, 0), (40, 0.02)])
def test_hindsight_claims_nothing_from_few_runs_or_a_wandering_rhythm(runs, wandering):
    assert in_hindsight(runs, wandering) is None


@pytest.mark.parametrize(
    "damage", [{"errors": [0.1]}, {"distances": [1, 0]}, {"by_phase": [0]}, {"errors": None}]
)
def test_a_calibration_is_stored_whole_and_a_damaged_one_is_refused(tmp_path, damage):
    model, calibration = load_model("stuart-landau"), Calibration([0, 1], [0.1, 0.2], [1, 2])
    write_folder(tmp_path, replace(model.manifest, calibration=calibration), model.graphs)
    assert load_model(tmp_path).manifest.calibration == calibration
    entries = json.loads((tmp_path / "model.json").read_text())
    entries["calibration"] |= damage
    (tmp_path / "model.json").write_text(json.dumps(entries))
    with pytest.raises(PhasesyncError, match="'calibration'"):
        load_model(tmp_path)
