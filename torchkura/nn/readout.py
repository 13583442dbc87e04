"""What the layer gives: phases, or the order parameter of each sample or graph."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_choice
from torchkura.dynamics.order_parameter import Groups, as_weights
from torchkura.network import as_shares
from torchkura.network.labels import Labels

OUTPUTS = ("phases", "order_parameter")


class Graphs(NamedTuple):
    """The graph that each node belongs to, and the number of graphs."""

    labels: Tensor
    number: int


def node_weights(
    weights: Array, output: str, n: int, labels: Labels, device: torch.device
) -> Tensor | None:
    """Check the output, and give how much each node counts in it, `(N,)`; None for its degree."""
    as_choice("output", output, OUTPUTS)
    if output == "phases" and not (isinstance(weights, str) and weights == "degree"):
        raise ValueError(
            "weights says how much each node counts in output='order_parameter'; the weights of "
            "the edges are given as weight"
        )
    given = as_weights(weights, n, labels, device)
    return None if given is None else given[0, :, 0]


def degrees(edges: Tensor | None, weight: Tensor, n: int) -> Tensor:
    """Give the column sums of |A|, `(..., N)`. Each pair has its whole `weight` on one edge.

    Without `edges`, the weight is a dense matrix.
    """
    sizes = weight.where(weight >= 0, -weight)  # not `abs`, whose slope is 0 at 0
    if edges is None:
        is_diagonal = torch.eye(n, dtype=torch.bool, device=sizes.device)
        return sizes.masked_fill(is_diagonal, 0).sum(-2).double()
    zeros = sizes.new_zeros(*sizes.shape[:-1], n, dtype=torch.float64)
    return zeros.index_add(-1, edges[0], sizes.double())


def order_parameters(phases: Tensor, influence: Tensor, graphs: Graphs | None) -> Tensor:
    """Give Z, `(T, ...)` or `(T, ..., G)`, in which each node counts by its `influence`."""
    influence, both = influence[..., None], (phases.cos()[..., None], phases.sin()[..., None])
    if graphs is None:
        share = as_shares(influence).to(phases.dtype)
        real, imaginary = ((share * x).sum((-2, -1)) for x in both)
        return torch.complex(real, imaginary)
    groups = Groups.weighted(*graphs, influence)
    share = groups.weight.to(phases.dtype)
    real, imaginary = (groups.blank_empty(groups.total(share * x))[..., 0] for x in both)
    return torch.complex(real, imaginary)
