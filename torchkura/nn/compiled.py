"""Fixed steps as one operator, which `torch.compile` calls without looking inside.

Traced, the steps would make a graph as long as the run, take minutes to compile, and keep every
stage for the backward pass. The checks that read values happen inside the operator too.
"""

import inspect
import math
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkura.base.arguments import CPU, Array, as_tensor, needs_gradient, require_finite
from torchkura.base.seeds import Seed
from torchkura.dynamics.paths import Course, Drive, Solver, as_times, budget
from torchkura.dynamics.paths.course import in_callers_frame, split_turns
from torchkura.dynamics.paths.fixed import FixedSteps
from torchkura.dynamics.paths.passage import Passage
from torchkura.dynamics.paths.schedule import TIMES_ROUNDING
from torchkura.dynamics.paths.step_size import step_and_stages
from torchkura.dynamics.schemes import SCHEMES
from torchkura.dynamics.schemes.runge_kutta import RungeKutta
from torchkura.nn.runs import Runs
from torchkura.nn.wiring import Wiring

_STAGE_TIMES = {
    name: scheme.times(0) for name, scheme in SCHEMES.items() if isinstance(scheme, RungeKutta)
}

# The operator's inputs, as the backward pass and as the caller know them. The last may be absent.
_NAMES = ("values", "theta", "omega", "k_cos", "k_sin", "noise", "drive")
_KEYWORDS = ("weight", "theta0", "omega", "k and lag", "k and lag", "noise", "drive")

# Spelled out, since torch 2.6 cannot read `list[Tensor]` in an annotation.
_ARGUMENTS = (
    "Tensor[] inputs, Tensor edges, Tensor times, Tensor seed, "
    "float dt, str method, bool is_function"
)

# The operators wait for the device, so mode="reduce-overhead" must not capture them.
_NOT_IN_CUDA_GRAPHS: dict[str, Any] = {}
_TAKES_TAGS = "tags" in inspect.signature(torch.library.custom_op).parameters
if _TAKES_TAGS and hasattr(torch.Tag, "cudagraph_unsafe"):
    _NOT_IN_CUDA_GRAPHS["tags"] = (torch.Tag.cudagraph_unsafe,)


def covers(solver: Solver) -> bool:
    """Tell whether the operator takes these steps."""
    return solver.dt is not None and _method_of(solver) in _STAGE_TIMES


def evolve(runs: Runs, t: Array, drive: Drive | None, solver: Solver, seed: Seed) -> Tensor:
    """Give the phases `(T, B, N, C)`, by operations that can be traced."""
    if needs_gradient(t):
        raise ValueError("there is no gradient with respect to t; pass t.detach()")
    assert solver.dt is not None
    times, method = as_tensor("t", t).to(CPU, torch.float64), _method_of(solver)
    theta, winding = split_turns(runs.start, runs.omega.dtype)
    inputs = [runs.weight, theta, runs.omega, runs.k_cos, runs.k_sin, runs.noise]
    is_function = drive is not None and drive.samples is None
    if drive is not None and drive.samples is not None:
        inputs.append(drive.samples)
    elif drive is not None:
        steps = _listed_steps([float(time) for time in t], solver.dt)
        inputs.append(drive.at_stages(*steps, _STAGE_TIMES[method]))
    phases = _steps(inputs, runs.edges, times, _as_seed(seed), solver.dt, method, is_function)
    later = in_callers_frame(phases, winding, runs.centre, times[1:] - times[0], theta.dtype)
    return torch.cat([runs.start[None].to(theta.dtype), later])


def _method_of(solver: Solver) -> str:
    return "rk4" if solver.method in (None, "auto") else str(solver.method)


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


class _Arguments(NamedTuple):
    """What both operators take, in the order of `_ARGUMENTS`."""

    inputs: list[Tensor]
    edges: Tensor
    times: Tensor
    seed: Tensor
    dt: float
    method: str
    is_function: bool


def _passage(given: _Arguments, wanted: set[str]) -> Passage:
    """Check the operator's arguments, and give all its steps as one leg."""
    inputs, edges, times, seed, dt, method, is_function = given
    for keyword, x in zip(_KEYWORDS, inputs, strict=False):
        require_finite(keyword, x)
    weight, theta, omega, k_cos, k_sin, noise, *tables = (x.detach().contiguous() for x in inputs)
    runs = Runs(edges, weight, theta, omega, torch.zeros_like(k_cos), k_cos, k_sin, noise)
    flow, table = runs.flow("k_sin" in wanted or bool(k_sin.any())), next(iter(tables), None)
    drive = None if table is None or is_function else Drive(table, None, torch.clone, omega)
    course = Course(flow, theta, as_times(times), runs.counters(flow, tuple(seed.tolist())), drive)

    scheme = SCHEMES[method]
    dt, stages = step_and_stages(course, scheme, Solver(method, dt).checked(course).dt, None)
    fixed = FixedSteps(course, scheme, dt, stages, "auto")
    count = len(fixed.schedule)
    budget.require_checkpoints(flow, count, count, fixed.stages)
    leg = fixed.schedule.leg(0, count)
    rows = None if table is None else fixed.in_turn(leg) if is_function else fixed.held(leg)
    passage = fixed.passage(leg, table, rows)
    fixed.drive_check.conclude()
    return passage


@torch.library.custom_op(
    "torchkura::steps", mutates_args=(), schema=f"({_ARGUMENTS}) -> Tensor", **_NOT_IN_CUDA_GRAPHS
)
def _steps(*arguments: Any) -> Tensor:
    """Give the phases at all times but the first, in the flow's frame."""
    given = _Arguments(*arguments)
    theta = given.inputs[1].detach().contiguous()
    if len(given.times) == 1:
        return theta.new_empty(0, *theta.shape)
    passage = _passage(given, set())
    return passage.take(theta)[0].clone(memory_format=torch.contiguous_format)


@torch.library.custom_op(
    "torchkura::steps_backward",
    mutates_args=(),
    schema=f"(Tensor grad, bool[] needed, {_ARGUMENTS}) -> Tensor[]",
    **_NOT_IN_CUDA_GRAPHS,
)
def _steps_backward(grad: Tensor, needed: list[bool], *arguments: Any) -> list[Tensor]:
    """Give the gradient of each input, or zeros where it is not needed.

    The number of checkpoints depends on the values of the times, so they are made here.
    """
    given = _Arguments(*arguments)
    totals = {name: x.new_zeros(x.shape) for name, x in zip(_NAMES, given.inputs, strict=False)}
    if len(given.times) > 1:
        wanted = {name for name, need in zip(_NAMES, needed, strict=False) if need}
        passage = _passage(given, wanted)
        theta, present = given.inputs[1].detach().contiguous(), {"theta", *passage.flow.inputs}
        _, checkpoints = passage.run_with_checkpoints(theta)
        found = passage.gradients(checkpoints, grad, torch.zeros_like(theta), wanted & present)
        if "values" in found:
            wiring = Wiring.of(given.edges, theta.shape[1])
            found["values"] = wiring.for_each_edge(found["values"], len(theta))
        for name, gradient in found.items():
            totals[name].copy_(gradient)
    return list(totals.values())


@_steps.register_fake
def _shape_of_steps(inputs: list[Tensor], edges: Tensor, times: Tensor, *_: Any) -> Tensor:
    return inputs[1].new_empty(times.shape[0] - 1, *inputs[1].shape)


@_steps_backward.register_fake
def _shapes_of_gradients(grad: Tensor, needed: list[bool], inputs: list[Tensor], *_: Any) -> Any:
    return [x.new_empty(x.shape) for x in inputs]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    differentiable, edges, times, seed, *ctx.settings = inputs
    ctx.needed = [x.requires_grad for x in differentiable]
    ctx.save_for_backward(*differentiable, edges, times, seed)


def _backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
    *inputs, edges, times, seed = ctx.saved_tensors
    found = _steps_backward(grad, ctx.needed, inputs, edges, times, seed, *ctx.settings)
    return found, *[None] * 6


_steps.register_autograd(_backward, setup_context=_keep)
