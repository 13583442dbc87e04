"""The inner loop of delays: complex sums over each node's edges, of a few rows of a history."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchkura.kernels.vector import Vector, address, shuffle, splat


class DelayedEdges(NamedTuple):
    """Some of a network's entries, by their receivers."""

    pointers: np.ndarray
    places: np.ndarray
    """`(E, 2)`: the sender, and the steps into the past of the first point."""
    factors: np.ndarray
    """`(rows, E, 2 + points)`: the real and the imaginary weight, then the shares of any points."""


def _sums_over(points: int) -> Any:
    @intrinsic
    def add_sums(
        typing: Any,
        pointers: Any,
        places: Any,
        factors: Any,
        source: Any,
        origin: Any,
        node_floats: Any,
        row_floats: Any,
        out: Any,
        floats: Any,
    ) -> Any:
        """Add `floats` sums to each node's part of `out`: a power of two, up to two vectors.

        The present of a sender begins at source[origin + sender·node_floats], and each step into
        the past lies `row_floats` before it. Sines and cosines alternate.
        """

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            arrays = [
                context.make_array(signature.args[i])(context, builder, args[i])
                for i in (0, 1, 2, 3, 7)
            ]
            element, wanted = context.get_value_type(source.dtype), args[8]
            for power in range(Vector(source.dtype).count.bit_length()):
                with builder.if_then(builder.icmp_signed("==", wanted, wanted.type(2 << power))):
                    _emit_sums(
                        builder, arrays, args[4:7], ir.VectorType(element, 2 << power), points
                    )

        whole = types.intp
        return types.void(pointers, places, factors, source, whole, whole, whole, out, whole), emit

    return add_sums


def _emit_sums(builder: Any, arrays: list[Any], geometry: Any, vector: Any, points: int) -> None:
    pointers, places, factors, source, out = (array.data for array in arrays)
    origin, node_floats, row_floats = geometry
    index, columns = origin.type, 2 if points == 1 else 2 + points
    by_real, by_imaginary = (cgutils.alloca_once(builder, vector) for _ in range(2))

    def read(data: Any, row: Any, width: int, column: int) -> Any:
        return builder.load(
            builder.gep(data, [builder.add(builder.mul(row, index(width)), index(column))])
        )

    def times(entry: Any, column: int, value: Any) -> Any:
        factor = splat(builder, read(factors, entry, columns, column), vector.count)
        return builder.fmul(factor, value, flags=["contract"])

    def plus(a: Any, b: Any) -> Any:
        return builder.fadd(a, b, flags=["contract"])

    def delayed(entry: Any) -> Any:
        sender, first = (builder.zext(read(places, entry, 2, i), index) for i in (0, 1))
        place = builder.add(origin, builder.mul(sender, node_floats))
        place, total = builder.sub(place, builder.mul(first, row_floats)), None
        for point in range(points):
            value = builder.load(address(builder, source, place, vector), align=4)
            value = value if points == 1 else times(entry, 2 + point, value)
            total = value if total is None else plus(total, value)
            place = builder.sub(place, row_floats)
        return total

    with cgutils.for_range(builder, builder.sub(arrays[0].nitems, index(1))) as node:
        for total in (by_real, by_imaginary):
            builder.store(vector(None), total)
        start, stop = (read(pointers, node.index, 1, i) for i in (0, 1))
        with cgutils.for_range_slice(builder, start, stop, index(1)) as (entry, _):
            value = delayed(entry)
            for column, total in enumerate((by_real, by_imaginary)):
                builder.store(plus(builder.load(total), times(entry, column, value)), total)

        # Times i, a cosine goes to the sine beside it, and minus a sine to the cosine.
        turned = builder.load(by_imaginary)
        turned = shuffle(builder, turned, turned, [i ^ 1 for i in range(vector.count)])
        turned = builder.fmul(turned, vector([1.0, -1.0] * (vector.count // 2)))
        target = address(builder, out, builder.mul(node.index, index(vector.count)), vector)
        field = builder.fadd(builder.load(by_real), turned)
        builder.store(builder.fadd(builder.load(target, align=4), field), target, align=4)


add_present, add_past = _sums_over(1), _sums_over(4)
