"""Arrays on the wire: a bin of float32, or msgpack lists.

A long list whose items are all floats of one width has a regular layout, so it is read and
written as one NumPy record array, with no Python object for each number.
"""

import array
import functools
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
def _layout(shape: tuple[int, ...], marker: int) -> np.dtype:
    """The record that a list of this shape is: a header, then its items."""
    if not shape:
        return np.dtype([("header", "u1", (1,)), ("items", _FLOAT_MARKERS[marker])])
    header = ("header", "u1", (len(_list_header(shape[0])),))
    return np.dtype([header, ("items", _layout(shape[1:], marker), shape[:1])])


@functools.lru_cache(maxsize=64)
def _headers(shape: tuple[int, ...], marker: int) -> list[bytes]:
    """From the outermost list's header to each number's marker."""
    return [*map(_list_header, shape), bytes([marker])]


def pack_list(values: Array) -> bytes:
    """What msgpack makes of `values.tolist()` with single floats."""
    packed = level = np.empty(1, _layout(values.shape, 0xCA))
    for header in _headers(values.shape, 0xCA):
        level["header"] = np.frombuffer(header, np.uint8)
        level = level["items"]
    level[0] = values
    return packed.tobytes()


def _read_regular(content: memoryview, shape: tuple[int, ...]) -> Array | None:
    for marker in _FLOAT_MARKERS:
        if len(content) != _layout(shape, marker).itemsize:
            continue
        level = np.frombuffer(content, _layout(shape, marker))
        for header in _headers(shape, marker):
            found = level["header"].tobytes()
            if found != header * (len(found) // len(header)):
                break
            level = level["items"]
        else:
            with np.errstate(all="ignore"):
                return level[0].astype(FLOAT32)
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
    items = [value]
    for length in shape:
        lists, items = items, []
        for row in lists:
            if type(row) is not list or len(row) != length:
                raise ValueError("wrong row")
            items += row
    # Unlike NumPy, `array` refuses text and None.
    return np.ndarray(shape, np.float32, array.array("f", items))
