from dataclasses import asdict

import numpy as np
import pytest

import phasesync
from phasesync.bench import endurance, latency
from tests.brief import briefly


def test_the_latency_section_times_the_daemon_beside_the_echo(cli, monkeypatch, tmp_path):
    probed = "--observe", "V", "--noise", "V=1", "--stimulus", "V=1.5", "--spread", 0, "--dt", 0.1
    data = tmp_path / "probe.npz"
    cli("generate", "hodgkin-huxley", *probed, "--trajectories", 4, "--periods", 50, "-o", data)
    with briefly():
        phasesync.train(data, progress=False).save(tmp_path / "model")
    monkeypatch.setattr(latency, "window_model", lambda: tmp_path / "model")
    monkeypatch.setattr(latency, "QUICK_SHARE", 100)
    paced, guarded, by_size, by_edges = map(asdict, latency.run(quick=True))
    for table in (by_size, guarded):
        assert {row[1] for row in table["rows"]} == {2, 1000, 10_000}
    assert len(paced["rows"]) == 1
    for table in (paced, by_size, guarded, by_edges):
        for row in table["rows"]:
            figures = dict(zip(table["header"], row, strict=True))
            assert figures["p50 ratio"] == pytest.approx(figures["p50 µs"] / figures["echo p50 µs"])


def test_memory_stays_flat(monkeypatch):
    monkeypatch.setattr(endurance, "TICKS", 10)
    monkeypatch.setattr(endurance, "MESSAGES", 15_000)
    monkeypatch.setattr(endurance, "PLANTS_IN_FLIGHT", 2)  # many plants take longer to warm up
    _, memory = endurance.run(quick=False)
    messages, kibibytes = np.transpose(memory.rows)
    assert messages[-1] == 15_000
    assert np.median(np.diff(kibibytes)) < 24  # keeping a float for each message would take 90


def test_an_unknown_section_is_named(cli):
    assert "Choose from latency" in cli("bench", "speed", ok=False).stderr
