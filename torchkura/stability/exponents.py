"""Lyapunov exponents: how fast nearby states part, along the motion itself."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base import seeds
from torchkura.base.arguments import Array, as_integer
from torchkura.base.errors import warn
from torchkura.base.memory import require_memory
from torchkura.base.progress import progress_bar
from torchkura.base.result import Result
from torchkura.base.times import require_steps
from torchkura.base.transforms import solver
from torchkura.dynamics.backends.interface import State
from torchkura.dynamics.observe.averages import Extras
from torchkura.dynamics.observe.blocks import BLOCKS, Blocks
from torchkura.dynamics.plan.fixed_steps import TANGENT_STEP, step_of_tangents
from torchkura.dynamics.plan.outliers import set_free
from torchkura.dynamics.plan.rates import rates_of
from torchkura.dynamics.plan.routes import plan
from torchkura.dynamics.schemes import RK4
from torchkura.dynamics.settings import Request, Settings
from torchkura.dynamics.simulate import initial_phases, run_problem
from torchkura.dynamics.solve.landing import shared_step
from torchkura.model.delay import DELAYS
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    takes_keywords,
)
from torchkura.model.noise import first_counters, started_at
from torchkura.model.parts import Parts
from torchkura.model.problem import Problem
from torchkura.model.system import System, wrapped
from torchkura.network import Network, as_network
from torchkura.stability.stretching import Stretching, scale_of

_DURATION = 400  # at least, in a run's unit of time
_BEAT_STEPS = 2**15  # within which a run that is not locked lasts as long as r took to settle
_ALIGNING = 0.25  # of the duration, in which the vectors find their directions
_COPIES = 40  # of the vectors, at most, in a backend


@dataclass(frozen=True, repr=False, eq=False)
class Lyapunov(Result):
    """What `lyapunov` gives, in the dtype of `omega`.

    Attributes:
        exponents: The exponents per unit of time, in falling order, `(R, K, count)`. Where the
            phases may all turn together, one is 0.
        error: Their standard errors from blocks of time, with 1/duration added in quadrature.
        k: The couplings.
        theta: The final phases in [−π, π], `(R, K, N)`.
        dt: The step of each run.
        transient: The time that was discarded.
        duration: The time that was averaged over.
        settings: The options of the call, with the seed that was used.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(2)
        >>> tk.stability.lyapunov(net, [0, 0.1], [1, 2], seed=0).exponents.shape
        torch.Size([2, 1])
    """

    exponents: Tensor
    error: Tensor
    k: Tensor
    theta: Tensor
    dt: Tensor
    transient: Tensor
    duration: Tensor
    settings: dict[str, Any]


@takes_keywords()
@solver
def lyapunov(
    net: Network,
    omega: Array,
    k: Array,
    *,
    dynamics: Dynamics | None = None,
    count: int = 1,
    theta0: Array = None,
    transient: float | None = None,
    duration: float | None = None,
    dt: float | None = None,
    backend: str = "auto",
    seed: seeds.Seed = None,
    progress: bool | None = None,
    **keywords: Any,
) -> Lyapunov:
    """Give the largest Lyapunov exponents of the model of `simulate`.

    They come from tangent vectors, which repeated QR decompositions keep apart. The motion is
    chaotic if the first exponent lies above 0 by several times its `error`. With noise, they tell
    how fast two runs part that get the same kicks.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        count: How many exponents are wanted. There are N, and one more for each node with inertia
            and each plastic edge.
        theta0: The initial phases in radians, `(N,)`, `(R, N)` or `(R, K, N)`. By default they are
            random.
        transient: The time that is discarded first. By default each run settles as in `simulate`.
        duration: The time that is averaged over. By default it is chosen for each run.
        dt: The step of RK4. By default it is half the inverse of the fastest rate.
        backend: What does the work: "torchdiffeq" (plain torch), "fused" (the CPU kernel) or
            "triton" (the GPU kernel). "auto" takes a kernel wherever one covers the call.
        seed: An integer from which all the random numbers follow. `(seed, i)` starts at realization
            i. By default one is drawn from torch's global generator.
        progress: Whether to show a progress bar. By default it is shown on a terminal.
        dynamics: The rest of the model, as a `Dynamics`. Delays are not covered.
        **keywords: Shorthand for its fields: `noise`, `lag`, `delay`, `past`, `inertia`,
            `velocity0`, `drive`, `terms`, `coupling`, `ramp`, `plasticity` and `switching`.

    Returns:
        A `Lyapunov`, with the `exponents` and their `error`.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(2)
        >>> pair = tk.stability.lyapunov(net, [-0.3, 0.3], 0.5, count=2, seed=0)
        >>> round(float(pair.exponents[1]), 3)
        -0.8
    """
    parts = Parts.of(as_network(net), as_dynamics(dynamics, keywords))
    if DELAYS in parts.names:
        raise ValueError("lyapunov does not cover delays, whose state is the whole past")
    problem, settings = (
        Problem.of(net, omega, k, parts, theta0),
        Settings(transient, duration, dt, backend=backend),
    )
    with torch.no_grad():  # as a function of the caller's may well have parameters
        system, batch, seed = problem.system(settings.span), problem.batch, seeds.resolve(seed)
    count = _checked_count(count, problem, system)
    route = plan(system, Request("tangents", dt=settings.dt, backend=backend))

    with torch.no_grad():
        rates = rates_of(system)
        step = step_of_tangents(system, rates, count, settings.dt)
        if settings.dt is None and system.switches is not None:
            step = shared_step(step, system.switches.timetable)
        system = system.select(slice(None))
        if settings.dt is None:
            system = set_free(system, TANGENT_STEP / step, pairs=False)
        counters = first_counters(batch, seed)
        length, spent = _DURATION * rates.unit, torch.zeros_like(rates.k)
        if settings.transient is None:
            problem, spent, window = _settled(problem, settings, seed, progress)
            length = torch.maximum(length, torch.minimum(window, _BEAT_STEPS * step))
            system, counters = replace(system, start=spent), started_at(counters, 1.0)
        length = length if settings.duration is None else torch.full_like(length, settings.duration)
        aligning = _ALIGNING * length if transient is None else torch.full_like(length, transient)

        require_steps(float(((aligning + length) / step).max()))
        stretching = Stretching(route, system, _state(problem, system, counters, count, seed))
        mean_step = stretching.grid(length / BLOCKS, step).mean_step
        exponents, error = _measure(stretching, aligning, length / BLOCKS, step, progress)
        theta = wrapped(stretching.state.theta + system.rotation * (aligning + length))

    per_run = {"dt": mean_step, "transient": spent + aligning, "duration": length}
    per_node = {"exponents": exponents, "error": error, "theta": theta}
    fields = {key: batch.per_run(x).to(system.omega.dtype) for key, x in per_run.items()}
    fields |= {key: batch.per_node(x).to(system.omega.dtype) for key, x in per_node.items()}
    used = parts.settings() | {"count": count, "backend": route.backend, "seed": seed}
    return Lyapunov(**fields, k=batch.given_k.detach().clone(), settings=used)


def _checked_count(count: int, problem: Problem, system: System) -> int:
    if problem.needs_gradient:
        raise ValueError(
            "lyapunov gives no gradients, and an input requires them: call it under torch.no_grad()"
        )
    count, scale = as_integer("count", count, 1), scale_of(system)
    if count > (most := int((scale > 0).sum(1).min())):
        raise ValueError(f"count must be at most {most}, the size of the state; got {count}")
    size = _COPIES * (count + 1) * scale.numel() * system.omega.itemsize
    require_memory(f"{count:,} tangent vectors for each run", size, system.omega.device)
    return count


def _settled(
    problem: Problem, settings: Settings, seed: seeds.Seed, progress: bool | None
) -> tuple[Problem, Tensor, Tensor]:
    """Give the problem from where its runs have settled, and the time that took.

    Also gives the length of each run's last window if its nodes slip, and 0 if they are locked.
    """
    batch = problem.batch
    run = run_problem(problem, Settings(backend=settings.backend), Extras(), seed, progress)
    if count := int((~run.stationary).sum()):
        warn(
            "unsettled",
            f"{count} run(s) were still drifting when their exponents began; give a transient",
        )

    def by_run(x: Tensor | None) -> Tensor:
        assert x is not None
        return x.double().reshape(batch.realizations, batch.couplings, -1)

    states = {name: by_run(getattr(run, name)) for name in problem.parts.states}
    problem = replace(problem, theta0=by_run(run.theta), parts=problem.parts.resumed(states))
    window, frequency = batch.spread(by_run(run.duration)), by_run(run.node_frequency)
    slips = window * batch.spread(frequency.amax(-1, True) - frequency.amin(-1, True)) > 1
    return problem, batch.spread(by_run(run.time)), window * slips


def _state(
    problem: Problem, system: System, counters: Tensor, count: int, seed: seeds.Seed
) -> State:
    """Give the start, with random vectors that the couplings of a sweep share."""
    batch, like = problem.batch, system.omega
    theta = batch.spread(wrapped(initial_phases(problem, seed))).to(like.dtype)
    states = {x.state: x.initial_state(system) for x in problem.parts.states.values() if x.state}
    state = State.of(system, RK4, theta, counters, states)
    scale, generators = scale_of(system), seeds.streams(seed, "tangents", batch.realizations)
    drawn = np.stack([rng.normal(size=(count, scale.shape[1])) for rng in generators], 1)
    vectors = batch.spread_rows("tangents", torch.from_numpy(drawn).to(like.device))
    vectors = (vectors / scale).where(scale > 0, 0)
    return state._replace(memory=state.memory | {"tangents": vectors.to(like.dtype)})


def _measure(
    stretching: Stretching, aligning: Tensor, block: Tensor, dt: Tensor, progress: bool | None
) -> tuple[Tensor, Tensor]:
    """Give the falling exponents and their errors, `(B, V, C)`."""
    with progress_bar(progress, "exponents", BLOCKS, "blocks") as bar:
        sums = Blocks(stretching.cross(aligning, dt))
        for index in range(BLOCKS):
            sums.integral[index], sums.time[index] = stretching.cross(block, dt), block
            bar.update()
    mean, error = sums.mean_and_error()
    exponents, order = mean.sort(1, descending=True)
    # Vectors that only shear apart grow by about one e-fold in any window, as if by 1/duration.
    return exponents, torch.hypot(error.gather(1, order), 1 / (BLOCKS * block))
