"""Logs of blocks and plans, and the stimulus that is worked out from them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.client.remote import Client
from controller.control.controller import ControlLoop
from controller.control.events import Join, Step
from controller.control.settings import PlantSettings, Settings
from controller.runlog.export import dataset_of
from controller.runlog.reader import RunLog
from controller.runlog.recorder import Recorder
from controller.runlog.replay import Rerun, replay
from controller.runlog.timeline import Timeline
from controller.runlog.trials import Schedule
from controller.wire.messages import Hello, State
from tests.controller.raw import listening
from tests.controller.runlog.scripted import CHANNELS, DT, on_cycle, values_in

BLOCK, HORIZON = 4, 12


def block_to(k, samples=BLOCK):
    return np.array([on_cycle(DT * j, [0, 1]) for j in range(k - samples + 1, k + 1)])


def record(path, block=1, horizon=0, applied=None, alter=lambda command: command, **settings):
    controller = ControlLoop(Settings(model="stuart-landau", **settings))
    hello = Hello("a", 2, CHANNELS, DT, block, horizon)
    with Recorder(path, controller) as recorder:
        recorder.see(Join(hello, controller.join(hello)))
        for seq in range(10):
            x = block_to(k := seq * block, block)
            state = State("a", seq, k * DT, x[-1], 0.0, x if block > 1 else None, applied)
            recorder.see(Step([state], [*map(alter, controller.step([state]))]))
    return RunLog(path)


def test_a_served_run_of_blocks_replays_exactly_and_gives_every_sample(tmp_path):
    options = "--record", tmp_path / "run", "--lockstep", 1, "--limit", 0.03
    held = [np.zeros((BLOCK, 2, 2), np.float32)]
    with (
        listening("serve", "stuart-landau", *options) as daemon,
        Client(
            CHANNELS,
            DT,
            simulated=True,
            oscillators=2,
            endpoint=daemon.endpoint,
            block=BLOCK,
            horizon=HORIZON,
        ) as client,
    ):
        for k in range(BLOCK - 1, 80, BLOCK):
            client.step(k * DT, block_to(k), applied=held[-1])
            held.append(np.float32(client.plan(k * DT, BLOCK) / 2))
    log, applied = RunLog(tmp_path / "run"), np.concatenate(held)[:80]
    rerun = Rerun(log)
    report = replay(log, rerun, timeline := Timeline(rerun.controller))
    assert (report["commands"], report["different"], report["ending"]) == (20, 0, "complete")
    dataset = dataset_of(log)
    assert np.array_equal(np.stack(dataset.x, 1), block_to(79, 80))
    assert np.array_equal(np.stack(dataset.u, 1)[:-1], applied[1:])
    time, signal, recorded, replayed = timeline.traces[client.name, 1].columns()
    assert time == pytest.approx(DT * np.arange(80))
    assert np.array_equal(signal, block_to(79, 80)[:, 1, 0])
    assert applied.any()
    assert np.array_equal(recorded, applied[:, 1, 0])
    assert replayed == pytest.approx(2 * recorded, abs=1e-6)


def test_a_difference_in_the_last_row_of_a_plan_is_found(tmp_path):
    def alter(command):
        plan = command.plan.copy()
        plan[-1] *= 1 if command.seq != 7 else 0.5
        return replace(command, plan=plan)

    log = record(tmp_path / "run", BLOCK, HORIZON, alter=alter)
    report = replay(log, Rerun(log))
    assert (report["different"], report["first_different"]["seq"]) == (1, 7)
    assert report["beyond_rounding"]


@pytest.mark.parametrize(
    "run",
    [
        {},
        {"paused": True},
        {"block": BLOCK, "horizon": HORIZON},
        {"applied": np.ones((1, 2, 2), np.float32)},
        {"plants": {"other": PlantSettings(limit=0.001)}},
    ],
)
def test_every_log_has_the_newest_version_and_replays(tmp_path, run):
    log = record(tmp_path / "run", **run)
    assert values_in(log.path.read_bytes())[0][0]["format_version"] == 3
    assert replay(log, Rerun(log))["different"] == 0


@given(st.lists(st.tuples(st.integers(0, 70), st.lists(st.integers(-9, 9), min_size=1))))
def test_a_schedule_gives_the_mean_of_whichever_plan_came_last(plans):
    schedule, truth = Schedule((1, 1)), np.zeros(200)
    for start, rows in plans:
        schedule.replace(start + np.arange(len(rows := rows[:50])), np.array(rows))
        schedule.end_at(start + len(rows))
        truth[start:] = np.pad(rows, (0, 200 - start - len(rows)))
    means = schedule.means(np.arange(0, 201, 5.0))
    assert means.ravel() == pytest.approx(truth.reshape(-1, 5).mean(axis=1), abs=1e-5)
