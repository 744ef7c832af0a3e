"""Train on simulated data, and score the model against the equations that it never saw."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from controller.model.runtime import Model, load_model
from phasesync.bench.cases import SYSTEMS, trained
from phasesync.bench.harness import ResultTable, Row, results, some, start
from phasesync.evaluation.comparison import Comparison, find_truth
from phasesync.evaluation.measures import Measures, measure
from plant_sim.benchmark_systems import BENCHMARK_SYSTEMS
from plant_sim.generate import Protocol, generate
from plant_sim.paper_systems import PAPER_SYSTEMS

# Not a whole number of samples a period, since no real recording has one.
PAPER_BUDGET = Protocol(samples_per_period=200.37)
COLUMNS = {
    "PSF %": "psf",
    "on-cycle": "on_cycle",
    "off-cycle": "off_cycle",
    "tangent %": "tangent",
    "omega": "omega",
    "decay %": "decay",
    "encoder's gradient %": "encoder_gradient",
    "reconstruction": "reconstruction",
    "band holds %": "band_coverage",
}
THREE_AMPLITUDES = "--amplitudes 3"
# How the data of each condition differs from the paper's, and the systems that it is tried on.
CONDITIONS: dict[str, tuple[dict[str, Any], list[str]]] = {
    "measurement noise 0.05σ": (
        {"noise": 0.05},
        [*list(PAPER_SYSTEMS)[:3], "morris-lecar", "repressilator"],
    ),
    "noise in the dynamics, 0.05σ a period": ({"dynamic_noise": 0.05}, ["hodgkin-huxley"]),
    "one trial of 600 periods, kicked every 3": (
        {"trajectories": 1, "periods": 600, "kick_every": 3},
        ["hodgkin-huxley"],
    ),
    "20 samples a period": ({"samples_per_period": 20}, ["hodgkin-huxley"]),
    "100 trials": ({"trajectories": 100}, ["fhn-ring"]),
    "10,000 trials": ({"trajectories": 10_000}, ["fhn-ring"]),
    THREE_AMPLITUDES: ({}, ["hodgkin-huxley"]),
}


def _score(system: str, model: Model | None = None) -> Measures:
    """By default, of the shipped model."""
    comparison = Comparison(model or load_model(system), find_truth(SYSTEMS[system]))
    return measure(comparison, unsure=True)


def _fresh(system: str, seed: int = 0, condition: str = "") -> Measures:
    changes = CONDITIONS[condition][0] if condition else {}
    data = generate(SYSTEMS[system], replace(PAPER_BUDGET, seed=seed, **changes))
    amplitudes = 3 if condition == THREE_AMPLITUDES else 1
    return _score(system, trained(data, seed=seed, amplitudes=amplitudes))


def _worst(runs: Sequence[Measures]) -> Row:
    row = []
    for column, name in COLUMNS.items():
        values = [value for run in runs if (value := getattr(run, name)) is not None]
        worst = (min if name == "band_coverage" else max)(values, default=None)
        row.append(worst and worst * (100 if "%" in column else 1))
    return row


def _table(title: str, jobs: dict[str, list[Any]], note: str = "") -> list[ResultTable]:
    rows = [[system, *_worst(results(own))] for system, own in jobs.items()]
    return [ResultTable(title, ["system", *COLUMNS], rows, note)]


def shipped(quick: bool) -> list[ResultTable]:
    jobs = {name: [start(_score, name)] for name in some(PAPER_SYSTEMS, quick)}
    return _table("Accuracy of the shipped models", jobs)


def accuracy(quick: bool) -> list[ResultTable]:
    seeds, names = some(range(3), quick), some(PAPER_SYSTEMS, quick)
    jobs = {name: [start(_fresh, name, seed) for seed in seeds] for name in names}
    note = f"The worst of {len(seeds)} seeds, each with its own data."
    return _table("Accuracy on the paper's systems", jobs, note)


def other_systems(quick: bool) -> list[ResultTable]:
    jobs = {name: [start(_fresh, name)] for name in some(BENCHMARK_SYSTEMS, quick)}
    return _table("Accuracy on other oscillators", jobs)


def conditions(quick: bool) -> list[ResultTable]:
    cases = [(system, words) for words, (_, systems) in CONDITIONS.items() for system in systems]
    jobs = {
        (system, words): start(_fresh, system, 0, words) for system, words in some(cases, quick)
    }
    rows = [[*case, *_worst([job.result()])] for case, job in jobs.items()]
    return [ResultTable("Accuracy under other conditions", ["system", "condition", *COLUMNS], rows)]
