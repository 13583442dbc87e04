"""First derivatives of results that were found without autograd. Second ones are refused."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchkura.base.transforms import is_mapped, own_precision

_SOLVED = "thresholds, eigenpairs, theories or stability, whose gradients are implicit"


def reroute(solution: Tensor, image: Tensor, backward: Callable[[Tensor], Tensor]) -> Tensor:
    """Give `solution`, with its gradient sent through `backward` into `image`.

    For a fixed point x = F(x, p), `image` is F(x, p) with x held constant, and `backward`
    solves (I − ∂F/∂x)ᵀ y = gradient. No iteration is unrolled.
    """
    return _Reroute.apply(image, solution, backward) if image.requires_grad else solution


def first_order(value: Tensor, change: Tensor) -> Tensor:
    """Give `value`, with the gradient of `change`."""
    return reroute(value, change, _unchanged)


def last_derivative(gradient: Tensor, depends_on: Sequence[Tensor], through: str) -> Tensor:
    """Give a gradient that raises when it is differentiated in anything that it depends on.

    torch's `once_differentiable` does not tie its error to those tensors, so `autograd.grad`
    skips it and reports 0.
    """
    if not torch.is_grad_enabled():
        return gradient
    return _Refusal.apply(gradient.detach(), through, *depends_on)


def _unchanged(grad: Tensor) -> Tensor:
    return grad


class _Reroute(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, image: Tensor, solution: Tensor, backward: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.solve = backward
        ctx.save_for_backward(image)
        return solution.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        if is_mapped(grad) and ctx.solve is not _unchanged:
            raise NotImplementedError(f"gradients cannot be vectorized through {_SOLVED}")
        with torch.no_grad(), own_precision():
            solved = ctx.solve(grad)
        return last_derivative(solved, [grad, *ctx.saved_tensors], _SOLVED), None, None


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, through: str, *depends_on: Tensor) -> Tensor:
        ctx.through = through
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise NotImplementedError(f"second derivatives are not available through {ctx.through}")
