"""Gradients for results that were found without autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def reroute(solution: Tensor, image: Tensor, backward: Callable[[Tensor], Tensor]) -> Tensor:
    """Give `solution`, with its gradient sent through `backward` into `image`.

    For a fixed point x = F(x, p), `image` is F(x, p) with x held constant, and `backward`
    solves (I − ∂F/∂x)ᵀ y = gradient. No iteration is unrolled.
    """
    return _Reroute.apply(image, solution, backward) if image.requires_grad else solution


def first_order(value: Tensor, change: Tensor) -> Tensor:
    """Give `value`, with the gradient of `change`."""
    return reroute(value, change, lambda grad: grad)


class _Reroute(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, image: Tensor, solution: Tensor, backward: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.solve = backward
        return solution.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return ctx.solve(grad), None, None
