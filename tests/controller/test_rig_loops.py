"""The loops and clocks that rigs really have, judged by what their converter put out."""

import csv
import time
from contextlib import contextmanager

import numpy as np
import pytest

from phasesync import Client, Controller
from tests.controller.control.test_pulses import onsets, whole_pulses
from tests.controller.loops import HH
from tests.controller.raw import eventually, serving
from tests.controller.rigs import CHANNELS, neurons

DT, SECONDS = 1 / 1250, 4
PULSES = {"amplitude": 1.0, "width": 2 * DT, "refractory": 0.2}
BUDGET = {"charge": 0.04, "charge_window": 100}  # twelve pulses
# The block, and the ticks by which the rig writes ahead.
AHEAD = [(1, 1), (1, 7), (4, 4), (5, 10), (10, 3), (20, 20)]
CLOCKS = {
    "float32 after three hours": lambda ticks, _: np.float32(10_800 + ticks * DT),
    "even jitter": lambda ticks, random: ticks * DT + random.uniform(-5e-4, 5e-4, len(ticks)),
    "normal jitter": lambda ticks, random: ticks * DT + random.normal(0, 5e-4, len(ticks)),
    "always late": lambda ticks, random: ticks * DT + random.exponential(5e-4, len(ticks)),
}


def put_out(side, x, block, ahead, dt=DT, times=None, wait=None, pause=0.0):
    """[ticks, oscillators]. `x` is [ticks, oscillators, channels]."""
    u = np.zeros((len(x) + ahead + block, x.shape[1]))
    for tick in range(block - 1, len(x), block):
        t = tick * dt if times is None else times[tick]
        side.step(t, x[tick + 1 - block : tick + 1], wait=wait)
        u[tick + ahead :][:block] = side.plan(t + ahead * dt, block)[:, :, 0]
        time.sleep(pause)
    return u[: len(x) - 1]


def pulses_in(u):
    """Their onsets, once it is checked that each is whole. The last may be cut by the run's end."""
    u = u[: np.flatnonzero(np.convolve(u != 0, np.ones(21), "valid") == 0)[-1] + 1]
    return whole_pulses(u, half_charge=2.0)


@pytest.fixture(scope="module")
def signal(theta):
    return theta[1][: round(SECONDS / DT), None, None]


@contextmanager
def pulsing(theta, folder, *options, amplitude=1.0, refractory=0.2, **limits):
    pulses = PULSES | {"amplitude": amplitude, "refractory": refractory}
    lines = [f"{key} = {value}" for key, value in limits.items()]
    lines += ["[pulses]", *(f"{key} = {value}" for key, value in pulses.items())]
    (folder / "rig.toml").write_text("\n".join(lines))
    with serving("--config", folder / "rig.toml", *options, model=theta[0]) as daemon:
        yield daemon


@pytest.mark.parametrize("horizon", [0, 60])
@pytest.mark.parametrize(("block", "ahead"), AHEAD)
def test_pulses_that_are_written_ahead_are_whole(theta, signal, block, ahead, horizon):
    side = Controller(theta[0], ["x1"], DT, block=block, horizon=horizon, pulses=PULSES)
    starts = pulses_in(put_out(side, signal, block, ahead)[:, 0])
    assert len(starts) > 2.3 * SECONDS
    assert np.diff(starts).min() * DT >= 0.2


@pytest.mark.parametrize("horizon", [0, 100])
@pytest.mark.parametrize(("block", "ahead"), AHEAD)
def test_limits_hold_on_a_coupling_that_is_written_ahead(block, ahead, horizon):
    limits = {"limit": 3, "slew": 2, "charge": 20, "charge_window": 50, "gain": 0.2}
    shape = {"oscillators": 2, "block": block, "horizon": horizon}
    side = Controller(HH, CHANNELS, 0.1, **shape, actuate=["V"], **limits)
    u = put_out(side, neurons(range(1500)), block, ahead, dt=0.1)
    assert np.abs(np.diff(u, axis=0))[u[1:] != 0].max() <= 0.2 * 1.0001
    spent = np.convolve(np.abs(u[:, 0]), np.full(500, 0.1)).max()
    assert 2 < spent <= 20 * 1.0001


@pytest.mark.parametrize(("horizon", "warnings"), [(20, 1), (30, 0)])
def test_a_horizon_too_short_to_write_ahead_in_is_named(caplog, horizon, warnings):
    side = Controller(HH, CHANNELS, 0.1, oscillators=2, block=10, horizon=horizon)
    put_out(side, neurons(range(100)), 10, 10, dt=0.1)
    assert caplog.text.count("Ask for a horizon of 30") == warnings


@pytest.mark.parametrize(("lockstep", "limits"), [(0, {}), (1, BUDGET)])
def test_the_log_lists_the_pulses_that_were_applied(theta, signal, tmp_path, cli, lockstep, limits):
    log, table, applied = tmp_path / "run.log", tmp_path / "pulses.csv", {}
    options = ["--record", log, *["--lockstep", 1] * lockstep]
    with pulsing(theta, tmp_path, *options, **limits) as daemon:
        for block, ahead, horizon in (5, 5, 0), (5, 5, 40), (4, 20, 0), (20, 20, 60), (5, 20, 10):
            name, shape = f"{block}-{ahead}-{horizon}", {"block": block, "horizon": horizon}
            with Client(
                ["x1"], DT, simulated=True, name=name, endpoint=daemon.endpoint, **shape
            ) as client:
                u = put_out(client, signal, block, ahead, wait=0, pause=3e-4 * (not lockstep))[:, 0]
            pulses_in(u)
            applied[name] = DT * onsets(u)
    cli("replay", log, "--pulses", table)
    with table.open(encoding="utf-8-sig") as file:
        given = [row for row in csv.DictReader(file) if row["kind"] == "given"]
    for name, times in applied.items():
        logged = [float(row["t"]) for row in given if row["plant"] == name]
        assert logged == pytest.approx(times.tolist(), abs=0.01), name
        assert len(times) <= (12 if limits else 5 * SECONDS)
    assert len(given) > (30 if lockstep else 0)


@pytest.mark.parametrize(
    ("block", "horizon", "ahead"), [(1, 0, 0), (1, 25, 5), (5, 0, 5), (5, 25, 0)]
)
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_rough_clock_gets_whole_pulses(theta, signal, clock, ahead, block, horizon):
    signal = signal[: round(3 / DT)]
    times = CLOCKS[clock](np.arange(len(signal)), np.random.default_rng(0))
    side = Controller(theta[0], ["x1"], DT, block=block, horizon=horizon, pulses=PULSES)
    assert (
        len(pulses_in(put_out(side, signal, block, ahead, times=times)[:, 0]))
        > 2 * len(signal) * DT
    )


@pytest.mark.parametrize("horizon", [0, 25])
def test_the_refractory_time_outlasts_a_daemon_with_another_amplitude(theta, tmp_path, horizon):
    x, u, bind = theta[1][:, None, None], [], ["--bind", f"ipc://{tmp_path}/socket"]

    def step():
        tick = len(u) + 4
        client.step(tick * DT, x[tick - 4 : tick + 1])
        u.extend(client.plan(tick * DT, 5).ravel())

    with pulsing(theta, tmp_path, *bind, refractory=3) as daemon:
        client = Client(
            ["x1"], DT, simulated=True, block=5, horizon=horizon, endpoint=daemon.endpoint
        )
        while min(u, default=0) == 0:
            step()
    with pulsing(theta, tmp_path, *bind, amplitude=0.5, refractory=3), client:
        eventually(lambda: step() or client.pulses["amplitude"] == 0.5)
        while len(u) < 10 / DT:
            step()
    starts = onsets(u := np.array(u))
    assert u[starts[1]] == u[starts[0]] / 2
    assert np.diff(starts).min() * DT >= 3
