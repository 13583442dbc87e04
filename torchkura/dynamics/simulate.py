"""The stationary order parameter, measured by integrating the model."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base import seeds, threads
from torchkura.base.arguments import Array, as_real
from torchkura.base.choices import TOLERANCE
from torchkura.base.progress import progress_bar
from torchkura.base.transforms import solver
from torchkura.dynamics.observe.averages import Extras
from torchkura.dynamics.order_parameter import Groups, as_harmonics
from torchkura.dynamics.plan.rates import rates_of
from torchkura.dynamics.plan.routes import plan
from torchkura.dynamics.plan.steps import choose_schemes, constant_steps
from torchkura.dynamics.resuming import remember_ends, warn_if_clock_restarts
from torchkura.dynamics.schemes import CHEBYSHEV, SELF_STEPPING
from torchkura.dynamics.schemes.hubs import with_slowed_hubs
from torchkura.dynamics.settings import Request, Settings
from torchkura.dynamics.simulation import Simulation
from torchkura.dynamics.solve.doubts import warn_if_unsettled
from torchkura.dynamics.solve.runs import Start
from torchkura.dynamics.solve.sweep import OF_EACH_NODE, Sweep
from torchkura.dynamics.solve.window import Engine
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    takes_keywords,
)
from torchkura.model.noise import first_counters, started_at
from torchkura.model.parts import Parts
from torchkura.model.problem import Problem
from torchkura.model.system import System, wrapped
from torchkura.network import Network, as_network, shares
from torchkura.network.workload import work_of


@takes_keywords()
@solver
def simulate(
    net: Network,
    omega: Array,
    k: Array,
    *,
    dynamics: Dynamics | None = None,
    theta0: Array = None,
    start: Array = None,
    transient: float | None = None,
    duration: float | None = None,
    dt: float | None = None,
    continuation: bool = False,
    groups: Array = None,
    pairs: bool = False,
    harmonics: Array = (),
    per_node: bool = True,
    tolerance: float = TOLERANCE,
    max_duration: float | None = None,
    method: str = "auto",
    backend: str = "auto",
    seed: seeds.Seed = None,
    progress: bool | None = None,
    **keywords: Any,
) -> Simulation:
    """Integrate the model, and average its order parameter over time.

        dθ_n = [ω_n + k Σ_m A[n, m] sin(θ_m(t − delay) − θ_n − lag)] dt + √(2·noise) dW_n

    There is one run for each realization and each coupling. A run averages over windows of time
    that double in length until its results have settled, and discards those that show a transient.
    It also measures the error of its own step, and is made again with a finer one if that is too
    large. A run that ends while it still drifts gives a warning. For gradients, or for the phases
    over time, use `trajectory`.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        theta0: The initial phases in radians, `(N,)`, `(R, N)` or `(R, K, N)`. By default they are
            random.
        start: The time of `theta0`, which is 0 by default: one number, or one for each run. To
            resume a run, pass its `time`, so that a forcing, a drive or the noise goes on from
            where it stopped.
        transient: The time that is discarded first. By default each run finds its own.
        duration: The time that is averaged over. By default each run goes on until its results have
            settled.
        dt: The time step. By default each run chooses its own, and checks the error that it makes.
        continuation: Whether each coupling starts from the final phases of the one before it.
        groups: The group of each node, as integers from 0, `(N,)`. It adds `r_groups`.
        pairs: Whether to add `phase_locking`, which needs N × N numbers for each run.
        harmonics: Whole numbers, such as `[2, 3]`, for which to add `r_harmonics`.
        per_node: Whether to give `theta`, `local`, `node_frequency` and its error. False saves
            memory on millions of nodes, where it also takes fewer runs at a time, and so longer.
        tolerance: The error of r to aim for, from the averaging and from the step.
        max_duration: The longest time that a run without a `duration` may average over.
        method: The scheme: "rk4", "chebyshev" or "frozen_field". "auto" gives each run the cheapest
            that is accurate, or RK4 if there is a `dt`.
        backend: What does the work: "torchdiffeq" (plain torch), "fused" (the CPU kernel) or
            "triton" (the GPU kernel). "auto" takes a kernel wherever one covers the call.
        seed: An integer from which all the random numbers follow. `(seed, i)` starts at realization
            i. By default one is drawn from torch's global generator.
        progress: Whether to show a progress bar. By default it is shown on a terminal.
        dynamics: The rest of the model, as a `Dynamics`. By default it is the plain sine.
        **keywords: Shorthand for its fields: `noise`, `lag`, `delay`, `past`, `inertia`,
            `velocity0`, `drive`, `terms`, `coupling`, `ramp`, `plasticity` and `switching`.

    Returns:
        A `Simulation`, with r, its errors and much else for each run.

    Example:
        >>> import torchkura as tk
        >>> run = tk.simulate(tk.generators.complete(2), [-0.48, 0.48], 0.5, seed=0)
        >>> round(float(run.r), 6), bool(run.stationary)
        (0.8, True)
    """
    dynamics = as_dynamics(dynamics, keywords)
    parts = Parts.of(as_network(net), dynamics)
    times = 0.0 if start is None else as_real("start", start, net.device)
    if callable(dynamics.past) and isinstance(times, Tensor) and times.min() != times.max():
        raise ValueError("a past that is a function needs one start for all the runs")
    problem = Problem.of(net, omega, k, parts, theta0, times)
    settings = Settings(
        transient, duration, dt, tolerance, max_duration, continuation, method, backend
    )
    members = None if groups is None else Groups.of(net, groups)
    extras = Extras(members, bool(pairs), as_harmonics(harmonics), per_node=bool(per_node))
    may_be_resumed = theta0 is not None and start is None
    run = run_problem(problem, settings, extras, seed, progress, may_be_resumed=may_be_resumed)
    warn_if_unsettled(run, settings)
    return run


def run_problem(
    problem: Problem,
    settings: Settings,
    extras: Extras,
    seed: seeds.Seed,
    progress: bool | None,
    briefly: bool = False,
    expected: tuple[Tensor, Tensor] | None = None,
    may_be_resumed: bool = False,
) -> Simulation:
    """Do what `simulate` does, for inputs that are already checked, and without its warnings.

    `briefly` leaves out the costly windows, unless the caller has said how long they are to be.
    `expected` is a lowest and a highest r for each run of a second sweep from other phases. A run
    ends as soon as it lies between them, and the others are checked as random starts are.
    `may_be_resumed` asks for a warning if the phases are those at which an earlier run ended.
    """
    Sweep.require_memory(problem, extras)
    with torch.no_grad():  # as a function of the caller's may well have parameters
        batch, system = problem.batch, problem.system(settings.span)
    _check(problem, system, settings)
    request = Request("averages", settings.method, settings.dt, settings.backend)
    route, is_random = plan(system, request), system.is_random
    if problem.theta0 is None or is_random:
        seed = seeds.resolve(seed)

    # The kernel has threads of its own, and leaves torch only the work between its windows.
    work = batch.columns * work_of(problem.net) if route.backend == "fused" else math.inf
    sparing = threads.one_if_small(problem.net.device, work)
    with torch.no_grad(), sparing, progress_bar(progress, "simulating", 0, "steps") as bar:
        has_a_choice = settings.dt is None or settings.span is None
        rates = rates_of(system, extras.groups, extras.pairs, probe=has_a_choice)
        if settings.dt is None and CHEBYSHEV.name in route.methods:
            rates = with_slowed_hubs(rates)
        schemes = choose_schemes(route, rates, settings)
        if system.needs_one_step:
            system = system.with_step(constant_steps(rates, settings))
        is_brief = briefly and settings.duration is None and settings.max_duration is None
        if expected is not None:
            expected = expected[0].reshape(batch.k.shape), expected[1].reshape(batch.k.shape)
        engine = Engine(route, shares(system.matrix), extras, bar, is_brief, expected)
        sweep = Sweep(engine, settings, system, rates, schemes)
        theta = batch.spread(wrapped(initial_phases(problem, seed)).to(problem.omega.dtype))
        time = problem.start if problem.starts is None else problem.starts
        counters = started_at(first_counters(batch, seed if is_random else 0), time)
        if may_be_resumed:
            warn_if_clock_restarts(system, counters, theta)
        start = Start(theta, counters, system.initial_states(), problem.starts)
        is_given = problem.theta0 is not None and expected is None
        if settings.continuation:
            sweep.one_after_another(start, is_given, batch.couplings)
        else:
            sweep.side_by_side(start, is_given)
        if extras.per_node:
            remember_ends(system, counters, sweep.per_node["theta"])

    fields: dict[str, Any] = dict.fromkeys(OF_EACH_NODE)
    fields |= {name: batch.per_run(x) for name, x in sweep.per_run.items()}
    fields |= {name: batch.per_node(x) for name, x in sweep.per_node.items()}
    fields["_observed"] = {name: batch.per_node(x) for name, x in sweep.observed.items()}
    if sweep.pairs is not None:
        fields["phase_locking"] = sweep.pairs.view(*batch.shape, *sweep.pairs.shape[-2:])
    names = np.array([scheme.name for scheme in SELF_STEPPING])
    backend = plan(system, request).backend  # now that its kernel has been tried
    used = asdict(settings) | problem.parts.settings() | {"backend": backend, "seed": seed}
    used |= {"harmonics": extras.harmonics} if extras.harmonics else {}
    return Simulation(
        **fields,
        k=batch.given_k.detach().clone(),
        method=names[batch.per_run(schemes).cpu().numpy()],
        settings=used,
    )


def _check(problem: Problem, system: System, settings: Settings) -> None:
    if problem.needs_gradient:
        raise ValueError(
            "simulate gives no gradients, and an input requires them: use tk.trajectory with "
            "tk.order_parameter, or call simulate under torch.no_grad()"
        )
    starts = {"theta0": problem.theta0}
    for part in system.stateful.values():
        starts |= part.axes(problem.batch, problem.omega, problem.start)
    if problem.starts is not None:
        by_coupling = problem.starts.reshape(problem.batch.realizations, -1, 1)
        starts["start"] = by_coupling.unique(dim=1)
    for name, given in starts.items():
        if settings.continuation and given is not None and given.shape[1:-1] > (1,):
            shapes = "one time, or (R, 1)" if name == "start" else "(N,) or (R, N)"
            raise ValueError(f"with continuation, {name} starts the first coupling only: {shapes}")


def initial_phases(problem: Problem, seed: seeds.Seed) -> Tensor:
    """Give the caller's phases, or else random ones for each realization."""
    if problem.theta0 is not None:
        return problem.theta0.detach()
    generators = seeds.streams(seed, "phases", problem.batch.realizations)
    phases = np.stack([rng.uniform(-math.pi, math.pi, problem.net.n_nodes) for rng in generators])
    return torch.from_numpy(phases).to(problem.net.device)
