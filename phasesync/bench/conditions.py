"""Accuracy on data that is noisy, coarse, kicked, scarce or plentiful."""

from dataclasses import replace
from typing import Any

from phasesync.bench.scoring import HEADER, PAPER_BUDGET, cells, train_and_score
from phasesync.bench.table import Table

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
        "one trajectory of 600 periods, kicked every 3",
        {"trajectories": 1, "periods": 600, "kick_every": 3},
    ),
    ("hodgkin-huxley", "20 samples a period", {"samples_per_period": 20}),
    ("fhn-ring", "100 trajectories", {"trajectories": 100}),
    ("fhn-ring", "10,000 trajectories", {"trajectories": 10_000}),
]


def run(quick: bool) -> list[Table]:
    rows = [
        [system, words, *cells([train_and_score(system, replace(PAPER_BUDGET, **changes))])]
        for system, words, changes in CONDITIONS[: 1 if quick else None]
    ]
    if not quick:
        whole = train_and_score("hodgkin-huxley", amplitudes=3)
        rows.append(["hodgkin-huxley", "--amplitudes 3", *cells([whole])])
    return [Table("Accuracy under other conditions", ["system", "condition", *HEADER], rows)]
