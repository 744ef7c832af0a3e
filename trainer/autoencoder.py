"""The parts of a phase autoencoder. All take and give the data's raw units."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from controller.arrays import Array
from trainer.fourier import FourierSeries

ANCHOR_SPACING = 0.15  # in standard deviations; a state on the cycle reads under half of this
MAX_ANCHORS = 256  # each costs the daemon time on every tick
TINY_RADIUS = 1e-12


def as_tensor(values: Array, device: torch.device | str = "cpu") -> Tensor:
    return torch.tensor(values, dtype=torch.float32, device=device)


def perceptron(
    widths: Sequence[int], activation: Callable[[], nn.Module] = nn.SiLU
) -> nn.Sequential:
    """Dense layers, smooth so that their gradient is: ReLU is what makes a sensitivity jagged."""
    layers = [
        layer for pair in itertools.pairwise(widths) for layer in (nn.Linear(*pair), activation())
    ]
    return nn.Sequential(*layers[:-1])


def unit_circle(latent: Tensor) -> Tensor:
    """The first two columns, scaled to length one."""
    point = latent[:, :2]
    return point / (point * point).sum(dim=1, keepdim=True).sqrt().clamp(min=TINY_RADIUS)


def angle(points: Tensor) -> Tensor:
    """The phase of latents, or of anything else whose first two columns are (Y1, Y2)."""
    return torch.atan2(points[..., 1], points[..., 0])


def phase_gradient(encoder: nn.Module, states: Tensor) -> Array:
    """[states, columns]: the gradient of the phase that `encoder` reads."""
    states = states.clone().requires_grad_()
    return torch.autograd.grad(angle(encoder(states)).sum(), states)[0].double().numpy()


class Logarithms(nn.Module):
    """The logarithm of each column that has a positive floor, and the others as they are."""

    floors: Tensor
    chosen: Tensor

    def __init__(self, floors: Array):
        super().__init__()
        self.register_buffer("floors", as_tensor(np.where(floors > 0, floors, 1)))
        self.register_buffer("chosen", torch.tensor(floors > 0))

    def forward(self, state: Tensor) -> Tensor:
        # Not a maximum, which may drop a NaN that the daemon has to see.
        raised = torch.where(state < self.floors, self.floors, state)
        return torch.where(self.chosen, raised.log(), state)


class Standardize(nn.Module):
    center: Tensor
    scale: Tensor

    def __init__(self, center: Array, scale: Array, floors: Array | None = None):
        """With `floors`, the center and scale are those of the `Logarithms`."""
        super().__init__()
        self.logarithms = nn.Identity() if floors is None or not any(floors) else Logarithms(floors)
        self.register_buffer("center", as_tensor(center))
        self.register_buffer("scale", as_tensor(scale))

    def forward(self, state: Tensor) -> Tensor:
        return (self.logarithms(state) - self.center) / self.scale


class CycleDistance(nn.Module):
    """Mean square over columns of a standardized state's offset from the nearest cycle point."""

    weights: Tensor
    offsets: Tensor
    average: Tensor

    def __init__(self, cycle: Array):
        """`cycle` is standardized, [many phases in order, columns]."""
        super().__init__()
        columns = cycle.shape[1]
        steps = np.linalg.norm(cycle - np.roll(cycle, 1, axis=0), axis=1) / math.sqrt(columns)
        arc = np.cumsum(steps)
        count = int(np.clip(np.ceil(arc[-1] / ANCHOR_SPACING), 1, MAX_ANCHORS))
        anchors = cycle[np.searchsorted(arc, np.linspace(0, arc[-1], count, endpoint=False))]
        self.register_buffer("weights", as_tensor(-2 * anchors.T / columns))
        self.register_buffer("offsets", as_tensor(np.mean(anchors**2, axis=1)))
        self.register_buffer("average", torch.full((columns, 1), 1 / columns))

    def forward(self, state: Tensor) -> Tensor:
        nearest = torch.addmm(self.offsets, state, self.weights).amin(dim=1, keepdim=True)
        return torch.addmm(nearest, state * state, self.average)


class StateStep(nn.Module):
    """All that the daemon needs in a tick: (Y1, Y2) at any length, and the squared distance.

    It is written in matrix products, which onnxruntime runs faster than sums and broadcasts.
    """

    gains: Tensor
    shifts: Tensor

    def __init__(self, standardize: Standardize, phase_network: nn.Module, cycle: Array):
        """`phase_network` takes standardized states. `cycle` is raw, [many phases, columns]."""
        super().__init__()
        self.register_buffer("gains", torch.diag(1 / standardize.scale))
        self.register_buffer("shifts", -standardize.center / standardize.scale)
        self.logarithms, self.phase_network = standardize.logarithms, phase_network
        self.distance = CycleDistance(standardize(as_tensor(cycle)).numpy())

    def forward(self, state: Tensor) -> Tensor:
        standard = torch.addmm(self.shifts, self.logarithms(state), self.gains)
        return torch.cat([self.phase_network(standard), self.distance(standard)], dim=1)


class Encoder(nn.Module):
    """State to (Y1, Y2, amplitudes), with the amplitudes zero on the cycle by construction."""

    def __init__(
        self,
        standardize: Standardize,
        phase_network: nn.Module,
        amplitude_network: nn.Module,
        cycle: Array,
    ):
        """Both networks take standardized states. `cycle` is raw, [even phases from 0, columns]."""
        super().__init__()
        self.standardize = standardize
        self.phase_network = phase_network
        self.amplitude_network = amplitude_network
        with torch.no_grad():
            on_cycle = amplitude_network(standardize(as_tensor(cycle)))
        self.amplitude_on_cycle = FourierSeries.through(on_cycle.double().numpy(), tolerance=1e-3)

    def forward(self, state: Tensor) -> Tensor:
        standard = self.standardize(state)
        point = unit_circle(self.phase_network(standard))
        amplitudes = self.amplitude_network(standard) - self.amplitude_on_cycle.on_circle(point)
        return torch.cat([point, amplitudes], dim=1)


class Decoder(nn.Module):
    """The cycle as a Fourier series, plus an offset that vanishes with the amplitudes."""

    scale: Tensor

    def __init__(self, cycle: FourierSeries, offset_network: nn.Module, scale: Array):
        """`offset_network` maps a latent to a state's offset, in units of `scale`."""
        super().__init__()
        self.cycle = cycle
        self.offset_network = offset_network
        self.register_buffer("scale", as_tensor(scale))

    def offset(self, latent: Tensor) -> Tensor:
        on_cycle = torch.cat([latent[:, :2], 0 * latent[:, 2:]], dim=1)
        return self.offset_network(latent) - self.offset_network(on_cycle)

    def forward(self, latent: Tensor) -> Tensor:
        # High harmonics magnify any error in the radius, so the point is put back on the circle.
        return self.cycle.on_circle(unit_circle(latent)) + self.scale * self.offset(latent)


@dataclass(frozen=True)
class Autoencoder:
    """One module for each graph of a model folder, on the CPU."""

    encoder: nn.Module
    decoder: nn.Module
    decoder_derivative: nn.Module
    sensitivity: nn.Module
    step: nn.Module
