import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from controller.errors import PhasesyncError
from phasesync.evaluation.comparison import Comparison, find_truth
from phasesync.evaluation.measures import measure
from plant_sim.generate import Protocol, generate
from plant_sim.paper_systems import PAPER_SYSTEMS
from trainer.export import export
from trainer.paper import descent
from trainer.paper.descent import LossSchedule, LossTerms, losses
from trainer.paper.fit import fit_paper_model
from trainer.paper.networks import PaperNetworks
from trainer.recording import Recording
from trainer.rhythm.result import Rhythm

SYSTEM = PAPER_SYSTEMS["stuart-landau"]


@pytest.fixture(scope="module")
def data():
    """The rhythm is rough, since the recipe takes only its scales and period from it."""
    dataset = generate(SYSTEM, Protocol(trajectories=111, samples_per_period=20))
    rhythm = Rhythm(list(np.arctan2(dataset.x[..., 1], dataset.x[..., 0])), period=1.2)
    return Recording(list(dataset.x), dataset.dt, dataset.channels), rhythm


def test_it_learns_stuart_landau(data, monkeypatch):
    monkeypatch.setattr(descent, "BATCH_SIZE", 64)  # an eighth of the cost
    model = export(*fit_paper_model(*data, seed=0, epochs=12))
    found = measure(Comparison(model, find_truth(SYSTEM)), unsure=True)
    assert model.manifest.training["weights_switched"]
    # The bare angle is 0.22 rad wrong off the cycle and 71% wrong in Z; the given period, 0.9%.
    assert found.off_cycle < 0.06
    assert found.psf < 0.25
    assert found.omega < 0.004
    assert found.tangent < 0.5
    assert 0 < model.manifest.quality["phase_drift"] < 0.06


def test_a_capped_run_is_seeded_and_says_that_it_is_unfinished(data):
    first, again, other = (fit_paper_model(*data, seed, max_steps=2)[1] for seed in (1, 1, 2))
    assert first == again != other
    assert first.training["steps"] == 2
    assert "Allow more" in first.warnings[0]


def test_a_run_that_leaves_the_rhythm_says_so(data, monkeypatch):
    monkeypatch.setattr(descent, "LEARNING_RATE", 0.1)  # Adam's first step turns ω Δt by this
    manifest = fit_paper_model(*data, max_steps=1)[1]
    assert (
        f"period is {math.tau / manifest.omega:.4g}, and the rhythm's is 1.2"
        in manifest.warnings[1]
    )


def test_no_window_crosses_a_join_or_a_stretch_left_out(data, monkeypatch):
    ramps = [1000.0 * k + np.arange(60.0)[:, None] * [1, 1] for k in range(3)]
    phases = np.tile(np.arange(60) * math.tau / 20, (3, 1))
    phases[1, 30] = np.nan
    seen = []
    step = descent.Descent.step
    monkeypatch.setattr(descent.Descent, "step", lambda *call: seen.append(call[1]) or step(*call))
    fit_paper_model(Recording(ramps, 0.06, ["a", "b"]), Rhythm(list(phases), 1.2), epochs=1)
    rises = np.diff(seen[0].numpy(), axis=1)
    assert len(rises) in [40 + 10 + 9 + 40 - held_out for held_out in (40, 10, 9)]
    assert rises == pytest.approx(rises.mean(), rel=0.01)


def test_the_losses_follow_the_papers_formulas():
    networks = PaperNetworks(3, first_turn=0.3)
    networks.encoder = networks.decoder = torch.nn.Identity()
    k = np.arange(21)
    window = np.column_stack([2 * np.cos(0.4 * k), 2 * np.sin(0.4 * k), np.ones(21)])
    found = LossTerms(*losses(networks, torch.tensor(window[None]).float(), exponent=0.5).tolist())
    alpha = k[1:] ** -0.5
    phase, deviation = alpha @ (1 - np.cos(0.1 * k[1:])), alpha @ (1 - 0.99 ** k[1:]) ** 2
    assert found == pytest.approx(LossTerms(1 / 3, phase, deviation, 1), rel=1e-4)


def test_the_weights_switch_once_both_losses_are_small_and_stay_switched():
    first = LossSchedule()
    assert first.after(LossTerms(0, 3.0, 0, 0.01)) == LossSchedule(1.0, False)
    assert first.after(LossTerms(0, 0.005, 0, 0.2)) == LossSchedule(0.005, False)
    second = first.after(LossTerms(0, 0.005, 0, 0.01)).after(LossTerms(0, 0.5, 0, 0.5))
    assert (first.weights, second.weights) == ((1, 0.5, 0.5, 2), (1, 5, 0.5, 0))


def test_what_the_recipe_cannot_use_is_refused(data):
    recording, rhythm = data
    with pytest.raises(PhasesyncError, match="whole state"):
        fit_paper_model(replace(recording, channels=["x1"]), rhythm)
    with pytest.raises(PhasesyncError, match="longer trials"):
        fit_paper_model(recording, replace(rhythm, period=2 * math.tau))
    with pytest.raises(PhasesyncError, match="at least one"):
        fit_paper_model(recording, rhythm, epochs=0)
