"""Tell which axis of an array is the samples: where that is plain, or as the user says."""

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, option
from trainer.readers.options import AXES, ReadOptions

PLAIN_RATIO = 4  # an axis this many times longer than another is the samples
MIN_SAMPLES = 32  # an axis shorter than this holds no rhythm, however it compares


def _dwarfs(long: int, short: int) -> bool:
    return short == 1 or (long >= PLAIN_RATIO * short and long >= MIN_SAMPLES)


def _unclear(shape: tuple[int, ...]) -> PhasesyncError:
    orders = ("samples,channels", "channels,samples", "trials,samples")
    choices = " or ".join(option("axes", order) for order in orders)
    if len(shape) == 3:
        choices = f"{option('axes', ','.join(AXES))} or those three in another order"
    return PhasesyncError(
        f"Its shape, {' × '.join(map(str, shape))}, does not show which axis is the samples and "
        f"which the channels. Say so with {choices}."
    )


def channels_lie_in_rows(rows: int, columns: int, options: ReadOptions) -> bool:
    """For a table, which has one row a sample unless it is wider than long."""
    if options.axis_order:
        return options.axis_order[0] != "samples"
    if columns < MIN_SAMPLES or columns <= rows:
        return False
    if not _dwarfs(columns, rows):
        raise _unclear((rows, columns))
    return True


def _order_of_two(shape: tuple[int, ...], samples: int | None, usual: bool) -> list[str]:
    rows, columns = shape
    if samples in shape and rows != columns:
        swapped = columns == samples
    elif _dwarfs(columns, rows) or _dwarfs(rows, columns):
        swapped = columns > rows
    elif (usual and rows >= columns) or max(shape) < MIN_SAMPLES:
        swapped = False
    else:
        raise _unclear(shape)
    return ["channels", "samples"] if swapped else ["samples", "channels"]


def _order_of_three(shape: tuple[int, ...], samples: int | None, usual: bool) -> list[str]:
    first, second, third = shape
    if third > second and (third == samples or _dwarfs(third, second)):
        return ["trials", "channels", "samples"]
    longer = second == samples or (second >= third if usual else _dwarfs(second, third))
    if longer and second >= min(MIN_SAMPLES, first):
        return list(AXES)
    raise _unclear(shape)


def arrange(
    array: Array, options: ReadOptions, samples: int | None = None, usual: bool = False
) -> tuple[Array, list[str]]:
    """A view as [trials, samples, channels], and a note if its axes had to be guessed.

    `samples` is that axis's length where a time vector shows it. `usual` says that the array
    ought to be in our own order, so that only plain evidence turns it.
    """
    if not 1 <= array.ndim <= 3:
        raise PhasesyncError(
            f"The samples have {array.ndim} dimensions. Give [samples], [samples, channels] "
            "or [trials, samples, channels]."
        )
    order, notes = options.axis_order, []
    if array.ndim == 1:
        order = ["samples"]
    elif order and len(order) != array.ndim:
        raise PhasesyncError(
            f"{option('axes')} names {len(order)} axes, and the samples have {array.ndim}."
        )
    elif not order:
        order = (_order_of_two if array.ndim == 2 else _order_of_three)(array.shape, samples, usual)
        if order != list(AXES[-array.ndim :]) or (array.ndim == 3 and not usual):
            sizes = " × ".join(f"{n} {axis}" for n, axis in zip(array.shape, order, strict=True))
            notes = [f"The array was read as {sizes}. If that is wrong, give {option('axes')}."]
    whole = [*order, *(axis for axis in AXES if axis not in order)]
    array = np.expand_dims(array, tuple(range(array.ndim, 3)))
    return array.transpose([whole.index(axis) for axis in AXES]), notes
