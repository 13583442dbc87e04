"""The scheme that `simulate` chooses, beside RK4 at its own step, over the same simulated time."""

from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch

import torchkura as tk
from experiments import networks
from experiments.benchmark.harness import (
    G,
    Row,
    agree,
    as_long_as,
    case,
    clock,
    medians,
    papers_network,
    sweep,
    versus,
)
from torchkura.dynamics.solve.step_check import StepVerdict

COUPLINGS = 32


def _race(
    name: str, net: tk.Network, ratios: tuple[float, float], time: float, repeats: int
) -> Row:
    """Time a sweep both ways, with half of `time` discarded. Without repeats, time the check."""
    k = tk.critical_coupling(net, G) * torch.linspace(*ratios, COUPLINGS, device=net.device)
    times: dict[str, Any] = {"transient": time / 2, "duration": time / 2, "seed": 0}
    sides = [
        partial(tk.simulate, net, G.sample(net.n_nodes, seed=0), k, method=method, **times)
        for method in ("auto", "rk4")
    ]
    (ours, run), (theirs, rk4) = (clock(side) for side in sides)
    # Where the motion is chaotic, two correct runs differ by as much as |Z| wanders.
    scatter = torch.maximum(run.metastability, rk4.metastability)
    agree("r, beyond its scatter,", ((run.r - rk4.r).abs() - 2 * scatter).clamp(min=0), 0, 0.005)
    if repeats:
        ours, theirs = medians(*sides, repeats=repeats)
    counts = zip(*np.unique(run.method, return_counts=True), strict=True)
    used = ", ".join(f"{count} {method}" for method, count in counts)
    return versus(f"{name}, {ratios[0]:g} to {ratios[1]:g} k_c ({used})", ours, "RK4", theirs)


@case
def schemes(device: torch.device) -> Iterator[Row]:
    yield _race("the paper's network", papers_network().to(device), (0.6, 1.84), 400, repeats=5)
    net = tk.ensemble.Model("power-law", gamma=2).draw(0).to(device)
    yield _race("γ = 2", net, (0.6, 1.84), 400, repeats=3)
    net = tk.generators.barabasi_albert(4000, 4, seed=0).to(device)
    yield _race("Barabási–Albert, m = 4, N = 4000", net, (1, 8), 200, repeats=1)
    yield _race(
        "ego networks, N = 4000", networks.ego_networks().to(device), (0.6, 32), 100, repeats=1
    )


@case
def step_check(device: torch.device) -> Iterator[Row]:
    net = papers_network().to(device)
    omega, k, _ = sweep(net, COUPLINGS)
    checked = partial(tk.simulate, net, omega, k, seed=0)

    def unchecked() -> tk.Simulation:
        def passes(runs: Any, *_: Any) -> StepVerdict:
            return StepVerdict(0 * runs.finer, 0 * runs.finer)

        with mock.patch("torchkura.dynamics.solve.sweep.check_step", passes):
            return checked()

    agree("r", checked().r, unchecked().r, 0.005)
    ours, other = medians(checked, unchecked)
    yield as_long_as("the paper's default sweep", ours, "without the check", other)


@case
def million_sweep(device: torch.device) -> Iterator[Row]:
    net = tk.generators.configuration_model(
        tk.generators.uniform_degrees(10**6, 10, 30, seed=0), seed=0
    )
    net, start = net.to(device), torch.zeros(10**6)
    k = tk.critical_coupling(net, G) * torch.linspace(0.6, 1.84, COUPLINGS, device=device)
    run = partial(
        tk.simulate, net, G.sample(10**6, seed=0), k, theta0=start, transient=0, duration=50
    )
    ours, r = clock(lambda: run(method="auto").r)
    theirs, rk4 = clock(lambda: run(method="rk4").r)
    agree("r", r, rk4, 0.005)
    yield versus("N = 10⁶, degree 20, 0.6 to 1.84 k_c", ours, "RK4", theirs)
