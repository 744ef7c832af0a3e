"""An assignment takes effect or raises, and passes the checks that it would at the start."""

import pytest

from phasesync import Client, Controller, PhasesyncError
from tests.controller.loops import HH
from tests.controller.raw import EARLY, LATE, Peer, serving
from tests.controller.rigs import CHANNELS, DT


def pair(**settings):
    return Controller(HH, CHANNELS, DT, oscillators=2, **settings)


@pytest.fixture(scope="module")
def scattering():
    with serving("--target", "scatter") as daemon:
        yield daemon.endpoint


@pytest.mark.parametrize(
    "name", ["limit", "on_off", "slew", "delay", "limits", "horizon", "inputs", "status", "gian"]
)
def test_what_cannot_change_raises(scattering, name):
    with Client(CHANNELS, DT, endpoint=scattering) as client:
        for side in pair(), client:
            with pytest.raises(PhasesyncError, match=f"'{name}' cannot be set"):
                setattr(side, name, 0.01)
        with pytest.raises(AttributeError, match="phasesync status"):
            client.gain = 0


def test_what_can_change_acts_from_the_next_step():
    side = pair(gain=0.01)
    before = side.step(0, [EARLY, LATE])
    side.gain = 0.02
    assert side.step(DT, [EARLY, LATE]) == pytest.approx(2 * before)
    side.paused = True
    assert not side.step(2 * DT, [EARLY, LATE]).any()


@pytest.mark.parametrize(("settings", "gain"), [({"target": "scatter"}, -0.05), ({}, float("nan"))])
def test_a_gain_that_is_refused_at_the_start_is_refused_while_running(settings, gain):
    with pytest.raises(PhasesyncError):
        pair(gain=gain, **settings)
    before = (side := pair(**settings)).gain
    with pytest.raises(PhasesyncError):
        side.gain = gain
    assert side.gain == before


def test_and_by_the_daemon(scattering):
    operator = Peer(scattering)
    assert operator.ask(type="set", gain=-0.05)["code"] == "forbidden"
    assert operator.ask(type="status")["gain"] > 0


@pytest.mark.parametrize("settings", [{"delay": 385}, {"plants": {"rig": {"delay": 385}}}])
def test_a_delay_too_long_to_predict_is_refused(settings):
    with pytest.raises(PhasesyncError, match="38 periods"):
        pair(**settings)
