"""The array type of every package's annotations, and the arithmetic that they share."""

import math
from typing import Any, TypeAlias, TypeVar

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
Angles = TypeVar("Angles", bound=Any)  # an array or a tensor


def wrap(angles: Angles) -> Angles:
    """The same angles, in [−π, π]. Small ones stay exact, even in float32."""
    return angles - math.tau * (angles / math.tau).round()


def rms(values: npt.ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def mean_angle(angles: Array) -> float:
    return float(np.angle(np.exp(1j * angles).sum()))


def rounded(values: Array) -> list[Any]:
    """To three digits, as nested lists for a manifest."""
    return np.vectorize(lambda value: float(f"{value:.3g}"))(values).tolist()
