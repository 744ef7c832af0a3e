"""Oscillators of the kinds that are hardest to learn: wide ranges, many variables, and media."""

from collections.abc import Callable

import numpy as np

from controller.arrays import Array
from plant_sim.paper_systems import Rates
from plant_sim.system import System, system_from


def oregonator(
    x: Array, epsilon: float = 0.1, delta: float = 0.01, q: float = 0.002, f: float = 1.0
) -> Rates:
    """Field and Noyes, J. Chem. Phys. 60, 1877, as scaled by Tyson, J. Phys. Chem. 86, 3006."""
    acid, bromide, catalyst = x
    return (
        (q * bromide - acid * bromide + acid * (1 - acid)) / epsilon,
        (-q * bromide - acid * bromide + f * catalyst) / delta,
        acid - catalyst,
    )


def predator_prey(x: Array, capacity: float = 7.0, death: float = 0.5) -> Rates:
    """Rosenzweig and MacArthur, Am. Nat. 97, 209. The prey all but dies out in each cycle."""
    prey, predators = x
    eaten = prey * predators / (1 + prey)
    return prey * (1 - prey / capacity) - eaten, eaten - death * predators


def _hill(x: Array, half: float) -> Array:
    """A rate that saturates at 1. Both arguments come raised to the Hill coefficient."""
    return x / (half + x)


def mammalian_clock(x: Array, loss: float = 0.01) -> Rates:
    """Leloup and Goldbeter, PNAS 100, 7051: the basal parameters in darkness, in hours."""
    MP, MC, MB, PC, CC, PCP, CCP, PCC, PCN, PCCP, PCNP, BC, BCP, BN, BNP, IN = x
    # The net rates of phosphorylation, of binding, and of entry to the nucleus.
    p1 = 0.4 * _hill(PC, 0.1) - 0.3 * _hill(PCP, 0.1)
    p2 = 0.6 * _hill(CC, 0.1) - 0.1 * _hill(CCP, 0.1)
    p3 = 0.4 * _hill(PCC, 0.1) - 0.1 * _hill(PCCP, 0.1)
    p4 = 0.4 * _hill(PCN, 0.1) - 0.1 * _hill(PCNP, 0.1)
    p5 = 0.5 * _hill(BC, 0.1) - 0.1 * _hill(BCP, 0.1)
    p6 = 0.5 * _hill(BN, 0.1) - 0.2 * _hill(BNP, 0.1)
    b1, b2 = 0.4 * PC * CC - 0.2 * PCC, 0.5 * BN * PCN - 0.1 * IN
    e1, e2 = 0.4 * PCC - 0.2 * PCN, 0.4 * BC - 0.2 * BN
    return (
        1.5 * _hill(BN**4, 0.7**4) - 1.1 * _hill(MP, 0.31) - loss * MP,
        1.1 * _hill(BN**4, 0.6**4) - _hill(MC, 0.4) - loss * MC,
        1 - _hill(BN**2, 2.2**2) - 0.8 * _hill(MB, 0.4) - loss * MB,
        0.6 * MP - p1 - b1 - loss * PC,
        1.6 * MC - p2 - b1 - 0.12 * CC,
        p1 - 0.7 * _hill(PCP, 0.3) - loss * PCP,
        p2 - 0.7 * _hill(CCP, 0.3) - loss * CCP,
        b1 - p3 - e1 - loss * PCC,
        e1 - p4 - b2 - loss * PCN,
        p3 - 0.7 * _hill(PCCP, 0.3) - loss * PCCP,
        p4 - 0.7 * _hill(PCNP, 0.3) - loss * PCNP,
        0.12 * MB - p5 - e2 - loss * BC,
        p5 - 0.5 * _hill(BCP, 0.3) - loss * BCP,
        e2 - p6 - b2 - loss * BN,
        p6 - 0.6 * _hill(BNP, 0.3) - loss * BNP,
        b2 - 0.8 * _hill(IN, 0.3) - loss * IN,
    )


def fly_clock(x: Array, loss: float = 0.01) -> Rates:
    """PER and TIM in Drosophila: Leloup and Goldbeter, J. Biol. Rhythms 13, 70, in hours."""
    MP, P0, P1, P2, MT, T0, T1, T2, C, CN = x
    transcription = 1 - _hill(CN**4, 1.0)
    p1, p2 = 8 * _hill(P0, 2.0) - _hill(P1, 2.0), 8 * _hill(P1, 2.0) - _hill(P2, 2.0)
    t1, t2 = 8 * _hill(T0, 2.0) - _hill(T1, 2.0), 8 * _hill(T1, 2.0) - _hill(T2, 2.0)
    binding, entry = 1.2 * P2 * T2 - 0.6 * C, 0.6 * C - 0.2 * CN
    return (
        transcription - 0.7 * _hill(MP, 0.2) - loss * MP,
        0.9 * MP - p1 - loss * P0,
        p1 - p2 - loss * P1,
        p2 - binding - 2 * _hill(P2, 0.2) - loss * P2,
        transcription - 0.7 * _hill(MT, 0.2) - loss * MT,
        0.9 * MT - t1 - loss * T0,
        t1 - t2 - loss * T1,
        t2 - binding - 2 * _hill(T2, 0.2) - loss * T2,
        binding - entry - loss * C,
        entry - loss * CN,
    )


NEURONS = 6
_BEFORE = np.roll(range(NEURONS), 1)
_CURRENTS = 110 + 8 * np.cos(2 * np.pi * np.arange(NEURONS) / NEURONS)


def neuron_ring(x: Array, coupling: float = 0.3) -> Array:
    """Morris–Lecar neurons with unequal currents, each drawn to the voltage of the one before."""
    V, w = x[:NEURONS], x[NEURONS:]
    calcium, w_steady = 0.5 * (1 + np.tanh((V + 1.2) / 18)), 0.5 * (1 + np.tanh((V - 2) / 30))
    current = 4.4 * calcium * (120 - V) + 8 * w * (-84 - V) + 2 * (-60 - V)
    V_rate = ((current.T + _CURRENTS).T + coupling * (V[_BEFORE] - V)) / 20
    return np.concatenate((V_rate, 0.04 * (w_steady - w) * np.cosh((V - 2) / 60)))


def _curvature(field: Array, length: float) -> Array:
    """The three-point Laplacian over equal cells, with no flux through either end."""
    padded = np.concatenate((field[:1], field, field[-1:]))
    return (padded[:-2] + padded[2:] - 2 * field) * (len(field) / length) ** 2


SPOT_CELLS, STRIP_CELLS = 64, 32
_ALPHA = -1.1 - 0.5 * ((np.arange(SPOT_CELLS) + 0.5) / SPOT_CELLS) ** 2
_FEED = 3 - 0.8 * (np.arange(STRIP_CELLS) + 0.5) / STRIP_CELLS


def spot(x: Array, length: float = 40.0) -> Array:
    """Half of a breathing spot, after Nakao, Yanagita and Kawamura, Phys. Rev. X 4, 021032."""
    u, v = x[:SPOT_CELLS], x[SPOT_CELLS:]
    u_rate = u * (u.T - _ALPHA).T * (1 - u) - v + _curvature(u, length)
    return np.concatenate((u_rate, 0.025 * (u - 2 * v) + 2.5 * _curvature(v, length)))


def brusselator_strip(x: Array, length: float = 10.0) -> Array:
    """A Brusselator medium whose feed falls off along it, so that waves run from one end."""
    u, v = x[:STRIP_CELLS], x[STRIP_CELLS:]
    made = u * u * v - (u.T * _FEED).T
    u_rate = 1 - u + made + _curvature(u, length)
    return np.concatenate((u_rate, 0.5 * _curvature(v, length) - made))


def _amounts(field: Callable[..., Rates], **start: float) -> System:
    """A system whose variables cannot be negative."""
    return system_from(field, list(start), list(start.values()), dict.fromkeys(start, (0, np.inf)))


def _numbered(variables: str, count: int) -> list[str]:
    return [f"{variable}{k + 1}" for variable in variables for k in range(count)]


# fmt: off
HARD_SYSTEMS = {
    system.name: system
    for system in [
        _amounts(oregonator, x=0.338, y=0.166, z=0.055),
        _amounts(predator_prey, prey=5, predators=1),
        _amounts(
            mammalian_clock, MP=1.801, MC=1.421, MB=8.947, PC=0.750, CC=2.539, PCP=0.109,
            CCP=0.591, PCC=0.336, PCN=0.031, PCCP=0.120, PCNP=0.025, BC=2.227, BCP=0.906,
            BN=1.569, BNP=0.309, IN=0.006,
        ),
        _amounts(
            fly_clock, MP=2, P0=0.6, P1=0.6, P2=0.5, MT=2, T0=0.6, T1=0.6, T2=0.5, C=0.3, CN=1,
        ),
        system_from(
            neuron_ring, _numbered("Vw", NEURONS), np.repeat([20, 0.2], NEURONS),
            dict.fromkeys(_numbered("w", NEURONS), (0, 1)),
        ),
        system_from(spot, _numbered("uv", SPOT_CELLS), np.repeat([1, -1, 0], [16, 48, 64])),
        system_from(brusselator_strip, _numbered("uv", STRIP_CELLS), np.ones(2 * STRIP_CELLS)),
    ]
}
# fmt: on
