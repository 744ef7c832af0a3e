"""Arrays on the wire: a bin of float32, or msgpack lists.

A long list whose items are all floats of one width has a regular layout, so it is read and
written as one NumPy record array, with no Python object for each number.
"""

import array
import functools
import math
from itertools import chain
from typing import Any, NamedTuple

import msgpack
import numpy as np

from controller.arrays import Array

FLOAT32 = np.dtype("<f4")
_FLOAT_MARKERS = {0xCA: ">f4", 0xCB: ">f8"}


class PackedList(NamedTuple):
    """A long msgpack list that has not been unpacked."""

    content: memoryview


def _list_header(length: int) -> bytes:
    return msgpack.Packer(buf_size=8).pack_array_header(length)


@functools.lru_cache(maxsize=64)
def _layout(shape: tuple[int, ...], marker: int) -> tuple[bytes, bytes, np.dtype]:
    """The list's header, each row's header, and the record that one row is."""
    row_header = _list_header(shape[1]) if len(shape) == 2 else b""
    item = np.dtype([("marker", "u1"), ("value", _FLOAT_MARKERS[marker])])
    row = np.dtype([("header", "u1", (len(row_header),)), ("items", item, shape[1:])])
    return _list_header(shape[0]), row_header, row


def pack_list(values: Array) -> bytes:
    """What msgpack makes of `values.tolist()` with single floats."""
    header, row_header, row = _layout(values.shape, 0xCA)
    rows = np.empty(len(values), row)
    rows["header"] = np.frombuffer(row_header, np.uint8)
    rows["items"]["marker"] = 0xCA
    rows["items"]["value"] = values
    return header + rows.tobytes()


def _read_regular(content: memoryview, shape: tuple[int, ...]) -> Array | None:
    for marker in _FLOAT_MARKERS:
        header, row_header, row = _layout(shape, marker)
        if len(content) != len(header) + shape[0] * row.itemsize:
            continue
        rows = np.frombuffer(content, row, offset=len(header))
        if (
            content[: len(header)] == header
            and rows["header"].tobytes() == row_header * shape[0]
            and rows["items"]["marker"].tobytes() == bytes([marker]) * math.prod(shape)
        ):
            with np.errstate(all="ignore"):
                return rows["items"]["value"].astype(FLOAT32)
    return None


def read_array(value: Any, shape: tuple[int, ...]) -> Array:
    """A float32 array of `shape` from either encoding. Raises ValueError or TypeError if not."""
    if type(value) is bytes:
        rows = np.ndarray(shape, FLOAT32, value)
        if rows.nbytes != len(value):
            raise ValueError("wrong length")
        return rows
    if type(value) is PackedList:
        if (regular := _read_regular(value.content, shape)) is not None:
            return regular
        value = msgpack.unpackb(value.content)
    if type(value) is not list or len(value) != shape[0]:
        raise ValueError("wrong length")
    if len(shape) == 2:
        for row in value:
            if type(row) is not list or len(row) != shape[1]:
                raise ValueError("wrong row")
        value = chain(*value)
    # Unlike NumPy, `array` refuses text and None.
    return np.ndarray(shape, np.float32, array.array("f", value))
