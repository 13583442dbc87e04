"""The model over a grid of couplings, conduction speeds and noises, beside a measured target."""

import math
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchkura.base import threads
from torchkura.base.arguments import (
    Array,
    as_choice,
    as_float,
    as_integer,
    as_real,
    require_non_negative,
)
from torchkura.base.choices import SIGNALS, TOLERANCE
from torchkura.base.errors import pass_on
from torchkura.base.files import PathLike
from torchkura.base.memory import require_memory
from torchkura.base.transforms import solver
from torchkura.brain.scan_best import judged, mean_correlation
from torchkura.brain.scan_result import Scan
from torchkura.brain.scan_rows import ScanJob
from torchkura.brain.target import Target
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.solve.doubts import RESULTS, notes_on_doubts
from torchkura.frequencies import FrequencyDistribution, Gaussian, as_distribution
from torchkura.jobs.runner import run_job
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    given,
    takes_keywords,
)
from torchkura.model.parts import Parts
from torchkura.network import Network, as_network, as_node_values
from torchkura.network.edge_values import as_edge_values
from torchkura.network.workload import work_of

_POINT_BYTES = 1024  # for the results of one seed at one point


@takes_keywords()
@solver
@torch.no_grad()
def scan(
    net: Network,
    g: FrequencyDistribution | None,
    k: Array,
    *,
    dynamics: Dynamics | None = None,
    speed: Array = None,
    lengths: Array = None,
    noise: Array = None,
    target: Array = None,
    signal: str = "plv",
    mask: Array = None,
    tr: float | None = None,
    seeds: int = 1,
    omega: Array = None,
    continuation: bool = False,
    transient: float | None = None,
    duration: float | None = None,
    dt: float | None = None,
    tolerance: float = TOLERANCE,
    max_duration: float | None = None,
    method: str = "auto",
    backend: str = "auto",
    dtype: torch.dtype | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **keywords: Any,
) -> Scan:
    """Simulate at each coupling, speed and noise, and correlate each point with a target.

    The model is that of `simulate`, and each delay is length/speed. Unless `duration` or
    `max_duration` is given, a scan leaves out the longest windows, which cost the most. The
    correlation is corrected for the sampling noise of a finite run, and comes with its error.

    Args:
        net: One network.
        g: The distribution of the frequencies. It may be None if `omega` is given.
        k: The couplings, `(K,)`.
        speed: A conduction speed, or a list of them. `math.inf` stands for no delays.
        lengths: The length of each edge, in any form that `delay` takes. Without them there are
            no delays.
        noise: The noise of all the nodes, or a list of noises. By default there is none.
        target: A measured matrix `(N, N)`, whose NaN do not count, or a recording with its regions
            along either axis, whose `signals.connectivity` is taken.
        signal: What is correlated with the target. "plv" is the phase-locking value
            |⟨e^(i(θ_n − θ_m))⟩|, and "correlation" the correlation of the signals sin θ. "bold"
            is the connectivity of `signals.bold`, which by default runs for twice as long as the
            recording, or else for 600 s.
        mask: `(N, N)`, and true for the pairs that count.
        tr: The seconds between two frames, which "bold" needs.
        seeds: How many samples of the frequencies, the start and the noise are averaged.
        omega: Frequencies `(N,)` for all the seeds, in the place of samples of `g`.
        continuation: Whether each coupling starts from the final phases of the one before it.
        transient: The time that is discarded first. By default each run finds its own.
        duration: The time that is averaged over. By default each run goes on until its results have
            settled.
        dt: The time step. By default each run chooses its own, and checks the error that it makes.
        tolerance: The error of r to aim for, from the averaging and from the step.
        max_duration: The longest time that a run without a `duration` may average over.
        method: The scheme: "rk4", "chebyshev" or "frozen_field". "auto" gives each run the cheapest
            that is accurate, or RK4 if there is a `dt`.
        backend: What does the work: "torchdiffeq" (plain torch), "fused" (the CPU kernel) or
            "triton" (the GPU kernel). "auto" takes a kernel wherever one covers the call.
        dtype: Of the dynamics. By default it is that of `omega`, or float32.
        seed: From which all the random numbers follow.
        out: A folder in which each row of couplings is stored as it finishes. The same call then
            resumes the scan, or extends it to more `seeds`.
        executor: A Dask client or a `concurrent.futures.Executor` that is to run the rows.
        progress: Whether to show a bar. By default it is shown on a terminal.
        dynamics: The rest of the model, as a `Dynamics`. Its noise must be one number. Its delays
            stand for `lengths`, at a `speed` that is 1 by default.
        **keywords: Shorthand for its fields: `lag`, `delay`, `past`, `inertia`, `velocity0`,
            `drive`, `terms`, `coupling`, `ramp`, `plasticity` and `switching`.

    Returns:
        A `Scan`, with a map of each result.

    Example:
        >>> import math
        >>> import torchkura as tk
        >>> net = tk.generators.complete(20)
        >>> g, speeds = tk.Gaussian(0.1), [5, math.inf]
        >>> tk.scan(net, g, [0.1, 0.2], speed=speeds, lengths=1, seed=0).r.shape
        torch.Size([2, 2])
    """
    dynamics = as_dynamics(dynamics, keywords | ({} if noise is None else {"noise": noise}))
    if "delay" in given(dynamics):
        if lengths is not None:
            raise ValueError("give either lengths, with a speed, or a delay, and not both")
        lengths, speed = dynamics.delay, 1.0 if speed is None else speed
    if noise is None and as_real("noise", dynamics.noise).ndim:
        raise ValueError("scan does not cover a noise for each node; noise= lists common ones")
    if as_network(net).realizations is not None:
        raise ValueError("scan takes one network, and net is a batch; use net[i]")
    as_choice("signal", signal, SIGNALS)
    as_choice("dtype", dtype, (None, torch.float32, torch.float64))
    if target is None and mask is not None:
        raise ValueError("mask chooses among the pairs of a target, and there is none")
    if signal == "bold" and (tr is None or target is None):
        raise ValueError("signal='bold' needs a target, and tr, the seconds between its frames")
    if omega is not None and (omega := as_node_values("omega", omega, net)).shape != (net.n_nodes,):
        raise ValueError(f"omega must have shape ({net.n_nodes},), got {tuple(omega.shape)}")
    speeds, noises = _speeds(speed, lengths), _axis("noise", as_real("noise", dynamics.noise))
    require_non_negative("noise", noises)
    if lengths is not None:
        lengths = as_edge_values("lengths", lengths, net, complete=True)
        require_non_negative("lengths", lengths)
    # Each row puts its own values in the place of these two.
    stand_in = dynamics.replace(noise=1.0, delay=0.0 if lengths is None else lengths)
    compared = (
        target if target is None or isinstance(target, Target) else Target.of(net, target, mask)
    )
    count, k = as_integer("seeds", seeds, 1), _axis("k", as_real("k", k)).reshape(-1)
    runs = count * len(k) * speeds.numel() * noises.numel()
    require_memory(f"a scan of {runs:,} runs", _POINT_BYTES * runs)

    if dtype is None:
        dtype = torch.float32 if omega is None else omega.dtype
    job_for = partial(
        ScanJob,
        net=net,
        g=Gaussian.fit(omega) if g is None and omega is not None else as_distribution(g),
        omega=omega,
        k=k,
        speeds=speeds.reshape(-1).tolist(),
        noises=noises.reshape(-1).tolist(),
        parts=Parts.of(net, stand_in).detach(),
        settings=Settings(
            transient, duration, dt, tolerance, max_duration, continuation, method, backend
        ),
        target=compared,
        signal=signal,
        tr=None if tr is None else as_float("tr", tr, sign="positive"),
        dtype=dtype,
    )
    with threads.one_if_small(net.device, len(k) * work_of(net)):
        grid, ledger = run_job(job_for, runs // len(k), seed, out, executor, progress)
    rows = ledger.results(net.device)
    if compared is not None:
        rows.setdefault("correlation_error", rows["correlation"] * math.nan)
        flaw = "whose correlations are too low in noisy runs, and so favour strong coupling"
        ledger.warn_if_any_lacks("correlation_error", flaw)
    shape = (count, *noises.shape, *speeds.shape)
    by_seed = {name: x.reshape((*shape, *x.shape[1:])) for name, x in rows.items()}
    result = _averaged(grid, by_seed, speeds, noises)
    _warn_if_unsettled(grid, by_seed)
    with threads.one_if_small(net.device, work_of(net)):
        return result if compared is None else judged(result, grid, by_seed)


def _axis(name: str, values: Tensor) -> Tensor:
    if values.ndim > 1 or not values.numel():
        raise ValueError(f"{name} must be a number or a list, got shape {tuple(values.shape)}")
    return values.detach().cpu().double()


def _speeds(speed: Array, lengths: Array) -> Tensor:
    if speed is None and lengths is not None:
        raise ValueError("lengths need a speed: each delay is length/speed")
    speeds = _axis("speed", as_real("speed", math.inf if speed is None else speed, finite=False))
    if not bool((speeds > 0).all()):
        raise ValueError(f"speed must be positive, got {float(speeds.min()):g}")
    if lengths is None and bool(speeds.isfinite().any()):
        raise ValueError("a speed needs lengths: each delay is length/speed")
    return speeds


def _averaged(grid: ScanJob, by_seed: dict[str, Tensor], speeds: Tensor, noises: Tensor) -> Scan:
    count = len(by_seed["r"])

    def mean(name: str) -> Any:
        return by_seed[name].mean(0) if name in by_seed else None

    correlation = error = None
    if grid.target is not None:
        correlation, error = mean_correlation(by_seed)
    return Scan(
        k=grid.k,
        speed=speeds,
        noise=noises,
        critical_coupling=by_seed["critical_coupling"][0],
        r=mean("r"),
        r_error=by_seed["r"].std(0) / count**0.5 if count > 1 else mean("r_error"),
        stationary=(by_seed["stationary"] == 1).all(0),
        metastability=mean("metastability"),
        frequency=mean("frequency"),
        correlation=correlation,
        correlation_error=error,
        distance=by_seed["distance"].nanmean(0) if "distance" in by_seed else None,
        baseline=None if grid.target is None else grid.target.baseline(grid.net),
        best=None,
        settings=asdict(grid.settings) | {"signal": grid.signal, "seeds": count, "seed": grid.seed},
        r_unweighted=mean("r_unweighted"),
    )


def _warn_if_unsettled(grid: ScanJob, by_seed: dict[str, Tensor]) -> None:
    """Warn only of what a scan reports. The error of the correlation speaks for the pairs."""
    doubts = by_seed["doubts"].clone()
    doubts[..., [RESULTS.index("node_frequency"), RESULTS.index("phase_locking")]] = 0
    pass_on(notes_on_doubts(by_seed["stationary"] == 1, by_seed["r_error"], doubts, grid.settings))
