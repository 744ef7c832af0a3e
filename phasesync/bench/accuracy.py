"""The accuracy of freshly trained models of the paper's systems, at the paper's data budget."""

from phasesync.bench.scoring import HEADER, cells, train_and_score
from phasesync.bench.table import Table
from plant_sim.paper_systems import PAPER_SYSTEMS


def run(quick: bool) -> list[Table]:
    names, seeds = list(PAPER_SYSTEMS)[: 1 if quick else None], range(1 if quick else 3)
    rows = [[name, *cells([train_and_score(name, seed=seed) for seed in seeds])] for name in names]
    note = f"The worst of {len(seeds)} seeds, each with its own data."
    return [Table("Accuracy on the paper's systems", ["system", *HEADER], rows, note)]
