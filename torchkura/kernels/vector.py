"""A 64-byte SIMD vector as a Numba type, with arithmetic, loads and stores.

These are generic LLVM vectors: the compiler splits them to suit AVX-512, AVX2, SSE or NEON.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

VECTOR_BYTES = 64
DOUBLES = VECTOR_BYTES // 8
"""The lanes of a vector in float64."""
WIDE_REGISTERS = torch.backends.cpu.get_cpu_capability() == "AVX512"
"""Whether one register holds a whole vector."""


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


def emit_prefetch(builder: Any, pointer: Any) -> None:
    """Emit a request to bring an address into the cache."""
    flag = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), flag(0), flag(3), flag(1)])


def _as_vectors(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> list[Any]:
    """Emit the arguments, with each number copied into a vector."""
    return [
        value
        if kind == vector
        else splat(builder, context.cast(builder, value, kind, vector.dtype), vector.count)
        for kind, value in zip(signature.args, args, strict=True)
    ]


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
        sides = _as_vectors(context, builder, signature, args, vector)
        return getattr(builder, instruction)(*sides, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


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
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for array[offset] to be brought into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit_prefetch(builder, _at(context, builder, signature, args, 1))

    return types.void(array, types.intp), emit


def _two_vectors(places: Callable[[int], list[int]]) -> tuple[Any, Any]:
    """Make a load and a store of two vectors, whose elements lie at these places in memory."""

    @intrinsic
    def load_both(typing: Any, array: Any, offset: Any) -> Any:
        vector = Vector(array.dtype)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            count, order = vector.count, places(vector.count)
            both = builder.load(_at(context, builder, signature, args, 2 * count), align=4)
            halves = [shuffle(builder, both, both, x) for x in (order[:count], order[count:])]
            return context.make_tuple(builder, signature.return_type, halves)

        return types.UniTuple(vector, 2)(array, types.intp), emit

    @intrinsic
    def store_both(typing: Any, array: Any, offset: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            picks = [places(a.count).index(place) for place in range(2 * a.count)]
            both = shuffle(builder, args[2], args[3], picks)
            builder.store(both, _at(context, builder, signature, args, len(picks)), align=4)

        return types.void(array, types.intp, a, b), emit

    return load_both, store_both


# Pairs are two vectors with their elements interleaved. The other two lie one after the other.
load_pairs, store_pairs = _two_vectors(lambda n: [*range(0, 2 * n, 2), *range(1, 2 * n, 2)])
load_two, store_two = _two_vectors(lambda n: [*range(2 * n)])


@intrinsic
def if_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Give `then` where a > b, and `otherwise` elsewhere. All but a may be numbers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, *choices = _as_vectors(context, builder, signature, args, a)
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    return a(a, b, then, otherwise), emit


@intrinsic
def swapped(typing: Any, x: Any) -> Any:
    """Let each even lane change places with the next."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return shuffle(builder, args[0], args[0], [i ^ 1 for i in range(x.count)])

    return x(x), emit


@intrinsic
def alternating(typing: Any, even: Any, odd: Any) -> Any:
    """Give the even lanes of one vector, and the odd lanes of another."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return shuffle(
            builder, args[0], args[1], [i + odd.count * (i % 2) for i in range(odd.count)]
        )

    return even(even, odd), emit


@intrinsic
def lane_sum(typing: Any, x: Any) -> Any:
    """Add up the lanes of a vector, in pairs."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, half = args[0], x.count // 2
        while half:
            low, high = ([*range(first, first + half)] for first in (0, half))
            total = builder.fadd(*(shuffle(builder, total, total, picks) for picks in (low, high)))
            half //= 2
        return builder.extract_element(total, ir.IntType(32)(0))

    return x.dtype(x), emit


def _llvm_function(name: str) -> Any:
    @intrinsic
    def function(typing: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = ir.FunctionType(args[0].type, [args[0].type])
            full_name = f"llvm.{name}.v{x.count}f{x.dtype.bitwidth}"
            declared = cgutils.get_or_insert_function(builder.module, kind, full_name)
            return builder.call(declared, args)

        return x(x), emit

    return function


nearest = _llvm_function("rint")
magnitude = _llvm_function("fabs")
square_root = _llvm_function("sqrt")


@intrinsic
def negated_if_odd(typing: Any, x: Any, whole: Any) -> Any:
    """Give x·(−1)^whole."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = x.dtype.bitwidth
        floats, integers = args[0].type, ir.VectorType(ir.IntType(bits), x.count)
        # Adding this moves the units of `whole` into the last bit, and from there into the sign.
        offset = 1.5 * 2.0 ** (23 if bits == 32 else 52)
        units = builder.bitcast(builder.fadd(args[1], floats([offset] * x.count)), integers)
        sign = builder.shl(units, integers([bits - 1] * x.count))
        return builder.bitcast(builder.xor(builder.bitcast(args[0], integers), sign), floats)

    return x(x, whole), emit


def power_series(coefficients: Sequence[float], single: Sequence[float] | None = None) -> Any:
    """Make the function x → Σ coefficients[j]·x^j. float32 may have the fewer ones in `single`."""

    @intrinsic
    def function(typing: Any, x: Any) -> Any:
        used = single if single is not None and x.dtype.bitwidth == 32 else coefficients

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            total, *rest = (args[0].type([c] * x.count) for c in reversed(used))
            for coefficient in rest:
                product = builder.fmul(total, args[0], flags=["contract"])
                total = builder.fadd(product, coefficient, flags=["contract"])
            return total

        return x(x), emit

    return function
