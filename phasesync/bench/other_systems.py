"""The accuracy of the same defaults on oscillators that are not the paper's."""

from phasesync.bench.scoring import HEADER, cells, train_and_score
from phasesync.bench.table import Table
from plant_sim.benchmark_systems import BENCHMARK_SYSTEMS


def run(quick: bool) -> list[Table]:
    names = ["brusselator"] if quick else list(BENCHMARK_SYSTEMS)
    rows = [[name, *cells([train_and_score(name)])] for name in names]
    return [Table("Accuracy on other oscillators", ["system", *HEADER], rows)]
