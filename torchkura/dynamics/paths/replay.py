"""Two ways to differentiate a stretch of the work on its own."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchkura.linalg.implicit import last_derivative

Run: TypeAlias = Callable[..., tuple[Tensor, ...]]
"""Depends on nothing that needs a gradient, but for the tensors that it is given."""


def replayed(run: Run, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Keep only the inputs, and run again for derivatives of any order.

    torch's own checkpoint would keep the graph, which outweighs the tensors of a small network.
    """
    return _Replayed.apply(run, *inputs)


def only_once(run: Run, inputs: Sequence[Tensor], what: str) -> tuple[Tensor, ...]:
    """Run something whose gradients are not differentiable, and refuse to pretend that they are."""
    return _OnlyOnce.apply(run, what, *inputs)


def gradients_by_replay(
    run: Run, inputs: Sequence[Tensor], grads: Sequence[Tensor]
) -> list[Tensor | None]:
    """Run again under autograd, and carry `grads` back to the inputs."""
    with torch.enable_grad():
        # Views, since one input may have come from another, and only the direct effect counts.
        views = [x.view_as(x) for x in inputs]
        outputs = run(*views)
    return _pulled_back(outputs, views, grads, create_graph=torch.is_grad_enabled())


def _pulled_back(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], grads: Sequence[Tensor], **options: bool
) -> list[Tensor | None]:
    live = [i for i, output in enumerate(outputs) if output.requires_grad]
    found = iter(
        torch.autograd.grad(
            [outputs[i] for i in live],
            [x for x in inputs if x.requires_grad],
            [grads[i] for i in live],
            allow_unused=True,
            **options,
        )
    )
    return [next(found) if x.requires_grad else None for x in inputs]


class _Replayed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Run, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.run = run
        ctx.save_for_backward(*inputs)
        return run(*inputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return None, *gradients_by_replay(ctx.run, ctx.saved_tensors, grads)


class _OnlyOnce(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: Run, what: str, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.what, ctx.leaves = what, [x.detach().requires_grad_(x.requires_grad) for x in inputs]
        ctx.save_for_backward(*inputs)
        with torch.enable_grad():
            ctx.outputs = run(*ctx.leaves)
        return tuple(output.detach() for output in ctx.outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        found = _pulled_back(ctx.outputs, ctx.leaves, grads, retain_graph=True)
        causes = [*grads, *ctx.saved_tensors]
        return (
            None,
            None,
            *(x if x is None else last_derivative(x, causes, ctx.what) for x in found),
        )
