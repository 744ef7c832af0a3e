"""A served run of pulses: its status, its log, its table and its roses."""

import csv
import json
import math

import msgpack
import numpy as np
import pytest
from scipy import signal

from controller.client.remote import Client
from controller.runlog.pulses import Outcome, PulseRecord, write_outcomes
from controller.wire.connection import Connection
from controller.wire.messages import Pulse
from phasesync.monitor.dashboard import Dashboard
from tests.controller.loops import shipped, wrapped
from tests.controller.raw import listening

DT, BLOCK = 0.1, 5
CONFIG = """
[pulses]
at = 1.5
amplitude = 0.5
width = 0.25
sham = 0.4
blanking = 0.5
"""


def test_every_pulse_of_a_served_run_is_counted_replayed_tabled_and_drawn(cli, tmp_path):
    (tmp_path / "rig.toml").write_text(CONFIG)
    model, log, dashboard = shipped("stuart-landau"), tmp_path / "run.log", Dashboard("")
    x = model.cycle(model.omega * DT * np.arange(2000) % math.tau)[:, None]
    options, u = (
        ("--config", tmp_path / "rig.toml", "--record", log, "--lockstep", 1),
        np.zeros(2010),
    )
    with listening("serve", "stuart-landau", *options) as daemon:
        terms = {"endpoint": daemon.endpoint, "block": BLOCK, "horizon": 20, "name": "=cell"}
        watcher = Connection(daemon.endpoint, None)
        with Client(model.manifest.channels, DT, simulated=True, **terms) as client:
            for _ in range(2):  # the second frame is the first that traces the plant
                dashboard.hear(watcher.ask({"type": "watch"}, 30))
            for k in range(BLOCK - 1, len(x), BLOCK):
                block = x[k + 1 - BLOCK : k + 1] if k < 1900 else np.full_like(x[:BLOCK], np.nan)
                held = np.append(np.zeros(BLOCK), u)[k : k + BLOCK, None, None]
                client.step(k * DT, block, applied=held)
                u[k : k + BLOCK] = client.plan(k * DT, BLOCK).ravel()
            while (dashboard.live_status()["plants"][0]["t"] or 0) < k * DT:
                dashboard.hear(watcher.ask({"type": "watch"}, 30))
            assert client.inputs == ["pulse"]
        watcher.close()
    counts = dashboard.live_status()["plants"][0]["pulses"]

    files = "--pulses", tmp_path / "pulses.csv", "--plot", tmp_path / "run.png"
    report = json.loads(cli("replay", log, "--json", *files).stdout)
    rows = list(csv.DictReader((tmp_path / "pulses.csv").read_text().splitlines()))
    given, shams = ([row for row in rows if row["kind"] == kind] for kind in ("given", "sham"))
    onsets = np.flatnonzero(np.diff(u, prepend=0) == 0.5)
    onsets = onsets[u[onsets] > 0]
    assert report["different"] == 0
    assert len(given) + len(shams) >= 28
    assert [float(row["t"]) for row in given] == pytest.approx(DT * onsets)
    assert (counts["given"], counts["sham"]) == (len(given), len(shams))
    assert (report["pulses"]["given"], report["pulses"]["sham"]) == (len(given), len(shams))
    assert all(float(row["applied"]) == (row["kind"] == "given") / 2 for row in given + shams)
    assert all(0 < float(row["uncertainty"]) < 0.2 and row["plant"] == "'=cell" for row in rows)
    assert report["pulses"]["mean_phase"] == pytest.approx(1.5, abs=0.1)
    assert (tmp_path / "run.png").stat().st_size > 10_000
    assert next(msgpack.Unpacker(log.open("rb")))["format_version"] == 3
    rose = dashboard.view("", "")["rose"]
    assert sum(rose["given"][4:6]) + sum(rose["sham"][4:6]) >= len(given) + len(shams) - 3


@pytest.mark.parametrize("artefact", [0, 1000])
def test_the_phase_by_hindsight_is_that_of_the_filtered_analytic_signal(artefact):
    x = np.random.default_rng(0).normal(size=6000).cumsum()
    x = signal.lfilter([1], [1, -1.96, 0.9675], np.diff(x, prepend=0)) + 500  # rings near 7 Hz
    filtered = signal.filtfilt(*signal.butter(2, (4, 10), "band", fs=500), x)
    onsets, outcomes = np.arange(1000, 5000, 173), []
    record = PulseRecord("a", 0.002, 0.14, (4, 10), 0.008 * bool(artefact))
    for onset in onsets:
        x[onset + 1 : onset + 5] += artefact
    for start in range(0, len(x), 10):
        due = [k for k in onsets if start <= k < start + 10]
        record.note(Pulse(0, 0, k, k / 500, 0.0, 0.0, False, False) for k in due)
        outcomes += record.add((start + np.arange(10)) / 500, x[start : start + 10, None], None)
    errors = [each.hindsight_phase for each in outcomes] - np.angle(signal.hilbert(filtered))[
        onsets
    ]
    assert np.abs(wrapped(errors)).mean() < 0.02


def test_a_shared_electrodes_pulse_is_judged_by_all_the_signals_that_have_no_gap():
    record, times = PulseRecord("a", 0.002, 1 / 7, (4, 10), 0, shared=True), np.arange(2000) / 500
    record.note([Pulse(0, 0, 0, 2.0, 0.0, 0.0, False, False)])
    x = np.cos(math.tau * 7 * times[:, None] + [0.2, 1.0, math.nan])
    (outcome,) = record.add(times, x, None)
    assert outcome.hindsight_phase == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize("suffix", [".csv", ".tsv"])
@pytest.mark.parametrize("name", ["rat1\r=2+2", "rat1\n=2+2", "\t=2+2", "a\u2028@b", "\r\n-1"])
def test_no_name_starts_a_row_or_a_formula_in_the_table(tmp_path, name, suffix):
    path = (tmp_path / "pulses").with_suffix(suffix)
    write_outcomes(path, [Outcome(name, 0, 1.0, "given", 0.0, 0.1, math.nan, math.nan)])
    _, row = path.read_bytes().decode().splitlines()
    cells = next(csv.reader([row], delimiter="," if suffix == ".csv" else "\t"))
    assert len(cells) == len(Outcome._fields)
    assert cells[0].strip()[0] not in "=+-@"
