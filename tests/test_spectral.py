import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.linalg import block_diag

import torchkura as tk
from tests.reference import array, close, dense, random_matrix, star
from torchkura.linalg import symmetric

EXACT = {
    "pair": (nx.path_graph(2), 1),
    "triangle": (nx.complete_graph(3), 2),
    "complete": (nx.complete_graph(6), 5),
    "star": (star(49), 7),
    "bipartite": (nx.complete_bipartite_graph(4, 9), 6),
    "regular": (nx.random_regular_graph(5, 60, seed=0), 5),
    "cycle": (nx.cycle_graph(400), 2),
    "lattice": (nx.grid_2d_graph(20, 20), 4 * np.cos(np.pi / 21)),
    "twins": (block_diag(star(4), star(4), 0), 2),
    "a small clique beside a large star": (block_diag(star(15), 1 - np.eye(5)), 4),
}


def check_pair(a, pair, value):
    close(pair.value, value, 0, 1e-9)
    for matrix, vector in ((a, array(pair.vector)), (a.T, array(pair.left_vector))):
        close(matrix @ vector, value * vector, 1e-9 * value)
        close(np.linalg.norm(vector), 1)
        assert vector.min() >= 0 or a.min() < 0


@pytest.mark.parametrize("warm_start", [True, False])
@pytest.mark.parametrize("name", EXACT)
def test_known_graphs_give_their_eigenvalue(name, warm_start, device):
    net, state = tk.Network(EXACT[name][0]).to(device), torch.get_rng_state()
    check_pair(dense(net), tk.leading_eigenpair(net, warm_start=warm_start), EXACT[name][1])
    assert torch.equal(state, torch.get_rng_state())


def test_a_long_path_converges():
    close(
        tk.leading_eigenpair(tk.Network(nx.path_graph(5000))).value, 2 * np.cos(np.pi / 5001), 1e-12
    )


def test_the_answer_passes_through_lobpcg(monkeypatch):
    calls, real = [], torch.lobpcg
    monkeypatch.setattr(torch, "lobpcg", lambda *a, **kw: calls.append(1) or real(*a, **kw))
    tk.leading_eigenpair(tk.Network(random_matrix(20)))
    assert calls == [1]


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_batch_matches_dense_eigenvalues_in_any_units(directed, scale, device):
    members = scale * np.stack(
        [random_matrix(40, p, seed, directed) for seed, p in enumerate((0.05, 0.1, 0.6))]
    )
    pair = tk.leading_eigenpair(tk.Network(members).to(device))
    close(pair.value, np.linalg.eigvals(members).real.max(1), 0, 1e-9)


@pytest.mark.slow
def test_sparse_reducible_digraphs_give_perron_vectors():
    for seed in range(40):
        a = random_matrix(25, 0.07, seed, directed=True, weighted=seed % 2)
        parts = nx.strongly_connected_components(nx.DiGraph(a))
        value = max(np.linalg.eigvals(a[np.ix_([*p], [*p])]).real.max() for p in parts)
        check_pair(a, tk.leading_eigenpair(tk.Network(a)), value)


def test_a_long_weighted_cycle_gives_the_geometric_mean():
    weight = np.random.default_rng(0).uniform(0.5, 2, 500)
    net = tk.Network(sparse.coo_array((weight, (np.roll(range(500), 1), range(500)))))
    check_pair(dense(net), tk.leading_eigenpair(net), np.exp(np.log(weight).mean()))


def test_an_acyclic_graph_has_no_onset():
    net = tk.Network(np.triu(np.ones((30, 30)), 1))
    assert tk.leading_eigenpair(net).value == 0
    with pytest.warns(tk.ValidityWarning, match="no onset"):
        assert tk.critical_coupling(net, tk.Gaussian()) == np.inf
    assert tk.theory.frequency_distribution(net, tk.Gaussian(), 100).r == 0
    with pytest.raises(ValueError, match="no onset"):
        tk.onset(net, tk.Gaussian())


@pytest.mark.parametrize("directed", [False, True])
def test_negative_weights_give_the_rightmost_eigenvalue_and_a_warning(directed):
    a = random_matrix(30, directed=directed) - 0.3 * random_matrix(30, seed=1, directed=directed)
    check_pair(a, tk.leading_eigenpair(tk.Network(a)), np.linalg.eigvals(a).real.max())
    with pytest.warns(tk.ValidityWarning, match="negative"):
        tk.critical_coupling(tk.Network(a), tk.Gaussian())


def test_a_member_that_does_not_converge_is_named():
    net = tk.Network.stack([tk.generators.complete(100), tk.Network(nx.path_graph(100))])
    with pytest.raises(tk.ConvergenceError, match="1 of 2 members") as caught:
        tk.leading_eigenpair(net, max_iter=3)
    assert caught.value.members == [(1,)] and caught.value.residual > 1e-6
    assert tk.leading_eigenpair(net, max_iter=3, strict=False).converged.tolist() == [True, False]


@pytest.mark.parametrize("directed", [False, True])
def test_importance_predicts_what_removal_costs(directed, device):
    a = random_matrix(150, 0.3, directed=directed)
    shares, value = tk.importance(tk.Network(a).to(device)), np.linalg.eigvals(a).real.max()
    close([shares.node.sum().item(), shares.edge.values().sum().item()], [1, 1])
    for n in (0, 70):
        rest = np.delete(np.delete(a, n, 0), n, 1)
        close(shares.node[n], 1 - np.linalg.eigvals(rest).real.max() / value, 0, 0.05)
        cut, m = a.copy(), a[n].argmax()
        cut[n, m] = 0
        close(shares.edge[n, m], 1 - np.linalg.eigvals(cut).real.max() / value, 0, 0.05)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_the_route_of_a_huge_network_gives_the_same_eigenpair(scale, monkeypatch):
    """It starts in float32, and has room for only a few of Lanczos's vectors."""
    monkeypatch.setattr(symmetric, "_UNCACHED_NODES", 0)
    monkeypatch.setattr(symmetric, "WORKSPACE", 5000)
    monkeypatch.setattr(symmetric, "_lobpcg", lambda matrix, start, *_: start)
    a = tk.generators.erdos_renyi(300, 4, realizations=2, seed=0).adjacency.to_dense()
    found = tk.leading_eigenpair(tk.Network(scale * a))
    assert torch.allclose(found.value / scale, torch.linalg.eigvalsh(a)[:, -1], rtol=1e-12)
