"""Node frequencies, metastability, and the order within groups."""

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

import torchkura as tk
from tests import reference
from tests.reference import clique, close, random_matrix

PAIR = tk.Network(clique(2))


def test_the_measures_match_those_of_an_independent_trajectory(route):
    a, labels = random_matrix(14, directed=True), np.arange(14) % 3
    omega, theta0 = np.random.default_rng(0).normal(5, 1, (2, 14))
    path = reference.phases(a, omega, 0.2, theta0, np.linspace(0, 6, 301))[100:]
    options = {"transient": 2, "duration": 4, "dt": 0.02, "groups": labels, "backend": route[0]}
    run = tk.simulate(tk.Network(a).to(route[1]), omega, 0.2, theta0=theta0, **options)

    def modulus(nodes):
        return np.abs(np.average(np.exp(1j * path[1:, nodes]), 1, a.sum(0)[nodes]))

    close(run.node_frequency, (path[-1] - path[0]) / 4, 1e-7)
    close(run.metastability, modulus(labels >= 0).std(), 1e-7)
    close(run.r_groups, [modulus(labels == group).mean() for group in range(3)], 1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_pair_slips_at_its_closed_form_rate(dtype):
    k = np.array([0, 0.3, 0.45, 0.6])
    run = tk.simulate(PAIR, torch.tensor([100, 101], dtype=dtype), k, duration=10_000, seed=0)
    slip = np.sqrt((1 - 4 * k**2).clip(0))
    close(run.node_frequency, 100.5 + np.outer(slip, [-0.5, 0.5]), 5e-4)
    close(run.metastability[[0, 3]], [np.sqrt(1 / 2 - 4 / np.pi**2), 0], 5e-4)
    assert run.r_groups is None and run.node_frequency.dtype == run.metastability.dtype == dtype


def test_each_graph_of_a_disjoint_union_has_its_own_order_parameter(device):
    parts = [random_matrix(n, 0.8, n, directed=True) for n in (3, 7, 5)]
    labels, theta = (
        np.repeat([0, 1, 2], [3, 7, 5]),
        np.random.default_rng(0).normal(size=(4, 2, 15)),
    )
    z = tk.order_parameter(tk.Network(block_diag(*parts)).to(device), theta, groups=labels)
    for group, a in enumerate(parts):
        close(z[..., group], np.average(np.exp(1j * theta[..., labels == group]), -1, a.sum(0)))


def test_groups_follow_each_network_of_a_batch_and_pass_gradients():
    members, labels = np.stack([random_matrix(6, 0.9, seed) for seed in range(2)]), [0, 1] * 3
    theta = torch.tensor(np.random.default_rng(0).normal(size=(2, 6)), requires_grad=True)
    z = tk.order_parameter(tk.Network(members), theta, groups=labels)
    for i, a in enumerate(members):
        close(z[i, 1], np.average(np.exp(1j * reference.array(theta)[i, 1::2]), 0, a.sum(0)[1::2]))
    assert torch.autograd.gradcheck(
        lambda x: tk.order_parameter(tk.Network(members), x, groups=labels), theta
    )


def test_a_group_that_drives_nobody_counts_equally_and_an_empty_one_is_nan(route):
    net, labels = tk.Network(block_diag(clique(2), 0, 0)).to(route[1]), [0, 0, 2, 2]
    options = {"transient": 0, "duration": 1, "groups": labels, "backend": route[0]}
    run = tk.simulate(net, np.zeros(4), 1, theta0=[0, 0, 0, 1], **options)
    for r in (run.r_groups, tk.order_parameter(net, run.theta, groups=labels).abs()):
        close(r[::2], [1, np.cos(0.5)])
        assert r[1].isnan()


@pytest.mark.slow
def test_float32_sums_over_many_nodes_keep_their_digits():
    n = 300_000
    net, labels = tk.generators.regular(n, 2, seed=0), np.arange(n) % 2
    theta = torch.full((n,), 0.7)
    run = tk.simulate(
        net, 0 * theta, 0.1, theta0=theta, transient=0, duration=1, dt=1, groups=labels
    )
    for r in (run.r, run.r_groups, tk.order_parameter(net, theta, groups=labels).abs()):
        close(r, 1, 2e-6)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([0], r"shape \(2,\)"),
        ([0, -1], "integers from 0, got -1"),
        ([0, 0.5], "integers from 0, got 0.5"),
        ([0, np.nan], "groups must be finite"),
        (["left", "right"], "numpy.unique"),
        ([0, 10**13], "groups numbered up to"),
    ],
)
def test_bad_groups_name_their_cause(groups, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tk.simulate(PAIR, [0, 1], 1, groups=groups)
    with pytest.raises((ValueError, TypeError), match=message):
        tk.order_parameter(PAIR, [0, 1], groups=groups)
