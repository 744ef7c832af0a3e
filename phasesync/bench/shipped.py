"""The accuracy of the shipped models. It needs no training."""

from controller.model.runtime import load_model
from phasesync.bench.scoring import HEADER, cells, score
from phasesync.bench.table import Table
from plant_sim.paper_systems import PAPER_SYSTEMS


def run(quick: bool) -> list[Table]:
    names = list(PAPER_SYSTEMS)[: 1 if quick else None]
    rows = [[name, *cells([score(load_model(name), name)])] for name in names]
    return [Table("Accuracy of the shipped models", ["system", *HEADER], rows)]
