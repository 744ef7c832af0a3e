"""`train`, `response` and `serve` agree on whether an effect is sure, and a sham never is."""

import math
from dataclasses import replace

import numpy as np
import pytest

import phasesync
from controller.response.curve import Verdict, verdicts
from controller.response.cycles import DrivenCycles, MarkedStretch
from controller.response.fit import fit_cycles
from phasesync import PhasesyncError
from plant_sim.synthetic import DT, biphasic, driven_phases, stimulus
from tests.controller.sine_model import sine_model
from tests.trainer.rhythm.signals import recording_of
from trainer.causal.window.response import fit_response
from trainer.rhythm.finding import find_rhythm


def by_train(x, u):
    recording = recording_of([x], DT, stimuli=[u[:, None]], inputs=["I"])
    response = fit_response(recording, find_rhythm(recording))
    return verdicts(response.gain_errors, response.errors)[0], response.warnings


def by_response(x, u):
    try:
        warnings = phasesync.response(x, u=u, dt=DT)["warnings"]
    except PhasesyncError:
        return Verdict.UNSURE
    return Verdict.EFFECT_SURE if "uncertain" in str(warnings) else Verdict.SHAPE_FIXED


@pytest.mark.filterwarnings("ignore:The response to")
@pytest.mark.parametrize(
    ("curve", "variation", "samples", "verdict", "words"),
    [
        (biphasic, 0.003, 3000, Verdict.UNSURE, "at least 40"),
        (np.zeros_like, 0.02, 20_000, Verdict.UNSURE, "does not stand out"),
        (biphasic, 0.06, 20_000, Verdict.EFFECT_SURE, "uncertain by"),
        (biphasic, 0.003, 20_000, Verdict.SHAPE_FIXED, "[]"),
    ],
)
def test_train_and_response_give_one_verdict(curve, variation, samples, verdict, words):
    random = np.random.default_rng(0)
    u = stimulus("noise", 1, samples, random)
    x = np.exp(8 * np.cos(driven_phases(curve, u, variation, random)[0]))
    trained, warnings = by_train(x, u[0])
    assert trained == by_response(x, u[0]) == verdict
    assert words in str(warnings)


def test_a_sham_is_not_sure_even_where_few_cycles_happen_to_fit_it():
    misled = 0
    for seed in 43, 59, 65, 70:  # those of 40 in a row whose curves look surest
        random = np.random.default_rng(seed)
        marks = 60 + np.cumsum(50 + 2 * random.standard_normal((2, 41))[0])
        u = random.choice([-1.0, 1.0], int(marks[-1]) // 2 + 31).repeat(2)
        fit = fit_cycles(DrivenCycles([MarkedStretch(marks, u[:, None], 0)], 0.02))
        assert Verdict.of(fit.gain_errors[0]) == Verdict.UNSURE
        misled += Verdict.of(fit.curve.gain_errors[0]) > Verdict.UNSURE and fit.predicted > 0
    assert misled


def test_errors_that_are_no_numbers_are_unsure():
    assert Verdict.of(math.nan, 0) == Verdict.of(math.inf, 0) == Verdict.UNSURE
    assert Verdict.of(0.1, math.nan) == Verdict.EFFECT_SURE


def test_a_stored_model_keeps_its_verdict():
    manifest = sine_model(("a", "b")).manifest
    assert manifest.sure_inputs == ["a", "b"]
    quality = {"gain_error": [0.2, 0.21], "response_error": [0.9, 0.1]}
    rough = replace(manifest, sensitivity_fixed=False, quality=quality, training={"cycles": 25})
    assert rough.sure_inputs == ["a"]
