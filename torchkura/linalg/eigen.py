"""The leading eigenvalue and eigenvectors of any real matrices, checked and differentiable."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.base.arguments import needs_gradient
from torchkura.base.errors import ConvergenceError
from torchkura.linalg import symmetric
from torchkura.linalg.implicit import reroute
from torchkura.linalg.krylov import TINY, Linear, conjugate_gradients, dot, gmres, norm
from torchkura.linalg.matrix import Matrix, SparseMatrix
from torchkura.linalg.perron import perron
from torchkura.linalg.rightmost import rightmost

TOLERANCE = 1e-10
MAX_ITER = 100_000


class Leading(NamedTuple):
    """λ and the relative residual, `(B, 1, 1)`; the right and left unit vectors, `(B, N, 1)`."""

    value: Tensor
    right: Tensor
    left: Tensor
    residual: Tensor


def leading(
    matrix: Matrix, tol: float = TOLERANCE, max_iter: int = MAX_ITER, warm_start: bool = True
) -> Leading:
    """Solve once for each matrix, and attach gradients where its values need them."""
    key = ("leading", tol, max_iter, warm_start)
    if key not in matrix.cache:
        with torch.no_grad():
            matrix.cache[key] = _solve(matrix, tol, max_iter, warm_start)
    value, u, v, residual = (part.clone() for part in matrix.cache[key])
    if not needs_gradient(matrix.values):
        return Leading(value, u, v, residual)

    def first_order_change(grad: Tensor) -> Tensor:
        overlap = dot(u, v)
        if bool(((overlap < 1e-200) & (grad != 0)).any()):
            raise ValueError(
                "λ has no gradient here: the graph is acyclic, or one component drives "
                "another with the same λ"
            )
        return grad / overlap.clamp(min=TINY)

    image = matrix @ u
    return Leading(
        reroute(value, dot(v, image), first_order_change),
        _with_gradient(u, image, value, matrix.transposed_product, matrix.symmetric),
        _with_gradient(v, matrix.transposed_product(v), value, matrix.__matmul__, matrix.symmetric),
        residual,
    )


def _solve(matrix: Matrix, tol: float, max_iter: int, warm_start: bool) -> Leading:
    if matrix.symmetric:
        u = symmetric.largest_eigenvector(matrix, tol, max_iter, warm_start)
        value, residual = symmetric.residual(matrix, u)
        return Leading(value, u, u, residual)
    if not matrix.signed:
        value, u, v, gap = perron(matrix.sparse(), tol, max_iter)
        miss = torch.maximum(
            norm(matrix @ u - value * u), norm(matrix.transposed_product(v) - value * v)
        )
        return Leading(value, u, v, torch.maximum(gap, miss / value.clamp(min=TINY)))
    u, value, residual = _signed(matrix.sparse(), tol, max_iter)
    v, _, left_residual = _signed(matrix.sparse().transpose(), tol, max_iter)
    v = torch.where(dot(u, v) < 0, -v, v)
    return Leading(value, u, v, torch.maximum(residual, left_residual))


def _signed(matrix: SparseMatrix, tol: float, max_iter: int) -> tuple[Tensor, Tensor, Tensor]:
    """Without symmetry or signs there is no Perron theory: take the rightmost eigenvalue."""
    bound = norm_bound(matrix)
    shift = bound.new_zeros(matrix.blocks, matrix.n, 1, dtype=torch.complex128)
    mode, settled, *_ = rightmost(matrix, torch.ones_like(bound), shift, bound, tol / 100, max_iter)
    mode = mode * mode.gather(1, mode.abs().argmax(1, keepdim=True)).sgn().conj()
    if bool((settled & (norm(mode.imag) > 1e-6)).any()):
        raise ValueError(
            "the rightmost eigenvalue of this directed network with negative weights is "
            "complex, so it has no leading eigenpair and k0/λ does not apply"
        )
    u = mode.real / norm(mode.real)
    return u, *symmetric.residual(matrix, u)


def norm_bound(matrix: Matrix) -> Tensor:
    """Give an upper bound on each block's spectral norm, `(B, 1, 1)`."""
    with torch.no_grad():
        size = matrix.magnitudes()
        return size.transposed_product(size.row_sums()).amax(1, keepdim=True).sqrt()


def _with_gradient(
    u: Tensor, image: Tensor, value: Tensor, transposed: Linear, is_symmetric: bool
) -> Tensor:
    """Differentiate the fixed point u = Au / ‖Au‖."""
    inverse = torch.where(value != 0, 1 / value, 0)

    def project(x: Tensor) -> Tensor:
        return x - u * dot(u, x)

    def apply(x: Tensor) -> Tensor:
        return x - project(transposed(project(x))) * inverse

    def solve(grad: Tensor) -> Tensor:
        solver = conjugate_gradients if is_symmetric else gmres
        rhs = project(grad)
        x, solved = solver(apply, rhs, 1e-10, 20_000)
        if not bool((solved & (norm(x) <= 1e9 * norm(rhs))).all()):
            raise ConvergenceError("the eigenvector has no gradient: λ is repeated, or nearly so")
        return project(x) * inverse

    return reroute(u, image, solve)
