"""The length of each of a network's edges."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base.files import PathLike
from torchkura.io.alignment import aligned_listings, source_of_values, value_finder
from torchkura.io.archive import brain_lengths
from torchkura.io.listing import Listing
from torchkura.io.reader import format_of
from torchkura.io.source import Source
from torchkura.network import Network, as_network, matrix_of

_ZERO = "have no length, or one of 0"


def read_lengths(
    path: PathLike,
    net: Network,
    *,
    variable: str | None = None,
    allow_zero: bool = False,
    **options: Any,
) -> Tensor:
    """Read the length of each edge, so that delay = lengths / speed.

    Nodes are matched by their labels where both sides have them. Every edge needs a positive
    length, and the file's other entries are ignored.

    Args:
        path: Any file that `read_network` reads. Of The Virtual Brain's archive, the tract lengths
            are taken.
        net: The network whose edges they belong to.
        variable: The matrix or the column, in a file that has several.
        allow_zero: Whether an edge may have a length of 0, and so no delay.
        options: Any further options of `read_network`.

    Returns:
        The lengths in the file's own unit, `(E,)` in float64, in the order of
        `net.adjacency.values()`.

    Example:
        >>> import torchkura as tk
        >>> import numpy as np
        >>> np.save("lengths.npy", [[0, 30.5], [30.5, 0]])
        >>> tk.read_lengths("lengths.npy", tk.generators.complete(2)).tolist()
        [30.5, 30.5]
    """
    source = source_of_values(Path(path), 0.0, variable=variable, **options)
    if variable is None and source.part is None and format_of(source) == "zip":
        source.part = brain_lengths(source)
    members = [net] if as_network(net).realizations is None else [*net]
    pairs = zip(members, aligned_listings(source, net), strict=True)
    lengths = torch.from_numpy(
        np.concatenate([_of_edges(source, *pair, allow_zero) for pair in pairs])
    )
    weights = matrix_of(net).sparse().values.detach().cpu()
    if torch.equal(lengths.to(weights.dtype), weights):
        source.warn(
            "lengths_are_weights",
            "the lengths equal the network's weights; variable= chooses something else",
        )
    return lengths.to(net.device)


def _of_edges(source: Source, net: Network, listing: Listing, allow_zero: bool) -> np.ndarray:
    pattern, find = matrix_of(net).sparse().pattern, value_finder(source, listing)
    head, tail = pattern.rows.cpu().numpy(), pattern.columns.cpu().numpy()
    lengths = find(head, tail).astype(float)
    is_lower = (listing.head > listing.tail)[listing.head != listing.tail]
    is_triangle = listing.is_matrix and is_lower.all() == is_lower.any()
    is_directed = listing.directed if source.directed is None else source.directed
    either_way = is_triangle or not is_directed or listing.mutual is not None or not net.directed
    if either_way:
        lengths = np.where(lengths != 0, lengths, find(tail, head))

    # A matrix has a value for every pair, whereas a list may leave an edge out.
    count = value_finder(source, replace(listing, weight=np.ones(len(listing.tail))))
    is_given = listing.is_matrix | (count(head, tail) + either_way * count(tail, head) > 0)

    faults = {
        "have no length": ~is_given,
        _ZERO: (lengths == 0) & (not allow_zero),
        "have a length that is NaN or infinite": ~np.isfinite(lengths),
        "have a negative length": lengths < 0,
    }
    for fault, where in faults.items():
        if len(edges := np.flatnonzero(where)):
            example = f"{net.labels[tail[edges[0]]]} → {net.labels[head[edges[0]]]}"
            advice = "; pass allow_zero=True to give them no delay" if fault == _ZERO else ""
            raise source.error(
                f"{len(edges):,} of the network's edges {fault}, such as {example}{advice}"
            )
    return lengths
