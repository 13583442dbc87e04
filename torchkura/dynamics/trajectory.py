"""Phases at chosen times, with gradients."""

from functools import partial

import torch
from torch import Tensor

from torchkura.base.arguments import Array
from torchkura.base.seeds import Seed
from torchkura.base.transforms import transforming, uncompiled
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.model import Model
from torchkura.dynamics.noise import first_counters
from torchkura.dynamics.past import GivenPast
from torchkura.dynamics.paths import Course, Drive, Input, Solver, as_times, evolve
from torchkura.dynamics.paths.drive import first_value, warn_if_first_axis_is_ambiguous
from torchkura.labels import in_node_order
from torchkura.network import Network, as_node_values, labels_of
from torchkura.terms import Terms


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
    atol: float | None = None,
    backend: str = "auto",
    seed: Seed = None,
) -> Tensor:
    """Integrate dθ_n = [ω_n + k Σ_m A[n, m] sin(θ_m(t − delay) − θ_n − lag)] dt + √(2·noise) dW_n.

    Gives the unwrapped phases `(T, R, K, N)` at the increasing times `t`, starting with `theta0`
    at `t[0]`. `method` is one of torchdiffeq's or of `simulate`'s: by default "dopri5", with an
    error of `atol` radians per step on every node, or "rk4" when there is a `dt`, noise, a
    delay or inertia. These terms are as in `simulate`, and the `past` ends at `t[0]`.

    `drive` is added to ω: a function of the time, or samples `(S, ..., N)` that are each held for
    1/S of the time span. Gradients reach it, ω, k, `theta0`, the weights and all the other terms.
    On a CPU, fixed steps take the kernel, unless `backend` is "torchdiffeq".

    >>> import torchkura as tk
    >>> trajectory(tk.generators.complete(2), [1, 2], 0.0, [0, 0], [0, 10])[-1]
    tensor([10., 20.], dtype=torch.float64)
    """
    times = as_times(t)
    terms, theta0 = Terms.of(net, noise, lag, delay, inertia), as_node_values("theta0", theta0, net)
    model = Model.of(net, omega, k, terms, theta0, past, float(times[0]), velocity0)
    if drive is not None:
        drive = in_node_order("drive", drive, labels_of(net))
        model = _with_axes_of(first_value(drive, times[0], model.omega), model)
        warn_if_first_axis_is_ambiguous(drive, model.batch.shape, "realization or coupling")
    assert model.theta0 is not None
    batch, flow = model.batch, Flow.of(model).select(slice(None))
    counters = torch.zeros(batch.k.shape, dtype=torch.long, device=net.device)
    course = Course(
        flow,
        batch.spread(model.theta0),
        times,
        counters if flow.noise is None else first_counters(batch, seed),
        None if drive is None else Drive.of(drive, partial(batch.spread_rows, "drive"), flow.omega),
        velocity=None if flow.inertia is None else model.velocities,
    )
    solver = Solver(method, dt, adjoint, atol, backend)
    return batch.per_node(evolve(course, solver, None if transforming() else model))


def _with_axes_of(drive: Tensor, model: Model) -> Model:
    """Let a drive add realizations or couplings, as `theta0` may."""
    batch = model.batch
    is_sweep = batch.given_k.ndim == 1 and len(batch.shape) == 1 and batch.couplings > 1
    if is_sweep and drive.shape[:-1] == batch.shape:
        raise ValueError(
            f"drive has an axis of {len(drive)}, which could mean realizations or couplings; "
            "give it the axes (R, 1, N) or (1, K, N) at each time"
        )
    begins = model.theta0, model.past, model.start, model.velocity0
    return Model.of(model.net, model.omega, batch.given_k, model.terms, *begins, drive=drive)
