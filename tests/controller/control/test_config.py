import datetime
import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.control.actuator.directions import choose_actuation
from controller.control.config import load_settings, settings_from, user_settings
from controller.control.settings import Settings
from controller.errors import PhasesyncError
from controller.model.runtime import Model
from tests.controller.loops import HH, controller_with, shipped
from tests.controller.sine_model import sine_model

EXAMPLE = Path(__file__).parents[3] / "examples" / "rig.toml"


def loaded(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "rig.toml").write_text(text, encoding)
    return load_settings(tmp_path / "rig.toml", {"model": HH, **options})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("gian = 1", "'gian'.*nearest valid key is 'gain'"),
        ('target = "antiphase"', "'antiphase'.*nearest is 'anti-phase'"),
        ('gain = "high"', "'gain' must be a finite number, not 'high'"),
        ("gain = nan", "'gain' must be a finite number"),
        ("limit = true", "'limit' must be a number"),
        ("delay = -1", "'delay' must be a number, 0 or more"),
        ("[plants.a]\nmodle = 'x'", r"'modle' in \[plants.a\].*'model'"),
        ("[plants.a]\ngain = 1", "put it at the top"),
        ("edges = [{from = 'a', to = 'b', wieght = 1}]", "'wieght' in edge 1.*'weight'"),
        ("edges = [{from = 'a'}]", "needs both"),
        ("leader = 'a:99999999'", "index under"),
        ("leader = 'a'\nclock_frequency = 1", "Keep one"),
        ("charge = 1", "'charge_window' go together"),
        ("target = 'wave'", "wave_step"),
        ("delay = 2\nvalid_for = 1", "must exceed"),
        ("format_version = 2", "format version 2.*Upgrade"),
        ("gain = ", "not valid TOML"),
        pytest.param("\n" + "a." * 20_000 + "b = 1", "32 parts on line 2", id="deep key"),
        pytest.param("[" + "'a' . \"b\"." * 5000 + "c]", "32 parts", id="deep table"),
    ],
)
def test_a_mistake_is_named_with_what_to_write(tmp_path, text, words):
    with pytest.raises(PhasesyncError, match=f"rig.toml.*{words}"):
        loaded(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_options_override_the_file_however_it_was_saved(tmp_path, encoding):
    settings = loaded(tmp_path, "gain = 1 # µ\r\ndelay = 2\r\n", encoding, gain=0.0, delay=None)
    assert (settings.gain, settings.delay) == (0, 2)


def test_a_plants_model_is_beside_the_file_and_its_limit_can_only_be_tighter(tmp_path):
    settings = loaded(
        tmp_path, "[plants.a]\nmodel = 'mine'\nlimit = 5\n[plants.b]\nlimit = 1", limit=2
    )
    assert settings.for_plant("a").model == str(tmp_path / "mine")
    assert [settings.for_plant(name).limit for name in "abc"] == [2, 1, 1]


def test_the_example_can_be_served_and_survives_json():
    settings = load_settings(EXAMPLE, {"model": HH})
    assert settings_from(json.loads(json.dumps(settings.to_dict()))) == settings
    assert controller_with(**settings.to_dict()).gain == settings.gain


def test_actuating_is_refused_for_a_model_whose_sensitivity_is_not_fixed():
    unsure = Model(replace(shipped(HH).manifest, sensitivity_fixed=False), shipped(HH).graphs)
    assert not controller_with(load=lambda _: unsure).phase_only_models()
    with pytest.raises(PhasesyncError, match="did not fix"):
        controller_with(load=lambda _: unsure, actuate=["V"])


KEYS = st.sampled_from([*vars(Settings()), "from", "to", "offsets", "a"])
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=4,
)


@given(st.dictionaries(KEYS, VALUES, max_size=2))
def test_any_values_are_refused_plainly_or_survive_a_round_trip(entries):
    with suppress(PhasesyncError):
        settings = settings_from({"model": HH, **entries})
        assert settings_from(settings.to_dict()).to_dict() == settings.to_dict()


@pytest.mark.parametrize(
    ("quality", "actuate", "drives"),
    [
        ({"gain_error": [0.1, 0.15]}, [], ["a", "b"]),
        ({"gain_error": [0.1, 0.6]}, ["a"], ["a"]),
        ({"gain_error": [0.1, 0.6]}, [], None),
        ({"gain_error": "0"}, [], None),
        ({"response_error": [0.2, 0.2]}, [], None),  # as the first release wrote it
    ],
)
def test_a_rough_z_may_drive_only_where_its_gain_is_sure(quality, actuate, drives):
    rough = sine_model(("a", "b"), sensitivity_fixed=False)
    model = Model(replace(rough.manifest, quality=quality), rough.graphs)
    if drives:
        assert choose_actuation(model, tuple(actuate), False).inputs == drives
    else:
        with pytest.raises(PhasesyncError, match="Will not actuate"):
            choose_actuation(model, tuple(actuate), False)


def test_numpys_numbers_and_arrays_count_as_pythons():
    plants = {"a": {"offsets": np.linspace(0, 1, 3)}}
    settings = settings_from({"gain": np.float64(0.5), "lockstep": np.int64(2), "plants": plants})
    stored = json.loads(json.dumps(settings.to_dict()))
    assert (stored["gain"], stored["lockstep"]) == (0.5, 2)
    assert stored["plants"] == {"a": {"offsets": [0, 0.5, 1]}}


def test_an_array_of_no_dimensions_is_a_number():
    assert user_settings({"gain": np.array(0.5)}).gain == 0.5


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({"actuate": set()}, "'actuate' must be a list"),
        ({"actuate": np.array([], str)}, "'actuate' is an empty list"),
        ({"plants": {"a": {"offsets": {0.0, 2.0}}}}, "'offsets'.* must be a list"),
        ({"leader": b"a"}, "'leader' must be a name"),
        ({"leader": datetime.date(2020, 1, 1)}, "'leader' must be a name"),
    ],
)
def test_a_value_is_never_bent_into_another_kind(entries, words):
    with pytest.raises(PhasesyncError, match=words):
        user_settings(entries)
