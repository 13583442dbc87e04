"""Krylov methods for every column of a block, given only products with its matrix."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import torch
from torch import Tensor

Linear: TypeAlias = Callable[[Tensor], Tensor]

TINY = 1e-300
_RIPPLE = 0.1  # of the right-hand side
_LITTLE_CANCELLED = 0.25  # of a vector's length: with this much left, it needs no second pass


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Give the sum of a·b over the nodes, `(B, 1, C)`."""
    return (a * b).sum(1, keepdim=True)


def norm(x: Tensor) -> Tensor:
    """Give the Euclidean norm over the nodes of a real block, `(B, 1, C)`."""
    return dot(x, x).sqrt()


def peak(x: Tensor) -> Tensor:
    """Give the largest magnitude over the nodes, `(B, 1, C)`."""
    return x.abs().amax(1, keepdim=True)


def conjugate_gradients(
    apply: Linear, b: Tensor, rtol: float, max_iter: int, precondition: Linear = lambda x: x
) -> tuple[Tensor, Tensor]:
    """Solve apply(x) = b for a symmetric matrix. Give x, and which columns were solved.

    A column is given up as soon as the matrix proves not to be positive definite. `precondition`
    solves a similar system, which must be positive definite.
    """
    scale = peak(b).clamp(min=TINY)
    x, residual = torch.zeros_like(b), b / scale
    direction = precondition(residual).clone()
    square = dot(residual, direction)
    target = rtol**2 * square
    active = square > target
    for _ in range(max_iter):
        if not bool(active.any()):
            break
        image = apply(direction)
        curvature = dot(direction, image)
        active &= curvature > 0
        length = torch.where(active, square / curvature, 0)
        x.addcmul_(length, direction)
        residual.addcmul_(length, image, value=-1)
        guess = precondition(residual)
        square, previous = dot(residual, guess), square
        active &= square > target
        direction.mul_(torch.where(active, square / previous, 0)).add_(guess)
    return x * scale, square <= target


def gmres(
    apply: Linear, b: Tensor, rtol: float, max_iter: int, restart: int = 30
) -> tuple[Tensor, Tensor]:
    """Solve apply(x) = b for any real matrix by restarted GMRES. Give x, and where it worked."""
    scale = peak(b).clamp(min=TINY)
    b = b / scale
    x, residual, target = torch.zeros_like(b), b, rtol * norm(b)
    for _ in range(0, max_iter, restart):
        size = norm(residual)
        if bool((size <= target).all()):
            break
        x = x + _gmres_cycle(apply, residual, size, target, min(restart, b.shape[1]))
        residual = b - apply(x)
        if bool(((norm(residual) > 0.999 * size) | (size <= target)).all()):
            break
    return x * scale, norm(residual) <= 10 * target + 1e-15 * norm(x)


def _gmres_cycle(
    apply: Linear, residual: Tensor, size: Tensor, target: Tensor, steps: int
) -> Tensor:
    blocks, n, columns = residual.shape
    basis = residual.new_empty(blocks, columns, steps + 1, n)
    basis[:, :, 0] = (residual / size.clamp(min=TINY)).mT
    hessenberg = residual.new_zeros(blocks, columns, steps + 1, steps)
    for j in range(steps):
        vector = basis[:, :, j].mT.contiguous()
        arnoldi_step(basis, hessenberg, j, apply(vector).mT)
        if j % 5 == 4 or j == steps - 1:
            h = hessenberg[..., : j + 2, : j + 1]
            y = torch.linalg.pinv(h)[..., :1]
            miss = h @ y
            miss[..., 0, 0] -= 1
            if bool((torch.linalg.matrix_norm(miss)[:, None] * size <= target).all()):
                break
    return (y.mT @ basis[:, :, : j + 1])[:, :, 0].mT * size


def lanczos_steps(
    apply: Linear, vector: Tensor, previous: Tensor | None = None, beta: Tensor | None = None
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Give each of Lanczos's vectors with its α and β. To resume, pass the one before and its β."""
    if previous is None or beta is None:
        previous, beta = torch.zeros_like(vector), torch.zeros_like(vector[:, :1])
    terms = torch.empty_like(vector)  # fresh memory for each sum would take longer than the sum
    while True:
        image = apply(vector).addcmul_(beta, previous, value=-1)
        alpha = torch.mul(vector, image, out=terms).sum(1, keepdim=True)
        image.addcmul_(alpha, vector, value=-1)
        beta = torch.mul(image, image, out=terms).sum(1, keepdim=True).sqrt()
        yield vector, alpha, beta
        previous, vector = vector, image.div_(beta.where(beta > 0, 1))


def arnoldi_step(basis: Tensor, hessenberg: Tensor, j: int, image: Tensor) -> None:
    """Append `image` `(B, C, N)`, made orthonormal, to the first j + 1 rows of `basis`.

    Where the rows already span it, append zero.
    """
    known, image = basis[:, :, : j + 1], image[:, :, None]
    before = torch.linalg.vector_norm(image, dim=-1)
    for _ in range(2):
        overlap = (image.conj().resolve_conj() @ known.mT).conj().resolve_conj()
        image = image - overlap @ known
        hessenberg[..., : j + 1, j] += overlap[:, :, 0]
        length = torch.linalg.vector_norm(image, dim=-1)
        if bool((length > _LITTLE_CANCELLED * before).all()):
            break
    fresh = length > 1e-14 * before
    hessenberg[..., j + 1, j] = (length * fresh)[..., 0]
    basis[:, :, j + 1] = image[:, :, 0] * torch.where(fresh, 1 / length, 0)


def bicgstab(apply: Linear, b: Tensor, rtol: float, max_iter: int) -> tuple[Tensor, Tensor]:
    """Solve apply(x) = b by BiCGStab, which needs no restarts. Give x, and where it is solved.

    A complex block counts as a real one of twice the length, so `apply` may conjugate.
    """

    def inner(u: Tensor, v: Tensor) -> Tensor:
        return dot(u.conj(), v).real if u.is_complex() else dot(u, v)

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:
        return torch.where(active, top / bottom, 0).nan_to_num(0, 0, 0)

    scale = peak(b).clamp(min=TINY)
    b = b / scale
    x, residual, direction = torch.zeros_like(b), b, b
    # A shadow with the zeros of b would break down at once on a directed graph.
    ripple = torch.arange(b.shape[1], device=b.device, dtype=scale.dtype).sin()[:, None]
    shadow = b + _RIPPLE * ripple * (inner(b, b) / b.shape[1]).sqrt()
    overlap, target = inner(shadow, b), rtol**2 * inner(b, b)
    active = target > 0
    for _ in range(max_iter):
        if not bool(active.any()):
            break
        image = apply(direction)
        length = ratio(overlap, inner(shadow, image))
        halfway = residual - length * image
        second = apply(halfway)
        smoothing = ratio(inner(second, halfway), inner(second, second))
        x = x + length * direction + smoothing * halfway
        residual = halfway - smoothing * second
        active = active & (inner(residual, residual) > target)
        overlap, previous = inner(shadow, residual), overlap
        direction = residual + ratio(overlap * length, previous * smoothing) * (
            direction - smoothing * image
        )
    miss = b - apply(x)
    return x * scale, inner(miss, miss) <= 100 * target
