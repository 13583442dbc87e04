"""A 64-byte SIMD vector as a Numba type, with arithmetic, loads and stores.

These are generic LLVM vectors: the compiler splits them to suit AVX-512, AVX2, SSE or NEON.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

VECTOR_BYTES = 64


class Vector(types.Type):
    """As many floats as fill `VECTOR_BYTES`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def shuffle(builder: Any, a: Any, b: Any, picks: list[int]) -> Any:
    """Emit a vector of the chosen elements of a and b."""
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(picks))(picks))


def splat(builder: Any, scalar: Any, count: int) -> Any:
    """Emit a vector of `count` copies."""
    one = builder.insert_element(ir.VectorType(scalar.type, count)(None), scalar, ir.IntType(32)(0))
    return shuffle(builder, one, one, [0] * count)


def address(builder: Any, data: Any, offset: Any, vector: Any) -> Any:
    """Emit a pointer to a vector that starts at data[offset]."""
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def infer(context: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            return next((side for side in (a, b) if isinstance(side, Vector)), None)

        return typer

    @lower_builtin(operation, Vector, Vector)
    @lower_builtin(operation, Vector, types.Number)
    @lower_builtin(operation, types.Number, Vector)
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = signature.return_type
        sides = [
            value
            if kind == vector
            else splat(builder, context.cast(builder, value, kind, vector.dtype), vector.count)
            for kind, value in zip(signature.args, args, strict=True)
        ]
        return getattr(builder, instruction)(*sides, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _at(context: Any, builder: Any, signature: Any, args: Any, count: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    element = context.get_value_type(signature.args[0].dtype)
    return address(builder, data, args[1], ir.VectorType(element, count))


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Read the vector at array[offset]."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_at(context, builder, signature, args, vector.count), align=4)

    return vector(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector at array[offset]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _at(context, builder, signature, args, vector.count), align=4)

    return types.void(array, types.intp, vector), emit


@intrinsic
def load_pairs(typing: Any, array: Any, offset: Any) -> Any:
    """Read two interleaved vectors."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = 2 * vector.count
        both = builder.load(_at(context, builder, signature, args, count), align=4)
        halves = [shuffle(builder, both, both, [*range(first, count, 2)]) for first in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(vector, 2)(array, types.intp), emit


@intrinsic
def store_pairs(typing: Any, array: Any, offset: Any, a: Any, b: Any) -> Any:
    """Write two vectors, interleaved."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        picks = [i + half for i in range(a.count) for half in (0, a.count)]
        both = shuffle(builder, args[2], args[3], picks)
        builder.store(both, _at(context, builder, signature, args, len(picks)), align=4)

    return types.void(array, types.intp, a, b), emit


@intrinsic
def nearest(typing: Any, x: Any) -> Any:
    """Round to the nearest integer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = args[0].type, f"llvm.rint.v{x.count}f{x.dtype.bitwidth}"
        rint = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(rint, args)

    return x(x), emit


@intrinsic
def sinc_and_cos(typing: Any, square: Any) -> Any:
    """Give sin(y)/y and cos(y) from y², to the dtype's precision for |y| ≤ π/2."""
    terms = 7 if square.dtype.bitwidth == 32 else 11

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        results = []
        for parity in (1, 0):
            series = [(-1) ** j / math.factorial(2 * j + parity) for j in range(terms)]
            total, *rest = (args[0].type([c] * square.count) for c in reversed(series))
            for coefficient in rest:
                product = builder.fmul(total, args[0], flags=["contract"])
                total = builder.fadd(product, coefficient, flags=["contract"])
            results.append(total)
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(square, 2)(square), emit
