import gc
from dataclasses import dataclass

import numba
import numpy as np
import pytest

from controller.arrays import Array
from controller.structs import Struct, bound, struct_of


@dataclass
class Inner:
    on: bool
    turn: complex


@dataclass
class Outer:
    flag: bool
    inner: Inner
    column: Array
    table: Array
    calls: int = 0


@numba.njit
def step(outer, size):
    outer.calls += 1
    outer.inner.turn *= 1j
    outer.inner.on = not outer.inner.on
    for k in range(len(outer.column)):
        outer.column[k] += size * outer.table[k, -1]
    return outer.calls, outer.inner.turn, outer.inner.on, outer.flag


def test_numbers_are_kept_in_the_struct_and_arrays_are_shared_and_kept_alive():
    values = np.zeros((3, 2))
    table = np.arange(12, dtype=np.float32).reshape(3, 4)
    call = bound(step, struct_of(Outer(1, Inner(False, 2), values[:, 1], table.copy())), float)
    gc.collect()
    _ = [np.ones_like(table) for _ in range(100)]  # these would take the memory of a freed one
    assert [call(1.0), call(0.5)] == [(1, 2j, True, True), (2, -2, False, True)]
    assert values.tolist() == [[0, 4.5], [0, 10.5], [0, 16.5]]


class Stage(Struct):
    def __init__(self, inner):
        self.flag, self.inner, self.calls = np.True_, inner, 0
        self.column, self.table = np.zeros(2), np.ones((2, 1))
        self.name, self._private = "what compiled code cannot hold is left out", np.zeros(1, object)


class Turning(Struct):
    def __init__(self):
        self.on, self.turn = False, 1j


def test_a_struct_that_two_others_hold_is_shared_between_them():
    first, second = Stage(inner := Turning()), Stage(inner)
    assert bound(step, first, float)(3.0) == (1, -1, True, True)
    assert bound(step, second, float)(1.0) == (1, -1j, False, True)
    assert (first.column.tolist(), second.column.tolist()) == ([3, 3], [1, 1])


def test_what_a_struct_cannot_hold_is_refused():
    with pytest.raises(AssertionError, match="cannot hold"):
        struct_of(Outer(True, (1.0, 2), np.zeros(1), np.zeros((1, 1))))
