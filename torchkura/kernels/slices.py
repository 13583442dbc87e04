"""The order in which the kernel visits a matrix's entries.

The columns are cut into bands whose table rows fit the first-level cache. Within a band, the
rows are sorted by their number of entries and taken `HEIGHT` at a time, padded to equal length:
the sums then overlap, and the processor predicts where each loop ends. Every row is still summed
from left to right, so the result does not depend on the bands.
"""

from typing import NamedTuple

import numpy as np

from torchkura.kernels.compiler import kernel

HEIGHT = 4
UNIT = 8
"""Rows and columns are stored as offsets in units of this many bytes, which x86 scales for free."""

LOOKAHEAD = 32
"""How many entries ahead the loop prefetches on large networks; `columns` is padded by this."""

_BAND_BYTES = 24 * 1024
_WORTHWHILE = 5  # entries per row and band, below which bands cost more than they save
_WINDOW = 2048  # rows that are sorted together, so that their sums stay close in memory


class Slices(NamedTuple):
    """Slice s adds `lengths[s]` entries to each of its `HEIGHT` rows. Their entries interleave."""

    lengths: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    """Empty if all are 1."""


def spare_node(n: int) -> int:
    """Give the node that padding points to: past the last vector of real nodes, and always zero."""
    return -(-n // 16) * 16


def arrange(
    pointers: np.ndarray, columns: np.ndarray, weights: np.ndarray, row_bytes: int
) -> Slices:
    """Reorder one CSR matrix for a table with rows of `row_bytes`."""
    n = len(pointers) - 1
    bands = -(-n * row_bytes // _BAND_BYTES)
    bands = bands if len(columns) >= _WORTHWHILE * n * bands else 1
    cuts = _cut(pointers.astype(np.int64), columns, bands)
    counts = np.pad(np.diff(cuts, axis=0), ((0, 0), (0, -n % HEIGHT)))
    window = np.arange(counts.shape[1]) // _WINDOW
    order = np.argsort(window * (n + 1) - counts, axis=1, kind="stable")
    counts = np.take_along_axis(counts, order, 1).reshape(-1, HEIGHT)
    starts = np.take_along_axis(cuts[:-1], order.clip(max=n - 1), 1).reshape(-1, HEIGHT)
    used = counts[:, 0] > 0
    counts, starts, rows = counts[used], starts[used], order.reshape(-1, HEIGHT)[used]

    scale, size = row_bytes // UNIT, HEIGHT * counts[:, 0].sum()
    index = np.min_scalar_type(max(spare_node(n) * scale, 256))
    slices = Slices(
        counts[:, 0].copy(),
        np.where(counts > 0, rows, spare_node(n)).astype(index).ravel(),
        np.full(size + LOOKAHEAD, spare_node(n), index),
        np.zeros(size if len(weights) else 0, weights.dtype),
    )
    _interleave(starts, counts, columns, slices.columns)
    if len(weights):
        _interleave(starts, counts, weights, slices.weights)
    slices.rows[:] *= scale
    slices.columns[:] *= scale
    return slices


@kernel
def _cut(pointers: np.ndarray, columns: np.ndarray, bands: int) -> np.ndarray:
    """Give the first entry of each row in each band, and the rows' ends."""
    n = len(pointers) - 1
    cuts = np.empty((bands + 1, n), np.int64)
    for row in range(n):
        entry = pointers[row]
        for band in range(bands):
            while entry < pointers[row + 1] and columns[entry] * bands < band * n:
                entry += 1
            cuts[band, row] = entry
        cuts[bands, row] = pointers[row + 1]
    return cuts


@kernel
def _interleave(
    starts: np.ndarray, counts: np.ndarray, entries: np.ndarray, out: np.ndarray
) -> None:
    first = 0
    for s in range(len(counts)):
        for i in range(HEIGHT):
            for j in range(counts[s, i]):
                out[first + HEIGHT * j + i] = entries[starts[s, i] + j]
        first += HEIGHT * counts[s, 0]
