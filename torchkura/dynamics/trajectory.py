"""Phases at chosen times, with gradients."""

from collections.abc import Iterator
from itertools import count, pairwise
from typing import Any

import torch
import torchdiffeq
from torch import Tensor

from torchkura.base.arguments import Array, Scalar, as_choice, as_float, as_real, needs_gradient
from torchkura.base.memory import require_memory
from torchkura.base.seeds import Seed
from torchkura.dynamics.flow import Flow, Problem, turns
from torchkura.dynamics.noise import advanced, first_counters
from torchkura.dynamics.scales import check_step, scales_of
from torchkura.dynamics.stepper import FIXED_METHODS, Drift, fixed_steps, noisy_step, step_count
from torchkura.linalg.krylov import TINY
from torchkura.network import Network

ADAPTIVE_METHODS = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")


def trajectory(
    net: Network,
    omega: Array,
    k: Array,
    theta0: Array,
    t: Array,
    *,
    method: str | None = None,
    dt: float | None = None,
    adjoint: bool = False,
    noise: Array = 0.0,
    lag: Scalar = 0.0,
    atol: float | None = None,
    seed: Seed = None,
) -> Tensor:
    """Integrate dθ_n = [ω_n + k Σ_m A[n, m] sin(θ_m − θ_n − lag)] dt + √(2·noise) dW_n.

    Gives the unwrapped phases `(T, R, K, N)` at the increasing times `t`, starting with `theta0`
    at `t[0]`. `method` is a torchdiffeq method: by default "dopri5", with an error of `atol`
    radians per step on every node, or "rk4" when there is a `dt` or noise. Gradients reach ω, k,
    `theta0`, the weights, `noise` and `lag`; with `adjoint` they need less memory.

    >>> import torchkura as tk
    >>> trajectory(tk.generators.complete(2), [1, 2], 0.0, [0, 0], [0, 10])[-1]
    tensor([10., 20.], dtype=torch.float64)
    """
    problem = Problem.of(net, omega, k, as_real("theta0", theta0), noise, lag)
    batch, dtype, t = problem.batch, problem.omega.dtype, as_real("t", t)
    if t.ndim != 1 or not len(t) or bool((t.diff() <= 0).any()):
        raise ValueError(f"t must be a 1-D sequence of increasing times, got {t.tolist()!r:.60}")
    if needs_gradient(t):
        raise ValueError("trajectory has no gradient with respect to t; pass t.detach()")
    size = 3 * len(t) * batch.blocks * batch.columns * net.n_nodes * dtype.itemsize
    require_memory(f"a trajectory of {len(t):,} times", size, net.device)
    flow = problem.flow()
    if adjoint and flow.noise is not None:
        raise ValueError("the adjoint method cannot run noise backwards; use adjoint=False")

    with torch.no_grad():
        stiffness = float(
            2 * (batch.k.abs() * flow.matrix.magnitudes().row_sums().amax(1, True)).max()
        )
        speed = float(flow.omega.abs().max()) + stiffness + TINY
    options, max_step = _solver(problem, flow, method, dt, atol, speed, seed)
    # Phases are wrapped between spans, so that float32 keeps its resolution. The adjoint also
    # restarts there: run backwards, a contracting flow magnifies errors by e^(stiffness·span).
    span = (8 if dtype == torch.float32 else 1000) / speed
    solve = torchdiffeq.odeint
    if adjoint:
        span, solve = min(span, 4 / (stiffness + TINY)), torchdiffeq.odeint_adjoint
        options |= _adjoint_options(flow, options)

    assert problem.theta0 is not None
    start, first = batch.spread(problem.theta0), float(t[0])
    winding = turns(start)
    theta, outputs = (start - winding).to(dtype).contiguous(), [start[None].to(dtype)]
    for times, wanted in _spans([time - first for time in t.tolist()], span, max_step):
        grid = torch.tensor(times, dtype=torch.float64, device=net.device)
        if max_step is None:  # land on each time rather than interpolate
            options["options"]["step_t"] = grid[1:] - grid[0]
        path = solve(flow, theta, grid - grid[0], **options)
        rotation = flow.centre * grid[wanted, None, None, None]
        outputs.append((path[wanted] + (winding + rotation)).to(dtype))
        extra = turns(path[-1].double())
        theta, winding = (path[-1] - extra).to(dtype), winding + extra
    return batch.per_node(torch.cat(outputs))


def _solver(
    problem: Problem,
    flow: Flow,
    method: str | None,
    dt: float | None,
    atol: float | None,
    speed: float,
    seed: Seed,
) -> tuple[dict[str, Any], float | None]:
    """Give the arguments for `odeint`, and the largest step if the method's steps are fixed."""
    if method is None:
        method = "dopri5" if dt is None and flow.noise is None else "rk4"
    as_choice("method", method, ADAPTIVE_METHODS + FIXED_METHODS)
    if method in ADAPTIVE_METHODS:
        if dt is not None or flow.noise is not None:
            raise ValueError(f"dt and noise need a fixed-step method such as 'rk4', got {method!r}")
        default = 1e-6 if flow.omega.dtype == torch.float32 else 1e-10
        atol = default if atol is None else as_float("atol", atol, sign="positive")
        settings = {"norm": _largest, "first_step": min(0.1 / speed, 1e9)}
        return {"method": method, "rtol": 0.0, "atol": atol, "options": settings}, None
    if atol is not None:
        raise ValueError(f"atol needs an adaptive method such as 'dopri5', got {method!r}")
    scales = scales_of(problem)
    if dt is not None:
        dt = as_float("dt", dt, sign="positive")
        check_step(dt, scales)
    elif method == "rk4":
        dt = min(0.2 / speed, float(scales.step.min()))
    else:
        raise ValueError(f"method {method!r} needs a step: pass dt")
    if flow.noise is None:
        return fixed_steps(method, dt), dt
    counters, taken = first_counters(problem.batch, seed), count()

    def step(drift: Drift, theta: Tensor, size: float) -> Tensor:
        return noisy_step(drift, theta, size, flow, advanced(counters, next(taken), theta.shape[1]))

    return fixed_steps(method, dt, step), dt


def _largest(error: Tensor) -> Tensor:
    """The max norm. torchdiffeq's default, an RMS over the whole batch, would hide a bad node."""
    return error.abs().max()


def _adjoint_options(flow: Flow, options: dict[str, Any]) -> dict[str, Any]:
    extra: dict[str, Any] = {"adjoint_params": [p for p in flow.tensors if p.requires_grad]}
    if "atol" in options:
        extra["adjoint_rtol"] = options["atol"]
        extra["adjoint_options"] = {
            "norm": lambda parts: torch.stack([*map(_largest, parts)]).max()
        }
    return extra


def _spans(
    t: list[float], span: float, max_step: float | None
) -> Iterator[tuple[list[float], list[int]]]:
    """Group the times into spans of whole steps. Give each one's times, and which are outputs."""
    times: list[float] = [t[0]]
    wanted: list[int] = []
    for start, stop in pairwise(t):
        steps = step_count(stop - start, max_step or span)
        size = (stop - start) / steps
        stride = int(max(1, min(span / size, steps)))
        for taken in [*range(stride, steps, stride), steps]:
            time = stop if taken == steps else start + taken * size
            if len(times) > 1 and time - times[0] > span:
                yield times, wanted
                times, wanted = times[-1:], []
            if taken == steps:
                wanted.append(len(times))
            times.append(time)
    if len(times) > 1:
        yield times, wanted
