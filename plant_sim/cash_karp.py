"""One Runge–Kutta step with its error, for oscillators side by side in the lanes of a vector.

The pair of orders 5 and 4 is Cash and Karp's (ACM Trans. Math. Softw. 16, 201). It takes six
evaluations and carries none over, which suits a stimulus that changes at every tick.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import inner, vector_loop
from plant_sim.vector_code import call_kernel

# The weights of the earlier stages, in each later one.
_SECOND = (1 / 5,)
_THIRD = (3 / 40, 9 / 40)
_FOURTH = (3 / 10, -9 / 10, 6 / 5)
_FIFTH = (-11 / 54, 5 / 2, -70 / 27, 35 / 27)
_SIXTH = (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096)
_STEP = (37 / 378, 0.0, 250 / 621, 125 / 594, 0.0, 512 / 1771)
_ROUGHER_STEP = (2825 / 27648, 0.0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4)


@dataclass
class Stages:
    kernel: int  # the field's address
    scale: Array  # [channels]
    given: Array  # to the field, [rows, lanes]
    # These are [channels, lanes].
    origin: Array
    trial: Array
    changes: Array  # for each stage
    errors: Array  # [lanes], in scales; infinite if it is no number


def _aligned(*shape: int) -> Array:
    """Zeros that begin on a line of the cache, so that no vector straddles two."""
    memory = np.zeros(math.prod(shape) + 8)
    return memory[-memory.ctypes.data // 8 % 8 :][: math.prod(shape)].reshape(shape)


def stages_for(kernel: int, scale: Array, start: Array, given: Array, lanes: int) -> Stages:
    """A lane that is never used holds the state `start`, and is `given` that one column."""
    table, (origin, trial) = _aligned(len(given), lanes), _aligned(2, len(scale), lanes)
    table[:], origin[:] = given[:, None], start[:, None]
    changes = _aligned(len(_STEP), len(scale), lanes)
    return Stages(kernel, scale, table, origin, trial, changes, _aligned(lanes))


@inner
def _sum(changes: Array, c: int, k: int, weights: tuple[float, ...]) -> float:
    total = weights[0] * changes[0, c, k]
    for stage in range(1, len(weights)):
        total += weights[stage] * changes[stage, c, k]
    return float(total)


@vector_loop
def _next_stage(stages: Stages, weights: tuple[float, ...]) -> None:
    origin, trial, changes = stages.origin, stages.trial, stages.changes
    for c in range(len(origin)):
        for k in range(origin.shape[1]):
            trial[c, k] = origin[c, k] + _sum(changes, c, k, weights)
    call_kernel(stages.kernel, trial, stages.given, changes[len(weights)])


@vector_loop
def try_steps(stages: Stages) -> None:
    """From `origin` to `trial`, by the steps that the field is `given`."""
    origin, trial, changes, errors = stages.origin, stages.trial, stages.changes, stages.errors
    call_kernel(stages.kernel, origin, stages.given, changes[0])
    _next_stage(stages, _SECOND)
    _next_stage(stages, _THIRD)
    _next_stage(stages, _FOURTH)
    _next_stage(stages, _FIFTH)
    _next_stage(stages, _SIXTH)
    errors.fill(0)
    for c in range(len(origin)):
        share = 1 / stages.scale[c]
        for k in range(len(errors)):
            change = _sum(changes, c, k, _STEP)
            error = abs(change - _sum(changes, c, k, _ROUGHER_STEP)) * share
            trial[c, k] = origin[c, k] + change
            errors[k] = max(errors[k], error if error < math.inf else math.inf)
