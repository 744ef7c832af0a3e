"""Hand the step's state to compiled code as one pointer.

Numba takes a tenth of a microsecond to accept each array, and the step has dozens. So they are
gathered once, when a plant joins, into a struct with the fields of a dataclass.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.experimental import structref
from numba.extending import overload

from controller.compiled import compiled


@structref.register
class _StructType(numba.types.StructRef):
    pass


class Struct(structref.StructRefProxy):
    """Opaque to Python, which sees only the arrays change, through the dataclass."""


structref.define_boxing(_StructType, Struct)


def _filled(kind: Any, values: Any) -> Any:
    raise NotImplementedError("Only compiled code can fill a struct.")


@overload(_filled)
def _write_filled(kind: Any, values: Any) -> Any:
    lines = [f"made.{name} = values[{k}]" for k, name in enumerate(kind.instance_type.field_dict)]
    scope: dict[str, Any] = {"new": structref.new, "Any": Any}
    head = "def filled(kind: Any, values: Any) -> Any:"
    exec("\n    ".join([head, "made = new(kind)", *lines, "return made"]), scope)
    return scope["filled"]


@functools.cache
def _constructor(name: str) -> Callable[..., Struct]:
    def construct(kind: Any, values: Any) -> Struct:
        return _filled(kind, values)

    # A cache file each: processes that add different types to one file can mix them up.
    construct.__qualname__ = f"construct_{name}"
    return compiled(construct)


def struct_of(state: Any) -> Struct:
    """A dataclass as compiled code takes it. Numbers are copied, and arrays are shared."""
    values = {}
    for field in dataclasses.fields(state):
        value = getattr(state, field.name)
        if field.type in (bool, int, float, complex):  # so that a whole number compiles no variant
            value = field.type(value)
        values[field.name] = struct_of(value) if dataclasses.is_dataclass(value) else value
    kind = _StructType([(name, numba.typeof(value)) for name, value in values.items()])
    return _constructor(type(state).__name__)(kind, tuple(values.values()))


def bound(function: Any, struct: Struct, *numbers: type) -> Callable[..., Any]:
    """A compiled function of `struct` and numbers of these types, with its types checked once."""
    types = (numba.typeof(struct), *(numba.typeof(kind(0)) for kind in numbers))
    return functools.partial(function.compile(types), struct)
