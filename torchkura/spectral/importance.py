"""How much each node and each edge adds to the leading eigenvalue."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkura.base.result import Result
from torchkura.base.transforms import solver
from torchkura.linalg.krylov import dot
from torchkura.linalg.pattern import coo
from torchkura.network import Network, matrix_of, per_network
from torchkura.spectral.eigenpair import checked_leading


@dataclass(frozen=True, repr=False, eq=False)
class Importance(Result):
    """What `importance` gives: the shares of λ, to first order. Each of the two sums to 1.

    Attributes:
        node: Each node's share u_n·v_n / (u·v), `(N,)` or `(R, N)`.
        edge: Each entry's share v_n·A[n, m]·u_m / (λ u·v), sparse like the adjacency. An undirected
            edge has two entries.

    Example:
        >>> import torchkura as tk
        >>> tk.importance(tk.generators.complete(2)).edge.values()
        tensor([0.5000, 0.5000], dtype=torch.float64)
    """

    node: Tensor
    edge: Tensor


@solver
def importance(net: Network) -> Importance:
    """Give each node's and each edge's share of the largest eigenvalue λ.

    Removing one lowers λ, and raises k_c, by about that fraction, as long as the fraction is small.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.

    Returns:
        An `Importance`, with the fields `node` and `edge`.

    Example:
        >>> import torchkura as tk
        >>> tk.importance(tk.Network([[0, 1, 1], [1, 0, 0], [1, 0, 0]])).node
        tensor([0.5000, 0.2500, 0.2500], dtype=torch.float64)
    """
    value, u, v, _ = checked_leading(net)
    overlap = dot(u, v)
    if bool(((value <= 0) | (overlap <= 0)).any()):
        raise ValueError(
            "λ has no first-order shares here: the graph is acyclic, or one component drives "
            "another with the same λ"
        )
    matrix = matrix_of(net).sparse()
    receiver = (v / (value * overlap)).flatten()[matrix.pattern.rows]
    share = receiver * matrix.values * u.flatten()[matrix.pattern.columns]
    with torch.no_grad():
        adjacency = net.adjacency
    edge = coo(adjacency.indices(), share, tuple(adjacency.shape))
    return Importance(per_network(net, (u * v / overlap)[..., 0]), edge)
