"""A second matrix on a network's nodes, such as fibre lengths, matched by their labels."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchkura.base.choices import READ_OPTIONS
from torchkura.io import arrays, native
from torchkura.io.listing import Listing
from torchkura.io.reader import format_of, listings_in
from torchkura.io.source import Source
from torchkura.network import Network

ORDER_MUST_AGREE = "only one of it and the network names the nodes, so their order must agree"


def source_of_values(path: Path, missing: float, **options: Any) -> Source:
    """Open a file of values with the options of `read_network`. An empty cell is `missing`."""
    if unknown := [name for name in options if name not in READ_OPTIONS]:
        raise TypeError(f"{unknown[0]!r} is not one of the options {', '.join(READ_OPTIONS)}")
    return Source(path, missing=missing, **options)


def aligned_listings(source: Source, net: Network, may_lack_nodes: bool = False) -> list[Listing]:
    """Give a file's entries with the network's node numbers, for each of its realizations."""
    listings = _listings(source)
    if len(listings) not in (1, net.realizations or 1):
        raise source.error(
            f"it holds {len(listings)} matrices, and there are {net.realizations or 1} network(s)"
        )
    if listings[0].weight is None:
        raise source.error("it lists edges without values; variable= names a column that has them")
    aligned = [_renumbered(source, listing, net, may_lack_nodes) for listing in listings]
    return aligned * ((net.realizations or 1) // len(aligned))


def value_finder(
    source: Source, listing: Listing
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Give a function from heads and tails to the listed values, with 0 where there is none."""
    assert listing.weight is not None
    keys = listing.head.astype(np.int64) * listing.n + listing.tail
    order = np.argsort(keys, kind="stable")
    keys, values = np.append(keys[order], -1), np.append(listing.weight[order], 0)
    differs = ~np.isclose(values[1:], values[:-1], 0, 0, equal_nan=True)
    if ((keys[1:] == keys[:-1]) & differs).any():
        raise source.error("it lists an edge several times, with different values")

    def find(head: np.ndarray, tail: np.ndarray) -> np.ndarray:
        wanted = head.astype(np.int64) * listing.n + tail
        slots = np.searchsorted(keys[:-1], wanted)
        return np.where(keys[slots] == wanted, values[slots], 0)

    return find


def _listings(source: Source) -> list[Listing]:
    kind = format_of(source)
    if kind == "npz" and native.FORMAT_KEY in (opened := arrays.open_npz(source))[1]:
        saved = native.read_native(source, opened[0])
        members = [saved] if saved.realizations is None else [*saved]
        return [_listing_of(member) for member in members]
    found = listings_in(source, kind)
    for option in ("variable", "part"):
        if (name := getattr(source, option)) is not None and option not in source.used:
            raise source.error(f"it has nothing for {option}={name!r} to choose")
    return found if isinstance(found, list) else [found]


def _listing_of(net: Network) -> Listing:
    adjacency = net.adjacency
    (head, tail), values = adjacency.indices().numpy(), adjacency.values().numpy()
    labels = None if net.labels == [*range(net.n_nodes)] else net.labels
    return Listing(net.n_nodes, tail, head, values, labels, True, True)


def _renumbered(source: Source, listing: Listing, net: Network, may_lack_nodes: bool) -> Listing:
    wanted, n = [*map(str, net.labels)], net.n_nodes
    numberings = [[*map(str, range(first, first + n))] for first in (0, 1)]
    own = [*map(str, range(listing.n) if listing.labels is None else listing.labels)]
    is_named = listing.labels is not None and own not in numberings
    is_part = may_lack_nodes and is_named and wanted not in numberings and {*own} < {*wanted}
    if listing.is_matrix and listing.n != n and not is_part:
        raise source.error(
            f"it has shape ({listing.n}, {listing.n}), and the network has {n} nodes"
        )
    if listing.is_matrix and (own == wanted or not is_named or wanted in numberings):
        if own != wanted and (is_named or wanted not in numberings):
            source.warn("unmatched_order", ORDER_MUST_AGREE)
        return listing

    place = {label: i for i, label in enumerate(wanted)}
    if len(place) < n and own != wanted:
        raise source.error("its nodes come in another order, and the network's labels repeat")
    if strangers := [label for label in own if label not in place]:
        raise source.error(
            f"its labels are not the network's: {len(strangers)} are unknown, such as "
            f"{strangers[0]!r}"
        )
    numbers = np.arange(n) if own == wanted else np.array([place[label] for label in own])
    return replace(listing, n=n, tail=numbers[listing.tail], head=numbers[listing.head])
