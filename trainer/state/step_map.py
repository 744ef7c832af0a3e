"""A network that gives the next sample outright, and the cycle of such a map."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.ndimage import median_filter
from torch import Tensor, nn

from controller.arrays import Array
from trainer.autoencoder import as_tensor
from trainer.state.field import GatedLayers, VectorField, typical_speed
from trainer.state.orbit import NODES, LearnedOrbit, NoCycle, attracting, compose, repeating_trace
from trainer.state.samples import Samples

BENDS, GATES = 96, 48
# In standard deviations: an amount counts relative to itself down to the first. One that is
# fleeting follows from the others, so its small values would only mislead, and it has the second.
TRACE, LITTLE = 0.02, 0.2
SETTLING = 8  # periods, from the data's own cycle
STEADYING = 9  # samples over which Z·tangent is made 1


class Amounts(nn.Module):
    """The channels that come near zero and never pass it, as concentrations do."""

    zeros: Tensor  # where each standardized channel is 0 in its own unit
    chosen: Tensor
    traces: Tensor

    def __init__(self, samples: Samples, rows: Array):
        super().__init__()
        zeros = as_tensor(-samples.chart.center / samples.chart.scale)
        low, cycle_low = (
            _channels(samples, x).amin(dim=0) for x in (samples.states[rows], samples.cycle)
        )
        self.register_buffer("zeros", zeros)
        self.register_buffer("chosen", (low > zeros - TRACE) & (cycle_low < zeros + 1))
        self.register_buffer("traces", as_tensor(np.where(samples.fleeting, LITTLE, TRACE)))

    def forward(self, channels: Tensor) -> Tensor:
        """With each amount by its logarithm, down to its trace."""
        return torch.where(self.chosen, ((channels - self.zeros) / self.traces).asinh(), channels)

    def units(self, channels: Tensor) -> Tensor:
        """Of each channel's errors: the change that moves `forward` by 1."""
        return torch.where(self.chosen, (channels - self.zeros).hypot(self.traces), 1.0)


def _channels(samples: Samples, states: Array) -> Tensor:
    return as_tensor(states) @ as_tensor(samples.chart.inverse)


class StepMap(VectorField):
    """Gated layers of the channels and of the amounts' logarithms.

    Its velocity is the mean over one sample, so it can only be followed by whole samples.
    """

    inverse: Tensor
    basis: Tensor
    ends: Tensor  # well beyond the data, where the velocity stops growing
    log_scales: Tensor

    def __init__(self, samples: Samples, rows: Array):
        """`rows` are typical of those that it will be fitted to."""
        amounts = Amounts(samples, rows)
        channels, later = (_channels(samples, samples.states[at]) for at in (rows, rows + 1))
        units = torch.maximum(amounts.units(channels), amounts.units(later))
        super().__init__(typical_speed((later - channels) / units, samples.step))
        (low, high), logs = channels.aminmax(dim=0), amounts(_channels(samples, samples.cycle))
        self.amounts = amounts
        self.register_buffer("inverse", as_tensor(samples.chart.inverse))
        self.register_buffer("basis", as_tensor(samples.chart.basis))
        self.register_buffer("ends", torch.stack([2 * low - high, 2 * high - low]))
        self.register_buffer("log_scales", torch.stack([logs.mean(0), logs.std(0).clamp(min=0.1)]))
        inputs = self._inputs(channels)
        self.layers = GatedLayers(inputs, torch.eye(inputs.shape[1]), BENDS, GATES)
        self.output = nn.Parameter(torch.zeros(2 * len(low), self.layers.columns))

    def _inputs(self, channels: Tensor) -> Tensor:
        logs = (self.amounts(channels) - self.log_scales[0]) / self.log_scales[1]
        return torch.cat([channels, logs[:, self.amounts.chosen]], dim=1)

    def forward(self, states: Tensor) -> Tensor:
        channels, amounts = (states @ self.inverse).clamp(*self.ends), self.amounts
        terms = torch.cat(self.layers.terms(self._inputs(channels)), dim=1)
        plain, relative = (terms @ self.output.T).chunk(2, dim=1)
        of_amounts = relative * (channels - amounts.zeros) + plain * amounts.traces
        return torch.where(amounts.chosen, of_amounts, plain) * self.speed @ self.basis

    def change(self, states: Tensor, time: float, steps: int) -> Tensor:
        moved = torch.zeros_like(states)
        for _ in range(steps):
            moved = moved + self(states + moved) * (time / steps)
        return moved


@dataclass(frozen=True, kw_only=True)
class MapOrbit(LearnedOrbit):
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
    def numerical_error(self) -> Array:
        """From the drift of Z·tangent, which should be constant, and from interpolating Z."""
        (rows, gains), span = self._covectors, self.step * NODES / self.period
        slip = np.ptp(gains) / np.abs(gains).min() + np.abs(self.multipliers - 1).min()
        return np.hypot(slip * self.sensitivity, rows(np.arange(NODES), 2) * span**2 / 8 / gains)

    def of(self, field: VectorField) -> "MapOrbit":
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
def map_orbit(field: VectorField, samples: Samples) -> LearnedOrbit:
    field, step = field.in_double(), samples.step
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
    orbit = MapOrbit(states, np.zeros(0), tangents, period, step=step, run=trace(first + times))
    orbit = orbit.of(field)
    with np.errstate(all="ignore"):
        if not np.isfinite(compose(orbit.maps)).all():
            raise NoCycle
    return attracting(orbit, samples)
