"""Work through a long array in blocks, so that the memory for the work does not grow with it."""

from collections.abc import Callable, Iterator

import numpy as np

from controller.arrays import Array

MAX_BLOCK = 2**21  # values


def blocks(rows: int, width: int = 1, margin: int = 0) -> Iterator[tuple[slice, slice]]:
    """For each block of rows: its slice with a margin on both sides, and its own part of that."""
    size = max(MAX_BLOCK // width, 2 * margin, 1)
    for start in range(0, max(rows, 1), size):
        first, stop = max(start - margin, 0), min(start + size, rows)
        yield slice(first, min(stop + margin, rows)), slice(start - first, stop - first)


def blockwise(
    function: Callable[[Array], Array], x: Array, margin: int = 0, width: int | None = None
) -> Array:
    """`function(x)`, where each row of the result depends only on those within `margin` of it.

    `width` is how many values a row takes in the work, if that is more than it has.
    """
    for wide, own in blocks(len(x), width or x[:1].size or 1, margin):
        part = function(x[wide])[own]
        if len(part) == len(x):
            return part
        if wide.start + own.start == 0:
            result = np.empty((len(x), *part.shape[1:]), part.dtype)
        result[wide][own] = part
    return result
