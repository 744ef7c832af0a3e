"""The classical Runge–Kutta method, for NumPy arrays and PyTorch tensors alike."""

from collections.abc import Callable
from typing import Any, TypeVar

States = TypeVar("States", bound=Any)


def displacement(
    velocity: Callable[[States], States], states: States, span: Any, steps: int = 1
) -> States:
    """How far the states move in a time `span`, which is one number or broadcasts against them.

    It is summed apart from the states, so that a small move keeps its digits in float32.
    """
    h = span / steps
    moved: Any = 0
    for _ in range(steps):
        here = states + moved
        k1 = velocity(here)
        k2 = velocity(here + h / 2 * k1)
        k3 = velocity(here + h / 2 * k2)
        k4 = velocity(here + h * k3)
        moved = moved + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return moved


def runge_kutta(
    velocity: Callable[[States], States], states: States, span: Any, steps: int = 1
) -> States:
    """The states after a time `span`."""
    return states + displacement(velocity, states, span, steps)
