"""Hand the step's state to compiled code as one pointer.

Numba takes a tenth of a microsecond to accept each array, and the step has dozens. So they are
gathered once, when a plant joins, into a struct with the fields of a dataclass.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.experimental import structref
from numba.extending import overload

from controller.compiled import compiled


@structref.register
class _StructType(numba.types.StructRef):
    pass


class Struct(structref.StructRefProxy):
    """Opaque to Python, which sees only the arrays change, through the dataclass."""


structref.define_boxing(_StructType, Struct)
_CONSTRUCTORS: dict[object, Callable[..., Struct]] = {}


def _filled(kind: Any, values: Any) -> Any:
    raise NotImplementedError("Only compiled code can fill a struct.")


@overload(_filled)
def _write_filled(kind: Any, values: Any) -> Any:
    lines = [f"made.{name} = values[{k}]" for k, name in enumerate(kind.instance_type.field_dict)]
    scope: dict[str, Any] = {"new": structref.new, "Any": Any}
    head = "def filled(kind: Any, values: Any) -> Any:"
    exec("\n    ".join([head, "made = new(kind)", *lines, "return made"]), scope)
    return scope["filled"]


def _constructor(name: str, values: dict[str, Any]) -> Callable[..., Struct]:
    def construct(kind: Any, values: Any) -> Struct:
        return _filled(kind, values)

    # A cache file each: processes that add different types to one file can mix them up.
    construct.__qualname__ = f"construct_{name}"
    kind = _StructType([(field, numba.typeof(value)) for field, value in values.items()])
    function: Any = compiled(construct)
    types = (numba.typeof(kind), numba.typeof(tuple(values.values())))
    return functools.partial(function.compile(types), kind)


def _form(value: Any) -> object:
    """What fixes a value's type. Numba's own typing would hold the loop for ms at each hello."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.carray
    return numba.typeof(value) if isinstance(value, Struct) else type(value)


def struct_of(state: Any) -> Any:
    """A dataclass as compiled code takes it. Numbers are copied, and arrays are shared."""
    values = {}
    for field in dataclasses.fields(state):
        value = getattr(state, field.name)
        if field.type in (bool, int, float, complex):  # so that a whole number compiles no variant
            value = field.type(value)
        values[field.name] = struct_of(value) if dataclasses.is_dataclass(value) else value
    form = (type(state), *map(_form, values.values()))
    if form not in _CONSTRUCTORS:
        _CONSTRUCTORS[form] = _constructor(type(state).__name__, values)
    return _CONSTRUCTORS[form](tuple(values.values()))


def bound(function: Any, *arguments: Any) -> Callable[..., Any]:
    """A compiled function with its structs filled in, and its types checked once.

    `arguments` are structs or None, and then the types of the numbers that it is called with.
    """
    types = [numba.typeof(each(0) if isinstance(each, type) else each) for each in arguments]
    given = [each for each in arguments if not isinstance(each, type)]
    return functools.partial(function.compile(tuple(types)), *given)
