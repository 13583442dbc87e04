"""The theory of communities that drift apart, beside closed forms and simulations."""

import sys

import numpy as np
import pytest
import torch
from scipy import linalg

import torchkura as tk
from experiments import networks
from tests.reference import close, normal, outside_the_theory, random_matrix
from torchkura.theory import clusters
from torchkura.theory.resolved import drift

G = tk.Parabolic()


def cliques(count, link, size=10):
    """Give cliques in which every node has the weight `link` to each node of the others."""
    inside = linalg.block_diag(*[np.ones((size, size))] * count)
    return tk.Network(np.where(inside, 1, link) * (1 - np.eye(count * size)))


def test_two_cliques_follow_adlers_equation(device):
    # Their phases differ by φ, with dφ/dt = 0.2 − 0.2·k·sin φ.
    k = np.array([0.6, 0.9, 1.1, 2])
    found = clusters(cliques(2, 0.01).to(device), np.repeat([5, 5.2], 10), k, seed=0)
    beat = 0.2 * np.sqrt((1 - k**2).clip(min=0))
    close(found.frequency[:, -1] - found.frequency[:, 0], beat, 0.008)
    close(found.frequency.mean(-1), 5.1, 1e-4)

    phi = np.linspace(-np.pi, np.pi, 2000, endpoint=False)
    drifting = [np.average(np.cos(phi / 2), weights=1 / (1 - x * np.sin(phi))) for x in k[:2]]
    close(found.r[:2], drifting, 0.02)
    close(found.r[2:], np.cos(np.arcsin(1 / k[2:]) / 2), 1e-6)
    assert found.cluster.amax(-1).tolist() == [1, 1, 0, 0] and found.cluster.min() == 0
    assert found.community.reshape(2, 10).diff().abs().sum() == 0
    close(found.merging_coupling, [[0.6, 1.1], [1.1, 0.6]])


@outside_the_theory
def test_the_nearer_two_of_three_merge_first():
    k = np.geomspace(0.1, 10, 9)
    found = clusters(cliques(3, 0.01), np.repeat([0, 0.05, 1], 10), k, seed=0)
    a, b, c = found.community[::10]
    assert 0.2 < found.merging_coupling[a, b] < 0.35 < 3 < found.merging_coupling[a, c] < 6
    assert found.merging_coupling[b, c] == found.merging_coupling[a, c]


def test_components_never_merge_even_at_one_frequency():
    found = clusters(cliques(3, 0), np.repeat([0, 0, 1], 10), [0, 1, 100], seed=0)
    assert found.r[0] == 0 and (found.cluster[0] == -1).all()
    assert found.cluster[1:].amax(-1).tolist() == [2, 2]
    assert found.merging_coupling.isnan().sum() == 6
    close(found.frequency, np.tile(np.repeat([0, 0, 1], 10), (3, 1)), 1e-4)


@outside_the_theory
def test_a_block_model_agrees_with_its_simulation_where_one_frequency_does_not():
    net, omega = networks.communities(4, 80, 30, 0.1), G.sample(320, seed=2)
    k = tk.critical_coupling(net, G) * torch.tensor([2, 5, 40])
    found, run = clusters(net, omega, k, seed=0), tk.simulate(net, omega, k, seed=0)
    close(found.r, run.r, 0.07)
    assert (tk.theory.phase_resolved(net, omega, k).r - run.r).max() > 0.2
    assert (found.frequency - run.node_frequency).abs().median(-1).values.max() < 0.003
    assert found.cluster[0].max() > 1 and (found.cluster[-1] == 0).all()


def test_the_kernel_takes_the_rounds_of_plain_torch(monkeypatch):
    a = networks.communities(3, 40, 15, 0.3).adjacency.to_dense()
    net = tk.Network(a * torch.linspace(0.5, 1.5, 120))  # weighted and directed
    omega, k = G.sample(120, seed=2), torch.linspace(0.1, 0.5, 18)  # more runs than lanes
    in_torch = clusters(net, omega, k, seed=0)
    monkeypatch.setattr(drift, "suits_kernel", lambda matrix: True)
    in_kernel = clusters(net, omega, k, seed=0)
    assert (in_kernel.r != in_torch.r).any() and in_torch.cluster.max() > 0
    close(in_kernel.r, in_torch.r, 1e-4)
    close(in_kernel.frequency, in_torch.frequency, 1e-3)
    assert (in_kernel.cluster == in_torch.cluster).all()


def test_a_far_node_costs_only_its_own_share():
    omega = np.repeat([0, 0.2], 10)
    omega[0] = 1e6
    found = clusters(cliques(2, 0.01), omega, 0.3, seed=0)
    assert found.cluster[0] == -1 and found.cluster[1:].min() == 0 and found.cluster.max() == 1
    close(found.r, 0.95 * 2 / np.pi, 0.02)


def test_a_random_graph_has_one_cluster_or_none():
    net, omega = tk.generators.erdos_renyi(300, 40, seed=0), G.sample(300, seed=0)
    k = tk.critical_coupling(net, G) * torch.tensor([0.5, 1.5, 3])
    found = clusters(net, omega, k, seed=0)
    close(found.r[1:], tk.theory.phase_resolved(net, omega, k[1:]).r)
    assert found.r[0] < 0.05 and found.cluster[1:].max() == 0
    close(found.merging_coupling, k[1])


def test_frame_units_and_batches_change_nothing():
    net, omega, k = (
        cliques(2, 0.01),
        np.repeat([0, 0.2], 10) + normal(20).numpy() / 50,
        np.array([0.5, 2]),
    )
    expected = clusters(net, omega, k, seed=0)
    moved = clusters(net, 1e4 * (omega + 40), 1e4 * k, seed=0)
    close(moved.r, expected.r, 1e-3)
    close(moved.frequency / 1e4 - 40, expected.frequency, 1e-4)
    members = tk.Network(np.stack([net.adjacency.to_dense(), random_matrix(20, 0.9)]))
    for both in (clusters(net, [omega, omega / 9], k, seed=0), clusters(members, omega, k, seed=0)):
        close(both.r[0], expected.r, 1e-3)
        close(both.merging_coupling[0, :2, :2], expected.merging_coupling)
        assert torch.equal(both.cluster[0], expected.cluster) and both.r[1].min() > 0.9


def test_many_drivers_and_too_many_communities_are_warned_of(monkeypatch):
    a = random_matrix(12, 0.9, directed=True)
    a[:4] = 0
    with pytest.warns(tk.ValidityWarning, match="nodes without inputs hold"):
        clusters(tk.Network(a), normal(12), 0.01, seed=0)
    monkeypatch.setitem(vars(sys.modules["torchkura.theory.clusters"]), "_MOST_COMMUNITIES", 2)
    with pytest.warns(tk.ValidityWarning, match="follows only 2 communities.*67%"):
        clusters(cliques(3, 0.01), np.zeros(30), 1, seed=0)


@outside_the_theory
def test_onset_says_which_communities_lock_first():
    omega = normal(60).numpy() * np.repeat([0.1, 1], 30) + np.repeat([0, 2], 30)
    options = {"omega": omega, "k": [0.02, 0.2, 1, 20], "transient": 20, "duration": 200, "seed": 0}
    found = tk.onset(cliques(2, 0.01, 30), **options)
    text = str(found.answer)
    assert "the first of 2 large communities to lock, by k = 0.02" in text
    assert "is that of node 0 (30 nodes)" in text and "All are one cluster from k = 20" in text
    assert next(iter(found.answer.theory_errors)) == "clusters" and "r_clusters" in found.columns()
    assert "theory of clusters\n(closest)" in found.plot().axes[0].get_legend_handles_labels()[1]
