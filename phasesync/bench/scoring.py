"""Train on simulated data, and score the model against the equations that it never saw."""

import sys
from collections.abc import Sequence
from dataclasses import replace

from controller.model.runtime import Model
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


def score(model: Model, system: str) -> Measures:
    return measure(Comparison(model, find_truth(SYSTEMS[system])))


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
