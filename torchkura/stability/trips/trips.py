"""The public call, which checks its arguments and shares out the lines."""

import re
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base import threads
from torchkura.base.arguments import Array, as_choice, as_float, as_real, as_tensor
from torchkura.base.choices import BACKENDS
from torchkura.base.errors import warn
from torchkura.base.files import PathLike
from torchkura.base.times import require_steps
from torchkura.base.transforms import solver
from torchkura.dynamics.plan.fixed_steps import MISSED_PEAK, step_of_trips
from torchkura.jobs.runner import run_job
from torchkura.model.dynamics import Dynamics, as_dynamics, require_only, takes_keywords
from torchkura.model.parts import Parts
from torchkura.network import Network, as_network, as_node_values, lines_of, matrix_of
from torchkura.network.lines import Lines
from torchkura.network.swing import as_damping
from torchkura.network.workload import work_of
from torchkura.stability.basins.setting import Setting
from torchkura.stability.trips.grid import PowerGrid
from torchkura.stability.trips.job import TripJob
from torchkura.stability.trips.result import LineTrips, gather

_DURATION = 0.2  # of that of a kick, which makes it 10 times the slowest time
_DOUBLINGS = 5  # of that, while loads still rise
_SAFETY = 4  # times the rounding of the strongest pull, as an angle across the weakest line
_TOGETHER = 8  # runs that share each product, at least


@takes_keywords("inertia")
@solver
@torch.no_grad()
def line_trips(
    net: Network,
    omega: Array,
    k: float,
    *,
    dynamics: Dynamics | None = None,
    damping: Array = 1.0,
    lines: Array = None,
    capacity: Array = None,
    duration: float | None = None,
    dt: float | None = None,
    backend: str = "auto",
    out: PathLike | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **keywords: Any,
) -> LineTrips:
    """Take out each line of a locked grid in turn, and see whether the grid locks again.

        inertia_n·θ''_n + damping_n·θ'_n = ω_n + k Σ_m A[n, m] sin(θ_m − θ_n)

    If a trip splits the grid, each island is judged on its own: it turns at its own power over its
    own damping, and must lock within itself. A network from `read_network` keeps the lines of its
    file, so each circuit of a double line trips alone.

    Args:
        net: One undirected network.
        omega: The power that each node feeds in, `(N,)`.
        k: The coupling, a positive number.
        damping: A number or `(N,)`.
        lines: The lines to trip: their names, such as "28-29"; their places among all the lines,
            `(L,)`; or pairs of node numbers, `(L, 2)`, each for all its circuits in turn. By
            default all are tripped.
        capacity: The largest |sin(θ_m − θ_n)| that a line bears: a number up to 1, or one for each
            line of the grid. A line that exceeds it trips at once. By default none does.
        duration: The time for which each transient is followed. By default it is 10 times the
            slowest time of the model, which in a grid is inertia/damping, and it doubles while
            loads still rise or lines still trip.
        dt: The step of RK4. By default it finds the peak of each angle to about 0.002.
        backend: What does the work: "torchdiffeq" (plain torch) or "fused" (the CPU kernel). "auto"
            takes the kernel on a CPU.
        out: A folder in which the results are stored as they are found. The same call then resumes
            the work.
        executor: A Dask client or a `concurrent.futures.Executor` that is to do the runs.
        progress: Whether to show a bar. By default it is shown on a terminal.
        dynamics: The rest of the model, as a `Dynamics`. Only the inertia is covered.
        **keywords: Shorthand for its field `inertia`.

    Returns:
        A `LineTrips`, with a value for each tripped line.

    Raises:
        ValueError: If the whole grid has no locked state, or already exceeds the capacity.

    Example:
        >>> import torchkura as tk
        >>> found = tk.stability.line_trips(tk.generators.complete(3), [1, -1, 0], 0.9)
        >>> found.names, found.recovers.tolist()
        (['0–1', '0–2', '1–2'], [False, False, False])
    """
    dynamics = as_dynamics(dynamics, keywords)
    require_only(dynamics, ["inertia"], "line_trips")
    parts, power = Parts.of(as_network(net), dynamics).detach(), as_node_values("omega", omega, net)
    if net.realizations is not None or power.shape != (net.n_nodes,) or parts["inertia"].ndim > 1:
        raise ValueError(
            f"line_trips takes one network, with omega and any inertia for its {net.n_nodes} "
            "nodes; call it once for each realization"
        )
    if net.directed:
        raise ValueError(
            "a line has no direction, and net is directed; for dampings that differ, pass the "
            "undirected network with damping="
        )
    as_choice("backend", backend, BACKENDS)
    k, damping = as_float("k", k, sign="positive"), as_damping(damping, net)
    duration = None if duration is None else as_float("duration", duration, sign="positive")
    dt = None if dt is None else as_float("dt", dt, sign="positive")
    chosen = _places_of(lines, all_lines := lines_of(net))

    with threads.one_if_small(net.device, _TOGETHER * work_of(net)):
        setting = Setting.of(net, power.double(), k, parts, damping, 0.0, duration, None)
        grid = PowerGrid(net, all_lines, power.double(), damping.expand(net.n_nodes), setting)
        doublings = _DOUBLINGS if duration is None else 0
        duration = duration or _DURATION * setting.usual_duration
        (dt, dtype), capacity = _step_and_dtype(grid, dt), _capacity(capacity, grid)
        require_steps(duration / dt)
        job_for = partial(TripJob, grid, chosen, capacity, doublings, duration, dt, dtype, backend)
        job, ledger = run_job(job_for, len(chosen), 0, out, executor, progress)
        result = gather(job, ledger.results(net.device))
    if undecided := int(result.undecided.sum()):
        warn(
            "undecided",
            f"after {undecided:,} of {len(chosen):,} trips, the loads were still rising or lines "
            "still tripping at the end, so the outcome may be worse; raise duration",
        )
    return result


def _step_and_dtype(grid: PowerGrid, dt: float | None) -> tuple[float, torch.dtype]:
    """Take the faster float32 where its rounding stays far below the error of our own step."""
    flow, damping = grid.flows.abs()[:, None], grid.damping[grid.ends]
    mass = grid.setting.parts["inertia"].expand(grid.net.n_nodes)[grid.ends] * damping
    acceleration = float((flow / mass).where(mass > 0, 0).sum(1).max())
    speed = float((flow / damping).where(mass == 0, 0).sum(1).max())
    contrast = float(matrix_of(grid.net).strengths().max() / grid.weight.abs().min())
    is_single = dt is None and _SAFETY * contrast * torch.finfo(torch.float32).eps < MISSED_PEAK
    step = step_of_trips(grid.setting.rates, acceleration, speed, dt)
    return step, torch.float32 if is_single else torch.float64


def _places_of(given: Array, lines: Lines) -> list[int]:
    """Find the caller's lines among those of the grid."""
    count = len(lines.names)
    if given is None:
        return [*range(count)]
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple) and any(isinstance(x, str) for x in given):
        return [place for name in given for place in _called(str(name), lines)]
    numbers = as_tensor("lines", [*given] if isinstance(given, range) else given).cpu().numpy()
    if (
        not numbers.size
        or (numbers != numbers.round()).any()
        or numbers.shape[1:] not in ((), (2,))
    ):
        raise ValueError(f"lines must be names, places (L,) or pairs (L, 2), got {given!r:.60}")
    if numbers.ndim < 2:
        if numbers.min() < 0 or numbers.max() >= count:
            raise ValueError(f"lines must be places from 0 to {count - 1}, got {given!r:.60}")
        return np.ravel(numbers).astype(int).tolist()
    places, pairs = [], np.sort(lines.ends, 1)
    for pair in np.sort(numbers, 1).astype(int):
        if not len(own := np.flatnonzero((pairs == pair).all(1))):
            raise ValueError(f"no line joins the nodes with the numbers {pair[0]} and {pair[1]}")
        places += own.tolist()
    return places


def _called(name: str, lines: Lines) -> list[int]:
    """Give the line of a name, or all the circuits that share it. A hyphen does for a dash."""
    pattern = re.compile(re.escape(name.replace("–", "-")) + r"( \(\d+\))?")
    places = [i for i, x in enumerate(lines.names) if pattern.fullmatch(x.replace("–", "-"))]
    if not places:
        raise ValueError(f"the grid has no line {name!r}; its first is called {lines.names[0]!r}")
    return places


def _capacity(given: Array, grid: PowerGrid) -> Tensor | None:
    if given is None:
        return None
    capacity, count = as_real("capacity", given, grid.net.device).double(), len(grid.ends)
    if capacity.shape not in ((), (count,)) or not 0 < capacity.min() <= capacity.max() <= 1:
        raise ValueError(
            "capacity is the largest |sin(θ_m − θ_n)| that a line bears, so it must be above 0 and "
            f"at most 1: one number, or one for each of the {count:,} lines"
        )
    capacity = capacity.expand(count)
    if (excess := grid.angles.abs() - capacity.asin()).max() > 0:
        line = int(excess.argmax())
        raise ValueError(
            f"line {grid.lines.names[line]} has a load of {grid.angles[line].sin().abs():.3g} "
            f"before any trip, which exceeds its capacity of {capacity[line]:g}"
        )
    return capacity
