"""The cycle of a map from one sample to the next, and Z along it."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.ndimage import median_filter

from controller.arrays import Array
from trainer.state.field import Field
from trainer.state.orbit import NODES, NoCycle, Orbit, attracting, compose, repeating_trace
from trainer.state.samples import Samples

SETTLING = 8  # periods, from the data's own cycle
STEADYING = 9  # samples over which Z·tangent is made 1


@dataclass(frozen=True, kw_only=True)
class MapOrbit(Orbit):
    """`maps` holds each step of `run` at the node where it begins, and identities between."""

    step: float  # the map's time
    run: Array  # [samples, channels]: one period of it, from the first node

    @cached_property
    def _covectors(self) -> tuple[CubicSpline, Array]:
        """The adjoint through the run's samples, by node, and its gain on the tangent."""
        span = self.step * NODES / self.period
        places = span * np.arange(len(self.run) - 1)
        rows = CubicSpline(places, self.neutral_covectors()[places.astype(int)])
        gains = np.sum(rows(np.arange(NODES)) * self.tangents, axis=1)
        # The map keeps time through a spike only to a part of a sample, which ripples the tangents.
        return rows, median_filter(gains, math.ceil(STEADYING * span))[:, None]

    @cached_property
    def sensitivity(self) -> Array:
        rows, gains = self._covectors
        return np.asarray(rows(np.arange(NODES)) / gains)

    @property
    def doubt(self) -> Array:
        """A true adjoint keeps its gain all round. And between samples, Z is only drawn in."""
        (rows, gains), span = self._covectors, self.step * NODES / self.period
        slip = np.ptp(gains) / np.abs(gains).min() + np.abs(self.multipliers - 1).min()
        return np.hypot(slip * self.sensitivity, rows(np.arange(NODES), 2) * span**2 / 8 / gains)

    def of(self, field: Field, nudge: float = 0, random: object = None) -> "MapOrbit":
        """Along the same states."""
        chain = field.transitions(torch.from_numpy(self.run), self.step, 1)[1].numpy()
        same = np.eye(self.run.shape[1])
        # The last step is cut short, where the period ends.
        chain[-1] = same + (self.period / self.step - len(chain) + 1) * (chain[-1] - same)
        maps = np.tile(same, (NODES, 1, 1))
        for count, stride in enumerate(chain):
            node = int(self.step * NODES / self.period * count)
            maps[node] = stride @ maps[node]
        return replace(self, maps=maps)


@torch.no_grad()
def map_orbit(field: Field, samples: Samples) -> Orbit:
    field, step = copy.deepcopy(field).cpu().double(), samples.step
    settled = torch.from_numpy(samples.cycle[:1])
    count = SETTLING * samples.per_period
    settled = settled + field.change(settled, step * count, count)
    trace, period = repeating_trace(field, settled, step)
    # The nodes lie between samples. They are reached from where a spline is surest of them.
    times = step * np.arange(math.ceil(period / step))
    roughness = np.abs(np.diff(trace(step * np.arange(len(times) + 4)), 4, axis=0)).max(axis=1)
    first = step * (np.argmin(roughness + np.roll(roughness, -1)) + 2)
    counts, rests = np.divmod(period * np.arange(NODES) / NODES, step)
    nodes = torch.from_numpy(trace(first + rests))
    for done in np.searchsorted(counts, np.arange(1, len(times))):
        nodes[done:] += field.change(nodes[done:], step, 1)
    states, phases = nodes.numpy(), np.linspace(0, math.tau, NODES + 1)
    tangents = CubicSpline(phases, np.r_[states, states[:1]], bc_type="periodic")(phases[:-1], 1)
    orbit = MapOrbit(states, np.zeros(0), tangents, period, 0, step=step, run=trace(first + times))
    orbit = orbit.of(field)
    with np.errstate(all="ignore"):
        if not np.isfinite(compose(orbit.maps)).all():
            raise NoCycle
    return attracting(orbit, samples)
