"""The Fourier series in which a model stores its cycle, the tangent and Z."""

import copy
import math

import numpy as np
import torch

from controller.arrays import Array
from trainer.fourier import FourierSeries
from trainer.state.chart import Chart
from trainer.state.field import Field
from trainer.state.orbit import NODES, Orbit

POINTS_A_NODE = 4
# The last share of the cycle before a reset, where the tangent is led over to its value after it. A
# spike explodes there, and a push along it would outlast the spike.
BRIDGED = 0.007


@torch.no_grad()
def _fine_cycle(field: Field, orbit: Orbit) -> Array:
    """The cycle between its nodes too, so that a series through a narrow spike does not ring."""
    if not orbit.steps:
        return orbit.states
    field, time = copy.deepcopy(field).cpu().double(), orbit.period / NODES / POINTS_A_NODE
    points = [torch.tensor(orbit.states)]
    if orbit.reset:
        points[0][:1] = orbit.reset.land(points[0][:1])
    for _ in range(POINTS_A_NODE - 1):
        points.append(points[-1] + field.change(points[-1], time, orbit.steps))
    return np.r_[orbit.states[:1], torch.stack(points, dim=1).flatten(0, 1).numpy()[1:]]


def cycle_series(
    field: Field, orbit: Orbit, chart: Chart
) -> tuple[FourierSeries, FourierSeries, FourierSeries]:
    """The cycle, its tangent and Z, in the recorded channels."""
    states = chart.raw(_fine_cycle(field, orbit))
    sensitivity = chart.raw_gradients(orbit.sensitivity, orbit.states)
    if not orbit.reset:
        cycle = FourierSeries.through(states)
        return cycle, cycle.derivative(), FourierSeries.through(sensitivity, tolerance=1e-5)
    tangents = np.gradient(np.roll(states, -1, axis=0), math.tau / len(states), axis=0)
    bridged = round(BRIDGED * len(states))
    tangents[-bridged:] = np.linspace(tangents[-bridged], tangents[0], bridged)
    across = FourierSeries.across_jump
    return across(states), across(np.roll(tangents, 1, axis=0)), across(sensitivity)
