"""The array type of every package's annotations, and the arithmetic that they share."""

import math
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


def wrap(angles: Array) -> Array:
    """The same angles, in [−π, π)."""
    return (angles + math.pi) % math.tau - math.pi


def rms(values: npt.ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
