"""What the layer gives: phases, or the order parameter of each sample or graph."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.dynamics.order_parameter import Groups
from torchkura.network import as_shares
from torchkura.nn.call import Path

OUTPUTS = ("phases", "order_parameter")


class Graphs(NamedTuple):
    """The graph that each node belongs to, and the number of graphs."""

    labels: Tensor
    number: int


def order_parameters(path: Path, edges: Tensor, weight: Tensor, graphs: Graphs | None) -> Tensor:
    """Give Z, `(T, ...)` or `(T, ..., G)`. Each pair has its whole `weight` on one edge."""
    phases, weight = path.phases, path.samples.per_network(weight).double()
    sizes = weight.where(weight >= 0, -weight)  # not `abs`, whose slope is 0 at a weight of 0
    influence = sizes.new_zeros(len(sizes), phases.shape[-2]).index_add(1, edges[0], sizes)[
        ..., None
    ]
    if graphs is None:
        share = as_shares(influence).to(phases.dtype)
        real, imaginary = ((share * x).sum(-2, keepdim=True) for x in (phases.cos(), phases.sin()))
    else:
        groups = Groups.weighted(*graphs, influence)
        share = groups.weight.to(phases.dtype)
        real, imaginary = (
            groups.blank_empty(groups.total(share * x)) for x in (phases.cos(), phases.sin())
        )
    z = torch.complex(path.samples.gather(real), path.samples.gather(imaginary))
    return z[..., 0] if graphs is None else z
