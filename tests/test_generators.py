import itertools
from collections import Counter

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import stats

import torchkura as tk
from tests.reference import close, dense
from torchkura import generators as gen

RANDOM = {
    "regular": lambda **kw: gen.regular(30, 4, **kw),
    "erdos_renyi": lambda **kw: gen.erdos_renyi(30, 4, **kw),
    "barabasi_albert": lambda **kw: gen.barabasi_albert(30, 2, **kw),
    "configuration": lambda **kw: gen.configuration_model(
        gen.uniform_degrees(30, 2, 9, **kw), seed=kw["seed"]
    ),
}


@pytest.mark.parametrize(
    "degrees",
    [
        [1, 1],
        [4, 1, 1, 1, 1, 0],
        [5] * 6,
        [37] * 40,
        gen.power_law_degrees(400, 2, 10, 400, seed=0),
        gen.power_law_degrees(25_000, 3.5, 3, 500, seed=0),
        [6] * 5000,
    ],
    ids=["pair", "star", "complete", "dense", "hubs", "large hubs", "sparse"],
)
def test_the_configuration_model_is_simple_with_exact_degrees(degrees):
    net = gen.configuration_model(degrees, seed=0)
    a = net.adjacency
    rows, columns = a.indices()
    assert (a.values() == 1).all() and (rows != columns).all()
    assert len((rows * net.n_nodes + columns).unique()) == len(rows)
    assert not tk.Network(a).directed
    close(net.degree, degrees, 0)


@pytest.mark.slow
def test_the_configuration_model_is_uniform_over_graphs():
    degrees, pairs = [3, 2, 2, 2, 2, 1], list(itertools.combinations(range(6), 2))
    graphs = sum(
        np.bincount(np.ravel(edges), minlength=6).tolist() == degrees
        for edges in itertools.combinations(pairs, 6)
    )
    seen = Counter(
        a.tobytes() for a in dense(gen.configuration_model(degrees, realizations=1500, seed=0))
    )
    assert len(seen) == graphs
    assert stats.chisquare(list(seen.values())).pvalue > 0.01


def test_a_large_regular_graph_has_the_triangles_of_a_uniform_one():
    nets = gen.regular(3000, 10, realizations=8, seed=0)
    triangles = [
        sum(nx.triangles(nx.Graph(net.adjacency.indices().T.tolist())).values()) / 3 for net in nets
    ]
    assert abs(np.mean(triangles) - 9**3 / 6) < 3 * np.sqrt(9**3 / 6 / 8)


@pytest.mark.slow
def test_hubs_put_the_mean_field_threshold_30_percent_low():
    net = gen.configuration_model(
        gen.power_law_degrees(2000, 2, 50, 2000, realizations=4, seed=0), seed=0
    )
    g = tk.Parabolic()
    close(
        (1 - tk.theory.mean_field_critical_coupling(net, g) / tk.critical_coupling(net, g)).mean(),
        0.30,
        0.04,
    )


def test_sequences_are_accepted_just_when_a_graph_has_them():
    for degrees in np.random.default_rng(0).integers(1, 7, (200, 7)):
        if nx.is_graphical(degrees.tolist()):
            close(gen.configuration_model(degrees, seed=0).degree, degrees, 0)
        else:
            with pytest.raises(ValueError, match="no simple graph"):
                gen.configuration_model(degrees)


def test_drawn_degrees_are_graphical_and_follow_their_law():
    assert all(
        nx.is_graphical(row)
        for row in gen.power_law_degrees(20, 1, 1, 99, realizations=50, seed=0).tolist()
    )
    assert gen.uniform_degrees(500, 3, 6, seed=0).unique().tolist() == [3, 4, 5, 6]
    counts = torch.bincount(gen.power_law_degrees(20_000, 2.5, 2, 8, seed=0))[2:]
    law = np.arange(2, 9) ** -2.5
    assert stats.chisquare(counts, 20_000 * law / law.sum()).pvalue > 0.01


@pytest.mark.parametrize("kind", RANDOM)
def test_a_realization_depends_only_on_the_seed_and_its_number(kind):
    make, state = RANDOM[kind], torch.get_rng_state()
    five = dense(make(realizations=5, seed=3))
    close(make(realizations=2, seed=3).adjacency, five[:2], 0)
    close(make(seed=3).adjacency, five[0], 0)
    close(make(realizations=2, seed=(3, 3)).adjacency, five[3:], 0)
    assert (five[0] != five[1]).any() and (five[1] != dense(make(seed=4))).any()
    assert torch.equal(state, torch.get_rng_state())


def test_one_seed_leaves_degrees_frequencies_and_phases_independent():
    degrees, omega = gen.uniform_degrees(4000, 2, 20, seed=0), tk.Uniform().sample(4000, seed=0)
    net = gen.configuration_model(degrees, seed=0)
    theta = tk.simulate(net, omega, 0, transient=0, duration=1e-6, seed=0).theta
    assert np.abs(np.corrcoef([degrees, omega, theta]) - np.eye(3)).max() < 0.05


def test_erdos_renyi_joins_every_pair_equally_often():
    mean = dense(gen.erdos_renyi(6, 3.5, realizations=1000, seed=0)).mean(0)
    close(mean, 0.7 * (1 - np.eye(6)), 0.05)


def test_barabasi_albert_has_its_known_degree_law():
    net = gen.barabasi_albert(20_000, 3, seed=0)
    assert net.n_edges == 3 * (20_000 - 3)
    d = np.arange(3, 8)
    close(torch.bincount(net.degree.long())[3:8] / 20_000, 24 / (d * (d + 1) * (d + 2)), 0.01)


@pytest.mark.parametrize("n", [2, 7, 8, 150, 151])
@pytest.mark.parametrize("f", [lambda x: x**-0.5, lambda x: 1 if x <= 2 else 0, lambda x: 3])
def test_a_ring_holds_f_of_the_distance(n, f):
    apart = np.abs(np.subtract.outer(range(n), range(n)))
    expected = np.vectorize(lambda x: f(x) if x else 0, otypes=[float])(
        np.minimum(apart, n - apart)
    )
    net = gen.ring(n, f)
    close(net.adjacency, expected, 1e-14)
    close(tk.leading_eigenpair(net).value, expected[0].sum())


def test_a_huge_complete_graph_works_without_being_listed():
    net, g = gen.complete(300_000), tk.Lorentzian()
    close(tk.theory.frequency_distribution(net, g, 2 * tk.critical_coupling(net, g)).r ** 2, 0.5)
    assert tk.diagnose(net, g).applies
    with pytest.raises(MemoryError, match="GB of memory"):
        _ = net.adjacency


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gen.regular(5, 3), "odd"),
        (lambda: gen.regular(4, 4), "exceeds"),
        (lambda: gen.configuration_model([1.5, 1]), "integers"),
        (lambda: gen.configuration_model([0, 0]), "no edges"),
        (lambda: gen.uniform_degrees(10, 5, 4), "high must be"),
        (lambda: gen.uniform_degrees(5, 3, 3), "odd"),
        (lambda: gen.erdos_renyi(10, 20), "mean_degree"),
        (lambda: gen.erdos_renyi(10**9, 1000), "GB of memory"),
        (lambda: gen.regular(10, 2, seed=-1), "seed"),
        (lambda: gen.ring(10, lambda x: 1 / (x - 2)), "finite"),
    ],
)
def test_impossible_requests_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
