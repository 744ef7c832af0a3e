import csv
import json
import math
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import psutil
import pytest
from matplotlib import pyplot

from controller.errors import PhasesyncError
from phasesync.figures.tongue import tongue_figure
from plant_sim.sweep.grid import conditions
from plant_sim.sweep.journal import SweepJournal
from plant_sim.sweep.runs import SweepCondition, SweepOutcome, SweepRun, load_setup, run_batch
from tests.controller.sine_model import sine_model

GRID = ["stuart-landau", "--gain", "0.3:0.45:4", "--detuning", "-1,0.5", "--noise", "0.01"]
GRID += ["--seed", "0,1", "--dt", "0.04"]
RUNS = 16


@pytest.fixture(scope="module")
def setup():
    return load_setup("stuart-landau", "", dt=0.04)


def run_one(setup, condition):
    return run_batch(setup, [condition])[0]


def test_a_run_does_not_depend_on_the_others_in_its_batch(setup):
    batch = [SweepCondition(0.4, 0.1 * seed, 0.1, 0.02 * seed, seed) for seed in range(3)]
    assert run_batch(setup, batch)[2] == pytest.approx(run_one(setup, batch[2]), rel=1e-5)


@pytest.mark.parametrize("share", [-0.9, 0.5])
def test_inside_the_tongue_the_gap_is_adlers(setup, share):
    outcome = run_one(setup, SweepCondition(0.4, share * 0.8, 0, 0, 0))
    assert outcome.locked
    assert outcome.gap == pytest.approx(math.asin(share), abs=0.03)


@pytest.mark.parametrize(("gain", "detuning"), [(0.4, 0.88), (0, 0)])
def test_outside_the_tongue_nothing_locks(setup, gain, detuning):
    assert not run_one(setup, SweepCondition(gain, detuning, 0, 0, 0)).locked


def test_without_gain_the_gap_runs_at_the_detuning(setup):
    assert run_one(setup, SweepCondition(0, 0.7, 0, 0, 0)).beat == pytest.approx(0.7, rel=1e-4)


@pytest.mark.parametrize(("compensate", "gap"), [(True, 0), (False, math.pi)])
def test_half_a_period_of_delay_locks_in_anti_phase_unless_compensated(setup, compensate, gap):
    outcome = run_one(replace(setup, compensate=compensate), SweepCondition(0.4, 0, 0.59, 0, 0))
    assert abs(outcome.gap) == pytest.approx(gap, abs=0.05)


def through_x1(setup, limit=None, **keys):
    """Z is then a sinusoid with a peak of √2."""
    return replace(setup, actuate=("x1",), limit=limit, keys=tuple(keys.items()))


@pytest.mark.parametrize("keys", [{"polarity": "positive"}, {"balanced": True}, {"on_off": True}])
def test_each_actuator_has_theorys_tongue_within_its_limit(setup, keys):
    batch = [SweepCondition(0.1, detuning, 0, 0, 0) for detuning in (0.14, 0.26)]
    inside, outside = run_batch(through_x1(setup, 1, **keys), batch)
    assert (inside.locked, outside.locked) == (True, False)
    assert inside.gap == pytest.approx(math.asin(0.7), abs=0.1)
    if "polarity" in keys:  # half of the cycle must do the work of the whole
        both = run_one(through_x1(setup, 1), batch[0])
        assert inside.stimulus_rms / both.stimulus_rms == pytest.approx(math.sqrt(2), rel=0.1)


def test_fastest_holds_what_the_limit_allows_whatever_the_gain(setup):
    most = 2 * 0.3 * math.sqrt(2) * 2 / math.pi  # each at the limit, times ⟨|Z|⟩
    batch = [SweepCondition(0.02, share * most, 0, 0, 0) for share in (0.8, 1.2)]
    outcomes = run_batch(through_x1(setup, 0.3, fastest=True), batch)
    assert [outcome.locked for outcome in outcomes] == [True, False]


def test_one_electrode_needs_a_wider_gap_to_hold_a_pair(setup):
    condition = SweepCondition(0.2, 0.04, 0, 0, 0)
    shared = run_one(through_x1(setup, electrode="shared"), condition)
    assert shared.locked
    assert shared.gap > 1.5 * math.asin(0.04 / 0.4)


@pytest.mark.parametrize("keys", [{"limit": 0.005}, {"charge": 0.005, "charge_window": 2}])
def test_a_slow_drift_that_the_limits_cannot_stop_is_no_lock(setup, keys):
    assert not run_one(through_x1(setup, **keys), SweepCondition(0.4, 0.03, 0, 0, 0)).locked


@pytest.mark.parametrize(
    ("keys", "top"),
    [
        ({}, 0.5),
        ({"limit": 0.3 * math.sqrt(2)}, 0.3),
        ({"limit": 0.3 * math.sqrt(8), "polarity": "negative"}, 0.3),
        ({"limit": 0.1}, None),
        ({"electrode": "shared"}, None),
        ({"limit": 9, "fastest": True}, None),
    ],
)
def test_theorys_line_is_drawn_only_where_it_holds(setup, keys, top):
    grid = [SweepCondition(gain, 0, 0, 0, 0) for gain in (0.2, 0.4)]
    reach = SweepRun(through_x1(setup, **keys), grid[0], setup.open_model()).reach
    figure = tongue_figure(
        "", dict.fromkeys(grid, SweepOutcome(True, 0, 0, 0, 0, 0)), reach.linear_gain
    )
    pyplot.close(figure)
    tops = [line.get_ydata().max() for line in figure.axes[0].lines]
    assert tops == pytest.approx([top] if top else [], rel=0.01)


def test_a_model_that_drives_nothing_is_refused(setup):
    model = sine_model(inputs=())
    idle = replace(setup, manifest=model.manifest, graphs=model.graphs)
    with pytest.raises(PhasesyncError, match="no run could lock"):
        run_batch(idle, [SweepCondition(0.05, 0, 0, 0, 0)])


def test_the_default_grid_frames_the_tongue():
    grid = conditions(0.62, [], [], [0], [0], [0])
    assert grid[-1].gain == 0.05
    assert -grid[0].detuning == grid[-1].detuning > 2 * 0.05


@pytest.mark.parametrize(
    ("axes", "cause"),
    [
        (([-1], [0], [0], [0], [0]), "--gain cannot be negative"),
        (([1], [7], [0], [0], [0]), "smaller in size than ω"),
        (([1], [0], [0], [0], [0.5]), "whole numbers"),
        ((range(999), [0], range(999), range(999), [0]), "Split it"),
    ],
)
def test_a_wrong_grid_is_refused(axes, cause):
    with pytest.raises(PhasesyncError, match=cause):
        conditions(5, *axes)


def test_a_journal_outlives_a_line_cut_short(setup, tmp_path):
    path, outcome = tmp_path / "journal", SweepOutcome(True, 0.1, 0.2, None, 0.3, 0)
    first, cut, last = (SweepCondition(0.1, 0, 0, 0, seed) for seed in range(3))
    journal = SweepJournal(path, setup)
    journal.add(first, outcome)
    journal.add(cut, outcome)
    path.write_bytes(path.read_bytes()[:-9])
    SweepJournal(path, setup).add(last, outcome)
    assert SweepJournal(path, setup).outcomes == {first: outcome, last: outcome}


def test_a_journal_of_another_sweep_is_moved_aside_and_a_newer_one_refused(setup, tmp_path):
    path, said = tmp_path / "journal", []
    runs = {SweepCondition(0.1, 0, 0, 0, 0): SweepOutcome(True, 0.1, 0.2, None, 0.3, 0)}
    SweepJournal(path, setup).add(*runs, *runs.values())
    assert not SweepJournal(path, replace(setup, limit=1), said.append).outcomes
    assert "another --limit" in said[0]
    assert SweepJournal(tmp_path / "journal-1", setup).outcomes == runs
    path.write_text('{"format_version": 2}')
    with pytest.raises(PhasesyncError, match="newer"):
        SweepJournal(path, setup)


def test_the_first_journals_resume_but_not_with_another_actuator(setup, tmp_path):
    path, said, plain = tmp_path / "journal", [], through_x1(setup, 2.0)
    heading = {"format_version": 1, "model": setup.manifest.checksums, "system": "stuart-landau"}
    heading |= {
        "--param": {},
        "--dt": 0.04,
        "--actuate": ["x1"],
        "--limit": 2,
        "--compensate": True,
    }
    run = SweepCondition(0.4, 1, 0, 0, 0), SweepOutcome(False, 1.5, 1.1, 0.7, 0.3, 0)
    path.write_text(f"{json.dumps(heading)}\n{json.dumps([each._asdict() for each in run])}")
    assert SweepJournal(path, plain).outcomes == dict([run])
    for other in through_x1(setup, 2.0, on_off=True), through_x1(setup, 2.0, fastest=True), plain:
        journal = SweepJournal(path, other, said.append)
        assert not journal.outcomes
        assert "another actuator" in said.pop()
        journal.add(*run)
        assert SweepJournal(path, other).outcomes == dict([run])


def test_a_config_gives_the_actuator_and_no_other_key(cli, tmp_path):
    config = tmp_path / "rig.toml"
    config.write_text('actuate = ["x1"]\nlimit = 2\nelectrode = "shared"')
    line = ["sweep", "stuart-landau", "--gain", 0.4, "--detuning", 0.1, "--dt", 0.04]
    line += ["-o", tmp_path / "out", "--config", config]
    said = cli(*line, "--polarity", "positive").stdout
    assert 'Actuator: x1, polarity = "positive", electrode = "shared", limit = 2' in said
    assert [cell.strip() for cell in said.splitlines()[2].split("|")[4:8:3]] == ["1 of 1", "-"]
    config.write_text('target = "splay"')
    assert "cannot use 'target'" in cli(*line, ok=False).stderr


@contextmanager
def process(*arguments, way=("-m",)):
    command = [sys.executable, "-P", *way, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as child:
        try:
            yield child
        finally:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)


def wait_for_a_run(sweep, folder):
    journal = folder / "journal.jsonl"
    while not (journal.exists() and "\n" in journal.read_text()):
        assert sweep.poll() is None, sweep.stderr.read()
        time.sleep(0.01)


@pytest.fixture(scope="module")
def resumed(cli, tmp_path_factory):
    """A local sweep, interrupted and resumed: its folder, its report and where it listened."""
    folder = tmp_path_factory.mktemp("sweep")
    with process("phasesync", "sweep", *GRID, "-o", folder, "--workers", 1) as sweep:
        wait_for_a_run(sweep, folder)
        family = [psutil.Process(sweep.pid), *psutil.Process(sweep.pid).children(recursive=True)]
        sockets = [each for member in family for each in member.net_connections()]
        os.killpg(sweep.pid, signal.SIGINT)  # as a terminal does
        errors = sweep.communicate()[1]
    assert "The same command resumes" in errors
    assert "Traceback" not in errors
    report = json.loads(cli("sweep", *GRID, "-o", folder, "--workers", 1, "--json").stdout)
    return folder, report, {each.laddr.ip for each in sockets}


def test_an_interrupted_sweep_resumes_and_finds_the_tongue(resumed):
    folder, report, _ = resumed
    assert 0 < report["resumed"] < RUNS
    assert (folder / "journal.jsonl").read_text().count("\n") == RUNS  # none was run twice
    rows = list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))
    assert len(rows) == RUNS
    assert all((row["locked"] == "True") == (abs(float(row["detuning"])) < 0.8) for row in rows)
    assert (folder / "tongue.png").read_bytes().startswith(b"\x89PNG")


def test_a_local_sweep_listens_only_on_loopback(resumed):
    assert resumed[2] == {"127.0.0.1"}


BARE_DASK = """
import sys
sys.modules.update(dict.fromkeys(["phasesync", "plant_sim", "controller"]))  # no import finds them
from dask.__main__ import main
main()
"""


def test_a_cluster_that_loses_a_worker_and_has_a_bare_scheduler_gives_the_same_table(
    resumed, tmp_path
):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        stack.enter_context(process("scheduler", "--port", port, *local, way=("-c", BARE_DASK)))
        worker = ["dask", "worker", address, "--nthreads", 1, "--no-nanny", *local]
        workers = [stack.enter_context(process(*worker)) for _ in range(2)]
        for each in workers:
            assert any("Registered to" in line for line in each.stderr)
        arguments = ["sweep", *GRID, "-o", tmp_path, "--scheduler", address]
        sweep = stack.enter_context(process("phasesync", *arguments))
        wait_for_a_run(sweep, tmp_path)
        workers[0].kill()
        assert (tmp_path / "journal.jsonl").read_text().count("\n") < RUNS
        errors = sweep.communicate()[1]
        assert sweep.returncode == 0, errors
    assert (tmp_path / "sweep.csv").read_text() == (resumed[0] / "sweep.csv").read_text()
