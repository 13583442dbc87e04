"""The eigenvalues μ(Ω) of W(Ω) = A[n, m]·e^(−i(Ω·delay + lag)), for one network.

They are many small problems that are not Hermitian, so SciPy solves them on the CPU.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from scipy import linalg, sparse
from scipy.sparse import linalg as sparse_linalg
from torch import Tensor

from torchkura.base.errors import ConvergenceError, require_converged
from torchkura.linalg import eigen
from torchkura.linalg.matrix import Matrix
from torchkura.network import shares

_DENSE_PREFERRED, _DENSE_LIMIT = 200, 4000  # nodes
_MOST_BY_ARNOLDI = 64  # eigenvalues
_ROUGH = 1e-3  # the relative error that will do for all but the eigenvalue that crosses
_LEAST_BASIS = 30


class Modes:
    """`delay` and `lag` are `()` or `(E,)`."""

    def __init__(self, matrix: Matrix, delay: Tensor, lag: Tensor) -> None:
        self.matrix, self.delay, self.lag = matrix, delay, lag
        self.are_alike = not (delay.ndim or lag.ndim)
        self.longest = float(delay.detach().max())
        self._found: dict[tuple[float, int, bool], np.ndarray] = {}

    @cached_property
    def bound(self) -> float:
        """No |μ| exceeds the leading eigenvalue of |A|."""
        return float(_leading(self.matrix.magnitudes()).detach())

    def has_all(self, count: int) -> bool:
        """Tell whether `largest` gives every eigenvalue that could cross first."""
        is_small = self.matrix.n <= _DENSE_PREFERRED
        return is_small or count > _MOST_BY_ARNOLDI or (self.are_alike and self.matrix.symmetric)

    def largest(self, frequency: float, count: int, exactly: bool = False) -> np.ndarray:
        """Give at least the `count` eigenvalues of largest modulus, by falling modulus."""
        own = frequency if self.delay.ndim else 0.0  # one delay only turns them all
        key = (own, 0, True) if self.has_all(count) else (own, count, exactly)
        if key not in self._found:
            values = self._solve(*key)
            self._found[key] = values[np.argsort(-np.abs(values))]
        return self._found[key] * np.exp(-1j * (frequency - own) * self.longest)

    def tracked(self, frequency: float, value: complex) -> Callable[[Tensor], Tensor]:
        """Give one eigenvalue as a function of Ω, with its first derivatives in everything."""
        if self.are_alike and self.matrix.symmetric:
            nearest = np.abs(self._extremes_at(frequency) - value).argmin()
            extreme = self._extremes()[int(nearest)]
            return lambda at: extreme * torch.exp(-1j * (at * self.delay + self.lag))
        w, pattern = self._listed(frequency), self.matrix.sparse().pattern
        right, left = _vector(w, value), _vector(w.T, value)
        rows, columns = pattern.rows.cpu().numpy(), pattern.columns.cpu().numpy()
        parts = torch.from_numpy(left[rows] * right[columns] / (left @ right))
        return lambda at: (parts.to(self.matrix.device) * self._weights(at)).sum()

    @torch.no_grad()
    def coherence(self, frequency: float, value: complex) -> float:
        """Give |Σ w·v|/Σ w·|v| for the eigenvector v of an eigenvalue, with the weights w of Z."""
        if self.are_alike and self.matrix.symmetric:
            is_lowest = np.abs(self._extremes_at(frequency) - value).argmin() == 1
            matrix = self.matrix.with_values(-self.matrix.values) if is_lowest else self.matrix
            vector = eigen.leading(matrix).right.flatten().cpu().numpy()
        else:
            vector = _vector(self._listed(frequency), value)
        weight = shares(self.matrix).flatten().cpu().numpy()
        return float(abs(weight @ vector) / (weight @ np.abs(vector)))

    def _solve(self, frequency: float, count: int, exactly: bool) -> np.ndarray:
        if self.are_alike and self.matrix.symmetric:  # the others lie between these two
            return self._extremes_at(frequency)
        w = self._listed(frequency)
        if not count:
            if self.matrix.n > _DENSE_LIMIT:
                raise ConvergenceError(
                    "the threshold was not found: the first pattern to become unstable is not "
                    f"among those of the {_MOST_BY_ARNOLDI} largest eigenvalues, and all the "
                    f"eigenvalues are searched only up to {_DENSE_LIMIT} nodes"
                )
            return linalg.eigvals(w.toarray(), overwrite_a=True, check_finite=False)
        options = {"ncv": max(3 * count, _LEAST_BASIS), "tol": 0 if exactly else _ROUGH}
        try:
            return sparse_linalg.eigs(w, count, v0=_start(w), return_eigenvectors=False, **options)
        except sparse_linalg.ArpackError:
            return self._solve(frequency, 0, exactly)

    def _extremes(self) -> Tensor:
        negated = self.matrix.with_values(-self.matrix.values)
        return torch.stack([_leading(self.matrix), -_leading(negated)])

    def _extremes_at(self, frequency: float) -> np.ndarray:
        angle = frequency * self.longest + float(self.lag.detach())
        return self._extremes().detach().cpu().numpy() * np.exp(-1j * angle)

    def _weights(self, frequency: Tensor | float) -> Tensor:
        return self.matrix.sparse().values * torch.exp(-1j * (frequency * self.delay + self.lag))

    def _listed(self, frequency: float) -> sparse.csr_array:
        pattern, weights = (
            self.matrix.sparse().pattern,
            self._weights(frequency).detach().to(torch.complex128),
        )
        parts = tuple(x.cpu().numpy() for x in (weights, pattern.columns, pattern.pointers))
        return sparse.csr_array(parts, shape=(pattern.n, pattern.n))


def _leading(matrix: Matrix) -> Tensor:
    found = eigen.leading(matrix)
    residual = found.residual.reshape(())
    require_converged("the leading eigenpair", residual <= eigen.TOLERANCE, residual, "")
    return found.value.reshape(())


def _start(w: sparse.sparray) -> np.ndarray:
    return np.random.default_rng(0).normal(1, 1, w.shape[0]).astype(complex)


def _vector(w: sparse.sparray, value: complex) -> np.ndarray:
    """Give the eigenvector of a known eigenvalue."""
    if w.shape[0] > _DENSE_LIMIT:
        values, vectors = sparse_linalg.eigs(w, _MOST_BY_ARNOLDI, v0=_start(w))
        return vectors[:, np.abs(values - value).argmin()]
    shift = value * (1 + 1e-10)  # inverse iteration, which gains ten digits in a round
    factors = linalg.lu_factor(w.toarray() - shift * np.eye(w.shape[0]))
    vector = _start(w)
    for _ in range(3):
        vector = linalg.lu_solve(factors, vector / np.linalg.norm(vector))
    return vector / np.linalg.norm(vector)
