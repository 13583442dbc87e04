"""Fixed steps as one operator, which `torch.compile` calls without looking inside.

Traced, the steps would make a graph as long as the run, take minutes to compile, and keep every
stage for the backward pass. The checks that read values happen inside the operator too.
"""

import inspect
import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import CPU, Array, as_tensor, needs_gradient
from torchkura.base.seeds import Seed
from torchkura.dynamics.schemes import SCHEMES
from torchkura.dynamics.schemes.runge_kutta import RungeKutta
from torchkura.dynamics.settings import Request
from torchkura.dynamics.solve.schedule import TIMES_ROUNDING
from torchkura.model.part import Times
from torchkura.model.time_series import values_at
from torchkura.nn import solve

_STAGE_TIMES = {
    name: scheme.times(0) for name, scheme in SCHEMES.items() if isinstance(scheme, RungeKutta)
}

# Spelled out, since torch 2.6 cannot read `list[Tensor]` in an annotation.
_ARGUMENTS = (
    "Tensor[] inputs, str names, Tensor edges, Tensor times, Tensor seed, float dt, str method"
)

# The operators wait for the device, so mode="reduce-overhead" must not capture them.
_NOT_IN_CUDA_GRAPHS: dict[str, Any] = {}
_TAKES_TAGS = "tags" in inspect.signature(torch.library.custom_op).parameters
if _TAKES_TAGS and hasattr(torch.Tag, "cudagraph_unsafe"):
    _NOT_IN_CUDA_GRAPHS["tags"] = (torch.Tag.cudagraph_unsafe,)


def covers(given: dict[str, Any], method: str | None, dt: float | None) -> bool:
    """Tell whether the operator takes these inputs and steps. It can be given only tensors."""
    if dt is None or _named(method) not in _STAGE_TIMES:
        return False
    others = [name for name, x in given.items() if not isinstance(x, Tensor)]
    return not others or (others == ["drive"] and "delay" not in given)


def phases_of(
    edges: Tensor, given: dict[str, Any], t: Array, method: str | None, dt: float, seed: Seed
) -> Tensor:
    """Do what `solve.phases_of` does, by operations that can be traced."""
    if needs_gradient(t):
        raise ValueError("there is no gradient with respect to t; pass t.detach()")
    times, given, like = as_tensor("t", t).to(CPU, torch.float64), dict(given), given["omega"]
    if "drive" in given and not isinstance(given["drive"], Tensor):
        steps = _listed_steps([float(time) for time in t], dt)
        begins, sizes = (torch.tensor(x, dtype=torch.float64, device=like.device) for x in steps)
        at = Times(begins, sizes, _STAGE_TIMES[_named(method)]).of_stages(0.0, like.dtype)
        given["drive_by_stage"] = values_at("drive", given.pop("drive"), at, like)
    inputs, names = list(given.values()), " ".join(list(given))
    return _steps(inputs, names, edges, times, _as_seed(seed), dt, _named(method))


def _named(method: str | None) -> str:
    return "rk4" if method in (None, "auto") else str(method)


def _listed_steps(times: list[float], dt: float) -> tuple[list[float], list[float]]:
    """Give the begins and the sizes of a `Schedule`'s steps, in numbers that can be traced."""
    begins: list[float] = []
    sizes: list[float] = []
    for begin, end in pairwise(times):
        count = max(math.ceil((end - begin) / dt * (1 - TIMES_ROUNDING)), 1)
        begins += [begin + (end - begin) * i / count for i in range(count)]
        sizes += [(end - begin) / count] * count
    return begins, sizes


def _as_seed(seed: Seed) -> Tensor:
    """Give a seed and its first realization."""
    if seed is None:
        return torch.nn.functional.pad(torch.randint(2**62, (1,), device=CPU), (0, 1))
    return torch.tensor(seed if isinstance(seed, tuple) else (seed, 0), device=CPU)


def _solved(
    inputs: list[Tensor], names: str, edges: Tensor, times: Tensor, seed: Tensor, *how: Any
) -> Tensor:
    (dt, method), given = how, dict(zip(names.split(), inputs, strict=True))
    return solve.phases_of(edges, given, times, Request("path", method, dt), tuple(seed.tolist()))


@torch.library.custom_op(
    "torchkura::steps", mutates_args=(), schema=f"({_ARGUMENTS}) -> Tensor", **_NOT_IN_CUDA_GRAPHS
)
def _steps(inputs: list[Tensor], *arguments: Any) -> Tensor:
    """Give the phases `(T, R, N)`."""
    phases = _solved([x.detach() for x in inputs], *arguments)
    return phases.clone(memory_format=torch.contiguous_format)


@torch.library.custom_op(
    "torchkura::steps_backward",
    mutates_args=(),
    schema=f"(Tensor grad, bool[] needed, {_ARGUMENTS}) -> Tensor[]",
    **_NOT_IN_CUDA_GRAPHS,
)
def _steps_backward(grad: Tensor, needed: list[bool], inputs: list[Tensor], *arguments: Any) -> Any:
    """Give the gradient of each input, or zeros where it is not needed.

    The number of checkpoints depends on the values of the times, so they are made here.
    """
    totals = [x.new_zeros(x.shape) for x in inputs]
    with torch.inference_mode(False), torch.enable_grad():  # an operator runs below autograd
        leaves = [x.detach().requires_grad_(need) for x, need in zip(inputs, needed, strict=True)]
        phases = _solved(leaves, *arguments)
        if phases.requires_grad:
            phases.backward(grad)
    for total, leaf in zip(totals, leaves, strict=True):
        if leaf.grad is not None:
            total.copy_(leaf.grad)
    return totals


@_steps.register_fake
def _shape_of_steps(inputs: list[Tensor], names: str, edges: Tensor, times: Tensor, *_: Any) -> Any:
    omega = inputs[names.split().index("omega")]
    return omega.new_empty(times.shape[0], *omega.shape)


@_steps_backward.register_fake
def _shapes_of_gradients(grad: Tensor, needed: list[bool], inputs: list[Tensor], *_: Any) -> Any:
    return [x.new_empty(x.shape) for x in inputs]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    differentiable, ctx.names, edges, times, seed, *ctx.how = inputs
    ctx.needed = [x.requires_grad for x in differentiable]
    ctx.save_for_backward(*differentiable, edges, times, seed)


def _backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
    *inputs, edges, times, seed = ctx.saved_tensors
    found = _steps_backward(grad, ctx.needed, inputs, ctx.names, edges, times, seed, *ctx.how)
    return found, *[None] * 6


_steps.register_autograd(_backward, setup_context=_keep)
