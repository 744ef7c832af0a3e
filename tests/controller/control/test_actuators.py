"""Each actuator makes the change of speed that the law wants, with only the values that it has."""

import numpy as np
import pytest

from controller.control.actuator.directions import TABLE_PHASES, Actuation
from controller.control.actuator.projection import ADVANCE, DELAY, Projection
from controller.control.config import settings_from
from controller.wire.messages import ActuatorTerms, Hello
from phasesync import Controller, PhasesyncError
from tests.controller.dish import DT, PERIOD, crowd, run
from tests.controller.loops import HH, controller_with, shipped, true_cycle

ONE_WAY = [{"polarity": "positive"}, {"polarity": "negative"}]
SHUTTER = {"polarity": "positive", "on_off": True}


def check_values(u, keys, limit):
    sign = ActuatorTerms(**keys).sign
    assert (sign * u >= 0).all()
    assert 0 < np.abs(u).max() <= limit
    assert np.isin(np.abs(u), [0, limit]).all() == keys.get("on_off", False)
    if keys.get("balanced"):
        assert np.abs(DT * u.cumsum(axis=0)).max() <= limit * PERIOD / 2 * (1 + 1e-4)


@pytest.mark.parametrize("plans", [False, True])
@pytest.mark.parametrize("keys", [*ONE_WAY, {"on_off": True}, SHUTTER, {"balanced": True}], ids=str)
def test_a_pair_closes_its_gap_as_theory_says(keys, plans):
    pair = run([0, 2.5], 170, plans=plans, gain=0.02, limit=5, **keys)
    check_values(pair.u, keys, 5)
    theory = 2 * np.arctan(np.tan(1.25) * np.exp(-0.04 * np.arange(170)))
    assert np.abs(pair.gap - theory).max() < 0.35
    assert pair.gap[-30:].min() < 0.05
    if not keys.get("on_off"):
        assert DT * np.sum(pair.u**2) < (175 if "polarity" in keys else 40)
    if keys.get("balanced"):
        assert np.abs(DT * pair.u.sum(axis=0)).max() < 0.05


@pytest.mark.parametrize("keys", [*ONE_WAY, {"balanced": True}], ids=str)
@pytest.mark.parametrize("way", [ADVANCE, DELAY])
def test_a_table_has_the_effect_asked_for_by_the_true_z(keys, way):
    projection = controller_with(actuate=["V"], **keys).setups.common.projection
    cycle, model = true_cycle(HH), shipped(HH)
    true_z = cycle.sensitivity(cycle.nearby_phase(model.cycle(TABLE_PHASES[::64]))[0])[:, 0]
    u = way * projection.tables[0 if way == ADVANCE else -1, ::64, 0]
    assert np.mean(u * true_z) == pytest.approx(way, rel=0.02)


def test_the_top_speed_is_that_of_the_closed_form():
    """With Z = sin θ, θ' = 1 + a·|sin θ| takes 4·arccos(a)/√(1 − a²) for a turn."""
    projection = Projection(Actuation(["u"], 2 * np.sin(TABLE_PHASES)[:, None]), ActuatorTerms())
    for way in ADVANCE, DELAY:
        period = 4 * np.arccos(way * 0.4) / np.sqrt(1 - 0.4**2)
        assert projection.top_speed(way, 0.4, 1) == pytest.approx(abs(2 * np.pi / period - 1), 1e-3)


def test_unlike_cells_lock_with_no_direct_current():
    pair = run([0, 2.5], 600, [28, 32], limit=5, balanced=True)
    check_values(pair.u, {"balanced": True}, 5)
    assert 1 - pair.order[400:].mean() < 0.01
    assert np.abs(pair.u[3000:].mean(axis=0)).max() < 0.02 * pair.current(300)


def test_the_default_limit_is_for_the_weaker_way():
    limits = [
        Controller(HH, list("Vmhn"), DT, actuate=["V"], **keys).limits["limit"]
        for keys in [{}, *ONE_WAY]
    ]
    z = true_cycle(HH).sensitivity(TABLE_PHASES[::8])[:, 0]
    lobes = [np.abs(lobe).max() / np.mean(lobe**2) for lobe in (z.clip(0), z.clip(None, 0))]
    wanted = 3 * 0.08 * 2 * np.pi / PERIOD * np.array([np.abs(z).max() / np.mean(z**2), max(lobes)])
    assert limits == pytest.approx(wanted[[0, 1, 1]], rel=0.02)


@pytest.mark.parametrize("keys", [{}, SHUTTER, {"balanced": True}], ids=str)
def test_one_electrode_brings_a_crowd_together(keys):
    cells = crowd(450, **keys)
    check_values(cells.u, keys, 3)
    assert not np.ptp(cells.u, axis=1).any()
    assert cells.order[0] < 0.2 < 0.97 < cells.order[350:].min()
    assert cells.current(350) < (1.5 if keys == SHUTTER else 1)
    assert cells.goals[-1] == "held"


def test_and_parts_it_against_gap_junctions():
    dish = {"together": True, "target": "scatter", "rig": {"coupling": {"V": 0.02}}}
    cells = crowd(400, **dish)
    assert cells.order[250:].max() < 0.15
    assert cells.current(250) < 0.4
    assert cells.goals[-1] == "held"
    assert crowd(400, paused=True, **dish).order.min() > 0.9


def test_a_shared_electrode_leaves_a_faulty_cell_out_of_the_law_but_not_out_of_the_stimulus():
    def command(x):
        side = Controller(HH, list("Vmhn"), DT, oscillators=len(x), actuate="V", electrode="shared")
        return side.step(0, x)[:, 0], side.faults

    x, lost = shipped(HH).cycle(np.array([4.0, 5.0])), np.full((1, 4), np.nan)
    (both, _), (with_fault, faults) = command(x), command(np.concatenate([lost, x]))
    assert both[0] != 0
    assert (with_fault.tolist(), faults) == ([both[0]] * 3, [0])
    assert not command(lost.repeat(3, axis=0))[0].any()


def test_swapped_leads_on_a_shared_electrode_end_the_stimulus():
    cells = run([0, 0.5, 1], 1500, sign=-1, limit=3, electrode="shared", clock_frequency=1 / PERIOD)
    assert cells.controller.status == "wrong_effect"
    assert not cells.u[-100:].any()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"polarity": "plus"}, "one of both, positive, negative"),
        ({"polarity": "positive", "balanced": True}, "needs both signs"),
        ({"polarity": "negative", "plants": {"a": {"balanced": True}}}, "plant 'a' needs both"),
        ({"on_off": True}, "Set 'limit'"),
        ({"fastest": True, "limit": np.inf}, "Set 'limit'"),
        ({"on_off": True, "limit": 5, "actuate": ["V", "m"]}, "one input"),
        ({"on_off": True, "limit": 5, "slew": 50}, "takes slew = 100"),
        ({"on_off": True, "limit": 5, "charge": 1, "charge_window": 9}, "Raise 'charge'"),
        ({"fastest": True, "limit": 5, "target": "suppress"}, "'fastest' is about their phases"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(keys, words):
    with pytest.raises(PhasesyncError, match=words):
        Controller(HH, list("Vmhn"), DT, **{"actuate": ["V"], **keys})


def test_a_plant_that_is_named_nowhere_keeps_to_the_actuators_of_all_the_tables():
    def welcome(name, **tables):
        controller = controller_with(actuate=["V"], limit=5, plants=tables)
        return controller.join(Hello(name, 1, list("Vmhn"), DT)).actuator

    tables = {"lamp": {"polarity": "positive"}, "shutter": {"on_off": True}}
    assert welcome("lamp", **tables) == ActuatorTerms(polarity="positive")
    assert welcome("lmap", **tables) == ActuatorTerms(**SHUTTER)
    with pytest.raises(PhasesyncError, match="give it a table"):
        welcome("lmap", **tables, wire={"balanced": True})


def test_the_new_keys_come_back_from_a_log_as_they_went_in():
    edges = [{"from": "a", "to": "b", "ratio": [2, 4]}]
    keys = {"limit": 2, "fastest": True, "edges": edges, "plants": {"b": {"electrode": "shared"}}}
    settings = settings_from({"model": HH, "actuate": ["V"], **keys, **SHUTTER})
    assert settings.edges[0].ratio == (1, 2)
    assert settings_from(settings.to_dict()) == settings
