"""The leading eigenpair of the adjacency matrix."""

from dataclasses import dataclass

from torch import Tensor

from torchkura.base.arguments import as_float, as_integer
from torchkura.base.errors import require_converged
from torchkura.base.result import Result
from torchkura.base.transforms import solver
from torchkura.linalg import eigen
from torchkura.network import Network, matrix_of, per_network
from torchkura.network.workload import sparing_threads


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
        net: A `Network` of N nodes, or a batch of R such networks.
        tol: The relative error at which the solver stops.
        max_iter: The most iterations that the solver may take.
        warm_start: Whether lobpcg starts from the result of Lanczos's method, which is faster.
        strict: Whether to raise `ConvergenceError` if the solver stops short. Otherwise the
            result's `converged` says where it did.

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
