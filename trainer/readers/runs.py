"""Stretches of a mask."""

import numpy as np

from controller.arrays import Array


def true_runs(mask: Array) -> Array:
    """[runs, 2]: where each stretch of True starts, and one past where it ends."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
