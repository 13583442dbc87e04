"""The largest solution of x = A·f(x), for a non-negative A and an increasing f.

Iterating down from an upper bound converges to it, but slowly near a bifurcation. Where f is
concave wherever it is positive, its tangent T bounds it from above. A Newton step that keeps
T ≥ 0 therefore lands on another upper bound: it is faster, and cannot change the branch.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchkura.base.errors import ConvergenceError
from torchkura.base.memory import chunks
from torchkura.linalg.implicit import reroute
from torchkura.linalg.iterated import for_iterations
from torchkura.linalg.krylov import TINY, peak
from torchkura.linalg.linearized import solve_linearized
from torchkura.linalg.matrix import Matrix

Response: TypeAlias = Callable[[Tensor, Tensor | slice], tuple[Tensor, Tensor]]
"""Gives f(x) and f′(x) for the chosen columns of the problem; x holds those columns only."""

_SWEEPS = 6  # plain iterations between two Newton steps
_PLAIN_START = 24  # most runs are far from a bifurcation, and need no more
_ROUNDING = 4e-15


class FixedPoint(NamedTuple):
    """The solution `(B, N, C)`, and its estimated error relative to the start, `(B, 1, C)`."""

    x: Tensor
    error: Tensor


def largest_fixed_point(
    matrix: Matrix | None,
    f: Response,
    start: Tensor,
    concave: bool,
    tol: float,
    max_iter: int,
    damped: bool = False,
) -> FixedPoint:
    """Solve from the upper bound `start`; None is the identity. Gradients are implicit.

    `damped` iterations go only half way, which suits an f that also falls here and there.
    """
    with torch.no_grad():
        x = start.clone(memory_format=torch.contiguous_format)
        error = torch.zeros_like(x[:, :1])
        needed = start.any(1).any(0).nonzero()[:, 0]
        vectors = 12 if matrix is None or matrix.symmetric else 44
        iterated = None if matrix is None else for_iterations(matrix)
        for part in chunks(len(needed), vectors * x[..., 0].nbytes):
            columns = needed[part]
            x[..., columns], error[..., columns] = _descend(
                iterated, f, x[..., columns], columns, concave, tol, max_iter, damped
            )
    if not torch.is_grad_enabled() or not _has_gradient(matrix, f, x):
        return FixedPoint(x, error)
    value, slope = f(x, slice(None))
    alive = peak(x) > 0  # at and below onset the solution stays 0 under any small change
    slope = slope.detach() * alive

    def adjoint(grad: Tensor) -> Tensor:
        y, solved = solve_linearized(matrix, slope, grad * alive, 1e-10, 20_000, transposed=True)
        if not bool(solved.all()):
            raise ConvergenceError("no gradient exists here: the solution is at a bifurcation")
        return y

    return FixedPoint(reroute(x, _apply(matrix, value), adjoint), error)


def _has_gradient(matrix: Matrix | None, f: Response, x: Tensor) -> bool:
    if matrix is not None and matrix.values.requires_grad:
        return True
    return f(x[..., :0], slice(0))[0].requires_grad


def _apply(matrix: Matrix | None, x: Tensor) -> Tensor:
    if matrix is None:
        return x
    return (matrix @ x).clamp(min=0) if matrix.signed else matrix @ x


def _descend(
    matrix: Matrix | None,
    f: Response,
    x: Tensor,
    columns: Tensor,
    concave: bool,
    tol: float,
    max_iter: int,
    damped: bool,
) -> FixedPoint:
    result = FixedPoint(x.clone(), torch.full_like(x[:, :1], torch.inf))
    scale = x.clamp(min=TINY)
    live = torch.arange(len(columns), device=x.device)
    previous = support = torch.zeros_like(result.error)
    pause = resume = 0
    for done in range(0, max_iter, _SWEEPS):
        chosen = columns[live]
        for _ in range(min(_SWEEPS, max_iter - done) - 1):
            image = _apply(matrix, f(x, chosen)[0])
            x = (x + image) / 2 if damped else image
        value, slope = f(x, chosen)
        image = _apply(matrix, value)
        change = image - x
        size = peak(change / scale)
        at_rounding = size <= _ROUNDING * peak(x / scale)
        support, earlier = (value > 0).sum(1, keepdim=True), support
        if concave and _PLAIN_START <= done <= max_iter - _SWEEPS:
            # While entries of f are still falling to 0, a Newton step would be cut short.
            ready = (support == earlier) & ~at_rounding
            error, c = torch.full_like(size, torch.inf), ready.any(0)[0].nonzero()[:, 0]
            if len(c) and done >= resume:
                parts = (part[..., c] for part in (x, change * ready, value, slope))
                bound, step, whole = _newton(matrix, *parts, max_iter=200 + 10 * min(done, 500))
                # Steps that fail or are cut short cost more than they gain: try them less often.
                pause = 0 if bool((whole & ready[..., c]).any()) else min(2 * pause + _SWEEPS, 500)
                resume = done + pause
                image[..., c] = torch.minimum(bound, image[..., c])
                error[..., c] = peak(step / scale[..., c]).masked_fill(~ready[..., c], torch.inf)
        else:
            rate = (size / previous) ** (1 / _SWEEPS)
            error = torch.where(rate < 1, size / (1 - rate), torch.inf)
        x, previous = image, size
        error = torch.where(at_rounding, size, error)
        fresh = result.error[..., live] > tol
        result.x[..., live] = torch.where(fresh, x, result.x[..., live])
        result.error[..., live] = torch.where(fresh, error, result.error[..., live])
        going = (result.error[..., live] > tol).any(0)[0]
        if not bool(going.any()):
            break
        state = (live, x, scale, previous, support)
        live, x, scale, previous, support = (part[..., going] for part in state)
    return result


def _newton(
    matrix: Matrix | None, x: Tensor, change: Tensor, value: Tensor, slope: Tensor, *, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Give an upper bound and Newton's step, infinite if not found, and where it was whole."""
    step, solved = solve_linearized(matrix, slope, change, 1e-7, max_iter)
    downhill = (step.amax(1, keepdim=True) <= 1e-5 * peak(step)) & (peak(step) > 0)
    fall = -slope * step
    reach = torch.where(fall > value, value / fall, 1).amin(1, keepdim=True)
    bound = (x + (1 - 1e-5) * reach * step).clamp(min=0)
    safe = solved & downhill
    return (
        bound.masked_fill(~safe, torch.inf),
        step.masked_fill(~solved, torch.inf),
        safe & (reach > 0.9),
    )
