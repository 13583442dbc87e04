"""The stationary order parameter, measured by integrating the model."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base import seeds
from torchkura.base.arguments import Array, Scalar, as_choice, as_float, needs_gradient
from torchkura.base.memory import require_memory
from torchkura.base.progress import progress_bar
from torchkura.base.result import Result
from torchkura.dynamics import stepper
from torchkura.dynamics.flow import Problem, wrapped
from torchkura.dynamics.noise import first_counters
from torchkura.dynamics.protocol import Protocol, Runs
from torchkura.dynamics.scales import check_step, scales_of
from torchkura.linalg.matrix import SparseMatrix
from torchkura.network import Network, matrix_of

TOLERANCE = 0.003
BACKENDS = ("auto", "torchdiffeq", "fused")


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """Time averages for each run, `(R, K)`, in the dtype of `omega`."""

    r: Tensor
    """⟨|Z|⟩."""
    r_error: Tensor
    """The standard error of r, from the means of blocks of time."""
    r_phasor: Tensor
    """The paper's |⟨Z⟩|, in the frame that turns at the collective frequency."""
    frequency: Tensor
    """The mean rate at which Z turns."""
    susceptibility: Tensor
    """N·(⟨|Z|²⟩ − ⟨|Z|⟩²)."""
    stationary: Tensor
    """Whether |Z| showed no drift across the window of averaging."""
    local: Tensor
    """The paper's r_n = |Σ_m A[n, m]·⟨e^(iθ_m)⟩| in the same frame, `(R, K, N)`."""
    theta: Tensor
    """The final phases in [−π, π], `(R, K, N)`."""
    k: Tensor
    dt: Tensor
    transient: Tensor
    """The time that was discarded."""
    duration: Tensor
    """The time that was averaged."""
    settings: dict[str, Any]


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
    lag: Scalar = 0.0,
    tolerance: float = TOLERANCE,
    max_duration: float | None = None,
    backend: str = "auto",
    seed: seeds.Seed = None,
    progress: bool | None = None,
) -> Simulation:
    """Average dθ_n = [ω_n + k Σ_m A[n, m] sin(θ_m − θ_n − lag)] dt + √(2·noise) dW_n over time.

    `omega` is `(N,)` or `(R, N)`; `k` is a scalar, `(K,)` or `(R, K)`; `theta0` is `(N,)`,
    `(R, N)` or `(R, K, N)`, and random if left out. With `continuation`, each coupling starts
    from the final phases of the one before it.

    Each run chooses the times that are left out. Without a `duration` it averages over windows
    that double, discarding the earlier ones, until one is stationary with `r_error` below
    `tolerance`, or is `max_duration` long.

    >>> import torchkura as tk
    >>> run = simulate(tk.generators.complete(2), [-0.48, 0.48], 0.5, seed=0)
    >>> round(float(run.r), 6), bool(run.stationary)
    (0.8, True)
    """
    problem = Problem.of(net, omega, k, theta0, noise, lag)
    batch, dtype = problem.batch, problem.omega.dtype
    protocol = Protocol(
        None if transient is None else as_float("transient", transient, sign="non-negative"),
        None if duration is None else as_float("duration", duration, sign="positive"),
        None if dt is None else as_float("dt", dt, sign="positive"),
        as_float("tolerance", tolerance, sign="positive"),
        None if max_duration is None else as_float("max_duration", max_duration, sign="positive"),
    )
    backend, advance = _backend(backend, net)
    count = batch.blocks * batch.columns
    size = count * net.n_nodes * (56 + 14 * dtype.itemsize)
    require_memory(f"simulating {count:,} runs of {net.n_nodes:,} nodes", size, net.device)
    flow = problem.flow()
    if needs_gradient(problem.theta0, *flow.tensors):
        raise ValueError(
            "simulate gives no gradients, and an input requires them: use tk.trajectory with "
            "tk.order_parameter, or call simulate under torch.no_grad()"
        )
    if continuation and problem.theta0 is not None and problem.theta0.shape[1:-1] > (1,):
        raise ValueError("with continuation, theta0 starts the first coupling only: (N,) or (R, N)")
    scales = scales_of(problem)
    if protocol.dt is not None:
        check_step(protocol.dt, scales)
    if theta0 is None or flow.noise is not None:
        seed = seeds.resolve(seed)

    # Columns run through the couplings fastest, so one coupling is every K-th column.
    groups = torch.arange(batch.columns, device=net.device)
    groups = groups.reshape(-1, batch.couplings if continuation else 1).T
    theta = batch.spread(wrapped(_initial_phases(problem, seed)).to(dtype))[..., groups[0]]
    counters = first_counters(batch, 0 if flow.noise is None else seed)[..., groups[0]]
    parts = []
    with torch.no_grad(), progress_bar(progress, "simulating", 0, "samples") as bar:
        for index, columns in enumerate(groups):
            if continuation:
                bar.set_description(f"coupling {index + 1} of {len(groups)}", refresh=False)
            part = flow.select(columns) if continuation else flow
            runs = Runs(part, scales.select(columns), theta, counters, advance, bar)
            runs.complete(protocol)
            theta, counters = (
                wrapped(runs.theta + part.centre * runs.elapsed).to(dtype),
                runs.counters,
            )
            parts.append(runs.results | {"theta": theta})
            parts[-1]["frequency"] += part.centre

    fields = {}
    for name in list(parts[0]):
        value = torch.stack([part.pop(name) for part in parts], -1).flatten(-2)
        value = value.to(dtype) if value.is_floating_point() else value
        fields[name] = batch.per_node(value) if name in ("local", "theta") else batch.per_run(value)
    settings = asdict(protocol) | {"continuation": continuation, "noise": noise, "lag": lag}
    settings |= {"backend": backend, "seed": seed}
    return Simulation(**fields, k=batch.given_k.detach().clone(), settings=settings)


def _initial_phases(problem: Problem, seed: seeds.Seed) -> Tensor:
    if problem.theta0 is not None:
        return problem.theta0.detach()
    generators = seeds.streams(seed, "phases", problem.batch.realizations)
    phases = np.stack([rng.uniform(-math.pi, math.pi, problem.net.n_nodes) for rng in generators])
    return torch.from_numpy(phases).to(problem.net.device)


def _backend(name: str, net: Network) -> tuple[str, Callable[..., Tensor]]:
    """The seam between the two routes: both give the phases after the same steps."""
    as_choice("backend", name, BACKENDS)
    on_cpu = net.device.type == "cpu"
    if name == "fused" and not on_cpu:
        raise ValueError(
            f"backend 'fused' runs on the CPU only, and the network is on {net.device}"
        )
    if name == "fused" or (name == "auto" and on_cpu and isinstance(matrix_of(net), SparseMatrix)):
        from torchkura.dynamics import fused

        return "fused", fused.advance
    return "torchdiffeq", stepper.advance
