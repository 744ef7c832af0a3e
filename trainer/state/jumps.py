"""Find the steps that hold a reset, which is a jump that recurs at one place of the cycle.

Not every reset can be learned, and the tests for those that cannot are here too.
"""

import numpy as np
import torch

from controller.arrays import Array
from trainer.obstacles import Cause, Obstacle
from trainer.state.field_fit import FieldFit
from trainer.state.orbit import Orbit
from trainer.state.samples import Samples, sizes

MIN_JUMP = 0.1  # standard deviations
MIN_JUMPS, MAX_JUMPS = 0.7, 1.4  # a cycle, for one jump in each
# Jumps stand apart if those this share of the list further down are under half as large. The
# share is for the odd kick.
STRAYS, APART = 0.02, 2.0
# A sample sometimes catches a continuous jump on its way, with at least CAUGHT of it on either
# side. One that is caught as rarely as this takes under 1% of a step, and passes for a reset.
MAX_CAUGHT, CAUGHT = 0.003, 0.2
MAX_HELD_BACK = 0.02  # of the first step after a reset; a field is far more exact than that
CLEAR_OF_NOISE = 4.0  # standard deviations


def _recurring(steps: Array, surprises: Array, cycles: float) -> Array:
    """The rows whose surprises are alike, and stand apart from all others. There may be none."""
    largest = np.argsort(-sizes(surprises))[: int(MIN_JUMPS * cycles) + 1]
    typical = surprises[largest[len(largest) // 2]]
    typical = np.median(surprises[largest[surprises[largest] @ typical >= 0]], axis=0)
    if sizes(typical[None])[0] < MIN_JUMP:
        return largest[:0]
    along = surprises @ typical
    ranked = -np.sort(-along)
    counts = np.arange(len(largest), len(ranked) // 3)
    margins = (STRAYS * counts).astype(int)
    above, below = ranked[counts - margins - 1], ranked[counts + margins]
    gaps = np.flatnonzero((above > APART * below) & (above > typical @ typical / 4))
    if not len(gaps):
        return largest[:0]
    rows = np.flatnonzero(along > above[gaps[0]] / APART**0.5)
    moves = steps @ typical / (typical @ typical)
    caught = np.minimum(moves[1:-2] - moves[:-3], moves[2:-1] - moves[3:]) > CAUGHT
    caught &= moves[1:-2] + moves[2:-1] > 1 - CAUGHT
    return rows if caught.sum() <= MAX_CAUGHT * len(rows) else rows[:0]


def find_jumps(samples: Samples) -> Array:
    """The rows after which the state is reset. A smooth oscillator has none."""
    steps = np.diff(samples.states, axis=0, append=samples.states[-1:])
    steps[samples.ends] = 0
    # How far each step lies outside the range of its two neighbours.
    surprises, before, after = np.zeros_like(steps), steps[:-2], steps[2:]
    np.maximum(steps[1:-1], np.minimum(before, after), out=surprises[1:-1])
    np.minimum(surprises[1:-1], np.maximum(before, after), out=surprises[1:-1])
    np.subtract(steps[1:-1], surprises[1:-1], out=surprises[1:-1])
    surprises[samples.ends] = 0
    rows = _recurring(steps, surprises, samples.cycles)
    if not len(rows):
        return rows
    surprises[np.r_[rows - 1, rows, rows + 1]] = 0
    return np.union1d(rows, _recurring(steps, surprises, samples.cycles))


def too_many_resets(samples: Samples) -> Obstacle | None:
    a_cycle = len(samples.jumps) / samples.cycles
    return Obstacle(Cause.SEVERAL_RESETS, a_cycle) if a_cycle > MAX_JUMPS else None


@torch.no_grad()
def unexplained_resets(fit: FieldFit, orbit: Orbit, noise: float) -> Obstacle | None:
    """None if the state says when each reset comes, and the field takes over straight after it."""
    if not orbit.reset:
        return None
    samples, passages = fit.samples, orbit.reset.passages
    landed = samples.jumps[~samples.ends[samples.jumps + 1]] + 1
    errors, stride = fit.errors_at(landed), samples.step * np.linalg.norm(orbit.tangents[1])
    chance = CLEAR_OF_NOISE * np.median(np.linalg.norm(errors, axis=1)) / np.sqrt(len(errors))
    held_back = np.linalg.norm(np.median(errors, axis=0))
    if held_back > MAX_HELD_BACK * stride + chance + noise / 2:  # noise also blurs the field
        return Obstacle(Cause.HELD_AFTER_RESET, float(held_back / stride), MAX_HELD_BACK)

    later = orbit.reset.across(fit.field, passages.before.to(fit.field.speed), passages.time)
    slips = np.abs((later.cpu() - passages.after).numpy() @ orbit.sensitivity[1])
    weights = passages.weights.numpy() ** 2
    slip = float(np.quantile(np.nan_to_num(slips), 0.8, weights=weights, method="inverted_cdf"))
    # A simulation that resets only at its samples is off by up to a step.
    allowed = samples.step + CLEAR_OF_NOISE * noise * float(np.linalg.norm(orbit.sensitivity[:2]))
    return Obstacle(Cause.UNPREDICTABLE_RESETS, slip, allowed) if slip > allowed else None
