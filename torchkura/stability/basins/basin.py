"""The public call, which checks its arguments and shares out the kicks."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchkura.base import threads
from torchkura.base.arguments import Array, as_choice, as_float, as_integer, as_tensor
from torchkura.base.choices import BACKENDS, BASIN_KICKS
from torchkura.base.errors import warn
from torchkura.base.files import PathLike
from torchkura.base.memory import require_memory
from torchkura.base.transforms import solver
from torchkura.jobs.ledger import PIECE_BYTES
from torchkura.jobs.runner import run_job
from torchkura.model.dynamics import (
    DEFAULTS,
    Dynamics,
    as_dynamics,
    require_only,
    takes_keywords,
)
from torchkura.model.inertia import INERTIA
from torchkura.model.parts import Parts
from torchkura.model.problem import Problem
from torchkura.network import Network, as_network
from torchkura.network.swing import as_damping
from torchkura.network.workload import work_of
from torchkura.stability.basins.result import Basin, count_fates
from torchkura.stability.basins.runs import BY_CLOCKS, BasinJob
from torchkura.stability.basins.setting import Setting

_KICK_BYTES = 96  # for its fate and its place in the plane of the kicks
_TOGETHER = 16  # runs that share each product, at least
_COVERED = tuple(name for name in DEFAULTS if name != "switching")


@takes_keywords(*_COVERED)
@solver
@torch.no_grad()
def basin(
    net: Network,
    omega: Array,
    k: Array,
    *,
    dynamics: Dynamics | None = None,
    damping: Array = 1.0,
    kicks: int = BASIN_KICKS,
    nodes: Array = None,
    phase: float = math.pi,
    velocity: float | None = None,
    duration: float | None = None,
    dt: float | None = None,
    backend: str = "auto",
    seed: int | None = None,
    out: PathLike | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **keywords: Any,
) -> Basin:
    """Find how likely the locked network is to lock again after a kick at each node.

    The model is that of `simulate`, with a damping:

        inertia_n·θ''_n + damping_n·θ'_n = ω_n + k Σ_m A[n, m] sin(θ_m − θ_n)

    Each run starts from the locked state that `locking_coupling` follows, with one node's phase and
    velocity moved by uniformly random amounts. It counts as stable if it locks again, in any state.
    With a forcing, it must also be locked to that. It survives if no velocity ever leaves the range
    of the kicks. A run ends as soon as its fate is clear. Kick number i at a node depends only on
    the seed, the node and i.

    Args:
        net: A network, or a batch of them.
        omega: The natural frequencies, or the powers of a grid, `(N,)` or `(R, N)`.
        k: The coupling: a positive number, `(K,)` or `(R, K)`.
        damping: A number or `(N,)`. It does not divide a drive, the noise or a term.
        kicks: How many there are at each node.
        nodes: The numbers of the nodes to kick, from 0, or their names. By default all are.
        phase: The largest kick in the phase, in radians.
        velocity: The largest kick in the velocity. By default it is 5·√(k·mean weight/inertia).
        duration: The longest that a run may last. By default it is 50 times the slowest time of
            the model, which in a grid is inertia/damping.
        dt: The step of RK4. By default it is chosen to suit the largest kick.
        backend: What does the work: "torchdiffeq" (plain torch), "fused" (the CPU kernel) or
            "triton" (the GPU kernel). "auto" takes a kernel wherever one covers the call.
        seed: From which the kicks and the noise follow.
        out: A folder in which the fates are stored as they are found. The same call then resumes
            the work, or extends it to more `kicks`.
        executor: A Dask client or a `concurrent.futures.Executor` that is to do the runs.
        progress: Whether to show a bar. By default it is shown on a terminal.
        dynamics: The rest of the model, as a `Dynamics`. Without any `inertia`, only the phase is
            kicked.
        **keywords: Shorthand for its fields: `noise`, `lag`, `delay`, `past`, `inertia`,
            `velocity0`, `drive`, `terms`, `coupling`, `ramp` and `plasticity`.

    Returns:
        A `Basin`, with each node's stability and survivability, `(R, K, nodes)`.

    Raises:
        ValueError: If the network has no locked state at some k.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(2)
        >>> found = tk.stability.basin(net, [1, -1], 9, inertia=1, damping=0.1, kicks=100, seed=0)
        >>> bool((found.stability < 0.5).all()), int(found.undecided.sum())
        (True, 0)
    """
    dynamics = as_dynamics(dynamics, keywords)
    require_only(dynamics, _COVERED, "basin", ", which leaves no locked state to kick")
    parts = Parts.of(as_network(net), dynamics).detach()
    problem, chosen = Problem.of(net, omega, k, parts), _numbers_of(nodes, net)
    count, phase = as_integer("kicks", kicks, 1), as_float("phase", phase, sign="non-negative")
    as_choice("backend", backend, BACKENDS)
    kept = count * len(chosen) * problem.batch.realizations * problem.batch.couplings
    require_memory(f"keeping {kept:,} kicks", _KICK_BYTES * kept + PIECE_BYTES * count)
    if velocity is not None and INERTIA not in parts.names:
        raise ValueError("a kick in the velocity needs inertia: without it, the phases set θ'")
    if float(problem.batch.k.min()) <= 0:
        raise ValueError(f"k must be positive, got {float(problem.batch.k.min()):g}")
    options: dict[str, Any] = {
        "damping": as_damping(damping, net),
        "velocity": None
        if velocity is None
        else as_float("velocity", velocity, sign="non-negative"),
        "duration": None if duration is None else as_float("duration", duration, sign="positive"),
        "dt": None if dt is None else as_float("dt", dt, sign="positive"),
    }

    with threads.one_if_small(net.device, _TOGETHER * work_of(net)):
        job_for = partial(
            BasinJob, problem, options, _settings(problem, options), chosen, phase, backend
        )
        job, ledger = run_job(job_for, count, seed, out, executor, progress)
    by_kick, shape = ledger.results(net.device), (*problem.batch.shape, len(chosen), count)
    if any(setting.clocks for setting in job.settings):
        flaw = "which took a network that had run away from its forcing for locked"
        ledger.warn_if_any_lacks(BY_CLOCKS, f"{flaw}, so that the stability may be too high")
    fate, survived = (
        by_kick[x].to(torch.int8).movedim(0, -1).reshape(shape) for x in ("fate", "survived")
    )
    result = count_fates(net, job, fate, survived.bool())
    if undecided := int(result.undecided.sum()):
        warn(
            "undecided",
            f"{undecided:,} of {fate.numel():,} runs were still undecided at the end, and up to "
            f"{float(result.undecided.max()) / count:.1%} of those at one node. The stability "
            "leaves them out, and may be off by that much; raise duration",
        )
    return result


def _numbers_of(nodes: Array, net: Network) -> list[int]:
    if nodes is None:
        return [*range(net.n_nodes)]
    listed = [nodes] if isinstance(nodes, str) else nodes
    if isinstance(listed, list | tuple) and any(isinstance(node, str) for node in listed):
        numbers = {str(label): number for number, label in enumerate(net.labels)}
        if unknown := [node for node in listed if str(node) not in numbers]:
            raise ValueError(f"the network has no node {unknown[0]!r}")
        return [numbers[str(node)] for node in listed]
    given = as_tensor("nodes", [*listed] if isinstance(listed, range) else listed).flatten()
    chosen = [as_integer("each of nodes", node) for node in given.tolist()]
    if not chosen or max(chosen) >= net.n_nodes:
        raise ValueError(f"nodes must be numbers from 0 to {net.n_nodes - 1}, got {nodes!r:.60}")
    return chosen


def _settings(problem: Problem, options: dict[str, Any]) -> list[Setting]:
    """Give the setting of each realization at each of its couplings."""
    net, batch, settings = problem.net, problem.batch, []
    for index, couplings in enumerate(batch.k.reshape(batch.realizations, -1).tolist()):

        def own(values: Tensor, index: int = index) -> Tensor:
            return values[index % len(values)] if values.ndim == 2 else values

        block = index % batch.blocks
        parts = problem.parts.of_networks(net, [block])
        parts = parts.with_values(noise=own(parts["noise"]), inertia=own(parts["inertia"]))
        member = net if net.realizations is None else net[block]
        settings += [Setting.of(member, own(problem.omega), k, parts, **options) for k in couplings]
    return settings
