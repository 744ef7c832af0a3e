"""The classical Runge–Kutta method, for NumPy arrays and PyTorch tensors alike."""

from collections.abc import Callable
from typing import Any, TypeVar

States = TypeVar("States", bound=Any)


def runge_kutta(
    velocity: Callable[[States], States], states: States, span: Any, steps: int = 1
) -> States:
    """The states after a time `span`, which is one number or broadcasts against them."""
    h = span / steps
    for _ in range(steps):
        k1 = velocity(states)
        k2 = velocity(states + h / 2 * k1)
        k3 = velocity(states + h / 2 * k2)
        k4 = velocity(states + h * k3)
        states = states + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return states
