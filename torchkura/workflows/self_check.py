"""Each backend of a device beside the reference, which is torchdiffeq on the CPU."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkura import generators, kernels
from torchkura.base.errors import collecting
from torchkura.base.progress import log_stage
from torchkura.dynamics import simulate, trajectory
from torchkura.dynamics.backends import gpu_trial
from torchkura.frequencies import Parabolic, Uniform
from torchkura.model.forcing import Forcing
from torchkura.model.harmonics import Harmonics
from torchkura.model.triads import Triads
from torchkura.network import Network

# After steps that are too few for chaos to magnify rounding beyond these.
_WITHIN = {torch.float32: 1e-4, torch.float64: 1e-11}
_COMPARED_STEPS, _TIMED_STEPS = 8, 256
_BRIEF_STEPS, _BRIEF_NODES = 2, 12
_SINE_DT, _DT = 0.1, 0.025


class Trial(NamedTuple):
    """Runs up to a coupling of `top` over the mean degree, with the keywords of `simulate`."""

    name: str
    net: Network
    couplings: int
    top: float
    options: dict[str, Any]
    dtype: torch.dtype = torch.float32
    is_in_triton: bool = True
    has_gradients: bool = False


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
    """Run every backend on every problem that it covers. `brief` ones say nothing of speed."""
    steps, timed = (_BRIEF_STEPS, 1) if brief else (_COMPARED_STEPS, _TIMED_STEPS)
    for problem in _problems(brief):
        log_stage(problem.name)
        expected, net = _run(problem, problem.net, "torchdiffeq", steps), problem.net.to(device)
        for backend in backends_on(device):
            if backend == "triton" and not problem.is_in_triton:
                continue
            try:
                found = _run(problem, net, backend, steps)  # which also compiles
                gap = float((found - expected).abs().max())
                start = time.perf_counter()
                _run(problem, net, backend, timed)
                seconds = time.perf_counter() - start
                yield Agreement(problem.name, backend, gap, gap <= _WITHIN[problem.dtype], seconds)
            except gpu_trial.KernelError as error:
                yield Agreement(problem.name, backend, failure=str(error))


def _run(problem: Trial, net: Network, backend: str, steps: int) -> Tensor:
    """Give all the numbers that are compared, on the CPU. They are of the order of 1."""
    omega = Parabolic().sample(net.n_nodes, seed=0, dtype=problem.dtype)
    shares = torch.arange(1, problem.couplings + 1, device=omega.device) / problem.couplings
    k = problem.top * shares / float(problem.net.degree.mean())
    options: dict[str, Any] = {"backend": backend, "dt": _DT, "seed": 0} | problem.options
    duration = steps * options["dt"]
    if problem.has_gradients:
        results = _gradients(net, omega, k, duration, options)
    else:
        with collecting():  # that the runs are short
            run = simulate(net, omega, k, progress=False, transient=0, duration=duration, **options)
        results = [torch.exp(1j * run.theta), run.r]
    return torch.cat([x.flatten().cpu().to(torch.complex128) for x in results])


def _gradients(
    net: Network, omega: Tensor, k: Tensor, duration: float, options: dict[str, Any]
) -> list[Tensor]:
    """Give those of Σ sin θ at the end, with respect to ω, k and the weights.

    Each comes as its direction and the logarithm of its size, so differences are relative.
    """
    weights = net.adjacency.values().to(omega.dtype)
    inputs = omega, k, weights = [x.clone().requires_grad_() for x in (omega, k, weights)]
    start = Uniform(torch.pi).sample(net.n_nodes, seed=1, dtype=omega.dtype)
    path = trajectory(net.reweighted(weights), omega, k, start, [0, duration], **options)
    gradients = torch.autograd.grad(path[-1].sin().sum(), inputs)
    sizes = [x.abs().max() for x in gradients]
    return [*(x / size for x, size in zip(gradients, sizes, strict=True)), *map(torch.log, sizes)]


def _problems(brief: bool) -> Iterator[Trial]:
    n, degree = (_BRIEF_NODES, 4) if brief else (2000, 100)
    regular, hubs = generators.regular(n, degree, seed=0), generators.barabasi_albert(n, 3, seed=0)
    sine: dict[str, Any] = {"dt": _SINE_DT}
    yield Trial("32 couplings, RK4", regular, 32, 1.5, sine)
    yield Trial("32 couplings, frozen field", regular, 32, 1.5, sine | {"method": "frozen_field"})
    chebyshev = sine | {"method": "chebyshev"}
    yield Trial("hubs, Chebyshev, float64", hubs, 6, 3, chebyshev, torch.float64)

    batch = generators.erdos_renyi(n, degree / 2, realizations=3, seed=0)
    batch = batch.reweighted(Parabolic(0.5, 1).sample(len(batch.adjacency.values()), seed=0))
    noisy = sine | {"noise": 0.1, "lag": 0.3}
    yield Trial("3 directed networks, noise and lag", batch, 1, 2, noisy)

    delay = Uniform(0.2, 0.4).sample(len(hubs.adjacency.values()), seed=0)
    triads = Triads([[0, 1, 2], [1, 3, 4]], 0.1)
    beyond_the_sine: dict[str, dict[str, Any]] = {
        "inertia": {"inertia": 1},
        "delays": {"delay": delay},
        "harmonics, a forcing and triads": {
            "coupling": Harmonics([1, 0.5]),
            "terms": [Forcing(0.3, 1), triads],
        },
    }
    for name, options in beyond_the_sine.items():
        yield Trial(name, hubs, 6, 1, options, is_in_triton=False)
    for name, options in ({"the sine": {}} | beyond_the_sine).items():
        yield Trial(
            f"gradients: {name}", hubs, 6, 1, options, is_in_triton=False, has_gradients=True
        )
