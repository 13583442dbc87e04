"""Phases at chosen times, with gradients."""

from typing import Any

import torch

from torchkura.base.arguments import Array, as_real
from torchkura.base.docstrings import shared_arguments
from torchkura.base.seeds import Seed
from torchkura.base.times import as_times
from torchkura.base.transforms import uncompiled
from torchkura.dynamics.settings import Request
from torchkura.dynamics.solve.paths import integrate
from torchkura.model.coupling import CouplingFunction
from torchkura.model.parts import Parts
from torchkura.model.past import GivenPast
from torchkura.model.plasticity import Plasticity
from torchkura.model.problem import Problem
from torchkura.model.terms import GivenTerms
from torchkura.model.time_series import Input
from torchkura.network import Network, as_network


@shared_arguments
@uncompiled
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
    lag: Array = 0.0,
    delay: Array = 0.0,
    past: GivenPast = "free",
    inertia: Array = 0.0,
    velocity0: Array = None,
    drive: Input = None,
    terms: GivenTerms = (),
    coupling: CouplingFunction = torch.sin,
    ramp: Input = None,
    plasticity: Plasticity | None = None,
    atol: float | None = None,
    backend: str = "auto",
    seed: Seed = None,
    return_weight: bool = False,
) -> Any:
    """Integrate the model of `simulate`, and give the phases over time.

    Gradients reach ω, k, `theta0`, the weights, every other part of the model, and whatever your
    own functions depend on.

    Args:
        {net, omega, k}
        theta0: The phases at `t[0]` in radians, `(N,)`, `(R, N)` or `(R, K, N)`.
        t: The increasing times at which the phases are wanted, `(T,)`.
        {method.paths, dt.paths, adjoint, noise, lag, delay, past, inertia, velocity0, drive, terms,
        coupling, ramp, plasticity}
        atol: The error that an adaptive step may make on any node, in radians. By default it is
            1e-10, or 1e-6 in float32.
        {backend, seed}
        return_weight: With plasticity, whether to give the last weights too.

    Returns:
        The unwrapped phases, `(T, R, K, N)`, without the axes that no input has. With
        `return_weight` it is a pair of these and the weights `(R, K, E)`.

    Example:
        >>> import torchkura as tk
        >>> tk.trajectory(tk.generators.complete(2), [1, 2], 0.0, [0, 0], [0, 10])[-1]
        tensor([10., 20.], dtype=torch.float64)
    """
    parts, times = Parts.of(as_network(net), locals()), as_times(t)
    if theta0 is None:
        as_real("theta0", theta0)  # which says what is wrong
    problem = Problem.of(net, omega, k, parts, theta0, float(times[0]))
    request = Request("path", method, dt, backend, adjoint, atol)
    if return_weight and plasticity is None:
        raise ValueError("return_weight needs plasticity: without it, the weights never change")
    phases, states = integrate(problem, times, request, seed)
    per_node = problem.batch.per_node
    return (per_node(phases), per_node(states["weight"])) if return_weight else per_node(phases)
