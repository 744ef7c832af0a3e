"""Advance many oscillators at once, each with its own adaptive step.

SciPy's solvers share one step and one error norm among all equations, so an oscillator in mid-spike
would slow the rest, and one that diverges would stop them. This takes SciPy's DOP853 coefficients.
"""

import numpy as np
from scipy.integrate import DOP853

from controller.arrays import Array
from plant_sim.system import System

TOLERANCE = 1e-9  # of one step, in units of each channel's scale
ESCAPE = 1e4  # scales from the start; a state further than this has diverged
SHORTEST_STEP = 1e-4  # of the longest so far; needing less again and again is a blow-up
PATIENCE = 2000  # such steps before an oscillator is given up
FEW = 3  # up to this many oscillators are faster one by one, as plain numbers

_STAGES = list(enumerate(DOP853.A))[1:]
_RESULTS = np.array([DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]])  # the step, and two errors of it


def _changes(system: System, x: Array, step: Array, push: Array) -> Array:
    """[3, *x.shape]: a step's change of x, and its two error estimates. Channels come first."""
    field, parameters = system.field, system.parameters
    slopes = np.zeros((DOP853.n_stages, *x.shape))
    flat = slopes.reshape(len(slopes), -1)
    slopes[0] = field(x, **parameters)
    # The push is constant, so its share of each stage is known beforehand.
    pushed = x + np.multiply.outer(DOP853.C, step * push)
    for stage, weights in _STAGES:
        slopes[stage] = field(
            pushed[stage] + step * weights.dot(flat).reshape(x.shape), **parameters
        )
    changes = _RESULTS.dot(flat).reshape(3, *x.shape)
    changes[0] += push
    return np.asarray(step * changes)


def _try_step(
    system: System, states: Array, steps: Array, push: Array, scale: Array
) -> tuple[Array, Array]:
    """The states a step later, and each one's estimated error in units of `scale`."""
    if len(states) <= FEW:
        each = [_changes(system.of(k), states[k], steps[k], push[k]) for k in range(len(states))]
        changes = np.array(each).swapaxes(0, 1)
    else:
        changes = _changes(system, states.T.copy(), steps, push.T.copy()).swapaxes(1, 2)
    fifth, third = np.abs(changes[1:] / scale).max(axis=2)
    return states + changes[0], fifth * fifth / (np.hypot(fifth, 0.1 * third) + 1e-300)


class Integrator:
    """Holds `states`, [oscillators, channels]. The row of one that diverges becomes NaN."""

    def __init__(
        self, system: System, states: Array, scale: Array, tolerance: float = TOLERANCE
    ) -> None:
        self.system = system
        self.states = np.array(states, dtype=float)
        self._scale = scale
        self._tolerance = tolerance
        self._steps = np.full(len(states), np.inf)
        self._longest_step = 0.0

    @np.errstate(all="ignore")  # a step that overflows is only tried again, shorter
    def advance(self, duration: float, push: Array | None = None) -> None:
        """Let `duration` pass, with `push` added to dx/dt."""
        push = np.zeros_like(self.states) if push is None else push
        left = np.where(np.isfinite(self.states).all(axis=1), duration, 0.0)
        crawls = np.zeros(len(left))
        while (moving := np.flatnonzero(left > 0)).size:
            # Equal steps to the end, so that the last is no sliver.
            steps = left[moving] / np.maximum(np.ceil(left[moving] / self._steps[moving]), 1)
            ahead, errors = _try_step(
                self.system.of(moving), self.states[moving], steps, push[moving], self._scale
            )
            growth = 0.9 * (errors / self._tolerance) ** (-1 / DOP853.order)
            self._steps[moving] = steps * np.fmin(np.fmax(growth, 0.2), 5)
            good = errors <= self._tolerance
            self.states[moving[good]] = ahead[good]
            left[moving[good]] -= steps[good]
            self._longest_step = steps.max(where=good, initial=self._longest_step)
            crawls[moving] += steps < SHORTEST_STEP * self._longest_step
            escaped = (np.abs(ahead - self.system.start) > ESCAPE * self._scale).any(axis=1)
            lost = moving[(good & escaped) | (crawls[moving] > PATIENCE) | ~(steps > 0)]
            self.states[lost], left[lost] = np.nan, 0
