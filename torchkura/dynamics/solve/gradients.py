"""Differentiate a chunk of steps on its own, so that memory need not hold them all."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchkura.base.arguments import needs_gradient
from torchkura.base.transforms import is_mapped, transforming
from torchkura.dynamics.backends import plain
from torchkura.dynamics.backends.interface import Backend, Outcome, State, Steps
from torchkura.dynamics.plan.routes import Plan
from torchkura.dynamics.solve import memory
from torchkura.linalg.implicit import last_derivative
from torchkura.model.system import System

Run: TypeAlias = Callable[..., tuple[Tensor, ...]]
"""Depends on nothing that needs a gradient, but for the tensors that it is given."""


def with_gradients(plan: Plan, system: System, state: State, steps: Steps) -> Outcome:
    """Take some steps as a backend does, with the backward pass that the plan has chosen."""
    carried = (state.theta, *state.memory.values())
    inputs = (*carried, *system.inputs)
    if transforming() or (plan.gradients == "autograd" and needs_gradient(*inputs)):
        return plain.advance(system, state, steps, None)
    if not needs_gradient(*inputs):
        with torch.set_grad_enabled(torch.is_grad_enabled() and plan.gradients == "autograd"):
            return _keeping(plan.advance, system, state, steps)
    if plan.gradients == "kernel":
        phases, turns, *end = _ByKernel.apply((plan, system, state, steps), *inputs)
    else:
        phases, turns, *end = replayed(partial(_run, plan.advance, system, state, steps), inputs)
    return Outcome(_state_of(end, state), turns, phases)


def _keeping(advance: Backend, system: System, state: State, steps: Steps) -> Outcome:
    """Take steps without a gradient to the state, which a kernel must not overwrite."""
    if advance is not plain.advance:
        state = state.changed(lambda x: x.detach().clone())
    return advance(system, state, steps, None)


def _state_of(tensors: Sequence[Tensor], like: State) -> State:
    return State(tensors[0], like.counters, dict(zip(like.memory, tensors[1:], strict=False)))


def _run(
    advance: Backend, system: System, like: State, steps: Steps, *inputs: Tensor
) -> tuple[Tensor, ...]:
    """Take steps from tensors, which are the state and then the system's inputs, to tensors."""
    system, state = system.tracking(inputs[1 + len(like.memory) :]), _state_of(inputs, like)
    advance = plain.advance if needs_gradient(*inputs) else advance
    end, turns, phases = _keeping(advance, system, state, steps)
    return phases, turns, end.theta, *end.memory.values()


class _ByKernel(torch.autograd.Function):
    """Steps whose first derivatives come from a kernel's own backward pass."""

    @staticmethod
    def forward(ctx: Any, chunk: tuple[Any, System, State, Steps], *inputs: Tensor) -> Any:
        (plan, system, state, steps), ctx.chunk = chunk, chunk
        own = state.changed(lambda x: x.detach().clone())
        (end, turns, phases), checkpoints = plan.backward.forward(system, own, steps)
        ctx.save_for_backward(checkpoints, *inputs)
        ctx.mark_non_differentiable(turns)
        return phases, turns, end.theta, *end.memory.values()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (plan, system, state, steps), (checkpoints, *inputs) = ctx.chunk, ctx.saved_tensors
        if torch.is_grad_enabled() or transforming() or any(map(is_mapped, grads)):
            with torch.enable_grad():
                stages = len(steps.scheme.stages(0))
                memory.require_graph(system, len(steps.sizes), stages, *inputs)
            run = partial(_run, plain.advance, system, state, steps)
            return None, *gradients_by_replay(run, inputs, grads)
        return None, *plan.backward.backward(
            system, state, steps, checkpoints, grads[:1] + grads[2:]
        )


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
