"""Smooth functions of the phase, as Fourier series that export as plain forward operators."""

import numpy as np
import torch
from torch import Tensor, nn

from controller.arrays import Array

# A series across a jump is tapered up to this harmonic, and then rings by under 0.01% of the jump
# from 1% of the cycle away.
TAPERED_HARMONICS, TAPER = 511, 14.0


class FourierSeries(nn.Module):
    """f(θ) = Re Σ c_k e^{ikθ}, from complex `coefficients` [harmonics + 1, columns]."""

    mean: Tensor
    cosine_weights: Tensor
    sine_weights: Tensor

    def __init__(self, coefficients: Array):
        super().__init__()
        self.coefficients = np.asarray(coefficients, dtype=complex)
        self.harmonics = len(coefficients) - 1
        parts = {
            "mean": self.coefficients[0].real,
            "cosine_weights": self.coefficients[1:].real,
            "sine_weights": -self.coefficients[1:].imag,
        }
        for name, values in parts.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32))

    @classmethod
    def through(cls, values: Array, tolerance: float = 1e-6) -> "FourierSeries":
        """The series through `values` [evenly spaced phases from 0, columns].

        Harmonics are dropped from the top while they hold under `tolerance` of every column.
        """
        coefficients = np.fft.rfft(values, axis=0)[: (len(values) + 1) // 2] / len(values)
        coefficients[1:] *= 2
        power_above = np.cumsum(np.abs(coefficients[:0:-1]) ** 2, axis=0)[::-1]
        needed = np.any(power_above > tolerance**2 * power_above[0], axis=1)
        return cls(coefficients[: max(needed.sum(), 1) + 1])

    @classmethod
    def across_jump(cls, values: Array) -> "FourierSeries":
        """The series through `values` that jump, with the jump rounded off so as not to ring."""
        coefficients = cls.through(values, tolerance=0).coefficients[: TAPERED_HARMONICS + 1]
        shares = np.arange(len(coefficients))[:, None] / TAPERED_HARMONICS
        return cls(coefficients * np.exp(-TAPER * shares**4))

    def derivative(self) -> "FourierSeries":
        return FourierSeries(1j * np.arange(self.harmonics + 1)[:, None] * self.coefficients)

    def at(self, phases: Array) -> Array:
        """The values [n, columns] in double precision, outside PyTorch."""
        waves = np.exp(1j * np.outer(phases, np.arange(self.harmonics + 1)))
        return (waves @ self.coefficients).real

    def forward(self, phase: Tensor) -> Tensor:
        """`phase` is [n, 1]."""
        angles = phase * torch.arange(1, self.harmonics + 1, dtype=phase.dtype, device=phase.device)
        return self._combine(angles.cos(), angles.sin())

    def on_circle(self, point: Tensor) -> Tensor:
        """The same from (cos θ, sin θ) [n, 2], by angle addition, since atan2 exports badly."""
        cosines, sines = point[:, :1], point[:, 1:2]
        for _ in range((self.harmonics - 1).bit_length()):
            top_cosine, top_sine = cosines[:, -1:], sines[:, -1:]
            cosines, sines = (
                torch.cat([cosines, cosines * top_cosine - sines * top_sine], dim=1),
                torch.cat([sines, sines * top_cosine + cosines * top_sine], dim=1),
            )
        return self._combine(cosines[:, : self.harmonics], sines[:, : self.harmonics])

    def _combine(self, cosines: Tensor, sines: Tensor) -> Tensor:
        return self.mean + cosines @ self.cosine_weights + sines @ self.sine_weights
