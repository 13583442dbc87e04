"""Networks that change: switching beside a fixed network, and trips beside a loop."""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import torchkura as tk
from experiments.benchmark.harness import (
    Row,
    Skipped,
    agree,
    as_long_as,
    case,
    clock,
    medians,
    versus,
)

_LOOPED = 8  # trips


@case
def switching(device: torch.device) -> Iterator[Row]:
    n, dt, count = 2000, 0.05, 300
    nets = [tk.generators.regular(n, 10, seed=seed).to(device) for seed in range(count)]
    omega, k = tk.Gaussian().sample(n, seed=0), torch.linspace(0.2, 0.4, 8)
    times = 10 * dt * np.arange(1, count + 1)
    path = partial(tk.trajectory, nets[0], omega, k, 0 * omega, [0, times[-1]], dt=dt)
    turns = tk.Switching(times[:-1], nets[1:])
    ours, fixed = medians(partial(path, switching=turns), path)
    yield as_long_as(f"trajectory, {count} networks for 10 steps each", ours, "one network", fixed)

    settle = partial(tk.simulate, nets[0], omega, k, transient=200, duration=200, seed=0)
    turns = tk.Switching([5, 10, 15], nets[1:4], 20)
    ours, fixed = medians(partial(settle, switching=turns), settle)
    yield as_long_as("simulate at its own steps, a switch every 5", ours, "one network", fixed)


@case
def trips(device: torch.device) -> Iterator[Row]:
    if not (path := os.environ.get("GRID_CASE")):
        raise Skipped("GRID_CASE names no MATPOWER case, such as case1354pegase.m")
    net = tk.read_network(path).to(device)
    power = tk.read_frequencies(path, net)
    grid: dict[str, Any] = {"inertia": 1, "damping": 0.1}
    tk.stability.line_trips(net, power, 1, **grid, duration=0.1, lines=[0])  # loads the kernel
    ours, found = clock(lambda: tk.stability.line_trips(net, power, 1, **grid, duration=50))

    warnings.simplefilter("ignore", tk.ValidityWarning)  # only the locked state is wanted
    theta = tk.stability.basin(net, power, 1, **grid, nodes=[0], kicks=1, duration=0.1).theta
    pairs, (rows, columns) = found.lines.sort().values, net.adjacency.indices()
    _, which, circuits = pairs.unique(dim=0, return_inverse=True, return_counts=True)
    single = ((circuits[which] == 1) & ~found.islands & found.recovers).nonzero()[:, 0]
    chosen = single[:: len(single) // _LOOPED][:_LOOPED]

    def by_hand(n: int, m: int) -> float:
        is_kept = (rows.minimum(columns) != n) | (rows.maximum(columns) != m)
        left = net.reweighted(net.adjacency.values() * is_kept)
        tk.locking_coupling(left, power)
        swing, t = tk.swing_equation(left, power, **grid), np.linspace(0, 50, 1001)
        path = tk.trajectory(*swing[:2], 1, theta, t, inertia=swing.inertia, velocity0=0)
        return float((path[:, rows[is_kept]] - path[:, columns[is_kept]]).sin().abs().max())

    theirs, loads = clock(lambda: [by_hand(*pair) for pair in pairs[chosen].tolist()])
    agree("the highest loads", torch.tensor(loads), found.load[chosen].cpu(), 0.002)
    name = f"a loop over trajectory and locking_coupling (extrapolated from {_LOOPED})"
    count = len(found.names)
    yield versus(f"{count:,} trips, {net.n_nodes:,} nodes", ours, name, theirs * count / _LOOPED)
