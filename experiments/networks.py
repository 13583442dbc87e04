"""Networks that are hard on an integrator, made from a seed."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path

import torchkura as tk


def _undirected(a: sparse.sparray) -> tk.Network:
    return tk.Network(((a + a.T) != 0).astype(float))


def _random_block(n: int, degree: float, rng: np.random.Generator) -> sparse.sparray:
    """Give directed edges, `degree` for each node on average."""
    return sparse.random_array((n, n), density=min(degree / n, 1), rng=rng) != 0


def ego_networks(scale: int = 1) -> tk.Network:
    """Give a social network like SNAP's ego-Facebook: dense circles, each within reach of a hub.

    It has 4000/scale nodes and a mean degree near 44/scale; the largest hub knows a quarter of all.
    """
    rng, egos = np.random.default_rng(0), []
    for size in (1000, 800, 750, 550, 350, 250, 200, 100):
        shares = ((0.25, size / 12), (0.15, 20), (0.6, 5))
        circles = [_random_block(int(size * x / scale), d / scale, rng) for x, d in shares]
        ego = sparse.block_diag(circles, "lil", bool)
        ego[-1, :] = True
        egos.append(ego)
    a = sparse.block_diag(egos, "csr", bool)
    return _undirected(a + _random_block(a.shape[0], 0.1 / scale, rng))


def communities(count: int, size: int, inside: float, outside: float) -> tk.Network:
    """Give equal communities, with these mean degrees within and between them."""
    rng = np.random.default_rng(0)
    a = sparse.block_diag([_random_block(size, inside / 2, rng) for _ in range(count)])
    return _undirected(a + _random_block(count * size, outside / 2, rng))


def lattice(side: int, dimensions: int) -> tk.Network:
    """Give a cubic lattice with open ends."""
    a = path = sparse.eye_array(side, k=1)
    for _ in range(dimensions - 1):
        a = sparse.kronsum(a, path)
    return _undirected(a)


def directed(n: int, degree: float) -> tk.Network:
    """Give a directed random graph."""
    return tk.Network(_random_block(n, degree, np.random.default_rng(0)).astype(float))


def signed(n: int, degree: float, negative: float) -> tk.Network:
    """Give a random graph in which a share of the edges repel."""
    rng = np.random.default_rng(0)
    a = sparse.triu(_random_block(n, degree, rng), 1).astype(float)
    a.data[rng.random(a.nnz) < negative] = -1
    return tk.Network(a + a.T)


def connectome(n: int = 90, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Give weights, and lengths in millimetres, like a brain's: 40 % of all pairs, mostly near."""
    rng = np.random.default_rng(seed)
    places = rng.normal(size=(n, 3))
    places *= rng.uniform(0.6, 1, (n, 1)) / np.linalg.norm(places, axis=1, keepdims=True)
    lengths = 1.1 * np.linalg.norm((places[:, None] - places) * [65, 85, 50], axis=-1) + 5
    weights = np.triu(rng.lognormal(0, 1, (n, n)) * np.exp(-lengths / 25), 1)
    weights *= weights > np.quantile(weights[weights > 0], 0.6)
    return weights + weights.T, lengths


def weighted(net: tk.Network, weights: Any) -> tk.Network:
    """Give an undirected network weights from a frozen SciPy distribution."""
    rows, columns = net.adjacency.indices().numpy()
    upper = rows < columns
    values = weights.rvs(upper.sum(), random_state=0)
    a = sparse.coo_array((values, (rows[upper], columns[upper])), (net.n_nodes,) * 2)
    return tk.Network(a + a.T)


def random_grid(n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Give the lines of a small power grid in a plane, and powers of ±1 that add up to 0.

    It is the shortest tree through random points, with a short cut from a third of them.
    """
    rng = np.random.default_rng(seed)
    places = rng.random((n, 2))
    distance = np.linalg.norm(places[:, None] - places, axis=-1)
    lines = minimum_spanning_tree(distance).toarray() > 0
    lines |= lines.T
    for node in rng.choice(n, n // 3, replace=False):
        hops = shortest_path(lines, unweighted=True, indices=node)
        other = np.where(hops > 2, distance[node] / hops.clip(min=1), np.inf).argmin()
        lines[node, other] = lines[other, node] = other != node
    return lines.astype(float), rng.permutation(np.arange(n) % 2 * 2.0 - 1)
