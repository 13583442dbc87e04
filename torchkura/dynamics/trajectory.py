"""Phases at chosen times, with gradients."""

from typing import Any

from torchkura.base.arguments import Array, as_real
from torchkura.base.seeds import Seed
from torchkura.base.times import as_times
from torchkura.base.transforms import uncompiled
from torchkura.dynamics.settings import Request
from torchkura.dynamics.solve.paths import integrate
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    takes_keywords,
)
from torchkura.model.parts import Parts
from torchkura.model.problem import Problem
from torchkura.network import Network, as_network


@takes_keywords()
@uncompiled
def trajectory(
    net: Network,
    omega: Array,
    k: Array,
    theta0: Array,
    t: Array,
    *,
    dynamics: Dynamics | None = None,
    method: str | None = None,
    dt: float | None = None,
    adjoint: bool = False,
    atol: float | None = None,
    backend: str = "auto",
    seed: Seed = None,
    return_weight: bool = False,
    **keywords: Any,
) -> Any:
    """Integrate the model of `simulate`, and give the phases over time.

    Gradients reach ω, k, `theta0`, the weights, every other part of the model, and whatever your
    own functions depend on.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        theta0: The phases at `t[0]` in radians, `(N,)`, `(R, N)` or `(R, K, N)`.
        t: The increasing times at which the phases are wanted, `(T,)`.
        method: A method of torchdiffeq or a scheme of `simulate`. By default it is "dopri5", which
            is adaptive, or "rk4" if there is a `dt`, noise, a delay, inertia or plasticity.
        dt: The longest time step of a method with fixed steps.
        adjoint: Whether gradients come from the adjoint equation, in the place of backpropagation
            through the steps.
        atol: The error that an adaptive step may make on any node, in radians. By default it is
            1e-10, or 1e-6 in float32.
        backend: What does the work: "torchdiffeq" (plain torch), "fused" (the CPU kernel) or
            "triton" (the GPU kernel). "auto" takes a kernel wherever one covers the call.
        seed: An integer from which all the random numbers follow. `(seed, i)` starts at realization
            i. By default one is drawn from torch's global generator.
        return_weight: With plasticity, whether to give the last weights too.
        dynamics: The rest of the model, as a `Dynamics`. By default it is the plain sine.
        **keywords: Shorthand for its fields: `noise`, `lag`, `delay`, `past`, `inertia`,
            `velocity0`, `drive`, `terms`, `coupling`, `ramp`, `plasticity` and `switching`.

    Returns:
        The unwrapped phases, `(T, R, K, N)`, without the axes that no input has. With
        `return_weight` it is a pair of these and the weights `(R, K, E)`.

    Example:
        >>> import torchkura as tk
        >>> tk.trajectory(tk.generators.complete(2), [1, 2], 0.0, [0, 0], [0, 10])[-1]
        tensor([10., 20.], dtype=torch.float64)
    """
    dynamics = as_dynamics(dynamics, keywords)
    parts, times = Parts.of(as_network(net), dynamics), as_times(t)
    if theta0 is None:
        as_real("theta0", theta0)  # which says what is wrong
    problem = Problem.of(net, omega, k, parts, theta0, float(times[0]))
    request = Request("path", method, dt, backend, adjoint, atol)
    if return_weight and dynamics.plasticity is None:
        raise ValueError("return_weight needs plasticity: without it, the weights never change")
    phases, states = integrate(problem, times, request, seed)
    per_node = problem.batch.per_node
    return (per_node(phases), per_node(states["weight"])) if return_weight else per_node(phases)
