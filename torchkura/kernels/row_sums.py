"""The inner loop: sums of table rows over each node's neighbours, written as LLVM vectors."""

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchkura.kernels.slices import HEIGHT, LOOKAHEAD
from torchkura.kernels.vector import Vector, address, emit_prefetch, splat


@intrinsic
def row_sums(
    typing: Any,
    lengths: Any,
    rows: Any,
    columns: Any,
    weights: Any,
    shared: Any,
    table: Any,
    out: Any,
    width: Any,
) -> Any:
    """Add Σ_m A[n, m]·table[m] to out[n], for A given as `Slices`.

    Any `shared` sums are first put into the table. A row of the table or of `out` is 2·width
    floats, where `width` is a power of two that fits a vector.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:-1], args, strict=False)
        ]
        lanes, element = args[-1], context.get_value_type(table.dtype)
        weighted = builder.icmp_signed(">", arrays[3].nitems, lanes.type(0))
        prefetch = columns.dtype.bitwidth > 16
        for power in range(Vector(table.dtype).count.bit_length()):
            row = ir.VectorType(element, 2 << power)
            chosen = builder.icmp_signed("==", lanes, lanes.type(1 << power))
            with builder.if_then(chosen), builder.if_else(weighted) as branches:
                for branch, has_weights in zip(branches, (True, False), strict=True):
                    with branch:
                        _emit_slices(builder, arrays, row, has_weights, prefetch)

    return types.void(lengths, rows, columns, weights, shared, table, out, types.intp), emit


def _emit_slices(builder: Any, arrays: list[Any], row: Any, weighted: bool, prefetch: bool) -> None:
    lengths, rows, columns, weights, shared, table, out = (array.data for array in arrays)
    index = arrays[0].nitems.type
    cursor = cgutils.alloca_once_value(builder, index(0))
    sums = [cgutils.alloca_once(builder, row) for _ in range(HEIGHT)]

    def read(data: Any, offset: Any, ahead: int = 0) -> Any:
        return builder.load(builder.gep(data, [builder.add(offset, index(ahead))]))

    def row_of(data: Any, node: Any) -> Any:
        return address(builder, data, builder.mul(builder.zext(node, index), index(row.count)), row)

    def columns_at(entry: Any) -> list[Any]:
        """Reading memory is what limits the loop, so four short columns are read as one word."""
        if prefetch or sys.byteorder == "big":
            return [read(columns, entry, i) for i in range(HEIGHT)]
        word = builder.load(address(builder, columns, entry, ir.IntType(16 * HEIGHT)), align=2)
        shifted = (builder.lshr(word, word.type(16 * i)) for i in range(HEIGHT))
        return [builder.trunc(x, ir.IntType(16)) for x in shifted]

    if not weighted:
        with cgutils.for_range_slice(builder, index(0), arrays[4].nitems, index(3)) as (first, _):
            target, *terms = (row_of(table, read(shared, first, i)) for i in range(3))
            builder.store(builder.fadd(*(builder.load(x, align=4) for x in terms)), target, align=4)

    with cgutils.for_range(builder, arrays[0].nitems) as loop:
        first_row = builder.mul(loop.index, index(HEIGHT))
        targets = [row_of(out, read(rows, first_row, i)) for i in range(HEIGHT)]
        for total, target in zip(sums, targets, strict=True):
            builder.store(builder.load(target, align=4), total)
        start = builder.load(cursor)
        stop = builder.add(start, builder.mul(read(lengths, loop.index), index(HEIGHT)))
        with cgutils.for_range_slice(builder, start, stop, index(HEIGHT)) as (entry, _):
            for i, (total, column) in enumerate(zip(sums, columns_at(entry), strict=True)):
                if prefetch:
                    emit_prefetch(builder, row_of(table, read(columns, entry, i + LOOKAHEAD)))
                term = builder.load(row_of(table, column), align=4)
                if weighted:
                    weight = splat(builder, read(weights, entry, i), row.count)
                    term = builder.fmul(term, weight, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        builder.store(stop, cursor)
        for total, target in zip(sums, targets, strict=True):
            builder.store(builder.load(total), target, align=4)
