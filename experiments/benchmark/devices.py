"""The same calls on a GPU and on that machine's CPU, with all its cores."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor

import torchkura as tk
from experiments.benchmark.harness import (
    G,
    Row,
    Skipped,
    agree,
    case,
    clock,
    medians,
    papers_network,
    versus,
)

Call: TypeAlias = Callable[[tk.Network], Tensor]
_LARGE = 10**6  # nodes, on which the CPU is timed once. A smaller case has compiled its kernels


def _race(name: str, net: tk.Network, device: torch.device, call: Call, within: float) -> Row:
    if device.type == "cpu":
        raise Skipped("it needs another --device")
    warnings.simplefilter("ignore", tk.ValidityWarning)
    sides = [partial(call, own) for own in (net.to(device), net)]
    (_, there), (cpu, here) = (clock(side) for side in sides)  # which also compiles
    agree(name, there, here, within)
    if net.n_nodes >= _LARGE:
        (ours,) = medians(sides[0], repeats=3)
    else:
        ours, cpu = medians(*sides, repeats=3)
    return versus(name, ours, "the CPU", cpu)


def _sweep(net: tk.Network, realizations: int | None = None, **options: Any) -> Call:
    """Give the call for r at 32 couplings from 0.6 to 1.84 k_c, averaged over the upper half."""
    k = tk.critical_coupling(net, G) * torch.linspace(0.6, 1.84, 32)
    omega = G.sample((realizations, net.n_nodes) if realizations else net.n_nodes, seed=0)
    return lambda own: tk.simulate(own, omega, k, seed=0, **options).r[..., 16:].mean()


@case
def gpu_sweeps(device: torch.device) -> Iterator[Row]:
    net = papers_network()
    yield _race("the paper's default sweep", net, device, _sweep(net), 0.005)
    yield _race("the same, for 64 samples of ω", net, device, _sweep(net, 64), 0.005)
    for power in (5, 6):
        net = tk.generators.erdos_renyi(10**power, 20, seed=0)
        call = _sweep(net, transient=50, duration=50)
        yield _race(f"N = {10**power:,}, degree 20, 100 time units", net, device, call, 0.005)


@case
def gpu_solvers(device: torch.device) -> Iterator[Row]:
    for net in (papers_network(), tk.generators.erdos_renyi(10**6, 20, seed=0)):
        omega, size = G.sample(net.n_nodes, seed=0), f"N = {net.n_nodes:,}"
        k = tk.critical_coupling(net, G) * torch.linspace(1.2, 1.8, 4)

        def threshold(own: tk.Network) -> Tensor:
            return tk.critical_coupling(tk.Network(own.adjacency), G)  # a copy remembers nothing

        def predicted(own: tk.Network, omega: Tensor = omega, k: Tensor = k) -> Tensor:
            return tk.theory.time_averaged(own, omega, k).r

        yield _race(f"k_c, {size}", net, device, threshold, 1e-6)
        yield _race(f"TAT at 4 couplings, {size}", net, device, predicted, 1e-4)


@case
def gpu_parts(device: torch.device) -> Iterator[Row]:
    steps: dict[str, Any] = {"transient": 0, "duration": 20, "dt": 0.1}
    parts: dict[str, dict[str, Any]] = {
        "the sine": {},
        "inertia": {"inertia": 1},
        "two harmonics": {"coupling": tk.Harmonics([1, 0.5])},
        "a delay": {"delay": 0.5},
    }
    for net in (papers_network(), tk.generators.erdos_renyi(10**5, 20, seed=0)):
        for name, options in parts.items():
            call = _sweep(net, **steps, **options)
            yield _race(f"{name}, N = {net.n_nodes:,}", net, device, call, 0.005)


@case
def gpu_gradients(device: torch.device) -> Iterator[Row]:
    for net in (papers_network(), tk.generators.erdos_renyi(10**5, 20, seed=0)):
        n, k = net.n_nodes, 1.5 * tk.critical_coupling(net, G)
        layer = tk.nn.Kuramoto(net, G.sample(n, seed=0), k, duration=5, dt=0.1)
        start = tk.Uniform(torch.pi).sample((32, n), seed=1)

        def gradient(own: tk.Network, layer: Any = layer, start: Tensor = start) -> Tensor:
            loss = layer.to(own.device)(start.to(own.device)).sin().mean()
            return torch.autograd.grad(loss, layer.omega)[0] * own.n_nodes

        yield _race(f"the layer, N = {n:,}", net, device, gradient, 0.005)
