"""The edges of an undirected network as the lines of a grid, of which two may join one pair."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse


class ListedLines(NamedTuple):
    """The edges as a file lists them."""

    tail: np.ndarray
    head: np.ndarray
    weight: np.ndarray | None
    names: Sequence[str] | None = None
    rows: np.ndarray | None = None
    """Their numbers in a table, from 1, where each row is a circuit of its own."""


class Lines(NamedTuple):
    """The weights of the lines between two nodes add up to the entry of A."""

    ends: np.ndarray
    """`(L, 2)`."""
    weight: np.ndarray
    names: list[str]
    rows: np.ndarray

    @classmethod
    def of(
        cls, a: sparse.csr_array, labels: Sequence[Hashable], listed: ListedLines | None
    ) -> "Lines":
        """Give the lines that a file has listed, or else one for each edge."""
        if listed is None:
            upper = sparse.triu(a, format="coo")
            listed = ListedLines(upper.row, upper.col, upper.data)
        ends = np.column_stack([listed.tail, listed.head]).astype(np.int64)
        keys = ends.min(1) * len(labels) + ends.max(1)
        _, firsts, pair = np.unique(keys, return_index=True, return_inverse=True)
        share = np.ones(len(ends)) if listed.weight is None else listed.weight
        if listed.rows is None:  # the reader has added only weights that are listed the same way
            is_added = (listed.weight is not None) & (ends[:, 0] == ends[firsts[pair], 0])
            share = share * (is_added | (firsts[pair] == np.arange(len(ends))))
        totals = np.bincount(pair, share)[pair]
        weight = a[ends[:, 0], ends[:, 1]] * share / np.where(totals == 0, np.inf, totals)

        kept = np.flatnonzero(weight)
        if listed.names is None:
            names = [f"{labels[tail]}–{labels[head]}" for tail, head in ends[kept].tolist()]
            names = _numbered_where_alike(names, pair[kept].tolist())
        else:
            names = [listed.names[place] for place in kept.tolist()]
            names = _numbered_where_alike(names, names)
        rows = np.arange(1, len(kept) + 1) if listed.rows is None else listed.rows[kept]
        return cls(ends[kept], weight[kept], names, rows)


def _numbered_where_alike(names: list[str], kinds: Sequence[Hashable]) -> list[str]:
    totals, seen, numbered = Counter(kinds), Counter[Hashable](), []
    for name, kind in zip(names, kinds, strict=True):
        seen[kind] += 1
        numbered.append(name if totals[kind] == 1 else f"{name} ({seen[kind]})")
    return numbered
