"""The equations of one network's locked state, and their linear systems.

With the load μ = 1/k they are  μ·ω_n + Σ_m A[n, m] sin(θ_m − θ_n) = ν,  where ν = Ω/k. One node of
each root (a part that nothing else drives) is held at θ = 0. Tensors are `(1, N, 1)`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from torchkura.linalg.components import roots
from torchkura.linalg.fill import has_little_fill, is_affordable_once
from torchkura.linalg.iterated import for_iterations
from torchkura.linalg.krylov import Linear, bicgstab, conjugate_gradients
from torchkura.linalg.matrix import Matrix, SparseMatrix

_RTOL, _MAX_ITER = 1e-7, 20_000
_QUICK = 40  # iterations. A network that needs more has communities, or distant regions

Solver = Callable[[Tensor], Tensor | None]
"""Solves with the Laplacian of the unheld nodes. None if it fails, as past the end of the state."""


class Shift(NamedTuple):
    """Phases and ν, or a change in them."""

    theta: Tensor
    nu: Tensor

    def plus(self, other: "Shift", times: float = 1.0) -> "Shift":
        """Add a multiple of another."""
        return Shift(self.theta + times * other.theta, self.nu + times * other.nu)


class Balance:
    """The forces in one network."""

    def __init__(self, matrix: Matrix) -> None:
        """The weights are taken in float64, and without their gradient."""
        matrix = for_iterations(matrix.with_values(matrix.values.detach().double()))
        self.matrix, self.roots = matrix, roots(matrix)
        self.degree = matrix.magnitudes().row_sums()
        # Hold each root's strongest node, and list first the root that drives the most.
        strength = matrix.magnitudes().column_sums().cpu().numpy().ravel()
        order = np.argsort(-strength, kind="stable")
        order = order[self.roots[order] >= 0]
        firsts = np.sort(np.unique(self.roots[order], return_index=True)[1])
        self.held = torch.from_numpy(order[firsts]).to(matrix.device)
        self.unheld = torch.ones_like(self.degree).index_fill(1, self.held, 0)

    def pull(self, theta: Tensor) -> Tensor:
        """Give Σ_m A[n, m] sin(θ_m − θ_n)."""
        sin, cos = theta.sin(), theta.cos()
        return cos * (self.matrix @ sin) - sin * (self.matrix @ cos)

    def centred(self, force: Tensor) -> Tensor:
        """Take off the mean: that of each separate part, if the network is undirected."""
        if not self.matrix.symmetric:
            return force - force.mean()
        means = np.bincount(self.roots, force.flatten().cpu().numpy()) / np.bincount(self.roots)
        return force - torch.from_numpy(means[self.roots]).to(force.device)[:, None]

    def largest_gap(self, theta: Tensor) -> float:
        """Give the largest difference of θ across an edge; for a ring, across any pair."""
        if not isinstance(self.matrix, SparseMatrix):
            return float(theta.max() - theta.min())
        return float(self.gaps(theta).abs().max())

    def gaps(self, theta: Tensor) -> Tensor:
        """Give θ_m − θ_n for each stored entry."""
        pattern, flat = self.matrix.sparse().pattern, theta.flatten()
        return flat.index_select(0, pattern.columns) - flat.index_select(0, pattern.rows)

    def laplacian(self, theta: Tensor) -> sparse.coo_array:
        """Give minus the derivative of `pull`, on the CPU. It lists the whole diagonal."""
        matrix, nodes = self.matrix.sparse(), np.arange(self.matrix.n)
        rows, columns = matrix.pattern.rows.cpu().numpy(), matrix.pattern.columns.cpu().numpy()
        slopes = (matrix.values * self.gaps(theta).cos()).cpu().numpy()
        values = np.append(-slopes, np.bincount(rows, slopes, len(nodes)))
        return sparse.coo_array((values, (np.append(rows, nodes), np.append(columns, nodes))))

    def response(self, theta: Tensor) -> Callable[[Tensor], Shift | None]:
        """Give the function from a force to the shift that balances it, to first order."""
        apply = self._laplacian_product(theta)
        solve = self._factors(theta) if has_little_fill(self.matrix) else self._iterative(apply)
        if solve is None:
            return lambda force: None
        if self.matrix.symmetric:  # the forces add up to 0, so the held nodes balance too
            return lambda force: None if (x := solve(force)) is None else Shift(x, x.new_zeros(()))
        lagging, leader = solve(self.unheld), self.held[0]

        def respond(force: Tensor) -> Shift | None:
            if lagging is None or (x := solve(force)) is None:
                return None
            nu = ((force - apply(x)) / (1 - apply(lagging)))[0, leader, 0]
            return Shift(x - nu * lagging, nu)

        return respond

    def is_positive_definite(self, theta: Tensor) -> bool:
        """Tell it of a symmetric Laplacian. Either solver fails on a random force if it is not."""
        return self.response(theta)(random_force(theta)) is not None

    def _laplacian_product(self, theta: Tensor) -> Callable[[Tensor], Tensor]:
        phasor = torch.cat([theta.cos(), theta.sin()], -1)

        def weighted(x: Tensor) -> Tensor:
            """Give Σ_m A[n, m] cos(θ_m − θ_n) x_m."""
            cos, sin = (phasor * (self.matrix @ (phasor * x))).split(1, -1)
            return cos + sin

        sums = weighted(torch.ones_like(theta))
        return lambda x: sums * x - weighted(x)

    def _iterative(self, apply: Linear) -> Solver:
        def solve(force: Tensor) -> Tensor | None:
            if self.matrix.symmetric:
                return self._by_gradients(apply, force, _MAX_ITER, self._preconditioner)
            scale = self.unheld / self.degree.where(self.degree > 0, 1).sqrt()
            x, solved = bicgstab(
                lambda x: scale * apply(scale * x), scale * force, _RTOL, _MAX_ITER
            )
            return scale * x if bool(solved) else None

        return solve

    def _by_gradients(
        self, apply: Linear, force: Tensor, max_iter: int, precondition: Linear
    ) -> Tensor | None:
        x, solved = conjugate_gradients(
            lambda x: self.unheld * apply(x), self.unheld * force, _RTOL, max_iter, precondition
        )
        return x if bool(solved) else None

    @cached_property
    def _preconditioner(self) -> Linear:
        """Divide by the degrees. If that leaves the iteration slow, solve for equal phases."""
        inverse, rest = 1 / self.degree.where(self.degree > 0, 1), torch.zeros_like(self.degree)
        apply = self._laplacian_product(rest)
        is_quick = self._by_gradients(apply, random_force(rest), _QUICK, inverse.mul) is not None
        if is_quick or not is_affordable_once(self.matrix):
            return inverse.mul
        return self._factors(rest) or inverse.mul

    def _factors(self, theta: Tensor) -> Linear | None:
        """Give an exact solver, unless the Laplacian is singular, or symmetric and indefinite."""
        keep = self.unheld.flatten().cpu().numpy()
        system = self.laplacian(theta).tocsc()
        rows, columns = system.indices, np.repeat(np.arange(len(keep)), np.diff(system.indptr))
        is_kept = keep[rows] * keep[columns]
        system.data = system.data * is_kept + (rows == columns) * (1 - is_kept)
        try:  # with pivots on the diagonal, all of them are positive exactly if it is definite
            factors = splu(
                system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            return None
        if self.matrix.symmetric and (factors.U.diagonal() <= 0).any():
            return None

        def solve(force: Tensor) -> Tensor:
            x = factors.solve(keep * force.flatten().cpu().numpy())
            return torch.from_numpy(x).to(force.device).view_as(force)

        return solve


def random_force(like: Tensor) -> Tensor:
    """Give normal numbers of this shape, which are the same in every call."""
    return torch.from_numpy(np.random.default_rng(0).normal(size=like.shape)).to(like.device)
