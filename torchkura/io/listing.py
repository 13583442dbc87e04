"""From the edges that a file lists to a network: direction, repeats and self-loops."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from torchkura.io.source import Source
from torchkura.network import Network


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
    n, tail, head = listing.n, listing.tail.astype(np.int64), listing.head.astype(np.int64)
    weight = None if source.weighted is False else listing.weight
    if source.weighted and weight is None:
        source.warn("it has no weights, so each edge weighs the number of times it is listed")
        weight = np.ones(len(tail))
    if (loops := tail == head).any():
        source.warn(f"dropped {loops.sum():,} self-loop(s); their nodes stay")
        tail, head, weight = tail[~loops], head[~loops], None if weight is None else weight[~loops]
    if listing.weight is not None and len(
        bad := np.flatnonzero(~np.isfinite(listing.weight[~loops]))
    ):
        where = f"A[{head[bad[0]]}, {tail[bad[0]]}]"
        raise source.error(f"{len(bad):,} weight(s) are NaN or infinite, the first at {where}")
    if weight is not None and (zero := weight == 0).any():
        source.warn(f"dropped {zero.sum():,} edge(s) of weight 0")
        tail, head, weight = tail[~zero], head[~zero], weight[~zero]
    if not len(tail):
        raise source.error("it has no edges between different nodes")

    a = sparse.csr_array((np.ones(len(tail)) if weight is None else weight, (head, tail)), (n, n))
    if repeats := len(tail) - a.nnz:
        fate = "kept each once" if weight is None else "added their weights"
        source.warn(f"merged {repeats:,} repeated edge(s), and {fate}")
    if weight is None:
        a.data[:] = 1
    directed = listing.directed if source.directed is None else source.directed
    if not directed:
        a = _undirected(source, a, declared=directed is not None)
    elif source.directed is None and listing.is_matrix and len({*np.unique(tail < head)}) == 1:
        source.warn(
            "the matrix is triangular; if it is half of an undirected one, pass directed=False"
        )
    net = Network(a, labels=listing.labels)

    reason = "the file declares no direction" if directed is None else "as the file declares"
    if listing.is_matrix and listing.directed:
        reason = "the matrix stands as it is, and A[n, m] is the influence of m on n"
    kind = "directed" if net.directed else "undirected"
    reason = reason if source.directed is None else f"directed={source.directed} was given"
    source.note(f"{kind} ({reason}), {'unweighted' if (a.data == 1).all() else 'weighted'}")
    if net.directed and listing.is_matrix and (skew := abs(a - a.T).max() / abs(a).max()) < 0.01:
        source.note(
            f"it is symmetric but for {skew:.0e} of its largest weight; directed=False evens that out"
        )
    net.notes = tuple(source.notes)
    return net


def _undirected(source: Source, a: sparse.csr_array, declared: bool) -> sparse.csr_array:
    """Make one edge of each pair, whichever ways it is listed."""
    listed = sparse.csr_array((np.ones(a.nnz, np.int8), a.indices, a.indptr), a.shape)
    ways, flipped = listed + listed.T, a.T.tocsr()
    both, pairs = int((ways.data == 2).sum()) // 2, ways.nnz // 2
    if not both:
        return a + flipped
    if both < pairs and not declared:
        source.warn(
            f"{both:,} of {pairs:,} pairs are listed both ways, and the rest one way; it is read as "
            "undirected, so pass directed=True if it is not, or directed=False to confirm"
        )
    else:
        source.note(f"{both:,} pair(s) listed both ways became one edge each")
    if unequal := (a - flipped).multiply(ways == 2).count_nonzero() // 2:
        source.warn(
            f"{unequal:,} pair(s) have a different weight each way, and got the mean; "
            "directed=True keeps both"
        )
    return (a + flipped).multiply(ways.astype(float).power(-1)).tocsr()
