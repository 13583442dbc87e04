"""The largest eigenvalue of symmetric matrices: `torch.lobpcg` from a Lanczos start."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import chain

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from torchkura.base.memory import WORKSPACE
from torchkura.linalg.krylov import TINY, dot, lanczos_steps, norm
from torchkura.linalg.matrix import Matrix, SparseMatrix

_UNCACHED_NODES = 2**21  # from which a product waits on memory, and less so in float32
_FLOAT32_TOLERANCE = 1e-6
_FLOAT32_WEIGHTS = (1e-8, 1e8)  # within which the largest keeps every square in range


def largest_eigenvector(matrix: Matrix, tol: float, max_iter: int, warm_start: bool) -> Tensor:
    """Give each block's leading unit eigenvector, `(B, N, 1)`. The caller checks the residual."""
    if matrix.signed:
        noise = np.random.default_rng(0).standard_normal((1, matrix.n, 1))
        vector = torch.from_numpy(noise).to(matrix.device).repeat(matrix.blocks, 1, 1)
    else:  # a positive start overlaps the Perron vector of every component
        vector = matrix.row_sums()
        vector = vector / vector.amax(1, keepdim=True)
    vector = vector / norm(vector)
    if warm_start or not isinstance(matrix, SparseMatrix) or matrix.n < 3:
        if _gains_from_float32(matrix):
            rounded = matrix.with_values(matrix.values.float())  # so that the copy is not kept
            vector = _lanczos(rounded, vector.float(), _FLOAT32_TOLERANCE, max_iter).double()
            del rounded
            vector = vector / norm(vector)
        vector = _lanczos(matrix, vector, tol / 10, max_iter)
    if isinstance(matrix, SparseMatrix) and matrix.n >= 3:  # lobpcg takes nothing else
        settled = (residual(matrix, vector)[1] < tol).flatten().tolist()
        vector = torch.stack(
            [
                _lobpcg(matrix.block(b), vector[b], tol, max_iter, settled[b])
                for b in range(matrix.blocks)
            ]
        )
    if matrix.signed:
        vector = vector * vector.gather(1, vector.abs().argmax(1, keepdim=True)).sign()
    else:
        vector = vector.abs()
    return vector / norm(vector)


def residual(matrix: Matrix, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Give the Rayleigh quotient λ of a unit vector u, and ‖Au − λu‖ / |λ|."""
    image = matrix @ vector
    value = dot(vector, image)
    return value, norm((image - value * vector) / value.abs().clamp(min=TINY))


def _gains_from_float32(matrix: Matrix) -> bool:
    """Tell whether the first half of the digits had better be found in float32."""
    if not isinstance(matrix, SparseMatrix) or matrix.signed or matrix.n < _UNCACHED_NODES:
        return False
    largest = (float(matrix.block(index).values.max()) for index in range(matrix.blocks))
    return all(_FLOAT32_WEIGHTS[0] < weight < _FLOAT32_WEIGHTS[1] for weight in largest)


def _lobpcg(
    matrix: SparseMatrix, start: Tensor, tol: float, max_iter: int, settled: bool
) -> Tensor:
    # The "ortho" method never tests its start vector, and on an exact eigenvector it returns a
    # wrong value. "basic" tests it first, but is fragile over many iterations.
    method = "basic" if settled else "ortho"
    with suppress(torch.linalg.LinAlgError):  # the caller's residual check then reports it
        csr = matrix.csr(torch.float64)
        return torch.lobpcg(csr, X=start.clone(), niter=max_iter, tol=tol / 2, method=method)[1]
    return start


def _lanczos(matrix: Matrix, start: Tensor, tol: float, max_iter: int) -> Tensor:
    """Run the three-term recurrence. Vectors are kept while they fit, and the rest made again."""
    kept: list[Tensor] = []
    terms: list[Tensor] = []
    weights: dict[int, np.ndarray] = {}
    check = 1
    for step, (vector, alpha, beta) in enumerate(lanczos_steps(matrix.__matmul__, start), 1):
        if step * vector.nbytes <= 2 * WORKSPACE or step <= 2:
            kept.append(vector)
        terms.append(torch.cat([alpha, beta], 1)[..., 0])
        if step < min(check, max_iter):
            continue
        check = step + max(3, step // 8)
        table = torch.stack(terms, 2).double().cpu().numpy()
        for b in set(range(matrix.blocks)) - set(weights):
            ritz, error = _ritz_vector(table[b, 0], table[b, 1], tol)
            if error <= tol or step >= max_iter:
                weights[b] = ritz
        if len(weights) == matrix.blocks:
            break
    padded = np.stack([np.pad(weights[b], (0, step - len(weights[b]))) for b in sorted(weights)])
    vectors: Iterable[Tensor] = kept
    if len(kept) < step:
        resumed = lanczos_steps(
            matrix.__matmul__, kept[-1], kept[-2], terms[len(kept) - 2][:, 1:, None]
        )
        vectors = chain(kept[:-1], (vector for vector, _, _ in resumed))
    total = torch.zeros_like(start)
    for weight, vector in zip(torch.from_numpy(padded.T).to(start), vectors, strict=False):
        total.addcmul_(weight[:, None, None], vector)
    return total / norm(total)


def _ritz_vector(alpha: np.ndarray, beta: np.ndarray, tol: float) -> tuple[np.ndarray, float]:
    """Give the top eigenvector of the tridiagonal matrix, and its relative residual in A."""
    scale = max(np.abs(alpha).max(), beta.max())
    exhausted = np.flatnonzero(beta <= tol * scale)
    last = exhausted[0] if len(exhausted) else len(alpha) - 1
    value, vector = eigh_tridiagonal(
        alpha[: last + 1] / scale, beta[:last] / scale, select="i", select_range=(last, last)
    )
    error = 0.0 if len(exhausted) else abs(beta[last] * vector[-1, 0]) / scale
    return vector[:, 0], error / max(abs(value[0]), TINY)
