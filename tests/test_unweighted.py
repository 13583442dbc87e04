"""The plain order parameter, in which all the nodes count equally."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchkura as tk
from tests.reference import array, close, normal, outside_the_theory, random_matrix

A = random_matrix(11, directed=True)
NET, THETA = tk.Network(A, labels=[*"abcdefghijk"]), normal(3, 11)
Z = np.exp(1j * array(THETA))


@outside_the_theory
@pytest.mark.parametrize("model", [{}, {"delay": 0.2}, {"noise": 0.3}], ids=str)
@pytest.mark.parametrize("k", [[0.4], [0.1, 0.4, 0.9]], ids=len)
def test_a_simulation_averages_the_plain_mean_of_its_own_path(route, model, k):
    net, options = NET.to(route[1]), {"dt": 0.125, "backend": route[0], "seed": 0} | model
    times = {"theta0": THETA[1], "transient": 0, "duration": 2}
    run = tk.simulate(net, THETA[0], k, harmonics=[2], groups=[0] * 5 + [1] * 6, **times, **options)
    path = array(tk.trajectory(net, THETA[0], k, THETA[1], np.arange(17) / 8, **options))
    close(run.r_unweighted, np.abs(np.exp(1j * path[1:]).mean(-1)).mean(0), 1e-9)


def test_a_silent_crowd_lowers_only_the_plain_r():
    a = np.zeros((12, 12))
    a[:4, :4] = 1
    run = tk.simulate(tk.Network(a), np.r_[np.zeros(4), np.arange(1, 9) ** 0.5], 1.0, seed=0)
    scattered = np.exp(1j * np.random.default_rng(0).uniform(0, 2 * np.pi, (10**5, 8))).sum(1)
    close(run.r, 1, 1e-6)
    assert abs(run.r_unweighted - np.abs(4 + scattered).mean() / 12) < 4 * run.r_unweighted_error


def test_the_order_parameter_takes_weights():
    own, groups = np.arange(11.0), np.arange(11) // 6
    close(tk.order_parameter(NET, THETA, weights="degree"), Z @ A.sum(0) / A.sum())
    close(tk.order_parameter(NET, THETA, weights="equal"), Z.mean(1))
    by_label = pd.Series(own, NET.labels)[::-1]
    close(tk.order_parameter(NET, THETA, weights=by_label), Z @ own / own.sum())
    close(tk.order_parameter(NET, THETA, weights="equal", groups=groups)[:, 1], Z[:, 6:].mean(1))
    close(tk.order_parameter(tk.Network.stack([NET] * 3), THETA, weights="equal"), Z.mean(1))


@pytest.mark.parametrize("weights", ["plain", np.ones(3), -np.ones(11), np.zeros(11)], ids=range(4))
def test_bad_weights_are_named(weights):
    with pytest.raises(ValueError, match="weights must"):
        tk.order_parameter(NET, THETA, weights=weights)


def test_the_layer_takes_them_and_keeps_its_state_dict():
    plain = tk.nn.Kuramoto(NET, THETA[0], 0.3, dt=0.5)
    layer = tk.nn.Kuramoto(NET, THETA[0], 0.3, dt=0.5, output="order_parameter", weights="equal")
    layer.load_state_dict(plain.state_dict())
    expected = torch.exp(1j * plain(THETA)).mean(-1)
    close(layer(THETA), expected)
    inputs = THETA, plain.edge_index, THETA[0], 0.3, plain.weight
    close(tk.nn.kuramoto(*inputs, dt=0.5, output="order_parameter", weights="equal"), expected)
    with pytest.raises(ValueError, match="given as weight"):
        tk.nn.kuramoto(*inputs[:4], weights=plain.weight)


@outside_the_theory
def test_every_workflow_reports_it():
    net, options = tk.Network(A + A.T), {"transient": 1, "duration": 1, "seed": 0}
    expected = tk.simulate(net, THETA[0], [0.5], **options).r_unweighted
    options |= {"omega": THETA[0], "dtype": torch.float64}
    close(tk.onset(net, k=[0.5], check=False, **options).columns()["r_unweighted"], expected)
    close(tk.scan(net, None, [0.5], **options).r_unweighted, expected)
    close(tk.ensemble.run(net, tk.Gaussian(), 1, k=[0.5], **options)["r_unweighted"][0], expected)
