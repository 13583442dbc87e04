"""The stationary order parameter, measured by integrating the model."""

import math
from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor

from torchkura.base import seeds
from torchkura.base.arguments import Array, needs_gradient
from torchkura.base.choices import TOLERANCE
from torchkura.base.progress import progress_bar
from torchkura.base.transforms import solver
from torchkura.dynamics import backends
from torchkura.dynamics.choice import choose_schemes, constant_steps
from torchkura.dynamics.doubts import warn_if_unsettled
from torchkura.dynamics.flow import Flow, wrapped
from torchkura.dynamics.history import on_steps
from torchkura.dynamics.measures.coherence import Extras
from torchkura.dynamics.model import Model
from torchkura.dynamics.noise import first_counters, started_at
from torchkura.dynamics.order_parameter import Groups
from torchkura.dynamics.past import GivenPast
from torchkura.dynamics.rates import rates_of
from torchkura.dynamics.resuming import remember_ends, warn_if_kicks_repeat
from torchkura.dynamics.runs import Start
from torchkura.dynamics.schemes import SELF_STEPPING
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.simulation import Simulation
from torchkura.dynamics.sweep import Sweep
from torchkura.dynamics.window import Engine
from torchkura.network import Network, shares
from torchkura.terms import Terms


@solver
def simulate(
    net: Network,
    omega: Array,
    k: Array,
    *,
    theta0: Array = None,
    transient: float | None = None,
    duration: float | None = None,
    dt: float | None = None,
    continuation: bool = False,
    noise: Array = 0.0,
    lag: Array = 0.0,
    delay: Array = 0.0,
    past: GivenPast = "free",
    inertia: Array = 0.0,
    velocity0: Array = None,
    groups: Array = None,
    pairs: bool = False,
    tolerance: float = TOLERANCE,
    max_duration: float | None = None,
    method: str = "auto",
    backend: str = "auto",
    seed: seeds.Seed = None,
    progress: bool | None = None,
) -> Simulation:
    """Average dθ_n = [ω_n + k Σ_m A[n, m] sin(θ_m(t − delay) − θ_n − lag)] dt + √(2·noise) dW_n.

    `omega` is `(N,)` or `(R, N)`; `k` is a scalar, `(K,)` or `(R, K)`; `theta0` is `(N,)`,
    `(R, N)` or `(R, K, N)`, and random if left out. With `continuation`, each coupling starts
    from the final phases of the one before it. `groups`, `(N,)` integers from 0, adds `r_groups`,
    and `pairs` adds `phase_locking`.

    `delay` and `lag` are numbers, `(N, N)` matrices or one value for each entry of the adjacency.
    The `past` is "free" rotation at ω, "constant", a function of the time up to 0, or samples
    `(S, ..., N)` across the longest delay. With delays, times are rounded up to whole steps.
    `inertia`, for all nodes or for each, adds inertia·θ'' to θ'. θ' starts at `velocity0`, or ω.

    `method` is "rk4", "chebyshev" or "frozen_field". "auto" gives each run the cheapest of them at
    a step that keeps r accurate, or RK4 if there is a `dt`. Without a `dt` each run measures its
    `step_error`, and is made again with a finer step if that exceeds `tolerance`.

    Each run chooses the times that are left out. Without a `duration` it averages over windows
    that double, discarding the earlier ones, until one is stationary with `r_error` below
    `tolerance` and the other results as settled, or is `max_duration` long. Runs that end drifting,
    or with some result far from settled, give a warning.

    >>> import torchkura as tk
    >>> run = simulate(tk.generators.complete(2), [-0.48, 0.48], 0.5, seed=0)
    >>> round(float(run.r), 6), bool(run.stationary)
    (0.8, True)
    """
    model = Model.of(
        net, omega, k, Terms.of(net, noise, lag, delay, inertia), theta0, past, velocity0=velocity0
    )
    settings = Settings(
        transient, duration, dt, tolerance, max_duration, continuation, method, backend
    )
    extras = Extras(None if groups is None else Groups.of(net, groups), bool(pairs))
    run = run_model(model, settings, extras, seed, progress)
    warn_if_unsettled(run, settings)
    return run


def run_model(
    model: Model, settings: Settings, extras: Extras, seed: seeds.Seed, progress: bool | None
) -> Simulation:
    """Do what `simulate` does, for inputs that are already checked, and without its warnings."""
    batch = model.batch
    Sweep.require_memory(model, extras)
    flow = Flow.of(model)
    _check(model, flow, settings)
    _, advance = backends.choose(settings.backend, flow)
    if model.theta0 is None or flow.noise is not None:
        seed = seeds.resolve(seed)

    with torch.no_grad(), progress_bar(progress, "simulating", 0, "steps") as bar:
        rates = rates_of(model, *extras)
        schemes = choose_schemes(flow, rates, settings)
        if flow.delay is not None:
            flow = on_steps(flow, constant_steps(rates, settings))
        engine = Engine(advance, shares(flow.matrix), extras, bar)
        sweep = Sweep(engine, settings, flow, rates, schemes)
        theta = batch.spread(wrapped(initial_phases(model, seed)).to(model.dtype))
        counters = started_at(first_counters(batch, 0 if flow.noise is None else seed), model.start)
        if flow.noise is not None and model.theta0 is not None:
            warn_if_kicks_repeat(counters, theta)
        before = None if flow.step is None else model.past_for(sweep.reach)
        start = Start(theta, counters, before, None if flow.inertia is None else model.velocities)
        if settings.continuation:
            sweep.one_after_another(start, model.theta0 is not None, batch.couplings)
        else:
            sweep.side_by_side(start, model.theta0 is not None)
        if flow.noise is not None:
            remember_ends(counters, sweep.per_node["theta"])

    fields = {name: batch.per_run(x) for name, x in sweep.per_run.items()}
    fields |= {name: batch.per_node(x) for name, x in sweep.per_node.items()}
    if sweep.past is not None:
        fields["past"] = batch.per_node(sweep.past)
    if sweep.pairs is not None:
        fields["phase_locking"] = sweep.pairs.view(*batch.shape, *sweep.pairs.shape[-2:])
    names = np.array([scheme.name for scheme in SELF_STEPPING])
    backend, _ = backends.choose(settings.backend, flow)  # now that its kernel has been tried
    used = asdict(settings) | model.terms.as_given() | {"backend": backend, "seed": seed}
    return Simulation(
        **fields,
        k=batch.given_k.detach().clone(),
        method=names[batch.per_run(schemes).cpu().numpy()],
        settings=used,
    )


def _check(model: Model, flow: Flow, settings: Settings) -> None:
    if needs_gradient(model.theta0, model.past, model.velocity0, *flow.inputs.values()):
        raise ValueError(
            "simulate gives no gradients, and an input requires them: use tk.trajectory with "
            "tk.order_parameter, or call simulate under torch.no_grad()"
        )
    for name, given in (("theta0", model.theta0), ("velocity0", model.velocity0)):
        if settings.continuation and given is not None and given.shape[1:-1] > (1,):
            raise ValueError(
                f"with continuation, {name} starts the first coupling only: (N,) or (R, N)"
            )


def initial_phases(model: Model, seed: seeds.Seed) -> Tensor:
    """Give the caller's phases, or else random ones for each realization."""
    if model.theta0 is not None:
        return model.theta0.detach()
    generators = seeds.streams(seed, "phases", model.batch.realizations)
    phases = np.stack([rng.uniform(-math.pi, math.pi, model.net.n_nodes) for rng in generators])
    return torch.from_numpy(phases).to(model.net.device)
