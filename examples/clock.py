"""The human circadian clock, in hours, with light as an input. docs/clock.md shifts it.

It is the pacemaker of Forger, Jewett and Kronauer, J. Biol. Rhythms 14, 533 (1999). Their model of
the retina is left out, so `light` is the drive that reaches the clock, and not lux. It is 0 in the
dark, and about 0.2 in steady bright light.
"""

from math import pi

channels = ["x", "xc"]  # x follows the body's core temperature
start = [1.0, 0.0]


def field(state, light=0.0, tau=24.2, mu=0.23, k=0.55):
    x, xc = state
    drive = light * (1 - 0.4 * x) * (1 - 0.4 * xc)
    stiffness = (24 / (0.99669 * tau)) ** 2 + k * drive
    return pi / 12 * (xc + drive), pi / 12 * (mu * (xc - 4 * xc**3 / 3) - stiffness * x)
