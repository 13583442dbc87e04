"""Lyapunov exponents: how fast nearby states part, along the motion itself."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base import seeds
from torchkura.base.arguments import Array, as_integer, needs_gradient
from torchkura.base.errors import warn
from torchkura.base.memory import require_memory
from torchkura.base.progress import progress_bar
from torchkura.base.result import Result
from torchkura.base.transforms import solver
from torchkura.dynamics import backends
from torchkura.dynamics.flow import Flow, wrapped
from torchkura.dynamics.grid import Grid
from torchkura.dynamics.measures.blocks import BLOCKS, Blocks
from torchkura.dynamics.measures.coherence import Extras
from torchkura.dynamics.model import Model
from torchkura.dynamics.rates import Rates, fastest, rates_of
from torchkura.dynamics.schemes import RK4
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.simulate import initial_phases, run_model
from torchkura.network import Network
from torchkura.stability.stretching import Stretching
from torchkura.terms import Terms

# The step, in units of one over the fastest rate. RK4 then has every rate right to 0.1 %. At the
# steps that suffice for r, it would let the most contracting directions pass for slow ones.
_STEP, _UNSAFE_STEP = 0.5, 1.25
_DURATION = 400  # at least, in a run's unit of time
_BEAT_STEPS = 2**15  # within which a run that is not locked lasts as long as r took to settle
_ALIGNING = 0.25  # of the duration, in which the vectors find their directions
_COPIES = 40  # of the vectors, at most, in a backend


@dataclass(frozen=True, repr=False, eq=False)
class Lyapunov(Result):
    """The leading exponents of each run, in the dtype of `omega`."""

    exponents: Tensor
    """Falling, `(R, K, count)`. One of all the exponents is 0: that of turning as a whole."""
    error: Tensor
    """The standard error from blocks of time, with 1/duration added in quadrature."""
    k: Tensor
    theta: Tensor
    """The final phases in [−π, π], `(R, K, N)`."""
    dt: Tensor
    transient: Tensor
    duration: Tensor
    settings: dict[str, Any]


@solver
def lyapunov(
    net: Network,
    omega: Array,
    k: Array,
    *,
    count: int = 1,
    theta0: Array = None,
    transient: float | None = None,
    duration: float | None = None,
    dt: float | None = None,
    lag: Array = 0.0,
    inertia: Array = 0.0,
    velocity0: Array = None,
    delay: Array = 0.0,
    backend: str = "auto",
    seed: seeds.Seed = None,
    progress: bool | None = None,
) -> Lyapunov:
    """Give the `count` largest Lyapunov exponents, by tangent vectors and repeated QR.

    The arguments are those of `simulate`, but a `delay` is refused. There are N exponents, and one
    more for each node with inertia. Without a `transient`, each run first settles as in `simulate`.
    The motion is chaotic if the first exponent lies above 0 by several times its `error`.

    >>> import torchkura as tk
    >>> pair = lyapunov(tk.generators.complete(2), [-0.3, 0.3], 0.5, count=2, seed=0)
    >>> round(float(pair.exponents[1]), 3)
    -0.8
    """
    terms = Terms.of(net, 0.0, lag, delay, inertia)
    if "delay" in terms.present():
        raise ValueError("lyapunov does not cover delays, whose state is the whole past")
    model = Model.of(net, omega, k, terms, theta0, velocity0=velocity0)
    settings, seed = Settings(transient, duration, dt, backend=backend), seeds.resolve(seed)
    flow, batch = Flow.of(model), model.batch
    count = _checked_count(count, model, flow)
    name, advance = backends.choose_for_tangents(backend, flow)

    with torch.no_grad():
        rates = rates_of(model)
        step = _step(flow, rates, count, settings.dt)
        model, settling, length = _settled(model, rates, step, settings, seed, progress)
        aligning = _ALIGNING * length if transient is None else torch.full_like(length, transient)
        stretching = Stretching(advance, flow, _bundle(model, flow, count, seed))
        grid = Grid.even(length / BLOCKS, step)
        exponents, error = _measure(stretching, Grid.even(aligning, step), grid, progress)
        elapsed = aligning + length
        theta = wrapped(stretching.bundle[0, ..., 0] + flow.centre * elapsed)

    per_run = {"dt": grid.mean_step, "transient": settling + aligning, "duration": length}
    per_node = {"exponents": exponents, "error": error, "theta": theta}
    fields = {key: batch.per_run(x).to(model.dtype) for key, x in per_run.items()}
    fields |= {key: batch.per_node(x).to(model.dtype) for key, x in per_node.items()}
    used = terms.as_given() | {"count": count, "backend": name, "seed": seed}
    return Lyapunov(**fields, k=batch.given_k.detach().clone(), settings=used)


def _checked_count(count: int, model: Model, flow: Flow) -> int:
    if needs_gradient(model.theta0, model.velocity0, *flow.inputs.values()):
        raise ValueError(
            "lyapunov gives no gradients, and an input requires them: call it under torch.no_grad()"
        )
    count, n = as_integer("count", count, 1), model.net.n_nodes
    heavy = 0 if flow.inertia is None else int((flow.inertia > 0).expand(-1, n, -1).sum(1).min())
    if count > n + heavy:
        raise ValueError(f"count must be at most {n + heavy}, the size of the state; got {count}")
    size = _COPIES * (count + 1) * flow.omega.numel() * flow.omega.itemsize
    require_memory(f"{count:,} tangent vectors for each run", size, model.net.device)
    return count


def _step(flow: Flow, rates: Rates, count: int, dt: float | None) -> Tensor:
    """Follow every node, since each has exponents of its own."""
    turning = flow.omega.abs().amax(1, keepdim=True).double() - rates.detuning
    rate = fastest(rates.softened(rates.stiffness), turning.clamp(min=0) + rates.beating)
    if flow.inertia is not None and count > flow.matrix.n:  # then the damping itself is wanted
        rate = torch.maximum(
            rate, 1 / flow.inertia.where(flow.inertia > 0, torch.inf).amin(1, True)
        )
    own = torch.minimum(_STEP / rate, RK4.longest_step(rates))
    if dt is None:
        return own
    if dt * float(rate.max()) > _UNSAFE_STEP:
        warn(
            f"dt = {dt:g} is too large for the fastest rates of this problem, and the exponents "
            f"are unreliable; leave dt out, or use at most {float(own.min()):.3g}"
        )
    return torch.full_like(own, dt)


def _settled(
    model: Model,
    rates: Rates,
    step: Tensor,
    settings: Settings,
    seed: seeds.Seed,
    progress: bool | None,
) -> tuple[Model, Tensor, Tensor]:
    """Give the model from where its runs have settled, the time that took, and the duration."""
    batch, length, spent = model.batch, _DURATION * rates.unit, torch.zeros_like(rates.k)
    if settings.transient is None:
        run = run_model(model, Settings(backend=settings.backend), Extras(), seed, progress)
        if count := int((~run.stationary).sum()):
            warn(f"{count} run(s) were still drifting when their exponents began; give a transient")

        def by_run(x: Tensor) -> Tensor:
            return x.double().reshape(batch.realizations, batch.couplings, -1)

        velocity = None if run.velocity is None else by_run(run.velocity)
        model = replace(model, theta0=by_run(run.theta), velocity0=velocity)
        spent = batch.spread(by_run(run.transient + run.duration))
        window, frequency = batch.spread(by_run(run.duration)), by_run(run.node_frequency)
        slips = window * batch.spread(frequency.amax(-1, True) - frequency.amin(-1, True)) > 1
        length = torch.maximum(length, torch.minimum(window, _BEAT_STEPS * step) * slips)
    return model, spent, length if settings.duration is None else 0 * length + settings.duration


def _bundle(model: Model, flow: Flow, count: int, seed: seeds.Seed) -> Tensor:
    """Give the states, and random vectors that the couplings of a sweep share."""
    batch, state = model.batch, [model.batch.spread(wrapped(initial_phases(model, seed)))]
    if flow.inertia is not None:
        state.append(model.velocities - flow.centre)
    shape = (count, len(state), model.net.n_nodes)
    generators = seeds.streams(seed, "tangents", batch.realizations)
    drawn = torch.from_numpy(np.stack([rng.normal(size=shape) for rng in generators], 2))
    rows = batch.spread_rows("tangents", drawn.to(model.net.device).flatten(0, 1))
    vectors = rows.unflatten(0, shape[:2]).movedim(0, -1)
    bundle = torch.cat([torch.stack(state)[..., None], vectors], -1)
    if flow.inertia is not None:
        bundle[1, ..., 1:] /= flow.inertia.where(flow.inertia > 0, 1)[..., None]
    return bundle.to(model.dtype)


def _measure(
    stretching: Stretching, aligning: Grid, block: Grid, progress: bool | None
) -> tuple[Tensor, Tensor]:
    """Give the falling exponents and their errors, `(B, V, C)`."""
    with progress_bar(progress, "exponents", BLOCKS, "blocks") as bar:
        sums = Blocks(stretching.cross(aligning))
        for index in range(BLOCKS):
            sums.integral[index], sums.time[index] = stretching.cross(block), block.length
            bar.update()
    mean, error = sums.mean_and_error()
    exponents, order = mean.sort(1, descending=True)
    # Vectors that only shear apart grow by about one e-fold in any window, as if by 1/duration.
    return exponents, torch.hypot(error.gather(1, order), 1 / (BLOCKS * block.length))
