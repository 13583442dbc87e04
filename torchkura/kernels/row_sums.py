"""The inner loop: sums of table rows over each node's neighbours, written as LLVM vectors."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchkura.kernels.vector import Vector, address, splat

LOOKAHEAD = 24
"""How many entries ahead the loop prefetches on large networks; `columns` is padded by this."""

_CHAINS = 4  # independent partial sums; the same at every width, so widths round alike


@intrinsic
def row_sums(
    typing: Any,
    pointers: Any,
    columns: Any,
    weights: Any,
    table: Any,
    out: Any,
    first: Any,
    count: Any,
    width: Any,
) -> Any:
    """Set out[i] = Σ_m A[first + i, m]·table[m] for i < count, where a row is 2·width floats.

    `width` is a power of two that fits a vector. Empty `weights` stand for ones. Rows past the
    last are zero.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:5], args, strict=False)
        ]
        *span, lanes = args[5:]
        element = context.get_value_type(table.dtype)
        weighted = builder.icmp_signed(">", arrays[2].nitems, lanes.type(0))
        prefetch = columns.dtype.bitwidth > 16
        for power in range(Vector(table.dtype).count.bit_length()):
            row = ir.VectorType(element, 2 << power)
            chosen = builder.icmp_signed("==", lanes, lanes.type(1 << power))
            with builder.if_then(chosen), builder.if_else(weighted) as branches:
                for branch, has_weights in zip(branches, (True, False), strict=True):
                    with branch:
                        _emit_rows(builder, arrays, span, row, has_weights, prefetch)

    index = types.intp
    return types.void(pointers, columns, weights, table, out, index, index, index), emit


def _emit_rows(
    builder: Any, arrays: list[Any], span: list[Any], row: Any, weighted: bool, prefetch: bool
) -> None:
    pointers, columns, weights, table, out = (array.data for array in arrays)
    first, count = span
    index = first.type
    last_row = builder.sub(arrays[0].nitems, index(1))
    sums = [cgutils.alloca_once(builder, row) for _ in range(_CHAINS)]

    def read(data: Any, offset: Any) -> Any:
        return builder.load(builder.gep(data, [offset]))

    def pointer(node: Any) -> Any:
        return read(
            pointers, builder.select(builder.icmp_signed("<", node, last_row), node, last_row)
        )

    def neighbour(entry: Any) -> Any:
        column = builder.zext(read(columns, entry), index)
        return address(builder, table, builder.mul(column, index(row.count)), row)

    def accumulate(total: Any, entry: Any) -> None:
        if prefetch:
            _emit_prefetch(builder, neighbour(builder.add(entry, index(LOOKAHEAD))))
        term = builder.load(neighbour(entry), align=4)
        if weighted:
            weight = splat(builder, read(weights, entry), row.count)
            term = builder.fmul(term, weight, flags=["contract"])
        builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)

    with cgutils.for_range(builder, count) as loop:
        node = builder.add(first, loop.index)
        start, stop = pointer(node), pointer(builder.add(node, index(1)))
        tail = builder.sub(stop, builder.and_(builder.sub(stop, start), index(_CHAINS - 1)))
        for total in sums:
            builder.store(row(None), total)
        with cgutils.for_range_slice(builder, start, tail, index(_CHAINS)) as (entry, _):
            for j, total in enumerate(sums):
                accumulate(total, builder.add(entry, index(j)))
        with cgutils.for_range_slice(builder, tail, stop, index(1)) as (entry, _):
            accumulate(sums[0], entry)
        a, b, c, d = (builder.load(total) for total in sums)
        target = address(builder, out, builder.mul(loop.index, index(row.count)), row)
        builder.store(builder.fadd(builder.fadd(a, b), builder.fadd(c, d)), target, align=4)


def _emit_prefetch(builder: Any, pointer: Any) -> None:
    flag = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
    prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(prefetch, [builder.bitcast(pointer, cgutils.voidptr_t), flag(0), flag(3), flag(1)])
