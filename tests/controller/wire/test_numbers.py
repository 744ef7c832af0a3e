"""The record-array way of reading and writing long lists, against msgpack's own."""

import msgpack
import numpy as np
import pytest

from controller.wire.numbers import PackedList, pack_list, read_array

SHAPES = [(1,), (15,), (16, 1), (3, 15), (40, 16), (70_000, 2)]


def packed(values, **options):
    return PackedList(memoryview(msgpack.packb(values, **options)))


@pytest.mark.parametrize("shape", SHAPES)
def test_long_lists_are_read_and_written_as_msgpack_does(shape):
    values = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    assert pack_list(values) == msgpack.packb(values.tolist(), use_single_float=True)
    for single in (True, False):
        read = read_array(packed(values.tolist(), use_single_float=single), shape)
        assert np.array_equal(read, values)


def test_a_list_of_the_right_length_in_bytes_is_not_taken_on_trust():
    assert read_array(packed([[2**40, 1.0]]), (1, 2)).tolist() == [[2**40, 1]]
    with pytest.raises(ValueError, match="row"):
        read_array(packed([[1.0], [1.0, 1.0, 1.0]]), (2, 2))
