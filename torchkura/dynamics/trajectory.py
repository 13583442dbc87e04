"""Phases at chosen times, with gradients."""

from torch import Tensor

from torchkura.base.arguments import Array, Scalar, as_choice, as_float, as_real, needs_gradient
from torchkura.base.memory import require_memory
from torchkura.base.seeds import Seed
from torchkura.dynamics import backends, paths
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.model import Model
from torchkura.dynamics.noise import first_counters
from torchkura.dynamics.rates import Rates, rates_of
from torchkura.dynamics.schemes import CHEBYSHEV, FROZEN_FIELD, RK4, SCHEMES, Scheme
from torchkura.dynamics.spans import ADAPTIVE_METHODS, SpanSolver, top_speed
from torchkura.network import Network
from torchkura.terms import Terms

_TURN_PER_STEP = 0.2  # radians at most, for any node, in the default step of RK4
_COPIES = 3  # of the path, on its way to the caller's frame and shape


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
    backend: str = "auto",
    seed: Seed = None,
) -> Tensor:
    """Integrate dθ_n = [ω_n + k Σ_m A[n, m] sin(θ_m − θ_n − lag)] dt + √(2·noise) dW_n.

    Gives the unwrapped phases `(T, R, K, N)` at the increasing times `t`, starting with `theta0`
    at `t[0]`. `method` is one of torchdiffeq's or of `simulate`'s: by default "dopri5", with an
    error of `atol` radians per step on every node, or "rk4" when there is a `dt` or noise.
    Gradients reach ω, k, `theta0`, the weights, `noise` and `lag`; with `adjoint` they need less
    memory. Fixed steps without gradients take the CPU kernel, unless `backend` is "torchdiffeq".

    >>> import torchkura as tk
    >>> trajectory(tk.generators.complete(2), [1, 2], 0.0, [0, 0], [0, 10])[-1]
    tensor([10., 20.], dtype=torch.float64)
    """
    model = Model.of(net, omega, k, Terms.of(noise, lag), as_real("theta0", theta0))
    assert model.theta0 is not None
    times, batch = _as_times(t), model.batch
    size = _COPIES * len(times) * batch.blocks * batch.columns * net.n_nodes * model.dtype.itemsize
    require_memory(f"a trajectory of {len(times):,} times", size, net.device)
    flow, start = Flow.of(model).select(slice(None)), batch.spread(model.theta0)
    method = _checked_method(method, dt, atol, adjoint, noisy=flow.noise is not None)

    gradients = needs_gradient(start, *flow.tensors)
    adaptive = f"the adaptive method {method!r}" if method in ADAPTIVE_METHODS else None
    _, advance = backends.choose(backend, flow.matrix, "gradients" if gradients else adaptive)
    if adaptive:
        path = SpanSolver.adaptive(flow, method, atol, adjoint).solve(start, times)
        return batch.per_node(path)

    scheme, rates = SCHEMES[method], rates_of(model)
    dt = _step(scheme, dt, flow, rates)
    if adjoint and gradients:
        path = SpanSolver.fixed_adjoint(flow, method, dt).solve(start, times)
    else:
        counters = first_counters(batch, 0 if flow.noise is None else seed)
        path = paths.fixed_steps(advance, scheme, flow, rates, start, counters, times, dt)
    return batch.per_node(path)


def _as_times(t: Array) -> Tensor:
    """Give the times since the first, in float64 on the CPU."""
    t = as_real("t", t)
    if t.ndim != 1 or not len(t) or bool((t.diff() <= 0).any()):
        raise ValueError(f"t must be a 1-D sequence of increasing times, got {t.tolist()!r:.60}")
    if needs_gradient(t):
        raise ValueError("trajectory has no gradient with respect to t; pass t.detach()")
    t = t.detach().cpu().double()
    return t - t[0]


def _checked_method(
    method: str | None, dt: float | None, atol: float | None, adjoint: bool, noisy: bool
) -> str:
    if adjoint and noisy:
        raise ValueError("the adjoint method cannot run noise backwards; use adjoint=False")
    if method in (None, "auto"):
        method = "dopri5" if dt is None and not noisy else "rk4"
    as_choice("method", method, (*ADAPTIVE_METHODS, *SCHEMES))
    if method in ADAPTIVE_METHODS and (dt is not None or noisy):
        raise ValueError(f"dt and noise need a fixed-step method such as 'rk4', got {method!r}")
    if method in SCHEMES and atol is not None:
        raise ValueError(f"atol needs an adaptive method such as 'dopri5', got {method!r}")
    if adjoint and method in (CHEBYSHEV.name, FROZEN_FIELD.name):
        raise ValueError(f"the adjoint method cannot run {method!r} backwards; use adjoint=False")
    return str(method)


def _step(scheme: Scheme, dt: float | None, flow: Flow, rates: Rates) -> float:
    """Check the caller's step, or choose one that follows every node."""
    if dt is not None:
        dt = as_float("dt", dt, sign="positive")
        scheme.check_step(rates, dt)
        return dt
    if scheme is not RK4:
        raise ValueError(f"method {scheme.name!r} needs a step: pass dt")
    return min(_TURN_PER_STEP / top_speed(flow), float(RK4.longest_step(rates).min()))
