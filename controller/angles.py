"""Arithmetic on the circle."""

import math

from controller.arrays import Array


def wrap(angles: Array) -> Array:
    """The same angles, in [−π, π)."""
    return (angles + math.pi) % math.tau - math.pi
