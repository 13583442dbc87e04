"""The length of each of a network's edges."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchkura.base.files import PathLike
from torchkura.io.alignment import aligned_listings, value_finder
from torchkura.io.archive import brain_lengths
from torchkura.io.listing import Listing
from torchkura.io.reader import format_of
from torchkura.io.source import Source
from torchkura.network import Network, as_network, matrix_of


def read_lengths(path: PathLike, net: Network, *, variable: str | None = None) -> Tensor:
    """Give a length for each stored entry, `(E,)` in float64, so that delay = lengths / speed.

    The file is any that `read_network` reads; `variable` names the matrix, or the column. Of The
    Virtual Brain's archive, the tract lengths are read. Nodes are matched by their labels where
    both sides have them. Every edge needs a positive length, and other entries are ignored.
    """
    source = Source(Path(path), variable=variable)
    if variable is None and format_of(source) == "zip":
        source.part = brain_lengths(source)
    members = [net] if as_network(net).realizations is None else [*net]
    pairs = zip(members, aligned_listings(source, net), strict=True)
    lengths = torch.from_numpy(np.concatenate([_of_edges(source, *pair) for pair in pairs]))
    weights = matrix_of(net).sparse().values.detach().cpu()
    if torch.equal(lengths.to(weights.dtype), weights):
        source.warn("the lengths equal the network's weights; variable= chooses something else")
    return lengths.to(net.device)


def _of_edges(source: Source, net: Network, listing: Listing) -> np.ndarray:
    pattern, find = matrix_of(net).sparse().pattern, value_finder(source, listing)
    head, tail = pattern.rows.cpu().numpy(), pattern.columns.cpu().numpy()
    lengths = find(head, tail).astype(float)
    is_lower = (listing.head > listing.tail)[listing.head != listing.tail]
    is_triangle = listing.is_matrix and is_lower.all() == is_lower.any()
    if is_triangle or not listing.directed or listing.mutual is not None or not net.directed:
        lengths = np.where(lengths != 0, lengths, find(tail, head))

    faults = {
        "have no length": lengths == 0,
        "have a length that is NaN or infinite": ~np.isfinite(lengths),
        "have a negative length": lengths < 0,
    }
    for fault, where in faults.items():
        if len(edges := np.flatnonzero(where)):
            example = f"{net.labels[tail[edges[0]]]} → {net.labels[head[edges[0]]]}"
            raise source.error(f"{len(edges):,} of the network's edges {fault}, such as {example}")
    return lengths
