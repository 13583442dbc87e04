"""The inner loop: sums of table rows over each node's neighbours, written as LLVM vectors."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchkura.kernels.slices import HEIGHT, LOOKAHEAD, UNIT
from torchkura.kernels.vector import Vector, address, emit_prefetch, splat


@intrinsic
def row_sums(
    typing: Any,
    lengths: Any,
    rows: Any,
    columns: Any,
    weights: Any,
    table: Any,
    out: Any,
    width: Any,
) -> Any:
    """Add Σ_m A[n, m]·table[m] to out[n], for A given as `Slices`.

    A row of either array is 2·width floats, where `width` is a power of two that fits a vector.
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

    return types.void(lengths, rows, columns, weights, table, out, types.intp), emit


def _emit_slices(builder: Any, arrays: list[Any], row: Any, weighted: bool, prefetch: bool) -> None:
    lengths, rows, columns, weights, table, out = (array.data for array in arrays)
    index = arrays[0].nitems.type
    cursor = cgutils.alloca_once_value(builder, index(0))
    sums = [cgutils.alloca_once(builder, row) for _ in range(HEIGHT)]

    def read(data: Any, offset: Any, ahead: int = 0) -> Any:
        return builder.load(builder.gep(data, [builder.add(offset, index(ahead))]))

    def row_of(data: Any, node: Any) -> Any:
        units = builder.bitcast(data, ir.IntType(8 * UNIT).as_pointer())
        return address(builder, units, builder.zext(node, index), row)

    with cgutils.for_range(builder, arrays[0].nitems) as loop:
        first_row = builder.mul(loop.index, index(HEIGHT))
        targets = [row_of(out, read(rows, first_row, i)) for i in range(HEIGHT)]
        for total, target in zip(sums, targets, strict=True):
            builder.store(builder.load(target, align=4), total)
        start = builder.load(cursor)
        stop = builder.add(start, builder.mul(read(lengths, loop.index), index(HEIGHT)))
        with cgutils.for_range_slice(builder, start, stop, index(HEIGHT)) as (entry, _):
            for i, total in enumerate(sums):
                if prefetch:
                    emit_prefetch(builder, row_of(table, read(columns, entry, i + LOOKAHEAD)))
                term = builder.load(row_of(table, read(columns, entry, i)), align=4)
                if weighted:
                    weight = splat(builder, read(weights, entry, i), row.count)
                    term = builder.fmul(term, weight, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        builder.store(stop, cursor)
        for total, target in zip(sums, targets, strict=True):
            builder.store(builder.load(total), target, align=4)
