"""Models that read a window of past samples."""

import numpy as np
import pytest

from controller.control.settings import Change
from controller.errors import PhasesyncError
from controller.wire.messages import Hello, Refusal, State
from tests.controller.loops import answer, controller_with, gap, wrapped
from tests.controller.sine_model import DT, LAG, sine_model, voltage

STARTS = np.array([0.0, 2.5])


def serving(dt=DT, model=None, **settings):
    controller = controller_with("sine", lambda _: model or sine_model(), **settings)
    return controller, controller.join(Hello("a", 2, ["V"], dt))


def play(controller, times):
    return [answer(controller, "a", t, voltage(STARTS + t)) for t in times]


def test_commands_are_zero_with_a_name_until_the_window_is_full():
    commands = play(serving()[0], DT * np.arange(LAG + 2))
    assert [command.status for command in commands] == ["window_filling"] * LAG + ["ok"] * 2
    assert [command.u.any() for command in commands] == [False] * LAG + [True] * 2


@pytest.mark.parametrize("dt", [DT, 0.31 * DT, 1.4 * DT])
def test_other_rates_jitter_and_dropped_samples_give_the_right_phase(dt):
    random = np.random.default_rng(0)
    times = dt * (np.arange(600) + random.uniform(-0.2, 0.2, 600))[random.random(600) > 0.1]
    for t, command in zip(times, play(serving(dt)[0], times), strict=True):
        if t > 1.7:
            assert command.status == "ok"
            assert wrapped(command.phase - STARTS - t) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("dt", [2 * DT, 1e-3 * DT, 1e3 * DT])
def test_a_rate_that_cannot_be_resampled_is_refused(dt):
    with pytest.raises(Refusal, match=r"dt = 0\.0523") as refusal:
        serving(dt)
    assert refusal.value.code == "wrong_dt"


def test_a_long_gap_starts_the_window_again():
    commands = play(serving()[0], DT * np.r_[0:40, 60:100])
    assert [command.status for command in commands[39:71]] == [
        "ok",
        *["window_filling"] * LAG,
        "ok",
    ]


def test_overtaken_states_still_fill_the_window():
    controller, _ = serving()
    for k in range(50):
        controller.skip(State("a", k, k * DT, voltage(STARTS + k * DT).astype(np.float32)))
    assert play(controller, [50 * DT])[0].status == "ok"


def test_one_nan_spoils_one_oscillator_for_one_window():
    controller, _ = serving()
    play(controller, DT * np.arange(40))
    assert answer(controller, "a", 40 * DT, [[np.nan], [0]]).status == "not_finite"
    commands = play(controller, DT * np.arange(41, 80))
    assert [list(command.faults) for command in commands] == [[0]] * LAG + [[]] * 9


def test_volts_for_millivolts_is_named():
    controller, _ = serving()
    commands = [answer(controller, "a", t, voltage(STARTS + t) / 1000) for t in DT * np.arange(200)]
    assert {command.status for command in commands[LAG:]} == {"wrong_units"}


def test_learned_inputs_are_driven_with_no_option_and_lock_noisy_cells():
    controller, welcome = serving()
    phases, random = STARTS.copy(), np.random.default_rng(1)
    for k in range(1600):
        command = answer(controller, "a", k * DT, random.normal(voltage(phases), 1))
        assert command.status == "ok" or k < LAG
        phases += DT * (1 - np.sin(phases + DT / 2) * command.u[:, 0])
    assert welcome.inputs == ["current"]
    assert gap(phases) < 0.02


def test_a_window_model_with_no_inputs_serves_the_phase_alone():
    controller, _ = serving(model=sine_model(inputs=()))
    command = play(controller, DT * np.arange(41))[-1]
    assert (command.status, command.u.any()) == ("ok", False)
    assert wrapped(command.phase - STARTS - 40 * DT) == pytest.approx(0, abs=1e-4)
    assert controller.phase_only_models() == {"sine"}
    with pytest.raises(Refusal, match="phase alone"):
        controller.check(Change(gain=0.1))


@pytest.mark.parametrize(
    ("inputs", "fixed", "settings"),
    [(["current"], False, {}), ([], False, {"actuate": ["V"]}), ([], True, {"actuate": ["V"]})],
)
def test_a_response_that_the_data_did_not_fix_is_not_driven(inputs, fixed, settings):
    with pytest.raises(PhasesyncError, match="did not fix"):
        serving(model=sine_model(inputs, fixed), **settings)


def test_such_a_model_still_serves_its_phase_at_no_gain():
    controller, _ = serving(model=sine_model(sensitivity_fixed=False), gain=0)
    assert controller.phase_only_models() == {"sine"}
