"""Oscillators that are hard in different ways, for the tests and the benchmark."""
# ruff: noqa: E741  (I is the current)

import numpy as np
from scipy.special import exprel

from controller.arrays import Array
from plant_sim.paper_systems import Rates
from plant_sim.system import system_from


def van_der_pol(x: Array, mu: float = 8.0) -> Rates:
    """A stiff relaxation oscillator."""
    position, speed = x
    return speed, mu * (1 - position * position) * speed - position


def brusselator(x: Array, a: float = 1.0, b: float = 3.0) -> Rates:
    u, v = x
    return a - (b + 1) * u + u * u * v, b * u - u * u * v


def morris_lecar(x: Array, I: float = 100.0, phi: float = 0.04) -> Rates:
    """With Rinzel and Ermentrout's parameters for a Hopf onset."""
    V, w = x
    calcium = 0.5 * (1 + np.tanh((V + 1.2) / 18))
    w_steady = 0.5 * (1 + np.tanh((V - 2) / 30))
    current = 4.4 * calcium * (120 - V) + 8 * w * (-84 - V) + 2 * (-60 - V)
    return (current + I) / 20, phi * (w_steady - w) * np.cosh((V - 2) / 60)


def wang_buzsaki(x: Array, I: float = 1.0, phi: float = 5.0) -> Rates:
    """An interneuron whose spike fills a few percent of the period."""
    V, h, n = x
    alpha_m, beta_m = 1 / exprel(-(V + 35) / 10), 4 * np.exp(-(V + 60) / 18)
    alpha_h, beta_h = 0.07 * np.exp(-(V + 58) / 20), 1 / (1 + np.exp(-(V + 28) / 10))
    alpha_n, beta_n = 0.1 / exprel(-(V + 34) / 10), 0.125 * np.exp(-(V + 44) / 80)
    m = alpha_m / (alpha_m + beta_m)
    return (
        35 * m * m * m * h * (55 - V) + 9 * (n * n) ** 2 * (-90 - V) + 0.1 * (-65 - V) + I,
        phi * (alpha_h - (alpha_h + beta_h) * h),
        phi * (alpha_n - (alpha_n + beta_n) * n),
    )


_REPRESSORS = np.array([2, 0, 1])


def repressilator(x: Array, alpha: float = 50.0, leak: float = 0.05, beta: float = 1.0) -> Array:
    """Three genes in a ring, each repressed by the protein of the one before."""
    rna, protein = x[:3], x[3:]
    transcription = alpha / (1 + protein[_REPRESSORS] ** 2) + leak
    return np.concatenate((transcription - rna, beta * (rna - protein)))


def goodwin(x: Array, loss: float = 0.4) -> Rates:
    rna, protein, repressor = x
    return 1 / (1 + repressor**16) - loss * rna, rna - loss * protein, protein - loss * repressor


def rossler(x: Array, a: float = 0.2, b: float = 0.2, c: float = 2.5) -> Rates:
    """Periodic, with a negative Floquet multiplier. It is chaotic at c = 5.7."""
    x1, x2, x3 = x
    return -x2 - x3, x1 + a * x2, b + x3 * (x1 - c)


def slow_clockwise(x: Array, attraction: float = 0.03, shear: float = 0.02) -> Rates:
    """A deviation keeps about 70% of its size from one turn to the next."""
    x1, x2 = x
    inside = 1 - x1 * x1 - x2 * x2
    turning = -1 + shear * inside + 0.3 * x1
    return attraction * inside * x1 - turning * x2, attraction * inside * x2 + turning * x1


def mixed_scales(x: Array, rate: float = 500.0) -> Rates:
    """Sel'kov's glycolysis and a lagging readout: fast, offset, and ten decades apart."""
    adp, sugar, readout = x[0] / 1e-6, x[1] / 1e4, x[2] - 300
    flux = (0.06 + adp * adp) * sugar
    return rate * 1e-6 * (flux - adp), rate * 1e4 * (0.6 - flux), rate * (adp - readout)


def bistable(x: Array, threshold: float = 0.5) -> Rates:
    """A unit circle, with a stable rest state for everything within `threshold` of the centre."""
    x1, x2 = x
    radius2 = x1 * x1 + x2 * x2
    growth = 0.5 * (1 - radius2) * (radius2 - threshold * threshold)
    turning = 1.5 + 0.5 * radius2
    return growth * x1 - turning * x2, growth * x2 + turning * x1


_GENES = ["m1", "m2", "m3", "p1", "p2", "p3"]
_POSITIVE = (0, np.inf)

BENCHMARK_SYSTEMS = {
    system.name: system
    for system in [
        system_from(van_der_pol, ["x", "y"], [2, 0]),
        system_from(brusselator, ["u", "v"], [1, 1], dict.fromkeys("uv", _POSITIVE)),
        system_from(morris_lecar, ["V", "w"], [20, 0.2], {"w": (0, 1)}),
        system_from(wang_buzsaki, ["V", "h", "n"], [-64, 0.8, 0.1], dict.fromkeys("hn", (0, 1))),
        system_from(repressilator, _GENES, [1, 0, 0, 2, 1, 9], dict.fromkeys(_GENES, _POSITIVE)),
        system_from(goodwin, ["x", "y", "z"], [0.1, 0.4, 1], dict.fromkeys("xyz", _POSITIVE)),
        system_from(rossler, ["x", "y", "z"], [3, 0, 0.5], {"z": _POSITIVE}),
        system_from(slow_clockwise, ["x1", "x2"], [1, 0]),
        system_from(
            mixed_scales,
            ["adp", "sugar", "readout"],
            [1e-6, 1e4, 301],
            dict.fromkeys(["adp", "sugar"], _POSITIVE),
        ),
        system_from(bistable, ["x1", "x2"], [1, 0]),
    ]
}
