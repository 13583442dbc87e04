"""From the edges that a file lists to a network: direction, repeats and self-loops."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy import sparse

from torchkura.io.source import Source
from torchkura.linalg.matrix import SparseMatrix
from torchkura.linalg.pattern import Pattern
from torchkura.network import Network, wrap

_BITS = 30  # an entry's key is its row, then this many bits for its column
_LOW = 2**_BITS - 1
_Entries: TypeAlias = tuple[np.ndarray, np.ndarray | None]


@dataclass
class Listing:
    """Edges as a file lists them: `tail[i]` drives `head[i]`."""

    n: int
    tail: np.ndarray
    head: np.ndarray
    weight: np.ndarray | None
    labels: Sequence[Hashable] | None
    directed: bool | None
    """What the file declares, if anything. A matrix stands as it is, so it declares True."""
    is_matrix: bool = False
    unordered: bool = False
    """Whether the two ends of an edge come in no particular order."""

    @classmethod
    def of_matrix(
        cls, source: Source, a: Any, labels: Sequence[Hashable] | None = None
    ) -> "Listing":
        """List the entries of a dense or sparse square matrix."""
        if a.ndim != 2 or a.shape[0] != a.shape[1]:
            raise source.error(f"an adjacency matrix must be square, and this has shape {a.shape}")
        if a.dtype.kind not in "biuf":
            raise source.error(
                f"an adjacency matrix must hold real numbers, and this has {a.dtype}"
            )
        source.check_size(a.shape[0])
        a = sparse.coo_array(a.astype(float))
        a.eliminate_zeros()
        return cls(a.shape[0], a.col, a.row, a.data, labels, True, True)


def build(source: Source, listing: Listing) -> Network:
    """Apply the rules that all formats share, and say what they did."""
    source.check_size(listing.n)
    tail, head, weight = _real_edges(source, listing)
    directed = listing.directed if source.directed is None else source.directed
    if directed and listing.unordered:
        source.warn("its edges have no direction to read, so each goes both ways")
        directed = False
    lower = head > tail
    if directed:
        keys, weight = _merge(source, head << _BITS | tail, weight)
        if source.directed is None and listing.is_matrix and lower.all() == lower.any():
            source.warn(
                "the matrix is triangular; if it is half of an undirected one, pass directed=False"
            )
    else:  # the last bit tells which way a pair is listed
        pairs = np.maximum(head, tail) << _BITS | np.minimum(head, tail)
        keys, weight = _merge(source, pairs << 1 | lower, weight)
        keys, weight = _both_ways(source, keys >> 1, weight, declared=directed is not None)
    pointers = np.searchsorted(keys, np.arange(listing.n + 1) << _BITS)
    pattern = Pattern(torch.from_numpy(pointers), torch.from_numpy(keys & _LOW), 1)
    values = torch.from_numpy(np.ones(len(keys)) if weight is None else weight)
    matrix = SparseMatrix(pattern, values, None if directed else True)
    net = wrap(matrix, labels=listing.labels)

    reason = "the file declares no direction" if directed is None else "as the file declares"
    if listing.is_matrix and listing.directed:
        reason = "the matrix stands as it is, and A[n, m] is the influence of m on n"
    reason = reason if source.directed is None else f"directed={source.directed} was given"
    weighting = "unweighted" if bool((values == 1).all()) else "weighted"
    source.note(f"{'directed' if net.directed else 'undirected'} ({reason}), {weighting}")
    if net.directed and listing.is_matrix:
        a = matrix.to_scipy()
        if (skew := abs(a - a.T).max() / abs(a).max()) < 0.01:
            source.note(
                f"symmetric but for {skew:.0e} of its largest weight; directed=False evens that out"
            )
    net.notes = tuple(source.notes)
    return net


def _real_edges(
    source: Source, listing: Listing
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Give the tails, heads and weights, without self-loops and without weights of 0."""
    tail, head = listing.tail.astype(np.int64), listing.head.astype(np.int64)
    keep, weight = tail != head, listing.weight
    if not keep.all():
        source.warn(f"dropped {(~keep).sum():,} self-loop(s); their nodes stay")
    if weight is not None and len(bad := np.flatnonzero(keep & ~np.isfinite(weight))):
        where = f"A[{head[bad[0]]}, {tail[bad[0]]}]"
        raise source.error(f"{len(bad):,} weight(s) are NaN or infinite, the first at {where}")
    if source.weighted is False:
        weight = None
    elif source.weighted and weight is None:
        source.warn("it has no weights, so each edge weighs the number of times it is listed")
        weight = np.ones(len(tail))
    if weight is not None and (zero := keep & (weight == 0)).any():
        source.warn(f"dropped {zero.sum():,} edge(s) of weight 0")
        keep &= ~zero
    if not keep.any():
        raise source.error("it has no edges between different nodes")
    return tail[keep], head[keep], None if weight is None else weight[keep]


def _sorted(keys: np.ndarray, weight: np.ndarray | None) -> _Entries:
    if weight is None:
        return np.sort(keys), None
    order = np.argsort(keys)
    return keys[order], weight[order]


def _merge(source: Source, keys: np.ndarray, weight: np.ndarray | None) -> _Entries:
    """Sort the entries, and make one of each repeat."""
    keys, weight = _sorted(keys, weight)
    first = np.flatnonzero(np.diff(keys, prepend=-1))
    if repeats := len(keys) - len(first):
        fate = "kept each once" if weight is None else "added their weights"
        source.warn(f"merged {repeats:,} repeated edge(s), and {fate}")
    return keys[first], None if weight is None else np.add.reduceat(weight, first)


def _both_ways(
    source: Source, pairs: np.ndarray, weight: np.ndarray | None, declared: bool
) -> _Entries:
    """Give both entries of each sorted pair, whether it is listed once or once each way."""
    second = np.flatnonzero(np.diff(pairs, prepend=-1) == 0)
    both, pairs = len(second), np.delete(pairs, second)
    if 0 < both < len(pairs) and not declared:
        source.warn(
            f"{both:,} of {len(pairs):,} pairs are listed both ways, and the rest one way; it is "
            "read as undirected, so pass directed=True if it is not, or directed=False to confirm"
        )
    elif both:
        source.note(f"{both:,} pair(s) listed both ways became one edge each")
    if weight is not None:
        if unequal := (~np.isclose(weight[second], weight[second - 1], 1e-12, 0)).sum():
            source.warn(
                f"{unequal:,} pair(s) have a different weight each way, and got the mean; "
                "directed=True keeps both"
            )
        weight[second - 1] = (weight[second - 1] + weight[second]) / 2
        weight = np.tile(np.delete(weight, second), 2)
    return _sorted(np.concatenate([pairs, (pairs & _LOW) << _BITS | pairs >> _BITS]), weight)
