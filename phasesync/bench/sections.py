"""The sections of the benchmark. Each is a module of this package with `run(quick)`."""

import importlib
from typing import NamedTuple

from phasesync.bench.table import Table


class Section(NamedTuple):
    summary: str
    by_default: bool = False  # whether plain `phasesync bench` runs it


SECTIONS = {
    "latency": Section("the daemon's round trip beside a bare echo", by_default=True),
    "endurance": Section("missed deadlines at 1 kHz, and memory over a million messages"),
    "reading": Section("time and memory of reading up to ten million rows"),
    "watching": Section("what recording and the monitor add to the round trip", by_default=True),
    "shipped": Section("the accuracy of the shipped models", by_default=True),
    "accuracy": Section("fresh models of the paper's systems, on three seeds"),
    "other-systems": Section("fresh models of ten other oscillators"),
    "conditions": Section("fresh models from noisy, coarse, kicked, scarce and plentiful data"),
    "causal": Section("the causal phase of one channel, beside the Hilbert transforms"),
    "response": Section("the response to a probe, and synchrony, from voltage alone"),
    "training": Section("the time and memory of training, beside the paper's recipe"),
}


def run_section(name: str, quick: bool) -> list[Table]:
    return importlib.import_module(f"{__package__}.{name.replace('-', '_')}").run(quick)
