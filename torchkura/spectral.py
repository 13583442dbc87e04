"""A network's leading eigenpair, and what each node and edge adds to it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkura.base.arguments import as_float, as_integer
from torchkura.base.errors import require_converged
from torchkura.base.result import Result
from torchkura.base.transforms import solver
from torchkura.linalg import eigen
from torchkura.linalg.krylov import dot
from torchkura.linalg.pattern import coo
from torchkura.network import Network, matrix_of, per_network
from torchkura.workload import sparing_threads


@dataclass(frozen=True, repr=False, eq=False)
class Eigenpair(Result):
    """The largest eigenvalue of A, with a leading R axis for a batch."""

    value: Tensor
    """λ."""
    vector: Tensor
    """u with Au = λu: unit norm, and non-negative for non-negative weights."""
    left_vector: Tensor
    """v with Aᵀv = λv, likewise. It equals u on an undirected network."""
    residual: Tensor
    """‖Au − λu‖ / λ."""
    converged: Tensor


@dataclass(frozen=True, repr=False, eq=False)
class Importance(Result):
    """First-order shares of λ. Each of the two sums to 1."""

    node: Tensor
    """u_n·v_n / (u·v), `(N,)` or `(R, N)`."""
    edge: Tensor
    """v_n·A[n, m]·u_m / (λ u·v), sparse like the adjacency. An undirected edge has two entries."""


@solver
@sparing_threads
def leading_eigenpair(
    net: Network,
    *,
    tol: float = eigen.TOLERANCE,
    max_iter: int = eigen.MAX_ITER,
    warm_start: bool = True,
    strict: bool = True,
) -> Eigenpair:
    """Solve A·u = λ·u for the eigenvalue of largest real part.

    Undirected networks go through `torch.lobpcg`, from a Lanczos vector unless `warm_start` is
    false. Directed ones get their right and left Perron vectors. All is differentiable in the
    weights.

    >>> import torchkura as tk
    >>> round(float(leading_eigenpair(tk.generators.complete(6)).value), 9)
    5.0
    """
    tol, max_iter = as_float("tol", tol, sign="positive"), as_integer("max_iter", max_iter, 1)
    found = eigen.leading(matrix_of(net), tol, max_iter, warm_start)
    value, residual = (per_network(net, part[:, 0, 0]) for part in (found.value, found.residual))
    if strict:
        require_converged("the leading eigenpair", residual <= tol, residual)
    right, left = (per_network(net, part[..., 0]) for part in (found.right, found.left))
    return Eigenpair(value, right, left, residual, residual <= tol)


def checked_leading(net: Network) -> eigen.Leading:
    """Give the leading eigenpair in the internal layout, or raise if it did not converge."""
    found = eigen.leading(matrix_of(net))
    residual = per_network(net, found.residual[:, 0, 0])
    require_converged("the leading eigenpair", residual <= eigen.TOLERANCE, residual, "")
    return found


@solver
def importance(net: Network) -> Importance:
    """Give each node's and edge's share of λ.

    Removing one lowers λ, and raises k_c, by about that fraction, as long as it is small.

    >>> import torchkura as tk
    >>> importance(tk.Network([[0, 1, 1], [1, 0, 0], [1, 0, 0]])).node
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
