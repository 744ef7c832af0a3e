"""Hand the state of a stage to compiled code as one pointer.

Numba takes a tenth of a microsecond to accept each array, and the step has dozens. So they are
gathered once, when a plant joins, into a C struct. Python keeps the arrays alive, and compiled code
counts no references to them.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, imputils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, typeof_impl, unbox

from controller.compiled import Job, compile_all

_NUMBERS = (bool, int, float, complex)
_GATHERED: ContextVar[list[Job] | None] = ContextVar("gathered", default=None)


class _StructType(numba.types.Type):
    """`members` maps each name to its type, and its offset in bytes."""

    def __init__(self, name: str, members: dict[str, tuple[Any, int]]):
        self.members = members
        super().__init__(f"{name}_{hashlib.sha256(repr(members).encode()).hexdigest()[:12]}")


class Pointer(int):
    """The address of a C struct."""

    kind: _StructType
    kept: object  # the memory, and all that it points to


class Struct:
    """Compiled code sees its public numbers, arrays, dataclasses and other structs.

    They are gathered when it is first bound. Arrays are shared. Numbers are copied, so Python does
    not see them change. A number that a user may give as an int must be made a float, or the
    function would be compiled again for it.
    """

    @functools.cached_property
    def pointer(self) -> Pointer:
        return struct_of(self)


register_model(_StructType)(models.OpaqueModel)
typeof_impl.register(Pointer, lambda struct, _: struct.kind)


@unbox(_StructType)
def _unbox(kind: Any, address: Any, c: Any) -> NativeValue:
    return NativeValue(c.pyapi.long_as_voidptr(address))


@infer_getattr
class _Members(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, kind: _StructType, name: str) -> Any:  # type: ignore[override]
        return kind.members[name][0] if name in kind.members else None


def _fixed(builder: Any, place: Any) -> Any:
    """Load what never changes, so that it may be loaded once before a loop."""
    kind = place.type.pointee
    if not isinstance(kind, ir.Aggregate):
        value = builder.load(place)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = kind(ir.Undefined)
    for k in range(len(kind)):
        part = _fixed(builder, cgutils.gep_inbounds(builder, place, 0, k))
        value = builder.insert_value(value, part, k)
    return value


def _place(context: Any, builder: Any, kind: _StructType, struct: Any, name: str) -> Any:
    member, offset = kind.members[name]
    return cgutils.pointer_add(builder, struct, offset, context.get_data_type(member).as_pointer())


@imputils.lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, kind: _StructType, struct: Any, name: str) -> Any:
    member, place = kind.members[name][0], _place(context, builder, kind, struct, name)
    if isinstance(member, _StructType | numba.types.Array):
        return _fixed(builder, place)
    return context.unpack_value(builder, member, place)


@imputils.lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (kind, given), (struct, value) = signature.args, arguments
    if not isinstance(member := kind.members[name][0], numba.types.Number | numba.types.Boolean):
        raise TypeError(f"Only a struct's numbers can be assigned, and {name} is none.")
    value = context.cast(builder, value, given, member)
    context.pack_value(builder, member, value, _place(context, builder, kind, struct, name))


def _form(value: Any) -> object:
    """What fixes a value's type. Numba's own typing would hold the loop for ms at each hello."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.carray
    return value.kind if isinstance(value, Pointer) else type(value)


def _stored(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        # As Numba has one, but with no owner.
        return 0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides
    assert isinstance(value, _NUMBERS), f"A struct cannot hold {value!r}."
    return value


_LAYOUTS: dict[object, tuple[np.dtype, _StructType]] = {}


def _layout(name: str, values: dict[str, Any]) -> tuple[np.dtype, _StructType]:
    stored = {key: np.array(_stored(value)) for key, value in values.items()}
    layout = np.dtype([(key, each.dtype, each.shape) for key, each in stored.items()], align=True)
    places: Any = layout.fields
    members = {key: (numba.typeof(value), places[key][1]) for key, value in values.items()}
    return layout, _StructType(name, members)


def _members(state: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(state):
        fields = [(each, getattr(state, each.name)) for each in dataclasses.fields(state)]
        return {f.name: f.type(value) if f.type in _NUMBERS else value for f, value in fields}
    held = (*_NUMBERS, np.generic, np.ndarray, Struct)
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in vars(state).items()
        if name[0] != "_" and (isinstance(value, held) or dataclasses.is_dataclass(value))
    }


def _passed(value: Any) -> Any:
    if isinstance(value, Struct):
        return value.pointer
    return struct_of(value) if dataclasses.is_dataclass(value) else value


def struct_of(state: Any) -> Any:
    """A new C struct, of a `Struct` or of a dataclass's fields."""
    values = {name: _passed(value) for name, value in _members(state).items()}
    form = (type(state), *map(_form, values.values()))
    if form not in _LAYOUTS:
        _LAYOUTS[form] = _layout(type(state).__name__, values)
    layout, kind = _LAYOUTS[form]
    memory = np.array(tuple(map(_stored, values.values())), layout)
    pointer = Pointer(memory.ctypes.data)
    pointer.kind, pointer.kept = kind, (memory, values)
    return pointer


def bound(function: Any, *arguments: Any) -> Callable[..., Any]:
    """A compiled function with its structs filled in, and its types checked once.

    `arguments` are structs or None, and then the types of the numbers that it is called with.
    """
    given = [_passed(each) for each in arguments if not isinstance(each, type)]
    types = [
        numba.typeof(each) for each in (*given, *(kind(0) for kind in arguments[len(given) :]))
    ]
    if (jobs := _GATHERED.get()) is None:
        function = function.compile(tuple(types))
    else:
        jobs.append((function, tuple(types)))
    return functools.partial(function, *given)


def prepare(build: Callable[[], object]) -> None:
    """Load or compile all that `build` binds, so that it is quick when it is done in earnest."""
    jobs: list[Job] = []
    token = _GATHERED.set(jobs)
    try:
        build()
    finally:
        _GATHERED.reset(token)
    compile_all(jobs)
