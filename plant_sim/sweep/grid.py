"""The conditions of a sweep, from the values given for each axis."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence

from controller.errors import PhasesyncError
from plant_sim.sweep.runs import SweepCondition

MAX_RUNS = 100_000
BATCH_RUNS = 16  # beyond this the controllers cost more than the integration that they share
DEFAULT_GAINS = 5
STRONGEST_DEFAULT_GAIN = 0.08  # of ω: the paper's 0.05 for Hodgkin–Huxley
DEFAULT_DETUNINGS = 6  # to each side of zero
DETUNING_MARGIN = 1.3  # times the tongue's greatest width; keeps the grid off its edge


def _tidy(value: float) -> float:
    """So that 0.1 + 0.2 is the 0.3 that a table shows, and that an earlier sweep ran."""
    return float(f"{value:.12g}") + 0.0


def conditions(
    omega: float,
    gains: Sequence[float],
    detunings: Sequence[float],
    delays: Sequence[float],
    noises: Sequence[float],
    seeds: Sequence[float],
    width: float = 0.0,
) -> list[SweepCondition]:
    """Every combination. With no gains or no detunings, they are chosen to frame the tongue.

    `width` is how far the tongue reaches to each side, where the gain does not decide that.
    """
    step = float(f"{STRONGEST_DEFAULT_GAIN * omega / DEFAULT_GAINS:.0e}")
    gains = gains or [step * (k + 1) for k in range(DEFAULT_GAINS)]
    width = width or 2 * max(gains)
    step = float(f"{min(DETUNING_MARGIN * width, 0.9 * omega) / DEFAULT_DETUNINGS:.1e}")
    detunings = detunings or [step * k for k in range(-DEFAULT_DETUNINGS, DEFAULT_DETUNINGS + 1)]
    for option, values in [("gain", gains), ("delay", delays), ("noise", noises), ("seed", seeds)]:
        if min(values) < 0:
            raise PhasesyncError(f"--{option} cannot be negative.")
    if any(seed % 1 for seed in seeds):
        raise PhasesyncError("--seed takes whole numbers, as in 0,1,2 or 0:9:10.")
    if max(map(abs, detunings)) >= omega:
        raise PhasesyncError(f"--detuning must be smaller in size than ω, which is {omega:.4g}.")
    axes = [sorted(set(map(_tidy, axis))) for axis in (gains, detunings, delays, noises, seeds)]
    if (runs := math.prod(map(len, axes))) > MAX_RUNS:
        raise PhasesyncError(f"That is {runs:,} runs, and a sweep holds {MAX_RUNS:,}. Split it.")
    return [
        SweepCondition(gain, detuning, delay, noise, int(seed))
        for gain, detuning, delay, noise, seed in itertools.product(*axes)
    ]


def batches(grid: Sequence[SweepCondition]) -> list[list[SweepCondition]]:
    """Runs that can share a rig. The grid alone decides them, so any workers give one result."""
    groups = defaultdict(list)
    for condition in grid:
        groups[condition.gain, condition.delay].append(condition)
    return [
        group[start : start + BATCH_RUNS]
        for group in groups.values()
        for start in range(0, len(group), BATCH_RUNS)
    ]
