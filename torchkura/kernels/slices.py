"""The order in which the kernel visits a matrix's entries.

The rows are cut into parts for a team of threads, and the columns into bands whose table rows fit
the first-level cache. Within both, the rows are sorted by their number of entries and taken
`HEIGHT` at a time, padded to equal length: the sums then overlap, and the processor predicts where
each loop ends. Every row is still summed from left to right, so the result depends on none of this.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchkura.kernels.compiler import lean_kernel

HEIGHT = 4

LOOKAHEAD = 32
"""How many entries ahead the loop prefetches on large networks; `columns` is padded by this."""

NODE_WORK = 10
"""How many entries take as long as the sines and the update of one node."""

ALIGNMENT = 32  # nodes: a whole number of vectors at any width, and of dense panels
_BAND_BYTES = 24 * 1024
_CACHED_BYTES = 2**19  # of a table. A larger one is prefetched, and so has 32-bit columns
_WORTHWHILE = 5  # entries per row and band, below which bands cost more than they save
_WINDOW = 2048  # rows that are sorted together, so that their sums stay close in memory


class Slices(NamedTuple):
    """Slice s adds `lengths[s]` entries to each of its `HEIGHT` rows. Their entries interleave."""

    lengths: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    """Empty if all are 1."""
    parts: np.ndarray
    """The first node, slice, entry and shared sum of each part, and their ends."""
    shared: np.ndarray
    """Three rows of the table for each of the `shared_sums`: its own, and those of its terms."""
    panels: np.ndarray
    """Empty, unless it takes the place of slices: see `dense` and `all_to_all`."""


def without_entries(nodes: tuple[int, ...], dtype: np.dtype) -> Slices:
    """Give a matrix of zeros, in parts that begin at `nodes`."""
    parts, no_indices = np.outer(nodes, [1, 0, 0, 0]).astype(np.int64), np.empty(0, np.uint16)
    no_weights, no_panels = np.empty(0, dtype), np.empty((0, 0, 0), dtype)
    no_lengths, no_sums = np.empty(0, np.int64), np.empty((0, 3), np.int32)
    return Slices(no_lengths, no_indices, no_indices, no_weights, parts, no_sums, no_panels)


def spare_node(n: int) -> int:
    """Give the node that padding points to: past the last vector of real nodes, and always zero."""
    return -(-n // ALIGNMENT) * ALIGNMENT


def table_rows(a: Slices) -> int:
    """Give the rows that a table needs: those of the nodes, the spare one and any shared sums."""
    return 1 + int(a.shared[:, 0].max(initial=spare_node(a.parts[-1, 0])))


def parts_of_equal_work(pointers: np.ndarray, parts: int) -> tuple[int, ...]:
    """Give the first node of each part of a CSR matrix, and then the number of nodes."""
    n = len(pointers) - 1
    work = pointers[:n:ALIGNMENT] + NODE_WORK * np.arange(0, n, ALIGNMENT)
    goals = (pointers[n] + NODE_WORK * n) * np.arange(parts) / parts
    return *(ALIGNMENT * np.abs(work - goals[:, None]).argmin(1)).tolist(), n


def arrange(
    pointers: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    row_bytes: int,
    nodes: tuple[int, ...],
    shared: Sequence[np.ndarray] = (),
) -> Slices:
    """Reorder one CSR matrix for a table with rows of `row_bytes`. Its parts begin at `nodes`.

    If its columns also stand for sums, each part has a list of those in `shared`.
    """
    n, shared = len(pointers) - 1, shared or [np.empty((0, 3), int)] * (len(nodes) - 1)
    sums = np.concatenate(shared, dtype=np.int32)
    bands = -(-n * row_bytes // _BAND_BYTES)
    bands = bands if len(columns) >= _WORTHWHILE * n * bands else 1
    cuts = np.empty((bands + 1, n), np.int64)
    _cut(pointers.astype(np.int64), columns, cuts)
    pieces = [_sorted_slices(cuts, first, end) for first, end in pairwise(nodes)]
    counts, starts, rows = (np.concatenate(piece) for piece in zip(*pieces, strict=True))
    firsts = np.cumsum([0, *(len(piece[0]) for piece in pieces)])
    entries = HEIGHT * np.append(0, counts[:, 0].cumsum())[firsts]

    is_cached = spare_node(n) * row_bytes < _CACHED_BYTES and sums.max(initial=0) < 2**16
    index = np.uint16 if is_cached else np.uint32
    slices = Slices(
        counts[:, 0].copy(),
        np.where(counts > 0, rows, spare_node(n)).astype(index).ravel(),
        np.full(entries[-1] + LOOKAHEAD, spare_node(n), index),
        np.zeros(entries[-1] if len(weights) else 0, weights.dtype),
        np.stack([nodes, firsts, entries, np.cumsum([0, *map(len, shared)])], 1),
        sums,
        np.empty((0, 0, 0), weights.dtype),
    )
    _interleave(starts, counts, columns, slices.columns)
    if len(weights):
        _interleave(starts, counts, weights, slices.weights)
    return slices


def _sorted_slices(cuts: np.ndarray, first: int, end: int) -> list[np.ndarray]:
    """Give the entry counts, first entries and rows of one part's slices, each `(S, HEIGHT)`."""
    cuts = np.pad(cuts[:, first:end], ((0, 0), (0, (first - end) % HEIGHT)))
    counts = np.diff(cuts, axis=0)
    window = np.arange(counts.shape[1]) // _WINDOW
    order = np.argsort(window * 2**32 - counts, axis=1, kind="stable")
    counts, starts = (np.take_along_axis(x, order, 1) for x in (counts, cuts[:-1]))
    used = counts.reshape(-1, HEIGHT)[:, 0] > 0
    return [x.reshape(-1, HEIGHT)[used] for x in (counts, starts, first + order)]


@lean_kernel
def _cut(pointers: np.ndarray, columns: np.ndarray, cuts: np.ndarray) -> None:
    """Fill `cuts` with the first entry of each row in each band, and then with the rows' ends."""
    bands, n = len(cuts) - 1, len(pointers) - 1
    for row in range(n):
        entry = pointers[row]
        for band in range(bands):
            while entry < pointers[row + 1] and columns[entry] * bands < band * n:
                entry += 1
            cuts[band, row] = entry
        cuts[bands, row] = pointers[row + 1]


@lean_kernel
def _interleave(
    starts: np.ndarray, counts: np.ndarray, entries: np.ndarray, out: np.ndarray
) -> None:
    first = 0
    for s in range(len(counts)):
        for i in range(HEIGHT):
            for j in range(counts[s, i]):
                out[first + HEIGHT * j + i] = entries[starts[s, i] + j]
        first += HEIGHT * counts[s, 0]


@lean_kernel
def fill(values: np.ndarray, numbers: np.ndarray, out: np.ndarray) -> None:
    """Do as `values.take(numbers)` does, without widening and checking the numbers."""
    for i in range(len(numbers)):
        out[i] = values[np.uint64(numbers[i])]
