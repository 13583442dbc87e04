"""The rightmost eigenvalue where a few shifts lie far up or down the imaginary axis.

They would set the cost of every product with exp(tM), so they are drawn in to a cap. That lets the
far nodes resonate with each other, which can only move their own modes to the right. If a mode of
the bulk still leads, by more than the change could account for, Newton's method takes it back to
the true M. Otherwise the cap is raised.
"""

import math

import torch
from torch import Tensor

from torchkura.linalg.krylov import TINY, bicgstab, dot, peak
from torchkura.linalg.matrix import Matrix
from torchkura.linalg.rightmost import eigenvalue, rightmost
from torchkura.linalg.statistics import median

_BULK, _FIRST_CAP, _RAISED = 0.9, 3, 3  # the share of the nodes; times their reach; each time
_WORTHWHILE = 3  # times the cap, from which the farthest shift is drawn in
_MOST_CAPS = 4  # each of which may take this part of the products that are left
_ROUGH = 1e-5  # the tolerance under a cap
_SAFETY = 4  # times the change that the cap is seen or expected to make
_NEWTON_STEPS, _INNER_TOLERANCE, _INNER_STEPS = 8, 1e-4, 500


def rightmost_vector(
    matrix: Matrix, scale: Tensor, shift: Tensor, coupling_norm: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Give the unit eigenvector, and which runs settled. The arguments are `rightmost`'s."""
    shift = shift - 1j * median(shift.imag.mT)[:, None]
    distances = shift.imag.abs().sort(1).values
    cap = _FIRST_CAP * (distances[:, None, math.ceil(_BULK * matrix.n) - 1] + coupling_norm)
    found, settled = torch.zeros_like(shift), torch.zeros_like(scale, dtype=torch.bool)
    for _ in range(_MOST_CAPS):
        is_worthwhile = (distances[:, -1:] > _WORTHWHILE * cap) & (scale != 0) & ~settled
        if not len(own := is_worthwhile.any(0)[0].nonzero()[:, 0]):
            break
        parts = (x[..., own] for x in (scale, shift, coupling_norm, cap))
        vector, is_sure, products = _under_a_cap(
            matrix, *parts, tol=tol, max_iter=max_iter // _MOST_CAPS
        )
        found[..., own] = found[..., own].where(settled[..., own], vector)
        settled[..., own] |= is_sure
        cap, max_iter = _RAISED * cap, max_iter - products

    if len(own := (~settled).any(0)[0].nonzero()[:, 0]):
        scale, shift, coupling_norm = (x[..., own] for x in (scale, shift, coupling_norm))
        exact = rightmost(matrix, scale, shift, coupling_norm, tol, max_iter)
        found[..., own] = found[..., own].where(settled[..., own], exact.vector)
        settled[..., own] |= exact.settled
    return found, settled


def _under_a_cap(
    matrix: Matrix,
    scale: Tensor,
    shift: Tensor,
    coupling_norm: Tensor,
    cap: Tensor,
    *,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, Tensor, int]:
    capped = torch.complex(shift.real, shift.imag.clamp(-cap, cap))
    rough = rightmost(matrix, scale, capped, coupling_norm, _ROUGH, max_iter)
    before, _ = eigenvalue(matrix, scale, capped, rough.vector)
    is_bulk = rough.settled & (before.imag.abs() < cap / 2)
    if not bool(is_bulk.any()):
        return rough.vector, is_bulk, rough.products

    # A far node follows its neighbours in inverse proportion to its distance.
    start = rough.vector * ((before - capped) / (before - shift)).nan_to_num(1)
    allowed = tol * (coupling_norm + peak(capped)) / 10
    vector, after, miss = _refined(matrix, scale, shift, start, allowed.where(is_bulk, torch.inf))
    is_far = (shift != capped).double()
    far_pull = peak(matrix.with_values(matrix.values.double() ** 2) @ is_far) * scale**2 / cap
    change = torch.maximum((after - before).abs(), far_pull)
    return vector, is_bulk & (miss <= allowed) & (rough.margin > _SAFETY * change), rough.products


def _refined(
    matrix: Matrix, scale: Tensor, shift: Tensor, u: Tensor, allowed: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Give the nearby eigenvector, its value and its residual."""
    for step in range(_NEWTON_STEPS + 1):
        u = u / torch.linalg.vector_norm(u, dim=1, keepdim=True)
        value, miss = eigenvalue(matrix, scale, shift, u)
        if step == _NEWTON_STEPS or not bool((is_open := miss > allowed).any()):
            break
        u = u + _correction(matrix, scale, shift - value, u, is_open)
    return u, value, miss


def _correction(matrix: Matrix, scale: Tensor, gap: Tensor, u: Tensor, is_open: Tensor) -> Tensor:
    """Solve Jacobi and Davidson's equation. Dividing by the diagonal leaves no shift far."""
    diagonal = gap.where(gap.abs() > TINY, 1)
    response = u / diagonal

    def across(x: Tensor) -> Tensor:
        return x - u * dot(u.conj(), x)

    def spread(y: Tensor) -> Tensor:
        x = y / diagonal
        return x - response * dot(u.conj(), x) / dot(u.conj(), response)

    def image(x: Tensor) -> Tensor:
        return across(scale * (matrix @ x) + gap * x)

    y, _ = bicgstab(lambda y: image(spread(y)), -image(u) * is_open, _INNER_TOLERANCE, _INNER_STEPS)
    return spread(y)
