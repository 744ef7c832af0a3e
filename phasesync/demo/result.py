"""What became of the gap between the demo's neurons, judged from their equations."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array, rms, wrap
from phasesync.demo.experiment import ONSET, SYSTEM, Experiment
from plant_sim.cycle import find_cycle
from plant_sim.paper_systems import PAPER_SYSTEMS

TICKS_A_GAP = 4  # a true phase costs an integration, and the gap is smooth


@dataclass(frozen=True)
class Result:
    experiment: Experiment
    t: Array  # [ticks], in ms
    voltages: Array  # [2, ticks], as measured
    phases: Array  # [2, ticks], as the daemon read them
    gap_t: Array  # [gaps]
    gap: Array  # [gaps], between the true asymptotic phases

    @property
    def theory(self) -> Array:
        """tan(φ/2) = tan(φ₀/2)·e^(−2εt), from the onset."""
        decay = np.exp(-2 * self.experiment.gain * np.maximum(self.gap_t - ONSET, 0))
        return np.asarray(2 * np.arctan(np.tan(self.gap[0] / 2) * decay))

    def summary(self) -> dict[str, float]:
        """In radians."""
        locked = self.gap[self.gap_t >= ONSET + self.experiment.settling]
        return {
            "first_gap": float(self.gap[0]),
            "last_gap": float(self.gap[-1]),
            "locked_gap_rms": rms(locked),
            "furthest_from_theory": float(np.abs(self.gap - self.theory).max()),
        }


def read_result(experiment: Experiment, paths: list[Path]) -> Result:
    runs = [dict(np.load(path)) for path in paths]
    x, phases, states = (
        np.concatenate([run[key] for run in runs]) for key in ("x", "phase", "states")
    )
    t = runs[0]["dt"] * np.arange(x.shape[1])
    cycle = find_cycle(PAPER_SYSTEMS[SYSTEM])
    first, second = np.split(cycle.phase(np.concatenate(states[:, ::TICKS_A_GAP])), 2)
    gap = wrap(second - first)
    return Result(experiment, t, x[:, :, 0], phases, t[::TICKS_A_GAP], gap)


def read_true_speed(report: dict[str, Any], path: Path) -> dict[str, float]:
    """From what `simulate` reported, and the run that it saved."""
    with np.load(path) as run:
        first, second = find_cycle(PAPER_SYSTEMS[SYSTEM]).phase(run["states"][:, -1])
    return {
        "speed": report["speed"],
        "speed_reached": report["speed_reached"],
        "missed_share": report["missed_deadlines"] / report["ticks"],
        "true_speed_gap": float(wrap(second - first)),
    }
