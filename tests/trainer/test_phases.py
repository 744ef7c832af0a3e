"""`phase_table` on a window model whose phase is known exactly."""

import math

import numpy as np
import pytest

from controller.errors import PhasesyncError
from controller.model.manifest import Manifest, Window
from trainer.phases import phase_table
from trainer.readers.options import ReadOptions
from trainer.readers.read import read_recording

DT, QUARTER = 0.01, 25
T = 5 + DT * np.arange(2000)


class CosineModel:
    """For V = cos θ with a period of 1, the sample a quarter of a period ago is sin θ."""

    name, omega, period, gives_uncertainty = "cosine", math.tau, 1.0, False
    manifest = Manifest(
        omega, ["V"], [1], 0.5, [-1], [0], [False], False, ["mV"], window=Window([0, QUARTER], DT)
    )

    def cycle(self, phases):
        return np.column_stack([np.cos(phases), np.sin(phases)])

    def read(self, states):
        return self.readings(states)[:2]

    def readings(self, states):
        phases = np.arctan2(states[:, 1], states[:, 0]) % math.tau
        lengths = np.hypot(*states.T)
        return phases, np.abs(lengths - 1), lengths, np.nan * phases


@pytest.fixture
def phases(tmp_path):
    def of(t, v=None, header="t,other,v", **options):
        columns = np.column_stack([t, np.sin(t), np.cos(math.tau * t) if v is None else v])
        np.savetxt(tmp_path / "a.csv", columns, delimiter=",", header=header, comments="")
        return phase_table(
            CosineModel(), read_recording(tmp_path / "a.csv", ReadOptions(**options), ["V"])
        )

    return of


def worst_error(table):
    errors = np.angle(np.exp(1j * (table.phase - math.tau * table.t)[np.isfinite(table.phase)]))
    return np.abs(errors).max()


@pytest.mark.parametrize(
    "t",
    [
        T,
        T + 0.003 * np.sin(np.arange(2000) ** 2),
        5 + 0.0037 * np.arange(5400),
        5 + 0.02 * np.arange(1000),
    ],
    ids=["even", "jittered", "finer", "coarser"],
)
def test_each_row_of_the_file_gets_the_phase_at_its_own_time(phases, t):
    table = phases(t)
    assert table.t == pytest.approx(t)
    assert worst_error(table) < 0.005
    assert np.isnan(table.phase[t < 5.245]).all()
    assert np.isfinite(table.phase[t > 5.265]).all()
    assert table.cycles == pytest.approx(t[-1] - 5.25, abs=0.03)


def test_later_samples_do_not_change_a_phase(phases):
    t = 5 + 0.0037 * np.arange(3000)
    v = np.cos(math.tau * t) + 0.05 * np.random.default_rng(0).normal(size=len(t))
    assert phases(t[:1234], v[:1234]).phase == pytest.approx(phases(t, v).phase[:1234], nan_ok=True)


def test_the_phase_is_empty_in_a_gap_and_while_the_window_fills_again(phases):
    v = np.cos(math.tau * T)
    v[300:302], v[1000:1100] = np.nan, np.nan
    table = phases(T, v)
    assert np.flatnonzero(np.isnan(table.phase)).tolist() == [*range(25), *range(1000, 1125)]
    assert table.empty == {"in a gap": 100, "while the window fills": 50}
    assert worst_error(table) < 0.005


def test_the_phase_is_empty_far_from_the_cycle_and_where_the_rhythm_stops(phases):
    v = np.cos(math.tau * T)
    v[300:500] *= 4
    v[1000:1500] = math.sqrt(0.5)  # this window lies on the cycle
    table = phases(T, v)
    assert np.isnan(table.phase[325:500]).all()
    assert table.distance[325:500] == pytest.approx(3)
    assert np.isnan(table.phase[1080:1450]).all()
    assert np.isfinite(table.phase[525:1000]).all()
    assert np.isfinite(table.phase[1525:]).all()


def test_no_window_crosses_from_one_trial_to_the_next(phases):
    table = phases(np.tile(T[:130], 3), trials="2-3", start=0.3)
    assert table.trial.tolist() == [2] * 100 + [3] * 100
    assert table.t[100] == pytest.approx(5.3)
    assert np.flatnonzero(np.isnan(table.phase)).tolist() == [*range(25), *range(100, 125)]


@pytest.mark.parametrize(
    ("how", "reason"),
    [
        ({"dt": 10}, "step of 10"),
        ({"dt": 1e-5}, "step of 1e-05"),
        ({"stop": 0.2}, "fill its window"),
        ({"header": "t,other,V (V)"}, "in V, but cosine was trained in mV"),
        ({"header": "t,a,b"}, "channels a, b, but V is needed.*--columns"),
    ],
)
def test_what_would_be_misread_is_refused(phases, how, reason):
    with pytest.raises(PhasesyncError, match=reason):
        phases(T, **how)


def test_columns_can_be_matched_by_hand_and_a_wrong_pace_leaves_no_phase(phases):
    assert worst_error(phases(T, header="t,a,b", columns="b")) < 0.005
    table = phases(T, dt=DT / 1.4)
    assert "1.4 times" in table.warnings[0]
    assert np.isnan(table.phase).all()
    assert table.empty["at a wrong rate"] > 1900


def test_only_the_trial_at_a_wrong_pace_loses_its_phases(phases):
    table = phases(np.tile(T, 2), np.cos(math.tau * np.append(T, 1.4 * T)))
    assert np.isfinite(table.phase[QUARTER:2000]).all()
    assert np.isnan(table.phase[2000:]).all()
