import numpy as np
import pytest

from controller.model.manifest import Window
from phasesync.reports.model_summary import summarize, summary_rows
from tests.phasesync.evaluation.closed_form import Exact

WINDOW = {"window": Window([0, 5], 0.1)}
UNFIXED = {"sensitivity_fixed": False}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, ["response curve Z", "through its channels"]),
        (WINDOW | {"inputs": ["light"]}, ["synchronize oscillators through light"]),
        (UNFIXED, ["if every channel is driven", "larger disturbances"]),
        (UNFIXED | WINDOW, ["time pulses", "cannot drive", "phasesync probe"]),
        (UNFIXED | WINDOW | {"inputs": ["light"]}, ["cannot drive", "stronger probe"]),
        (UNFIXED | {"training": {"advice": "Sample faster."}}, ["Sample faster."]),
        (WINDOW | {"inputs": ["light"], "quality": {"phase_error": 0.9}}, ["Do not rely"]),
        (UNFIXED | {"training": {"weights_switched": False}}, ["Do not rely"]),
    ],
)
def test_the_verdict_says_what_a_model_is_for_and_what_to_record(changes, words):
    verdict = summarize(Exact(**changes))["verdict"]
    assert all(each in verdict for each in words), verdict


def test_figures_have_their_units():
    quality = {
        "phase_error": np.float64(0.05),
        "response_error": [0.04, 0.2],
        "held_out_cycles": 12,
    }
    model = Exact(**WINDOW, training={"time_unit": "ms"}, quality=quality)
    assert {name: value for name, value, _ in summary_rows(model)} == {
        "channels": "x1, x2",
        "window": "0.5 ms",
        "period": "1.189 ms",
        "omega": "5.283 rad/ms",
        "phase error": "0.05 rad",
        "response error": "4%, 20%",
        "held out cycles": "12",
    }


def test_only_a_model_of_a_whole_state_gives_a_decay_rate():
    rows = {name: rest for name, *rest in summary_rows(Exact(training={"time_unit": "ms"}))}
    assert rows["decay rates"] == ["-2 per ms", "how fast an offset from the cycle dies out"]
    assert summarize(Exact(**WINDOW))["decay_rates"] is None
