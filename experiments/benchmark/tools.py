"""What inertia and tangent vectors cost, beside a plain simulation at equal steps."""

from collections.abc import Iterator
from typing import Any

import torch

import torchkura as tk
from experiments.benchmark.harness import (
    Row,
    agree,
    as_long_as,
    case,
    medians,
    papers_network,
    sweep,
)

_TIMES: dict[str, Any] = {"transient": 0, "duration": 64, "dt": 0.125}


@case
def inertia(device: torch.device) -> Iterator[Row]:
    net = papers_network().to(device)
    omega, k, theta0 = sweep(net, 32)

    def run(inertia: Any, **times: Any) -> tk.Simulation:
        return tk.simulate(net, omega, k, theta0=theta0, inertia=inertia, **_TIMES | times)

    agree("r as the inertia vanishes", run(1e-6, duration=8).r, run(0, duration=8).r, 1e-4)
    masses = torch.linspace(0, 2, net.n_nodes)
    one, each, plain = medians(lambda: run(1), lambda: run(masses), lambda: run(0))
    yield as_long_as("inertia, 32 couplings", one, "none", plain)
    yield as_long_as("the same, for each node", each, "none", plain)


@case
def lyapunov(device: torch.device) -> Iterator[Row]:
    net = papers_network().to(device)
    omega, k, theta0 = sweep(net, 31)

    def exponents(backend: str = "auto", **times: Any) -> torch.Tensor:
        options: dict[str, Any] = {"count": 30, "theta0": theta0, "seed": 0} | _TIMES | times
        return tk.stability.lyapunov(net, omega, k[20], backend=backend, **options).exponents

    agree("the exponents", exponents(duration=8), exponents("torchdiffeq", duration=8), 1e-4)
    ours, plain = medians(exponents, lambda: tk.simulate(net, omega, k, theta0=theta0, **_TIMES))
    yield as_long_as("30 Lyapunov exponents", ours, "31 couplings", plain)
