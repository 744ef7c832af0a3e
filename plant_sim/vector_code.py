"""Machine code for a trace, which works on a vector of oscillators with each instruction."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from plant_sim.tracing import TracedCode

LANES = 16  # two of the widest registers, so that one works while the other waits
# kernel(first, second, out). Each is [rows, width], and the inputs are the rows of the first two.
KERNEL = numba.void(*[numba.float64[:, ::1]] * 3)

_FLOATS, _WHOLES = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
_BUILT_IN = {"absolute": "fabs", "floor": "floor", "rint": "rint", "sqrt": "sqrt", "trunc": "trunc"}
_FRACTION_BITS, _BIAS = 52, 1023  # of a double


class _Writer:
    """A truth is held as 0 or 1. The optimizer turns it back into a mask."""

    def __init__(self, context: Any, builder: Any):
        self._context, self._builder = context, builder

    def write(self, name: str, *values: Any) -> Any:
        builder = self._builder
        if name in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[name])(*values, flags=["arcp", "contract"])
        if name in _BUILT_IN:
            kind, symbol = (
                ir.FunctionType(_FLOATS, [_FLOATS]),
                f"llvm.{_BUILT_IN[name]}.v{LANES}f64",
            )
            return builder.call(
                cgutils.get_or_insert_function(builder.module, kind, symbol), values
            )
        if name == "where":
            return builder.select(self._truth(values[0]), *values[1:])
        if name == "ldexp":  # with this much added, the exponent is in the last bits
            bits = builder.bitcast(builder.fadd(values[1], _FLOATS(2.0**52 + _BIAS)), _WHOLES)
            power = builder.bitcast(builder.shl(bits, _WHOLES(_FRACTION_BITS)), _FLOATS)
            return builder.fmul(values[0], power)
        if name == "exponent":
            bits = builder.lshr(builder.bitcast(values[0], _WHOLES), _WHOLES(_FRACTION_BITS))
            return builder.fsub(builder.sitofp(bits, _FLOATS), _FLOATS(float(_BIAS)))
        if (truth := self._compare(name, *values)) is not None:
            return builder.uitofp(truth, _FLOATS)
        return self._lane_by_lane(name, *values)

    def _truth(self, value: Any) -> Any:
        return self._builder.fcmp_unordered("!=", value, _FLOATS(0.0))

    def _compare(self, name: str, *values: Any) -> Any:
        builder = self._builder
        if name in _COMPARISONS or name == "equal":
            return builder.fcmp_ordered(_COMPARISONS.get(name, "=="), *values)
        if name == "not_equal":
            return builder.fcmp_unordered("!=", *values)
        both = {"bitwise_and": builder.and_, "bitwise_or": builder.or_}.get(name)
        return both and both(*map(self._truth, values))

    def _lane_by_lane(self, name: str, *values: Any) -> Any:
        """A rarer function, from the C library. Raises if Numba does not have it either."""
        builder, result = self._builder, _FLOATS(ir.Undefined)
        ufunc, context = getattr(np, name, None) or getattr(math, name), self._context
        call = context.typing_context.resolve_value_type(ufunc)
        kind = call.get_call_type(context.typing_context, [numba.float64] * len(values), {})
        for lane in map(ir.IntType(32), range(LANES)):
            numbers = [builder.extract_element(value, lane) for value in values]
            found = context.get_function(call, kind)(builder, numbers)
            found = context.cast(builder, found, kind.return_type, numba.float64)
            result = builder.insert_element(result, found, lane)
        return result


def _write_loop(trace: TracedCode, split: int, context: Any, builder: Any, arguments: Any) -> None:
    tables = [context.make_array(KERNEL.args[0])(context, builder, each) for each in arguments]
    first, second, out = (table.data for table in tables)
    width, writer = builder.extract_value(tables[0].shape, 1), _Writer(context, builder)
    with cgutils.for_range_slice(builder, width.type(0), width, width.type(LANES)) as (column, _):

        def place(table: Any, row: int) -> Any:
            offset = builder.add(builder.mul(width, width.type(row)), column)
            return builder.bitcast(builder.gep(table, [offset]), _FLOATS.as_pointer())

        values: list[Any] = []
        for name, *parts in trace.operations:
            if name == "row":
                table, row = (first, parts[0]) if parts[0] < split else (second, parts[0] - split)
                values.append(builder.load(place(table, row), align=8))
            elif name == "number":
                values.append(_FLOATS(float.fromhex(parts[0])))
            else:
                values.append(writer.write(name, *(values[k] for k in parts)))
        for row, result in enumerate(trace.results):
            builder.store(values[result], place(out, row), align=8)


def typed(function: Callable[..., None]) -> Any:
    """Compiled, for the type KERNEL and no other."""
    return numba.njit(KERNEL)(function)


def vector_kernel(trace: TracedCode, split: int) -> Any:
    """The first table has `split` rows. The width must be a multiple of LANES."""

    def loop(_: Any, first: Any, second: Any, out: Any) -> Any:
        return KERNEL, lambda context, builder, _, tables: _write_loop(
            trace, split, context, builder, tables
        )

    written: Any = intrinsic(loop)
    return typed(lambda first, second, out: written(first, second, out))


@intrinsic
def _call(_: Any, address: Any, first: Any, second: Any, out: Any) -> Any:
    """Numba can pass a function itself, but each such call takes 80 µs, and may swallow Ctrl-C."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        calls, types = context.call_conv, (KERNEL.return_type, KERNEL.args)
        function = builder.inttoptr(arguments[0], calls.get_function_type(*types).as_pointer())
        status, _ = calls.call_function(builder, function, *types, arguments[1:])
        with builder.if_then(status.is_error, likely=False):
            calls.return_status_propagate(builder, status)

    return numba.void(numba.uintp, *KERNEL.args), generate


call_kernel: Any = _call


def address_of(kernel: Any) -> int:
    """For `call_kernel`."""
    code = kernel.get_compile_result(KERNEL)
    return int(code.library.get_pointer_to_function(code.fndesc.llvm_func_name))
