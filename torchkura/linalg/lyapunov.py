"""The stationary covariance of a linear system with noise, by Lyapunov's equation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def stationary_covariance(decay: Tensor, noise: Tensor) -> Tensor:
    """Give ⟨x·xᵀ⟩ for dx = −decay·x·dt + √(2·noise)·dW, with a dense and stable `decay`."""
    return _Lyapunov.apply(decay, torch.diag(2 * noise))


class _Lyapunov(torch.autograd.Function):
    """Solves M·X + X·Mᵀ = Q. The backward pass solves the same equation for Mᵀ."""

    @staticmethod
    def forward(ctx: Any, m: Tensor, q: Tensor) -> Tensor:
        ctx.solve = _by_eigenvectors(m) if torch.equal(m, m.T) else _by_schur_form(m)
        ctx.save_for_backward(x := ctx.solve(q, False))
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        y = ctx.solve((gradient + gradient.T) / 2, True)
        return -2 * y @ ctx.saved_tensors[0], y


def _by_eigenvectors(m: Tensor) -> Callable[[Tensor, bool], Tensor]:
    values, u = torch.linalg.eigh(m)
    return lambda q, _: u @ (u.T @ q @ u / (values + values[:, None])) @ u.T


def _by_schur_form(m: Tensor) -> Callable[[Tensor, bool], Tensor]:
    """A directed network need not have a basis of eigenvectors, and torch has no Schur form."""
    from scipy.linalg import lapack, schur  # slow to import

    t, u = schur(m.cpu().numpy())

    def solve(q: Tensor, transposed: bool) -> Tensor:
        sides = ("T", "N") if transposed else ("N", "T")
        x, scale, _ = lapack.dtrsyl(t, t, u.T @ q.cpu().numpy() @ u, *sides)
        return torch.from_numpy(u @ (x / scale) @ u.T).to(q.device)

    return solve
