"""The theories, the generators, the eigen-solver and the file reader."""

import random
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.sparse.linalg import eigsh

import torchkura as tk
from experiments import networks
from experiments.benchmark.harness import (
    G,
    Row,
    agree,
    case,
    clock,
    medians,
    papers_network,
    peer,
    seconds,
    sweep,
    to_scipy,
    versus,
)


def fresh(net: tk.Network) -> tk.Network:
    """Give a copy that remembers nothing, not even that it is symmetric."""
    return tk.Network(net.adjacency)


@case
def theories(device: torch.device) -> Iterator[Row]:
    warnings.simplefilter("ignore", tk.ValidityWarning)
    net = papers_network().to(device)
    omega, k, _ = sweep(net, 32)
    k[10] = tk.critical_coupling(net, G)
    copies = [fresh(net) for _ in range(4)]

    def all_four() -> list[torch.Tensor]:
        own = copies.pop()
        by_g = tk.theory.frequency_distribution, tk.theory.perturbation, tk.theory.mean_field
        return [tk.theory.time_averaged(own, omega, k).r, *(f(own, G, k).r for f in by_g)]

    simulation = partial(tk.simulate, net, omega, k, seed=0)
    agree("r", torch.stack(all_four())[:, 15:18], simulation().r[15:18], 0.03)
    resolved = partial(tk.theory.phase_resolved, net, omega, k)
    agree("PRT's r", resolved().r[15:], simulation().r[15:], 0.003)
    four, prt, simulated = medians(all_four, resolved, simulation, repeats=3)
    yield versus(
        "the paper's four theories, 32 couplings", four, "the default simulation", simulated
    )
    yield versus("the phase-resolved theory, the same", prt, "the default simulation", simulated)


@case
def clusters(device: torch.device) -> Iterator[Row]:
    warnings.simplefilter("ignore", tk.ValidityWarning)
    nets = {
        "ten blocks of 120": networks.communities(10, 120, 40, 0.2),
        "ego networks": networks.ego_networks(),
    }
    for name, net in nets.items():
        net, omega = net.to(device), G.sample(net.n_nodes, seed=0)
        k = tk.critical_coupling(net, G) * torch.tensor(
            [2, 3, 4, 6, 8, 12, 16, 24, 32], device=device
        )
        sides = [partial(call, net, omega, k, seed=0) for call in (tk.theory.clusters, tk.simulate)]
        predicted, r = (side().r for side in sides)
        agree("r", predicted[r >= 0.5], r[r >= 0.5], 0.07)
        ours, simulated = medians(*sides, repeats=3)
        yield versus(
            f"the theory of clusters, {name}, 9 couplings",
            ours,
            "the default simulation",
            simulated,
        )


@case
def configuration_model(device: torch.device) -> Iterator[Row]:
    igraph = peer("igraph")
    random.seed(0)
    degrees = tk.generators.power_law_degrees(2000, 2, 50, 2000, seed=0)

    def rewired(attempts: int = 10) -> object:
        graph = igraph.Graph.Realize_Degree_Sequence(degrees.tolist())
        graph.rewire(attempts * graph.ecount())
        return graph

    # λ falls as the start is forgotten, so it measures the mixing.
    edges = torch.tensor(rewired(100).get_edgelist()).T  # type: ignore[attr-defined]
    mixed = tk.leading_eigenpair(
        tk.Network.from_edge_index(torch.cat([edges, edges.flip(0)], 1))
    ).value
    net = tk.generators.configuration_model(degrees, seed=0)
    agree("the degrees", net.degree, degrees, 0)
    agree("λ", tk.leading_eigenpair(net).value / mixed, 1, 0.003)
    ours, theirs = medians(partial(tk.generators.configuration_model, degrees, seed=0), rewired)
    yield versus("configuration model, γ = 2", ours, "igraph, 10 swaps per edge", theirs)


@case
def eigenpair(device: torch.device) -> Iterator[Row]:
    for n, degree in ((2000, 100), (10**4, 20), (10**5, 20), (10**6, 20)):
        net = tk.generators.erdos_renyi(n, degree, seed=0).to(device)
        theirs = partial(eigsh, to_scipy(net), 1, which="LA", tol=1e-10)
        agree("λ", tk.leading_eigenpair(net).value, theirs()[0], 1e-8)
        copies = [fresh(net) for _ in range(3 if n > 10**5 else 9)]
        times = medians(lambda c=copies: tk.leading_eigenpair(c.pop()), theirs, repeats=len(copies))  # type: ignore[misc]
        yield versus(f"leading_eigenpair, N = {n:,}, degree {degree}", times[0], "eigsh", times[1])


@case
def reading(device: torch.device) -> Iterator[Row]:
    net = tk.generators.erdos_renyi(10**6, 20, seed=0)
    ends = net.adjacency.indices()
    pairs, count = ends[:, ends[0] < ends[1]].T.numpy(), net.n_edges
    del net, ends
    times = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "edges.txt")
        for pattern in ("%d %d\n", "n%d,n%d\n"):
            with path.open("w") as file:
                file.writelines(
                    pattern * len(part) % tuple(part.ravel().tolist())
                    for part in np.array_split(pairs, 100)
                )
            time, edges = clock(lambda: tk.read_network(path).n_edges)
            agree("the number of edges", edges, count, 0)
            times.append(time)
    numbered, named = times
    yield Row(
        "reading 10 million edges, named nodes",
        seconds(named),
        f"numbered: {seconds(numbered)}",
        f"{named / numbered:.2f} × as long",
    )
