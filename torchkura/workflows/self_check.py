"""Each backend of a device beside the reference, which is torchdiffeq on the CPU."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from torchkura import generators, kernels
from torchkura.base.errors import collecting
from torchkura.base.progress import log_stage
from torchkura.dynamics import Simulation, simulate
from torchkura.dynamics.backends import gpu_trial
from torchkura.frequencies import Parabolic
from torchkura.network import Network

# In e^(iθ) and in r, after steps that are too few for chaos to magnify rounding beyond these.
_WITHIN = {torch.float32: 1e-4, torch.float64: 1e-11}
_COMPARED_STEPS, _TIMED_STEPS = 8, 256
_BRIEF_STEPS, _BRIEF_NODES = 2, 12


class Trial(NamedTuple):
    """Runs that every backend covers, up to a coupling of `top` over the mean degree."""

    name: str
    net: Network
    dtype: torch.dtype
    couplings: int
    top: float
    options: dict[str, Any]


class Agreement(NamedTuple):
    """One backend on one problem. `failure` says why there are no numbers, if there are none."""

    problem: str
    backend: str
    difference: float = float("nan")
    agrees: bool = False
    seconds: float = float("nan")
    failure: str | None = None


def backends_on(device: torch.device) -> list[str]:
    """Name the backends to check, the reference first."""
    if device.type == "cpu":
        is_there = {"fused": kernels.are_usable(), "triton": gpu_trial.is_interpreted()}
        return ["torchdiffeq", *filter(is_there.__getitem__, is_there)]
    return ["torchdiffeq"] + ["triton"] * (device.type == "cuda" and gpu_trial.is_installed())


def outcomes(device: torch.device, brief: bool) -> Iterator[Agreement]:
    """Run every backend on every problem. `brief` ones say nothing of speed."""
    steps, timed = (_BRIEF_STEPS, 1) if brief else (_COMPARED_STEPS, _TIMED_STEPS)
    for problem in _problems(brief):
        log_stage(problem.name)
        expected, net = _run(problem, problem.net, "torchdiffeq", steps), problem.net.to(device)
        for backend in backends_on(device):
            try:
                gap = _gap(_run(problem, net, backend, steps), expected)  # which also compiles
                start = time.perf_counter()
                _run(problem, net, backend, timed).r.cpu()
                seconds = time.perf_counter() - start
                yield Agreement(problem.name, backend, gap, gap <= _WITHIN[problem.dtype], seconds)
            except gpu_trial.KernelError as error:
                yield Agreement(problem.name, backend, failure=str(error))


def _gap(found: Simulation, expected: Simulation) -> float:
    in_phase = torch.exp(1j * found.theta.cpu()) - torch.exp(1j * expected.theta)
    return float(torch.maximum(in_phase.abs().max(), (found.r.cpu() - expected.r).abs().max()))


def _run(problem: Trial, net: Network, backend: str, steps: int) -> Simulation:
    omega = Parabolic().sample(net.n_nodes, seed=0, dtype=problem.dtype)
    shares = torch.arange(1, problem.couplings + 1, device=omega.device) / problem.couplings
    k = problem.top * shares / float(problem.net.degree.mean())
    times = {"transient": 0, "duration": steps * problem.options["dt"], "seed": 0}
    with collecting():  # that the runs are short
        return simulate(net, omega, k, backend=backend, progress=False, **times, **problem.options)


def _problems(brief: bool) -> Iterator[Trial]:
    n, degree = (_BRIEF_NODES, 4) if brief else (2000, 100)
    regular, hubs = generators.regular(n, degree, seed=0), generators.barabasi_albert(n, 3, seed=0)
    frozen = {"method": "frozen_field", "dt": 0.1}
    yield Trial("32 couplings, RK4", regular, torch.float32, 32, 1.5, {"dt": 0.1})
    yield Trial("32 couplings, frozen field", regular, torch.float32, 32, 1.5, frozen)
    chebyshev = {"method": "chebyshev", "dt": 0.1}
    yield Trial("hubs, Chebyshev, float64", hubs, torch.float64, 6, 3, chebyshev)

    batch = generators.erdos_renyi(n, degree / 2, realizations=3, seed=0)
    weights = Parabolic(0.5, 1).sample(len(batch.adjacency.values()), seed=0)
    terms = {"dt": 0.1, "noise": 0.1, "lag": 0.3}
    yield Trial(
        "3 directed networks, noise and lag", batch.reweighted(weights), torch.float32, 1, 2, terms
    )
