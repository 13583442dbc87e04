"""`simulate` beside other integrators."""

import json
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchkura as tk
from experiments.benchmark import peers
from experiments.benchmark.harness import (
    Row,
    Skipped,
    agree,
    case,
    medians,
    papers_network,
    peer,
    sweep,
    to_scipy,
    versus,
)

DT, STEPS = 0.5, 400
_CHECKED_STEPS = 10  # before chaos parts two correct integrations
_SYSTEM_PYTHON = "/usr/bin/python3"


def _ours(
    net: tk.Network, omega: Tensor, k: Tensor, theta0: Tensor, steps: int, backend: str = "auto"
) -> Tensor:
    times: dict[str, Any] = {"transient": 0, "duration": steps * DT, "dt": DT}
    return tk.simulate(net, omega, k, theta0=theta0, backend=backend, **times).theta


def _scipy(net: tk.Network, omega: Tensor, k: Tensor, theta0: Tensor) -> Callable[[int], Any]:
    arrays = [x.cpu().numpy() for x in (omega, k, theta0)]
    return partial(peers.scipy_rk4, to_scipy(net), arrays[0], arrays[1], arrays[2], DT)


def _race(*sides: Callable[[int], Any], steps: int = STEPS, repeats: int = 5) -> list[float]:
    """Check that all sides reach the same phases, then time them."""
    first, *others = (torch.as_tensor(side(_CHECKED_STEPS)).cpu() for side in sides)
    for other in others:
        agree("θ", ((first - other.reshape(first.shape)) / 2).sin(), 0, 0.005)
    return medians(*(partial(side, steps) for side in sides), repeats=repeats)


@case
def equal_steps(device: torch.device) -> Iterator[Row]:
    net = papers_network().to(device)
    problem = sweep(net, 32)
    plain = partial(peers.torch_rk4, peers.torch_csr(to_scipy(net), device), *problem, DT)
    ours, scipy, script = _race(
        partial(_ours, net, *problem), _scipy(net, *problem), plain, repeats=3
    )
    yield versus("32 couplings, equal RK4 steps", ours, "SciPy CSR", scipy)
    yield versus("the same", ours, "plain torch CSR + torchdiffeq", script)


@case
def graph_tool(device: torch.device) -> Iterator[Row]:
    probe = [_SYSTEM_PYTHON, "-c", "import graph_tool"]
    if (
        not Path(_SYSTEM_PYTHON).exists()
        or subprocess.run(probe, capture_output=True, check=False).returncode
    ):
        raise Skipped("the system's Python has no graph-tool")
    net, half = papers_network().to(device), 200.0
    omega, k, theta0 = sweep(net, 32)
    run = partial(tk.simulate, net, k=k, theta0=theta0, transient=half, duration=half)
    exact, above = run(omega=omega.double(), dt=0.1).r.cpu() ** 2, (k >= 1.1 / 0.6 * k[0]).cpu()
    sample = [3, 14, 20, 26]  # their mean coupling is the sweep's
    edges = net.adjacency.indices().cpu().numpy()
    with tempfile.TemporaryDirectory() as folder:
        file, script = Path(folder, "problem.npz"), Path(__file__).with_name("graph_tool_peer.py")
        for rtol in (1e-3, 1e-4, 1e-5, 1e-6):  # from its default down to the first that is accurate
            arrays: dict[str, Any] = {
                "omega": omega.cpu().double(),
                "theta0": theta0.cpu().double(),
                "k": k[sample].cpu(),
            }
            np.savez(file, edges=edges.T[edges[0] < edges[1]], half=half, rtol=rtol, **arrays)
            theirs = json.loads(subprocess.check_output([_SYSTEM_PYTHON, "-I", script, file]))
            miss = (torch.tensor(theirs["r"]) ** 2 - exact[sample])[above[sample]]
            if miss.abs().max() <= 0.01:
                break
    agree("graph-tool's r²", miss, 0, 0.01)
    name = f"graph-tool (float64, RK45 at rtol {rtol:g}; extrapolated from 4 couplings)"
    agree("r²", (run(omega=omega).r.cpu() ** 2)[above], exact[above], 0.01)
    (ours,) = medians(partial(run, omega=omega))
    yield versus("32 couplings, equal time", ours, name, 8 * sum(theirs["seconds"]))


@case
def kuramoto_package(device: torch.device) -> Iterator[Row]:
    net = papers_network().to(device)
    omega, k, theta0 = sweep(net, 32)
    model = peer("kuramoto").Kuramoto(natfreqs=omega.cpu().double().numpy())
    rate = partial(
        model.derivative, theta0.cpu().double().numpy(), 0, to_scipy(net).toarray(), float(k[-1])
    )
    path = tk.trajectory(net, omega.double(), k[-1], theta0, [0, 1e-6])
    agree("dθ/dt", (path[1] - path[0]) / 1e-6, rate(), 1e-5)
    _ours(net, omega, k, theta0, 1)
    ours, once = medians(partial(_ours, net, omega, k, theta0, STEPS), rate)
    name = "kuramoto (float64; extrapolated from one evaluation)"
    yield versus("32 couplings, equal RK4 steps", ours, name, once * 4 * STEPS * 32)


@case
def one_coupling(device: torch.device) -> Iterator[Row]:
    net = papers_network().to(device)
    problem = sweep(net, 1)
    ours, scipy = _race(partial(_ours, net, *problem), _scipy(net, *problem), steps=2000)
    yield versus("one coupling", ours, "SciPy CSR", scipy)
    nets = papers_network(32).to(device)
    omega, k, theta0 = sweep(nets, 1)
    each = [_scipy(member, omega, row, theta0) for member, row in zip(nets, k, strict=True)]
    ours, scipy = _race(
        partial(_ours, nets, omega, k, theta0),
        lambda n: np.stack([f(n) for f in each]),
        steps=200,
        repeats=3,
    )
    yield versus("32 networks, one coupling each", ours, "SciPy CSR", scipy)


@case
def trajectory(device: torch.device) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    a = np.triu(rng.lognormal(size=(90, 90)) * (rng.random((90, 90)) < 0.4))
    net = tk.Network(a + a.T).to(device)
    omega, k, theta0 = sweep(net, 1)

    def path(backend: str, steps: int) -> Tensor:
        t = 0.05 * np.arange(steps + 1)
        return tk.trajectory(net, omega, k, theta0, t, dt=0.05, backend=backend)

    ours, plain = _race(partial(path, "auto"), partial(path, "torchdiffeq"), steps=4000, repeats=3)
    yield versus("trajectory, 90 nodes, one run, 4000 steps", ours, "our plain torch", plain)


@case
def dense(device: torch.device) -> Iterator[Row]:
    a = np.triu(np.random.default_rng(0).random((1000, 1000)), 1)
    net = tk.Network(a + a.T).to(device)
    for count in (1, 32):
        problem = sweep(net, count)
        script = partial(peers.torch_rk4, net.adjacency.to_dense().float(), *problem, DT)
        routes = [partial(_ours, net, *problem, backend=name) for name in ("auto", "torchdiffeq")]
        ours, route, plain = _race(*routes, script, steps=200)
        yield versus(f"dense, N = 1000, K = {count}", ours, "a dense torch script", plain)
        yield versus("the same, in plain torch", route, "the script", plain)


@case
def torchdiffeq_route(device: torch.device) -> Iterator[Row]:
    net = papers_network().to(device)
    for count in (1, 32, 128):
        problem = sweep(net, count)
        plain = partial(peers.torch_rk4, peers.torch_csr(to_scipy(net), device), *problem, DT)
        ours, script = _race(
            partial(_ours, net, *problem, backend="torchdiffeq"),
            plain,
            steps=STEPS if count < 128 else 150,
        )
        yield versus(f"our plain torch, K = {count}", ours, "the plain script", script)
