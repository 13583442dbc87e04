"""A network's leading eigenpair, and what each node and edge adds to it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkura.base.arguments import as_float, as_integer
from torchkura.base.docstrings import shared_arguments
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
    """What `leading_eigenpair` gives. For a batch, each field has a leading axis R.

    Attributes:
        value: The largest eigenvalue λ of A.
        vector: The vector u with Au = λu, `(N,)`. It has unit norm, and no negative entry if no
            weight is negative.
        left_vector: The vector v with Aᵀv = λv, likewise. It equals u on an undirected network.
        residual: ‖Au − λu‖ / λ.
        converged: Whether the residual met the tolerance.

    Example:
        >>> import torchkura as tk
        >>> tk.leading_eigenpair(tk.generators.complete(4)).vector
        tensor([0.5000, 0.5000, 0.5000, 0.5000], dtype=torch.float64)
    """

    value: Tensor
    vector: Tensor
    left_vector: Tensor
    residual: Tensor
    converged: Tensor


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


@shared_arguments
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
    """Solve A·u = λ·u for the eigenvalue with the largest real part.

    Undirected networks go through `torch.lobpcg`. Directed ones get their right and left Perron
    vectors. The results are differentiable in the weights.

    Args:
        {net, tol, max_iter}
        warm_start: Whether lobpcg starts from the result of Lanczos's method, which is faster.
        {strict}

    Returns:
        An `Eigenpair`.

    Example:
        >>> import torchkura as tk
        >>> round(float(tk.leading_eigenpair(tk.generators.complete(6)).value), 9)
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


@shared_arguments
@solver
def importance(net: Network) -> Importance:
    """Give each node's and each edge's share of the largest eigenvalue λ.

    Removing one lowers λ, and raises k_c, by about that fraction, as long as the fraction is small.

    Args:
        {net}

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
