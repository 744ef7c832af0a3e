"""The sections of the benchmark. Each is a function of `quick` in this package."""

import importlib
from typing import NamedTuple

from phasesync.bench.table import Table


class Section(NamedTuple):
    summary: str
    by_default: bool = False  # whether plain `phasesync bench` runs it
    function: str = ""  # as "module.name"; by default `run`, in the module of the section's name


SECTIONS = {
    "latency": Section("the daemon's round trip beside a bare echo", by_default=True),
    "endurance": Section("missed deadlines at 1 kHz, and memory over a million messages"),
    "true-speed": Section("neurons at the speed of live ones, and the simulator beside NEURON"),
    "start": Section("the first start of serve, which compiles, beside the second"),
    "reading": Section("time and memory of reading up to ten million rows"),
    "watching": Section("what recording and the monitor add to the round trip", by_default=True),
    "shipped": Section("the accuracy of the shipped models", True, "accuracy.shipped"),
    "accuracy": Section(
        "fresh models of the paper's systems, on three seeds", function="accuracy.paper_systems"
    ),
    "other-systems": Section(
        "fresh models of ten other oscillators", function="accuracy.other_systems"
    ),
    "conditions": Section(
        "fresh models from noisy, coarse, kicked, scarce and plentiful data",
        function="accuracy.conditions",
    ),
    "hard-systems": Section("fresh models of mixed, stiff and large oscillators, with their times"),
    "siblings": Section("the same for others of those kinds", function="hard_systems.siblings"),
    "biomodels": Section("fresh models of twenty published oscillators, and pairs that they lock"),
    "honesty": Section("the claimed error of Z beside the true one, on data of many kinds"),
    "causal": Section("the causal phase of one channel, beside the Hilbert transforms"),
    "uncertainty": Section("the claimed error of the phase beside the real one, for every model"),
    "band": Section("the causal phase of brain rhythms, beside ecHT"),
    "pulses": Section("pulses at a phase of recorded theta, and blanking of their artefacts"),
    "response": Section("the response to a probe, and synchrony, from voltage alone"),
    "drift": Section("synchrony from voltage alone, while the neurons' rate drifts"),
    "curve": Section("the response curve from spike times, on simulated, sham and real cells"),
    "noisy-cells": Section("the probe on noisy neurons, and how well its model controls them"),
    "learning": Section("published oscillators, from a limit alone to a locked pair"),
    "actuators": Section("one-way, on-off, balanced and shared actuators, and the fastest shift"),
    "suppression": Section("populations whose rhythm is probed, and then suppressed or boosted"),
    "training": Section("the time and memory of training, beside the paper's recipe"),
}


def run_section(name: str, quick: bool) -> list[Table]:
    module, function = (SECTIONS[name].function or f"{name.replace('-', '_')}.run").split(".")
    return getattr(importlib.import_module(f"{__package__}.{module}"), function)(quick)
