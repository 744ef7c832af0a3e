import math
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import PhasesyncError
from phasesync.cli.plant_options import axis, level, per_oscillator


def test_parameters_may_be_shared_or_given_for_each_oscillator():
    values = per_oscillator(["I=28, 32,gK=30", "EL=-54"], "--param", 2)
    assert values == {"I": [28, 32], "gK": [30], "EL": [-54]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [("30", "NAME=VALUE"), ("I=1,2,3", "3 values"), ("I=inf", "finite"), ("I=1,I=2", "twice")],
)
def test_a_wrong_parameter_is_explained(text, cause):
    with pytest.raises(PhasesyncError, match=cause):
        per_oscillator([text], "--param", 2)


@given(st.text("V=,-.019einfa ", max_size=8))
def test_any_text_is_a_usable_level_or_is_refused(text):
    with suppress(PhasesyncError):
        read = level(text, "--noise")
        sizes = read.values() if isinstance(read, dict) else [read]
        assert all(0 <= size < math.inf for size in sizes)


def test_an_axis_is_a_list_or_an_even_range_that_hits_zero_exactly():
    assert axis("3,1", "--gain") == [3, 1]
    assert axis("-0.3:0.6:4", "--detuning") == [-0.3, 0, 0.3, 0.6]


@pytest.mark.parametrize("text", ["0:1", "0:1:0.1", "0:1:1e9", "0,1:2", "a:1:2"])
def test_a_wrong_axis_is_refused(text):
    with pytest.raises(PhasesyncError, match="--gain"):
        axis(text, "--gain")
