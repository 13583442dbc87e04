"""From the edges that a file lists to a network: direction, repeats and self-loops."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
import torch

from torchkura.base.errors import collecting
from torchkura.io.listing import Listing, Listings
from torchkura.io.source import Source
from torchkura.linalg.entries import evened_out
from torchkura.linalg.matrix import SparseMatrix
from torchkura.linalg.pattern import Pattern
from torchkura.network import Network, wrap
from torchkura.network.lines import ListedLines

_BITS = 30  # an entry's key is its row, then this many bits for its column
_LOW = 2**_BITS - 1
_MOST_LINES = 10**6  # whose order and names a network keeps; no grid has more
_Entries: TypeAlias = tuple[np.ndarray, np.ndarray | None]


def build(source: Source, listings: Listings) -> Network:
    """Apply the rules that all formats share, and say what they did."""
    net = _batch(source, listings) if isinstance(listings, list) else _network(source, listings)
    net.notes = tuple(source.notes)
    return net


def _batch(source: Source, listings: list[Listing]) -> Network:
    """Build each subject, and say each kind of thing for the first that it happens to."""
    source.check_size(len(listings) * listings[0].n)
    source.note(f"a batch of {len(listings)} networks, numbered from 0")
    nets = []
    for index, listing in enumerate(listings):
        own = replace(source, title=f"{source.title}, network {index}", notes=[])
        with collecting() as warned:
            nets.append(_network(own, listing))
        new, old = ({note.code for note in notes} for notes in (warned, source.notes))
        for note in own.notes:
            if note.code in new - old:
                source.warn(note.code, f"{note} (network {index}, and maybe later ones)")
            elif note.code not in new and note not in source.notes:
                source.notes.append(note)
    return Network.stack(nets)


def _network(source: Source, listing: Listing) -> Network:
    source.check_size(listing.n)
    edges = _real_edges(source, listing)
    directed = listing.directed if source.directed is None else source.directed
    if directed and listing.unordered:
        source.warn("no_direction", "its edges have no direction to read, so each goes both ways")
        directed = False
    keys, weight = _arcs(source, edges) if directed else _pairs(source, edges, directed is not None)
    pointers = np.searchsorted(keys, np.arange(listing.n + 1) << _BITS)
    pattern = Pattern(torch.from_numpy(pointers), torch.from_numpy(keys & _LOW), 1)
    values = torch.from_numpy(np.ones(len(keys)) if weight is None else weight)
    matrix = SparseMatrix(pattern, values, None if directed else True)
    if listing.is_matrix and directed and source.directed is None:
        matrix = evened_out(matrix, listing.precision)
    is_loop = (listing.tail == listing.head) & (
        listing.weight is None or _is_weight(listing.weight)
    )
    net = wrap(matrix, labels=listing.labels, loops=np.unique(listing.tail[is_loop]))
    if not directed and not listing.is_matrix and len(edges.tail) <= _MOST_LINES:
        names = None if edges.names is None else edges.names.tolist()
        net._lines = listing.circuits or ListedLines(edges.tail, edges.head, edges.weight, names)
    _note_the_reading(source, listing, matrix, directed)
    return net


def _is_weight(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values != 0)


def _note_the_reading(
    source: Source, listing: Listing, matrix: SparseMatrix, directed: bool | None
) -> None:
    reason = "the file declares no direction" if directed is None else "as the file declares"
    if listing.is_matrix and listing.directed:
        reason = "the matrix stands as it is, and A[n, m] is the influence of m on n"
    reason = reason if source.directed is None else f"directed={source.directed} was given"
    weighting = "unweighted" if bool((matrix.values == 1).all()) else "weighted"
    source.note(f"{'undirected' if matrix.symmetric else 'directed'} ({reason}), {weighting}")
    if not matrix.symmetric and listing.is_matrix:
        a = matrix.to_scipy()
        if (skew := abs(a - a.T).max() / abs(a).max()) < 0.01:
            source.note(
                f"symmetric but for {skew:.0e} of its largest weight; directed=False evens that out"
            )


def _arcs(source: Source, edges: Listing) -> _Entries:
    """Give the entries of a directed network, in which an edge among the arcs goes both ways."""
    lower = edges.head > edges.tail
    if source.directed is None and edges.is_matrix and lower.all() == lower.any():
        source.warn(
            "triangular",
            "the matrix is triangular; if it is half of an undirected one, pass directed=False",
        )
    arcs = edges if edges.mutual is None else edges.select(~edges.mutual)
    keys, weight = arcs.head << _BITS | arcs.tail, arcs.weight
    if edges.mutual is not None:
        more_keys, more_weight = _pairs(source, edges.select(edges.mutual), declared=True)
        keys = np.append(keys, more_keys)
        if weight is not None and more_weight is not None:
            weight = np.append(weight, more_weight)
    return _merge(source, keys, weight)


def _pairs(source: Source, edges: Listing, declared: bool) -> _Entries:
    """Give the entries of an undirected network."""
    tail, head = edges.tail, edges.head
    pairs = np.maximum(head, tail) << _BITS | np.minimum(head, tail)
    keys, weight = _merge(
        source, pairs << 1 | (head > tail), edges.weight
    )  # which way it is listed
    return _both_ways(source, keys >> 1, weight, declared)


def _real_edges(source: Source, listing: Listing) -> Listing:
    """Give the edges without self-loops and without weights of 0."""
    tail, head = listing.tail.astype(np.int64), listing.head.astype(np.int64)
    keep, weight = tail != head, listing.weight
    if not keep.all():
        source.warn("dropped_loops", f"dropped {(~keep).sum():,} self-loop(s); their nodes stay")
    if weight is not None and len(bad := np.flatnonzero(keep & ~np.isfinite(weight))):
        where = f"A[{head[bad[0]]}, {tail[bad[0]]}]"
        raise source.error(f"{len(bad):,} weight(s) are NaN or infinite, the first at {where}")
    if source.weighted is False:
        weight = None
    elif source.weighted and weight is None:
        source.warn(
            "counted_edges",
            "it has no weights, so each edge weighs the number of times it is listed",
        )
        weight = np.ones(len(tail))
    if weight is not None and (zero := keep & (weight == 0)).any():
        source.warn("zero_weights", f"dropped {zero.sum():,} edge(s) of weight 0")
        keep &= ~zero
    if not keep.any():
        raise source.error("it has no edges between different nodes")
    return replace(listing, tail=tail, head=head, weight=weight).select(keep)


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
        source.warn("repeated_edges", f"merged {repeats:,} repeated edge(s), and {fate}")
    return keys[first], weight if weight is None or not repeats else np.add.reduceat(weight, first)


def _both_ways(
    source: Source, pairs: np.ndarray, weight: np.ndarray | None, declared: bool
) -> _Entries:
    """Give both entries of each sorted pair, whether it is listed once or once each way."""
    second = np.flatnonzero(np.diff(pairs, prepend=-1) == 0)
    both, pairs = len(second), np.delete(pairs, second)
    if 0 < both < len(pairs) and not declared:
        source.warn(
            "mixed_directions",
            f"{both:,} of {len(pairs):,} pairs are listed both ways, and the rest one way; it is "
            "read as undirected, so pass directed=True if it is not, or directed=False to confirm",
        )
    elif both:
        source.note(f"{both:,} pair(s) listed both ways became one edge each")
    if weight is not None:
        if unequal := (~np.isclose(weight[second], weight[second - 1], 1e-12, 0)).sum():
            source.warn(
                "unequal_weights",
                f"{unequal:,} pair(s) have a different weight each way, and got the mean; "
                "directed=True keeps both",
            )
        weight[second - 1] = (weight[second - 1] + weight[second]) / 2
        weight = np.tile(np.delete(weight, second), 2)
    return _sorted(np.concatenate([pairs, (pairs & _LOW) << _BITS | pairs >> _BITS]), weight)
