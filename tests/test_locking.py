import networkx as nx
import numpy as np
import pytest
import torch
from scipy import optimize, sparse
from scipy.linalg import block_diag

import torchkura as tk
from tests import reference
from tests.reference import clique, close, random_matrix
from torchkura.linalg.fill import has_little_fill, is_affordable_once
from torchkura.network import matrix_of

RNG = np.random.default_rng


@pytest.mark.parametrize(("n", "reach"), [(2, 1), (40, 40), (5000, 1), (20_000, 20_000)])
def test_a_tree_locks_when_its_most_loaded_edge_can_bear_it(n, reach, device):
    rng, child = RNG(n), np.arange(1, n)
    parent = child - 1 - rng.integers(np.minimum(child, reach))
    weight, omega = rng.uniform(0.5, 2, n - 1), rng.normal(5, 1, n)
    below = omega - omega.mean()
    for node in child[::-1]:
        below[parent[node - 1]] += below[node]
    a = sparse.coo_array((weight, (child, parent)), (n, n))
    close(
        tk.locking_coupling(tk.Network(a + a.T).to(device), omega),
        np.abs(below[1:] / weight).max(),
        0,
        1e-5,
    )


@pytest.mark.parametrize(
    "net",
    [
        tk.Network(clique(7)),
        tk.Network(clique(400)),
        pytest.param(tk.generators.complete(30_000), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_all_to_all_matches_its_closed_form(net):
    omega = RNG(0).uniform(-1, 1, net.n_nodes)
    detuning = omega - omega.mean()
    edge = np.abs(detuning).max()
    best = optimize.minimize_scalar(
        lambda u: u / np.sqrt(1 - (detuning / u) ** 2).mean(),
        bounds=(edge, 2 * edge),
        options={"xatol": 1e-12},
    )
    close(tk.locking_coupling(net, omega) * net.n_nodes, best.fun, 0, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "a",
    [
        random_matrix(12),
        random_matrix(12, directed=True),
        random_matrix(12, 0.8) - 0.3 * random_matrix(12, 0.3, seed=1),
        np.roll(np.eye(12), 1, 1),
        np.roll(np.eye(12), 1, 1) + np.roll(np.eye(12), -1, 1),
        nx.to_numpy_array(nx.grid_2d_graph(3, 4)),
    ],
    ids=["weighted", "directed", "signed", "directed ring", "ring", "grid"],
)
def test_an_integrator_stays_locked_just_above_it_and_slips_just_below(a):
    omega = RNG(1).normal(size=12)
    k, theta, spreads = float(tk.locking_coupling(tk.Network(a), omega)), np.zeros(12), []
    for factor in (4, 2, 1.3, 1.1, 1.03, 1.003, 0.997):
        before, theta = reference.phases(a, omega, factor * k, theta, [0, 300], tolerance=1e-6)
        spreads.append(np.ptp(theta - before))
    assert max(spreads[1:-1]) < np.pi < spreads[-1]


def test_a_driver_sets_the_frequency_that_its_chain_must_reach():
    close(tk.locking_coupling(tk.Network(np.diag([1, 2, 1], -1)), [1, 1.5, -2, 0]), 1.5, 0, 1e-5)


@pytest.mark.parametrize("directed", [False, True])
def test_iterating_and_factorizing_agree(directed, monkeypatch):
    net, omega = tk.Network(random_matrix(80, 0.15, directed=directed)), RNG(0).normal(size=80)
    factorized = tk.locking_coupling(net, omega)
    monkeypatch.setattr("torchkura.locking.balance.has_little_fill", lambda matrix: False)
    close(tk.locking_coupling(net, omega), factorized, 0, 1e-5)


def test_batches_units_shifts_and_labels():
    members, omega = (
        np.stack([random_matrix(15, 0.5, seed) for seed in range(2)]),
        RNG(0).normal(size=(2, 15)),
    )
    order, batch = RNG(1).permutation(15), tk.locking_coupling(tk.Network(members), omega)
    for i, a in enumerate(members):
        other = tk.locking_coupling(
            tk.Network(7 * a[np.ix_(order, order)]), 1e-5 * (omega[i, order] + 9)
        )
        close(other * 7e5, batch[i], 0, 1e-5)
    close(tk.locking_coupling(tk.Network(members[1]), omega)[1], batch[1])


def test_separate_parts_lock_only_if_their_means_agree():
    net = tk.Network(block_diag(clique(2), 2 * clique(2), 0))
    close(tk.locking_coupling(net, torch.tensor([0.1, 0.5, -0.3, 0.9, 0.3])), 0.3, 0, 1e-5)
    assert tk.locking_coupling(net, np.ones(5)) == 0
    with pytest.warns(tk.ValidityWarning, match="3 parts that nothing joins"):
        assert tk.locking_coupling(net, [0, 1, 0, 1, 0.6]) == np.inf


def test_two_drivers_must_agree_and_repulsion_never_locks():
    net = tk.Network([[0, 0, 0], [0, 0, 0], [1, 1, 0]])
    close(tk.locking_coupling(net, [1, 1, 2]), 0.5, 0, 1e-5)
    with pytest.warns(tk.ValidityWarning, match="2 parts"):
        assert tk.locking_coupling(net, [1, 1.01, 2]) == np.inf
    with pytest.warns(tk.ValidityWarning, match="negative weights"):
        assert tk.locking_coupling(tk.Network(-clique(4)), [0, 1, 2, 3]) == np.inf


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_chain_of_cliques_locks_when_its_most_loaded_bridge_can_bear_it(scale):
    count, size = 40, 16
    a = block_diag(*[clique(size)] * count)
    ends = size * np.arange(1, count)
    a[ends, ends - 1] = a[ends - 1, ends] = 1
    omega, net = RNG(0).normal(size=count * size), tk.Network(scale * a)
    load = np.abs((omega - omega.mean()).cumsum()[ends - 1]).max()
    assert not has_little_fill(matrix_of(net)) and is_affordable_once(matrix_of(net))
    close(tk.locking_coupling(net, omega) * scale, load, 0, 1e-5)
