"""Add up only once what many rows of a matrix of ones have in common.

Friends in a social network share most of their friends. So where many nodes read the same two rows
of the table, the sum of those two becomes a further row, and is read in their place. Such sums are
paired in their turn, as in the compression method Re-Pair.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.slices import spare_node

_SUM_WORK = 3  # entries that take as long to read as one sum takes to make
_LEAST_READERS = 12  # of a sum. With fewer, its room in the cache costs what it saves

# The search takes as long as some hundreds of products. It is made only in a network of middle
# size, and only if the ends of a sample of its edges have this share of their neighbours in common.
_FEWEST_ENTRIES, _MOST_NODES, _MOST_WORK = 2**15, 2**15, 2**26
_SAMPLE, _LEAST_IN_COMMON = 64, 0.25


class Shared(NamedTuple):
    """A matrix as CSR arrays, in which the column `first_sum(n) + i` stands for the sum i."""

    pointers: np.ndarray
    columns: np.ndarray
    terms: np.ndarray
    """The two columns that each sum adds up. They may stand for earlier sums."""

    @property
    def work(self) -> int:
        """The time of a product, in entries."""
        return len(self.columns) + _SUM_WORK * len(self.terms)


def first_sum(n: int) -> int:
    """Give the row of the table at which the sums begin."""
    return spare_node(n) + 1


def suits(n: int, entries: int) -> bool:
    """Tell whether a network of this size is worth a look."""
    return entries >= _FEWEST_ENTRIES and n <= _MOST_NODES


def find(pointers: np.ndarray, columns: np.ndarray) -> Shared | None:
    """Rewrite a square matrix of ones, unless that is not worth the trouble."""
    n = len(pointers) - 1
    a = sparse.csr_array((np.ones(len(columns), bool), columns, pointers), (n, n))
    if not _is_promising(a):
        return None
    by_column, room = a.tocsc(), first_sum(n) + n
    readers = by_column.indices.astype(np.int32)
    spans = np.zeros((room, 2), np.int64)
    spans[:n, 0], spans[:n, 1] = by_column.indptr[:-1], by_column.indptr[1:]
    rows = np.stack([pointers[:-1], pointers[1:]], 1).astype(np.int64)
    columns, terms = columns.astype(np.int32), np.zeros((n, 2), np.int32)
    count = _pair_columns(rows, columns, spans, readers, terms, *np.zeros((2, room), np.int32))
    is_left = np.arange(len(columns)) < rows[:, 1].repeat(np.diff(pointers))
    return Shared(np.append(0, np.diff(rows).cumsum()), columns[is_left], terms[:count])


def _is_promising(a: sparse.csr_array) -> bool:
    if (np.diff(a.indptr) ** 2.0).sum() > _MOST_WORK:
        return False
    entries = np.linspace(0, a.nnz, _SAMPLE, endpoint=False).astype(int)
    heads, tails = a[np.searchsorted(a.indptr, entries, "right") - 1], a[a.indices[entries]]
    return bool(heads.multiply(tails).nnz >= _LEAST_IN_COMMON * heads.nnz)


@lean_kernel
def _pair_columns(
    rows: np.ndarray,
    columns: np.ndarray,
    spans: np.ndarray,
    readers: np.ndarray,
    terms: np.ndarray,
    counts: np.ndarray,
    marks: np.ndarray,
) -> int:
    """Pair each column for as long as it has a good partner, and give the number of sums.

    `rows` has the range of each row's entries in `columns`, and `spans` has the range of each
    column's rows in `readers`. Both shrink as sums take the place of entries.
    """
    first = len(spans) - len(terms)
    column, new = 0, first
    while column < new < len(spans):
        partner = _best_partner(rows, columns, spans, readers, counts, column)
        if partner < 0:
            column += 1
        else:
            _replace(rows, columns, spans, readers, marks, column, partner, new)
            terms[new - first, 0], terms[new - first, 1] = column, partner
            new += 1
    return new - first


@helper
def _best_partner(
    rows: np.ndarray,
    columns: np.ndarray,
    spans: np.ndarray,
    readers: np.ndarray,
    counts: np.ndarray,
    column: int,
) -> int:
    """Give the column that is most often read together with this one, or −1 if that is seldom."""
    best, most = -1, _LEAST_READERS - 1
    if spans[column, 1] - spans[column, 0] < _LEAST_READERS:
        return best
    for i in range(spans[column, 0], spans[column, 1]):
        for entry in range(rows[readers[i], 0], rows[readers[i], 1]):
            counts[np.uint64(columns[np.uint64(entry)])] += 1
    counts[column] = 0
    for i in range(spans[column, 0], spans[column, 1]):
        for entry in range(rows[readers[i], 0], rows[readers[i], 1]):
            other = np.uint64(columns[np.uint64(entry)])
            if counts[other] > most:
                best, most = columns[entry], counts[other]
            counts[other] = 0
    return best


@helper
def _replace(
    rows: np.ndarray,
    columns: np.ndarray,
    spans: np.ndarray,
    readers: np.ndarray,
    marks: np.ndarray,
    column: int,
    partner: int,
    new: int,
) -> None:
    """Put the column `new` in the place of two others, in each row that has both."""
    for i in range(spans[partner, 0], spans[partner, 1]):
        marks[readers[i]] = new

    # The rows that have both move to the front of the first column's span, which is cut off.
    spans[new, 0] = front = spans[column, 0]
    for i in range(spans[column, 0], spans[column, 1]):
        row = readers[i]
        if marks[row] == new:
            readers[i], readers[front], marks[row] = readers[front], row, 0
            front, end = front + 1, rows[row, 0]
            for entry in range(rows[row, 0], rows[row, 1]):
                columns[end] = columns[entry]
                end += columns[entry] != column and columns[entry] != partner
            columns[end], rows[row, 1] = new, end + 1
    spans[new, 1] = spans[column, 0] = front

    end = spans[partner, 0]
    for i in range(spans[partner, 0], spans[partner, 1]):
        readers[end] = readers[i]
        end += marks[readers[i]] == new
    spans[partner, 1] = end


def for_parts(shared: Shared, nodes: tuple[int, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Give each part of a team its own rows for the sums that it needs, so that none waits.

    The results are the renumbered columns, and for each part a list of sums as `Slices` has them.
    """
    first = end = first_sum(nodes[-1])
    columns, lists = [], []
    for begin, stop in pairwise(shared.pointers[[*nodes]]):
        is_needed, wanted = np.zeros(first + len(shared.terms), bool), shared.columns[begin:stop]
        while len(wanted := wanted[(wanted >= first) & ~is_needed[wanted]]):
            is_needed[wanted] = True
            wanted = shared.terms[wanted - first].ravel()
        own, place = is_needed.nonzero()[0], np.arange(len(is_needed))
        place[own] = end + np.arange(len(own))
        columns.append(place[shared.columns[begin:stop]])
        lists.append(place[np.column_stack([own, shared.terms[own - first]])])
        end += len(own)
    return np.concatenate(columns), lists
