"""What the layer gives: phases, or the order parameter of each sample or graph."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.dynamics.order_parameter import Groups
from torchkura.network import as_shares

OUTPUTS = ("phases", "order_parameter")


class Graphs(NamedTuple):
    """The graph that each node belongs to, and the number of graphs."""

    labels: Tensor
    number: int


def order_parameters(
    phases: Tensor, edges: Tensor | None, weight: Tensor, graphs: Graphs | None
) -> Tensor:
    """Give Z, `(T, ...)` or `(T, ..., G)`. Each pair has its whole `weight` on one edge.

    Without `edges`, the weight is a dense matrix.
    """
    sizes = weight.where(weight >= 0, -weight)  # not `abs`, whose slope is 0 at 0
    if edges is None:
        is_diagonal = torch.eye(phases.shape[-1], dtype=torch.bool, device=sizes.device)
        influence = sizes.masked_fill(is_diagonal, 0).sum(-2).double()
    else:
        influence = sizes.new_zeros(*sizes.shape[:-1], phases.shape[-1], dtype=torch.float64)
        influence = influence.index_add(-1, edges[0], sizes.double())
    influence, both = influence[..., None], (phases.cos()[..., None], phases.sin()[..., None])
    if graphs is None:
        share = as_shares(influence).to(phases.dtype)
        real, imaginary = ((share * x).sum((-2, -1)) for x in both)
        return torch.complex(real, imaginary)
    groups = Groups.weighted(*graphs, influence)
    share = groups.weight.to(phases.dtype)
    real, imaginary = (groups.blank_empty(groups.total(share * x))[..., 0] for x in both)
    return torch.complex(real, imaginary)
