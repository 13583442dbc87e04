"""Put a further network on the nodes of a call's own."""

import torch
from torch import Tensor

from torchkura.linalg.matrix import Matrix
from torchkura.network.network import Network, labels_of, matrix_of


def on_the_nodes_of(
    main: Network, net: Network, matrix: Matrix, owner: str
) -> tuple[Matrix, Tensor | None]:
    """Check that a network fits the main one, and give its `matrix` in that one's order of nodes.

    If that moves its entries, also give the old place of each. `owner` is what holds the network.
    """
    if net.n_nodes != main.n_nodes:
        raise ValueError(
            f"the network of {owner} has {net.n_nodes:,} nodes, and that of the call "
            f"{main.n_nodes:,}"
        )
    if matrix.blocks not in (1, matrix_of(main).blocks):
        raise ValueError(
            f"the network of {owner} is a batch of {matrix.blocks}, so that of the call must be a "
            f"batch of as many; or give {owner} a single network"
        )
    ours, theirs = labels_of(net), labels_of(main)
    if ours is None or theirs is None or ours is theirs or [*ours] == [*theirs]:
        return matrix, None
    places = {label: place for place, label in enumerate(theirs)}
    if unknown := [label for label in ours if label not in places]:
        raise ValueError(
            f"the network of {owner} has a node {unknown[0]!r}, which the call's lacks"
        )
    return matrix.sparse().renumbered(torch.tensor([places[label] for label in ours]))
