import json
import math
import shutil
import zlib
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from controller.control.controller import ControlLoop
from controller.control.events import Join, Skip, Step
from controller.control.settings import Settings
from controller.errors import PhasesyncError
from controller.model.folder import EARLIER_MODELS, find_folder, write_folder
from controller.model.runtime import load_model
from controller.runlog import recorder
from controller.runlog.export import dataset_of
from controller.runlog.reader import RunLog
from controller.runlog.recorder import Recorder
from controller.runlog.replay import Rerun, replay
from controller.runlog.timeline import Timeline
from controller.wire.messages import Hello, State
from tests.controller.runlog.scripted import CHANNELS, DT, RECORDED, TICKS, on_cycle, values_in
from trainer.readers.read import read_recording

RUN, MODEL = RECORDED / "run.log", RECORDED / "model"


def report_on(path, **changes):
    log = RunLog(path)
    return replay(log, Rerun(log, **changes))


def record(
    path, plants, skipped=(), alter=lambda command: command, model=MODEL, starts=(0, 1), **settings
):
    """`plants` gives each one's step, and the times of its states. Each carries the `starts`."""
    controller = ControlLoop(Settings(model=str(model), **settings))
    commands = []
    with Recorder(path, controller) as log:
        for name, (dt, times) in plants.items():
            hello = Hello(name, len(starts), CHANNELS, dt)
            log.see(Join(hello, controller.join(hello)))
            for seq, t in enumerate(times):
                state = State(name, seq, t, on_cycle(t, starts))
                if seq in skipped:
                    controller.skip(state)
                    log.see(Skip(state))
                else:
                    commands += controller.step([state])
                    log.see(Step([state], [alter(commands[-1])]))
    return commands


def test_a_replay_stops_the_stimulus_where_the_run_did(tmp_path):
    plants = {"a": (DT, DT * np.arange(100))}
    commands = record(tmp_path / "run.log", plants, max_uncertainty=2e-5)
    assert {command.status for command in commands} == {"ok", "uncertain"}
    report = report_on(tmp_path / "run.log")
    assert (report["different_status"], report["largest_stimulus_difference"]) == (0, 0)


def without_its_models(path):
    """As a log of an earlier release is, or one that is damaged there."""
    content = path.read_bytes()
    _, (_, first), (_, end), *_ = values_in(content)
    path.write_bytes(content[:first] + content[end:])


def test_a_log_replays_wherever_it_is_copied_and_whatever_becomes_of_its_model(tmp_path, cli):
    model = shutil.copytree(MODEL, tmp_path / "cell")
    record(tmp_path / "run.log", {"a": (DT, DT * np.arange(20))}, model=model)
    shutil.copytree(find_folder("fitzhugh-nagumo"), model, dirs_exist_ok=True)
    assert report_on(tmp_path / "run.log")["different"] == 0
    shutil.rmtree(model)
    assert "All 20 commands are identical" in cli("replay", tmp_path / "run.log").stdout


def test_a_log_without_its_models_finds_one_that_was_moved_aside(tmp_path):
    model = shutil.copytree(MODEL, tmp_path / "cell")
    record(tmp_path / "run.log", {"a": (DT, DT * np.arange(20))}, model=model)
    without_its_models(tmp_path / "run.log")
    for other in map(load_model, ("fitzhugh-nagumo", "hodgkin-huxley")):
        write_folder(model, other.manifest, other.graphs)
    report = report_on(tmp_path / "run.log")
    assert (report["commands"], report["different"], report["as_recorded"]) == (20, 0, True)


def test_a_model_s_calibration_is_recorded_and_a_change_in_it_is_noticed(tmp_path):
    model = shutil.copytree(MODEL, tmp_path / "calibrated")

    def calibrate(error):
        entries = json.loads((model / "model.json").read_text())
        entries["calibration"] = {"distances": [0, 1], "errors": [error, 1], "by_phase": [1, 2]}
        (model / "model.json").write_text(json.dumps(entries))

    calibrate(0.1)
    record(tmp_path / "run.log", {"a": (DT, DT * np.arange(20))}, model=model)
    report = report_on(tmp_path / "run.log")
    assert (report["commands"], report["different"]) == (20, 0)
    calibrate(0.2)
    without_its_models(tmp_path / "run.log")
    with pytest.raises(PhasesyncError, match="has calibration = "):
        report_on(tmp_path / "run.log")


def test_a_run_recorded_long_ago_gives_the_same_commands():
    report = report_on(RUN)
    assert (report["commands"], report["ending"]) == (2 * TICKS, "complete")
    assert report["different_status"] == 0
    assert report["largest_phase_difference"] < 1e-5
    assert report["largest_stimulus_difference"] < 1e-3 * report["largest_recorded_stimulus"]
    assert [change["paused"] for change in report["changes"]] == [True, False, None]


def test_one_altered_command_is_found_and_fails_the_command(cli, tmp_path):
    def alter(command):
        return replace(command, u=command.u * 1.5) if command.seq == 7 else command

    record(tmp_path / "run", {"a": (DT, DT * np.arange(20))}, alter=alter)
    report = json.loads(cli("replay", tmp_path / "run", "--json", ok=False).stdout)
    assert (report["different"], report["first_different"]["seq"]) == (1, 7)


def test_another_gain_scales_every_command(tmp_path):
    record(tmp_path / "run", {"a": (DT, DT * np.arange(20))}, gain=0.1)
    report = report_on(tmp_path / "run", gain=0.3)
    largest = report["largest_recorded_stimulus"]
    assert not report["as_recorded"]
    assert report["largest_replayed_stimulus"] == pytest.approx(3 * largest, rel=1e-5)
    assert report["largest_stimulus_difference"] == pytest.approx(2 * largest, rel=1e-5)


def test_another_gain_overrides_the_operators_too():
    assert report_on(RUN, gain=0.0)["largest_replayed_stimulus"] == 0


def test_a_missing_or_changed_model_is_named_and_another_can_be_given(tmp_path):
    log = tmp_path / "run.log"
    shutil.copy(RUN, log)
    with pytest.raises(PhasesyncError, match="no longer there"):
        report_on(log)
    shutil.copytree(find_folder("hodgkin-huxley"), tmp_path / "model")
    with pytest.raises(PhasesyncError, match="has changed"):
        report_on(log)
    with pytest.raises(PhasesyncError, match="reads the channels"):
        report_on(log, model="hodgkin-huxley")
    assert report_on(log, model=str(RECORDED / "model"))["as_recorded"]


@pytest.mark.parametrize(("key", "value"), [("omega", 5.0), ("distance_limit", 1e-3)])
def test_an_edit_of_model_json_that_changes_commands_is_named(tmp_path, key, value):
    model = shutil.copytree(RECORDED / "model", tmp_path / "model")
    record(tmp_path / "run", {"a": (DT, DT * np.arange(5))}, model=model)
    without_its_models(tmp_path / "run")
    manifest = json.loads((model / "model.json").read_text())
    (model / "model.json").write_text(json.dumps(manifest | {"warnings": ["a note"]}))
    assert report_on(tmp_path / "run")["different"] == 0
    (model / "model.json").write_text(json.dumps(manifest | {key: value}))
    with pytest.raises(PhasesyncError, match=f"{key} = {value} in its model.json"):
        report_on(tmp_path / "run")
    report = report_on(tmp_path / "run", model=str(model))
    assert report["different"] > 0
    assert not report["as_recorded"]


def test_the_timeline_holds_the_true_gap_on_one_axis_across_a_clock_reset(tmp_path):
    record(tmp_path / "run", {"a": (DT, [*(100 + DT * np.arange(10)), *(DT * np.arange(10))])})
    log = RunLog(tmp_path / "run")
    rerun = Rerun(log)
    replay(log, rerun, timeline := Timeline(rerun.controller))
    assert timeline.times == pytest.approx(100 + DT * np.arange(19))
    assert timeline.orders == pytest.approx([math.cos(0.5)] * 19, abs=0.01)
    assert list(timeline.zeroed) == ["clock_reversed"]


def test_the_command_plots_and_exports_but_never_over_the_log(cli, tmp_path):
    picture, dataset = tmp_path / "run.svg", tmp_path / "run.npz"
    done = cli("replay", RUN, "--gain", 0.1, "--plot", picture, "--export", dataset)
    assert "commands differ" in done.stdout
    assert all(word in picture.read_text() for word in ("crowd:0", "resumed", "not_finite"))
    recording = read_recording([dataset])
    assert (len(recording.trajectories), recording.inputs) == (16, CHANNELS)
    assert recording.dt == pytest.approx(DT)
    copy = shutil.copy(RUN, tmp_path / "copy.npz")
    assert "Will not write" in cli("replay", copy, "--export", copy, ok=False).stderr


@pytest.mark.parametrize("oscillators", [1, 3])
def test_only_several_oscillators_get_a_panel_for_their_order(cli, tmp_path, oscillators):
    record(tmp_path / "run", {"a": (DT, DT * np.arange(50))}, starts=np.arange(oscillators))
    cli("replay", tmp_path / "run", "--plot", tmp_path / "run.svg")
    assert ("order parameter" in (tmp_path / "run.svg").read_text()) == (oscillators > 1)


def test_the_dataset_has_every_state_and_the_stimulus_that_was_in_force(tmp_path):
    ticks = np.array([0, 1, 2, 3, 5, 6, 100, 101, 102])
    commands = record(tmp_path / "run", {"a": (DT, DT * ticks)}, skipped={2}, delay=DT)
    dataset_of(RunLog(tmp_path / "run")).write(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as dataset:
        x, u, lengths = dataset["x"], dataset["u"], dataset["lengths"]
    assert lengths.tolist() == [7, 7, 3, 3]
    assert np.array_equal(x[1, ticks[:6]], on_cycle(DT * ticks[:6], 1))
    assert np.isnan(x[1, 4]).all()
    told = [command.u[1] for command in commands]
    assert np.array_equal(u[1], [0 * told[0], told[0], told[1], told[1], told[2], told[2], told[3]])


def test_plants_of_different_steps_are_exported_one_at_a_time(tmp_path):
    plants = {"a": (DT, DT * np.arange(9)), "b": (0.02, 0.02 * np.arange(9))}
    record(tmp_path / "run", plants, gain=0)
    log = RunLog(tmp_path / "run")
    with pytest.raises(PhasesyncError, match="--plant"):
        dataset_of(log)
    with pytest.raises(PhasesyncError, match="no plant 'c'"):
        dataset_of(log, "c")
    dataset_of(log, "b").write(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as dataset:
        assert dataset["dt"] == 0.02
        assert "u" not in dataset


def test_the_layout_is_as_documented():
    (head, _), *blocks = values_in(RUN.read_bytes())
    assert head == {"format": "phasesync-run", "format_version": 1}
    assert all(zlib.crc32(content) == checksum for (checksum, content), _ in blocks)
    entries = [entry for (_, content), _ in blocks for entry, _ in values_in(content)]
    assert [entries[0][0], entries[1][0], entries[-1][0]] == ["start", "join", "end"]
    assert all(earlier[1] <= later[1] for earlier, later in pairwise(entries))


def test_a_log_of_version_2_opens_whole(cli, tmp_path):
    outputs = "--pulses", tmp_path / "a.csv", "--export", tmp_path / "a.npz"
    done = cli(
        "replay", RECORDED / "pulses-v2.log", "--json", *outputs, "--plot", tmp_path / "a.png"
    )
    report = json.loads(done.stdout)
    assert (report["commands"], report["ending"], report["earlier_release"]) == (
        60,
        "complete",
        True,
    )
    assert (report["pulses"]["given"], report["pulses"]["sham"]) == (13, 6)
    assert np.load(tmp_path / "a.npz")["x"].shape == (2, 240, 2)


def test_an_earlier_releases_differences_are_reported_and_are_no_failure(
    cli, tmp_path, monkeypatch
):
    monkeypatch.setattr(recorder, "CONTROL_VERSION", 2)
    plants = {"a": (DT, DT * np.arange(20))}
    record(tmp_path / "run", plants, alter=lambda command: replace(command, u=2 * command.u))
    done = cli("replay", tmp_path / "run")
    assert "20 of 20 commands differ" in done.stdout
    assert "An earlier release made" in done.stderr


def test_a_log_of_a_shipped_model_replays_once_that_has_been_rebuilt(tmp_path):
    folder = shutil.copytree(EARLIER_MODELS / "fhn-ring", tmp_path / "fhn-ring")
    controller = ControlLoop(Settings(model=str(folder)))
    (model,) = controller.models.values()
    hello = Hello("a", 2, model.manifest.channels, DT)
    state = State("a", 0, 0.0, model.cycle(np.array([0.0, 1.0])))
    with Recorder(tmp_path / "run.log", controller) as log:
        log.see(Join(hello, controller.join(hello)))
        log.see(Step([state], controller.step([state])))
    without_its_models(tmp_path / "run.log")
    shutil.copytree(find_folder("fhn-ring"), folder, dirs_exist_ok=True)
    assert load_model(folder).checksum != model.checksum
    assert report_on(tmp_path / "run.log")["largest_stimulus_difference"] == 0
