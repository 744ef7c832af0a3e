"""The whole of `train` on the oscillators that are hardest to learn, and what it costs."""

import sys
import time

import numpy as np

from controller.arrays import mean_angle, wrap
from controller.model.runtime import Model
from phasesync.bench.cases import HARD_CASES, SIBLINGS, Truth, case, compare
from phasesync.bench.honesty import HEADER, Outcome
from phasesync.bench.table import Table
from phasesync.evaluation.comparison import PHASES
from phasesync.evaluation.tables import band_at
from trainer.train import Training, train

YARDSTICK = "hodgkin-huxley"


def _score(truth: Truth, model: Model) -> tuple[Outcome, float | None]:
    """And the median error of the phase off the cycle."""
    manifest = model.manifest
    if (band := band_at(model, PHASES)) is None:
        return Outcome(str(manifest.training["obstacle"])), None
    offset = mean_angle(model.phase(truth.states(PHASES)) - PHASES)
    figures = compare(truth, PHASES - offset, model.sensitivity(PHASES), band)
    verdict = "fixed" if manifest.sensitivity_fixed else "not fixed"
    states, phases = truth.off_cycle()
    off_cycle = float(np.median(np.abs(wrap(model.phase(states) - offset - phases))))
    return Outcome(verdict, manifest.quality["sensitivity_uncertainty"], *figures), off_cycle


def _table(title: str, cases: dict[str, Truth]) -> list[Table]:
    rows, seconds = [], []
    for name, truth in {YARDSTICK: case(YARDSTICK), **cases}.items():
        recording, began = truth.recording(), time.process_time()
        model = train(recording, Training())
        seconds.append(time.process_time() - began)
        outcome, off_cycle = _score(truth, model)
        rows.append([name, *outcome.cells(), off_cycle, seconds[-1], seconds[-1] / seconds[0]])
        print(f"{name}: {outcome}, in {seconds[-1]:.0f} s", file=sys.stderr, flush=True)
    return [Table(title, ["case", *HEADER, "off-cycle", "CPU s", f"over {YARDSTICK}'s"], rows)]


def run(quick: bool) -> list[Table]:
    cases = {"hh-from-30": HARD_CASES["hh-from-30"]} if quick else HARD_CASES
    return _table("Accuracy on hard oscillators", cases)


def siblings(quick: bool) -> list[Table]:
    cases = {"predator-prey": SIBLINGS["predator-prey"]} if quick else SIBLINGS
    return _table("Accuracy on other oscillators of the same kinds", cases)
