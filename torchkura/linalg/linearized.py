"""The linear system of a fixed point x = A·f(x): (I − A·diag(f′))·y = b."""

from contextlib import suppress

import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from torchkura.linalg.krylov import TINY, conjugate_gradients, gmres
from torchkura.linalg.matrix import Matrix

_FACTORABLE_NODES, _FACTORABLE_DEGREE = 2000, 2  # small or tree-like: little fill-in


def solve_linearized(
    matrix: Matrix | None,
    slope: Tensor,
    b: Tensor,
    rtol: float,
    max_iter: int,
    transposed: bool = False,
) -> tuple[Tensor, Tensor]:
    """Solve the system or its transpose; None is the identity. Give y, and where it is solved."""
    if matrix is None:
        return b / (1 - slope).clamp(min=TINY), (slope < 1) | (b == 0)
    if matrix.symmetric and not matrix.signed and not bool((slope < 0).any()):
        root = slope.sqrt()  # √D·A·√D is symmetric, with the same spectrum
        rhs = root * (matrix @ b if transposed else b)
        y, solved = conjugate_gradients(
            lambda x: x - root * (matrix @ (root * x)), rhs, rtol, max_iter
        )
        return b + (root * y if transposed else matrix @ (root * y)), solved

    def jacobian(x: Tensor) -> Tensor:
        return slope * matrix.transposed_product(x) if transposed else matrix @ (slope * x)

    # GMRES stalls on long directed cycles, which are just what a factorization is good at.
    factorable = (
        matrix.n <= _FACTORABLE_NODES or matrix.nnz <= _FACTORABLE_DEGREE * matrix.n * matrix.blocks
    )
    y, solved = gmres(lambda x: x - jacobian(x), b, rtol, 60 if factorable else max_iter)
    for block, _, column in (~solved).nonzero().tolist() if factorable else []:
        d, known = (part[block, :, column].cpu().numpy() for part in (slope, b))
        system = sparse.eye_array(matrix.n) - matrix.sparse().block(
            block
        ).to_scipy() @ sparse.diags_array(d)
        with suppress(RuntimeError):  # singular
            exact = splu(system.tocsc()).solve(known, "T" if transposed else "N")
            y[block, :, column], solved[block, 0, column] = (
                torch.from_numpy(exact).to(y.device),
                True,
            )
    return y, solved
