"""Train on simulated data, and score the model against the equations that it never saw."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from controller.model.runtime import Model, load_model
from phasesync.bench.table import Table
from phasesync.evaluation.comparison import Comparison, find_truth
from phasesync.evaluation.measures import Measures, measure
from plant_sim.benchmark_systems import BENCHMARK_SYSTEMS
from plant_sim.generate import Protocol, generate
from plant_sim.paper_systems import PAPER_SYSTEMS
from trainer.recording import Recording
from trainer.train import Training, train

SYSTEMS = {**PAPER_SYSTEMS, **BENCHMARK_SYSTEMS}
# Not a whole number of samples a period, since no real recording has one.
PAPER_BUDGET = Protocol(samples_per_period=200.37)
HEADER = (
    *("PSF %", "on-cycle", "off-cycle", "tangent %", "omega", "decay %"),
    *("encoder's gradient %", "reconstruction", "band holds %"),
)
MEASURED = "measurement noise 0.05σ", {"noise": 0.05}
# system, the condition in words, how its data differs from the paper's
CONDITIONS: list[tuple[str, str, dict[str, Any]]] = [
    ("stuart-landau", *MEASURED),
    ("fitzhugh-nagumo", *MEASURED),
    ("hodgkin-huxley", *MEASURED),
    ("morris-lecar", *MEASURED),
    ("repressilator", *MEASURED),
    ("hodgkin-huxley", "noise in the dynamics, 0.05σ a period", {"dynamic_noise": 0.05}),
    (
        "hodgkin-huxley",
        "one trial of 600 periods, kicked every 3",
        {"trajectories": 1, "periods": 600, "kick_every": 3},
    ),
    ("hodgkin-huxley", "20 samples a period", {"samples_per_period": 20}),
    ("fhn-ring", "100 trials", {"trajectories": 100}),
    ("fhn-ring", "10,000 trials", {"trajectories": 10_000}),
]


def score(model: Model, system: str) -> Measures:
    return measure(Comparison(model, find_truth(SYSTEMS[system])), unsure=True)


def train_and_score(
    system: str, protocol: Protocol = PAPER_BUDGET, seed: int = 0, amplitudes: int = 1
) -> Measures:
    print(f"Training on {system}, seed {seed}", file=sys.stderr, flush=True)
    data = generate(SYSTEMS[system], replace(protocol, seed=seed))
    recording = Recording(list(data.x), data.dt, data.channels)
    return score(train(recording, Training(seed, amplitudes)), system)


def cells(runs: Sequence[Measures]) -> list[float | None]:
    """The worst of each measure over `runs`, in the order of HEADER."""

    def worst(name: str, factor: float = 1) -> float | None:
        values = [value for run in runs if (value := getattr(run, name)) is not None]
        return factor * (min if name == "band_coverage" else max)(values) if values else None

    return [
        *(worst("psf", 100), worst("on_cycle"), worst("off_cycle"), worst("tangent", 100)),
        *(worst("omega"), worst("decay", 100), worst("encoder_gradient", 100)),
        *(worst("reconstruction"), worst("band_coverage", 100)),
    ]


def paper_systems(quick: bool) -> list[Table]:
    """The paper's systems, at the paper's data budget."""
    names, seeds = list(PAPER_SYSTEMS)[: 1 if quick else None], range(1 if quick else 3)
    rows = [[name, *cells([train_and_score(name, seed=seed) for seed in seeds])] for name in names]
    note = f"The worst of {len(seeds)} seeds, each with its own data."
    return [Table("Accuracy on the paper's systems", ["system", *HEADER], rows, note)]


def conditions(quick: bool) -> list[Table]:
    """Data that is noisy, coarse, kicked, scarce or plentiful."""
    rows = [
        [system, words, *cells([train_and_score(system, replace(PAPER_BUDGET, **changes))])]
        for system, words, changes in CONDITIONS[: 1 if quick else None]
    ]
    if not quick:
        whole = train_and_score("hodgkin-huxley", amplitudes=3)
        rows.append(["hodgkin-huxley", "--amplitudes 3", *cells([whole])])
    return [Table("Accuracy under other conditions", ["system", "condition", *HEADER], rows)]


def other_systems(quick: bool) -> list[Table]:
    """The same defaults on oscillators that are not the paper's."""
    names = ["brusselator"] if quick else list(BENCHMARK_SYSTEMS)
    rows = [[name, *cells([train_and_score(name)])] for name in names]
    return [Table("Accuracy on other oscillators", ["system", *HEADER], rows)]


def shipped(quick: bool) -> list[Table]:
    """The shipped models, which need no training."""
    names = list(PAPER_SYSTEMS)[: 1 if quick else None]
    rows = [[name, *cells([score(load_model(name), name)])] for name in names]
    return [Table("Accuracy of the shipped models", ["system", *HEADER], rows)]
