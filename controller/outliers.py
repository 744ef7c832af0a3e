"""What an outlier is: a residual of more than some multiple of the median size.

A mean or a standard deviation would itself be moved by the outliers, and a median is not.
"""

from typing import Any, TypeVar

import numpy as np

from controller.arrays import Array

Sizes = TypeVar("Sizes", bound=Any)  # an array or a tensor

OUTLIER = 3.0  # standard deviations
MEDIANS_A_DEVIATION = 1.5  # of Gaussian noise, whose median size is 0.67 standard deviations


def outlier_limit(residuals: Array, medians: float, floor: float = 0.0) -> Array:
    """For each column, so many times the median size, and at least `floor`."""
    return np.maximum(medians * np.median(np.abs(residuals), axis=0), floor)


def outlier_weights(residuals: Array, min_deviation: float) -> Array:
    """Huber's weights: 1 within `OUTLIER` standard deviations, and falling as 1/size beyond."""
    deviation = outlier_limit(residuals, MEDIANS_A_DEVIATION, min_deviation)
    return np.minimum(1, OUTLIER * deviation / (np.abs(residuals) + 1e-300))


def soft_weights(sizes: Sizes, limit: Any, power: float = 1.0) -> Sizes:
    """Smooth weights, for a fit by gradients: about 1 well within `limit`, and falling beyond.

    A `power` of 1 gives Cauchy's. With 1/4, a weighted square grows only as the size does.
    """
    return (1 + (sizes / limit) ** 2) ** -power
