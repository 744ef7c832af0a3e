"""The sections of the benchmark, and the order in which they run."""

import importlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import groupby

from phasesync.bench.harness import ResultTable, workers

# Each of these has the machine to itself.
TIMED = {
    "latency": "the daemon's round trip beside a bare echo",
    "endurance": "missed deadlines at 1 kHz, and memory over a million messages",
    "true-speed": "neurons at the speed of live ones, and the simulator beside NEURON",
    "start": "the first start of serve, which compiles, beside the second",
    "reading": "time and memory of reading up to ten million rows",
    "watching": "what recording and the monitor add to the round trip",
    "training": "the time and memory of training, beside the paper's recipe",
}
SECTIONS = TIMED | {
    "shipped": "the accuracy of the shipped models",
    "accuracy": "fresh models of the paper's systems, on three seeds",
    "other-systems": "fresh models of ten other oscillators",
    "conditions": "fresh models from noisy, coarse, kicked, scarce and plentiful data",
    "hard-systems": "fresh models of mixed, stiff and large oscillators, with their times",
    "siblings": "the same for others of those kinds",
    "biomodels": "fresh models of twenty published oscillators, and pairs that they lock",
    "honesty": "the claimed error of Z beside the true one, on data of many kinds",
    "causal": "the causal phase of one channel, beside the Hilbert transforms",
    "uncertainty": "the claimed error of the phase beside the real one, for every model",
    "band": "the causal phase of brain rhythms, beside ecHT",
    "pulses": "pulses at a phase of recorded theta, and blanking of their artefacts",
    "response": "the response to a probe, and synchrony, from voltage alone",
    "drift": "synchrony from voltage alone, while the neurons' rate drifts",
    "curve": "the response curve from spike times, on simulated, sham and real cells",
    "noisy-cells": "the probe on noisy neurons, and how well its model controls them",
    "learning": "published oscillators, from a limit alone to a locked pair",
    "actuators": "one-way, on-off, balanced and shared actuators, and the fastest shift",
    "suppression": "populations whose rhythm is probed, and then suppressed or boosted",
}
DEFAULT = ["latency", "watching", "shipped"]
# A section is the function `run` in the module of its name, or has its name in one of these.
_MODULES = {
    **dict.fromkeys(["shipped", "accuracy", "other_systems", "conditions"], "accuracy"),
    **dict.fromkeys(["hard_systems", "siblings", "honesty"], "sensitivity"),
    **dict.fromkeys(["biomodels", "learning"], "published"),
    **dict.fromkeys(["response", "drift", "noisy_cells"], "voltage"),
}


def _section(name: str, quick: bool) -> Callable[[], list[ResultTable]]:
    name = name.replace("-", "_")
    module = importlib.import_module(f"{__package__}.{_MODULES.get(name, name)}")
    return partial(getattr(module, name if name in _MODULES else "run"), quick)


def run_sections(names: Sequence[str], quick: bool) -> Iterator[tuple[str, list[ResultTable]]]:
    """Untimed neighbours hand out their jobs together, so that no worker waits between them.

    A section that fails does not stop the others. Its error is raised at the end.
    """
    errors = []
    with ThreadPoolExecutor(len(names)) as threads:
        try:
            for timed, group in groupby(names, TIMED.__contains__):
                sections = {name: _section(name, quick) for name in group}
                if not timed:
                    sections = {name: threads.submit(run).result for name, run in sections.items()}
                for name, tables in sections.items():
                    try:
                        yield name, tables()
                    except Exception as error:
                        errors.append(error)
                        yield name, [ResultTable(f"{name} failed", [], [], str(error))]
        finally:
            workers().shutdown(cancel_futures=True)
            workers.cache_clear()
    if errors:
        raise errors[0]
