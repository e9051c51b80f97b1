"""Short vectors that kernels keep in SIMD registers, and matrices with such rows.

Numba vectorises only long loops, and a flowpipe's are as short as the state. A matrix's width is
part of its dtype, so kernels are compiled once for each width in use.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils

from safe_envs.support.arrays import Floats

Matrix = Any
Vector = Any  # Has `+`, `-`, `*` and `abs`, entry by entry, and may be multiplied by a float.

WIDTHS = (8, 16, 32, 64)
_ALIGNMENT = 64
_numba: Any = extending  # Its stubs leave out most of what extends it.


def matrix(rows: int, width: int) -> Matrix:
    """Zeros, with each row on a cache line's boundary."""
    room = np.zeros(8 * rows * width + _ALIGNMENT, dtype=np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return room[first : first + 8 * rows * width].view([("entries", np.float64, (width,))])


def matrix_of(numbers: Floats, width: int) -> Matrix:
    """Padded with zeros. Leading axes are flattened."""
    made = matrix(int(np.prod(numbers.shape[:-1])), width)
    made["entries"][:, : numbers.shape[-1]] = numbers.reshape(len(made), numbers.shape[-1])
    return made


class _VectorType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector{width}")


@_numba.register_model(_VectorType)
class _VectorModel(_numba.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _row_type(rows: Any) -> _VectorType:
    return _VectorType(rows.dtype.size // 8)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, *column: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.get_value_type(_row_type(signature.args[0]))
    address = builder.gep(builder.bitcast(data, row.as_pointer()), [arguments[1]])
    if not column:
        return address
    return builder.gep(builder.bitcast(address, ir.DoubleType().as_pointer()), column)


def _instead_of(interpreted: Callable[..., Any]) -> Callable[[Any], Any]:
    """An intrinsic, and what it means in NumPy. No index is checked or wraps round."""
    disabled = config.DISABLE_JIT  # type: ignore[attr-defined]
    return lambda typer: interpreted if disabled else _numba.intrinsic(typer)


@_instead_of(lambda rows, row: rows["entries"][row].copy())
def load(_: Any, rows: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _row_type(rows)(rows, types.intp), build


@_instead_of(lambda rows, row, vector: operator.setitem(rows["entries"], row, vector))
def store(_: Any, rows: Any, row: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.none(rows, types.intp, _row_type(rows)), build


@_instead_of(lambda rows, row, column: rows["entries"][row, column])
def entry(_: Any, rows: Any, row: Any, column: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, arguments[2]))

    return types.float64(rows, types.intp, types.intp), build


@_instead_of(lambda rows, row, column, x: operator.setitem(rows["entries"], (row, column), x))
def set_entry(_: Any, rows: Any, row: Any, column: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _address(context, builder, signature, arguments, arguments[2]))

    return types.none(rows, types.intp, types.intp, types.float64), build


@_instead_of(lambda rows: np.zeros(rows.itemsize // 8))
def zero(_: Any, rows: Any) -> Any:
    """A vector as wide as a row."""
    return _row_type(rows)(rows), lambda context, *_: context.get_constant_null(_row_type(rows))


@_instead_of(np.sum)
def total(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = ir.DoubleType()(-0.0)
        return _call(builder, "vector.reduce.fadd", start.type, start, arguments[0])

    return types.float64(vector), build


@_instead_of(np.sqrt)
def root(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "sqrt", arguments[0].type, arguments[0])

    return vector(vector), build


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    name = f"llvm.{name}.v{arguments[-1].type.count}f64"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, arguments, fastmath=("reassoc",))


def _register(operation: Any, instruction: str) -> None:
    @_numba.type_callable(operation)
    def typed(_: Any) -> Any:
        return lambda left, right: right if isinstance(right, _VectorType) else None

    @_numba.lower_builtin(operation, _VectorType, _VectorType)
    @_numba.lower_builtin(operation, types.float64, _VectorType)
    def lowered(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        if left.type != right.type:
            first = builder.insert_element(right.type(None), left, ir.IntType(32)(0))
            everywhere = ir.VectorType(ir.IntType(32), right.type.count)(None)
            left = builder.shuffle_vector(first, first, everywhere)
        return getattr(builder, instruction)(left, right, flags=("contract",))


_register(operator.add, "fadd")
_register(operator.iadd, "fadd")
_register(operator.sub, "fsub")
_register(operator.mul, "fmul")


@_numba.type_callable(abs)
def _typed_abs(_: Any) -> Any:
    return lambda vector: vector if isinstance(vector, _VectorType) else None


@_numba.lower_builtin(abs, _VectorType)
def _lowered_abs(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _call(builder, "fabs", arguments[0].type, arguments[0])
