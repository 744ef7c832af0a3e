"""The four oscillators of Yawata, Fukami, Taira and Nakao, arXiv:2403.06992, misprints mended."""
# ruff: noqa: E741  (I is the current)

import numpy as np

from controller.arrays import Array
from plant_sim.system import system_from

Rates = tuple[Array, ...]


def stuart_landau(x: Array, alpha: float = 2 * np.pi, beta: float = 1.0) -> Rates:
    x1, x2 = x
    radius2 = x1 * x1 + x2 * x2
    return (
        x1 - alpha * x2 - (x1 - beta * x2) * radius2,
        alpha * x1 + x2 - (beta * x1 + x2) * radius2,
    )


def fitzhugh_nagumo(
    x: Array, I: float = 0.8, epsilon: float = 0.08, a: float = 0.7, b: float = 0.8
) -> Rates:
    x1, x2 = x
    return x1 - x1 * x1 * x1 / 3 - x2 + I, epsilon * (x1 + a - b * x2)


def _linoid(z: Array, exp_z: Array) -> Array:
    """z/(e^z − 1), by its series near zero, where that is 0/0. No branch, so z may be an array."""
    near, series = abs(z) < 0.01, 1 + z * (z * (1 / 12 - z * z / 720) - 0.5)
    return np.where(near, series, z) / np.where(near, 1.0, exp_z - 1)


def hodgkin_huxley(
    x: Array,
    I: float = 30.0,
    C: float = 1.0,
    gNa: float = 120.0,
    gK: float = 36.0,
    gL: float = 0.3,
    ENa: float = 50.0,
    EK: float = -77.0,
    EL: float = -54.4,
) -> Rates:
    """In ms, mV, µA/cm², µF/cm² and mS/cm²."""
    V, m, h, n = x
    # Exponentials are most of a simulation's time, so all six are powers of one.
    e720 = np.exp((-65 - V) / 720)
    e90 = e720**8
    e80 = e90 * e720
    e20 = e80**4
    e10 = e20 * e20
    alpha_m, beta_m = _linoid(-4 - V / 10, e10 * np.e**2.5), 4 * e20 * e720**4
    alpha_h, beta_h = 0.07 * e20, 1 / (1 + e10 * np.e**3.0)
    alpha_n, beta_n = 0.1 * _linoid(-5.5 - V / 10, e10 * np.e), 0.125 * e80
    current = gNa * m * m * m * h * (ENa - V) + gK * (n * n) ** 2 * (EK - V) + gL * (EL - V)
    return (
        (current + I) / C,
        alpha_m - (alpha_m + beta_m) * m,
        alpha_h - (alpha_h + beta_h) * h,
        alpha_n - (alpha_n + beta_n) * n,
    )


RING_UNITS = 10
_BEFORE, _AFTER = np.roll(range(RING_UNITS), 1), np.roll(range(RING_UNITS), -1)
# The ring has other attractors. This point of the travelling pulse is rounded from the cycle that
# Koichiro Yawata published at github.com/kyoukuntaro/PhaseAutoencoder (MIT licence).
_RING_U = [-0.09, -0.09, 0.0, 0.14, 0.3, 0.49, 0.74, 0.72, 0.5, 0.19]
_RING_V = [0.0, -1.26, -1.52, -1.63, -1.7, -1.94, -1.41, 0.99, 1.59, 2.0]


def fhn_ring(
    x: Array,
    I: float = 0.32,
    epsilon: float = 0.08,
    a: float = 0.7,
    b: float = 0.8,
    coupling: float = 0.3,
) -> Array:
    u, v = x[:RING_UNITS], x[RING_UNITS:]
    drive = I + coupling * (v[_BEFORE] - v[_AFTER])
    return np.concatenate((epsilon * (v + a - b * u), v - v * v * v / 3 - u + drive))


PAPER_SYSTEMS = {
    system.name: system
    for system in [
        system_from(stuart_landau, ["x1", "x2"], [1, 0]),
        system_from(fitzhugh_nagumo, ["x1", "x2"], [1.9, 0.6]),
        system_from(
            hodgkin_huxley,
            ["V", "m", "h", "n"],
            [0, 0.66, 0.21, 0.54],
            bounds=dict.fromkeys("mhn", (0, 1)),
        ),
        system_from(
            fhn_ring,
            [f"{variable}{unit + 1}" for variable in "uv" for unit in range(RING_UNITS)],
            _RING_U + _RING_V,
        ),
    ]
}
