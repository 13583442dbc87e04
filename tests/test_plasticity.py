"""Edges whose weights evolve with the phases."""

import math

import numpy as np
import pytest
import torch
from scipy import sparse

import torchkura as tk
from tests.reference import array, clique, close, normal, random_matrix, same_phases, solved

A = random_matrix(5, 0.7, directed=True)
NET, OMEGA, THETA = tk.Network(A), 3 + normal(5).numpy(), normal(5, seed=1).numpy()
START = normal(5, 5, seed=2).numpy()
STEPPED = {"transient": 0.25, "duration": 0.25, "dt": 0.05}


@pytest.mark.parametrize(
    ("options", "within"), [({}, 1e-5), ({"dt": 1e-3, "method": "heun2"}, 1e-5)]
)
def test_phases_and_weights_follow_scipy(options, within, device):
    def rate(t, state):
        theta, w = state[:5], state[5:].reshape(5, 5)
        x = theta - theta[:, None]
        pull = 0.6 * (A * w * np.sin(x - 0.3)).sum(1)
        return np.append(OMEGA + pull, -0.8 * (w + np.sin(0.4 - x)))

    exact = solved(rate, np.append(THETA, START), [0, 0.5])[-1]
    model = {"plasticity": tk.Plasticity(0.8, 0.4, START), "lag": 0.3, "return_weight": True}
    theta, weight = tk.trajectory(NET.to(device), OMEGA, 0.6, THETA, [0, 0.5], **model, **options)
    close(theta[-1], exact[:5], within)
    close(weight, exact[5:].reshape(5, 5)[A != 0], within)


@pytest.mark.slow
def test_equal_oscillators_in_phase_reach_their_closed_form_by_default():
    rule = tk.Plasticity(1.0, -1.2)
    run = tk.simulate(
        tk.Network(clique(4)), [2.0] * 4, 0.2, theta0=THETA[:4] / 9, lag=0.3, plasticity=rule
    )
    close(run.weight, np.full(12, math.sin(1.2)), 1e-6)
    close(run.frequency, 2 + 0.2 * 3 * math.sin(0.3) * math.sin(-1.2), 1e-6)


@pytest.mark.slow
def test_the_default_windows_outlast_slow_plasticity():
    """r is 1 throughout, and so shows nothing of the weights, which set the frequency."""
    rule = tk.Plasticity(0.02, -0.2)
    run = tk.simulate(tk.Network(clique(2)), [0, 0], 1, theta0=[0, 0], lag=0.3, plasticity=rule)
    close(run.frequency, math.sin(0.3) * math.sin(-0.2), 1e-5)


def test_fast_plasticity_sets_the_step():
    rule, options = (
        tk.Plasticity(300, -math.pi / 2),
        {"theta0": [0, 1], "transient": 0.05, "duration": 0.05},
    )
    run = tk.simulate(tk.Network(clique(2)), [0, 0], 0, plasticity=rule, **options)
    close(run.weight, [math.cos(1)] * 2, 1e-6)
    with pytest.warns(tk.ValidityWarning, match="too large"):
        tk.trajectory(NET, OMEGA, 0, THETA, [0, 0.02], plasticity=rule, dt=0.02)


def test_frozen_weights_are_a_reweighted_network():
    inputs, rule = (OMEGA, 0.6, THETA, [0, 1]), tk.Plasticity(0, 1, sparse.csr_array(START))
    frozen = tk.trajectory(NET, *inputs, dt=0.1, delay=0.25, plasticity=rule)
    close(frozen, tk.trajectory(tk.Network(A * START), *inputs, dt=0.1, delay=0.25), 1e-4)


def test_a_batch_of_unequal_networks_resumes_and_continues_as_single_runs_do():
    nets, k = tk.Network(np.stack([A, np.triu(A)])), [0.5, 0.5]
    first = tk.simulate(nets, OMEGA, k, theta0=THETA, plasticity=tk.Plasticity(1, 0.4), **STEPPED)
    edges = np.count_nonzero(np.triu(A))
    assert first.weight[1, :, edges:].isnan().all() and first.weight[0].isfinite().all()

    rule = tk.Plasticity(1, 0.4, first.weight)
    second = tk.simulate(nets, OMEGA, k, theta0=first.theta, plasticity=rule, **STEPPED)
    rule = tk.Plasticity(1, 0.4)
    swept = tk.simulate(
        nets[1], OMEGA, k, theta0=THETA, plasticity=rule, continuation=True, **STEPPED
    )
    close(second.weight[1, 0, :edges], swept.weight[1])
    same_phases(second.theta[1, 0], swept.theta[1], 1e-9)


@pytest.mark.slow
def test_the_exponents_of_a_pair_in_phase_are_their_closed_forms():
    """With a Hebbian rule, each weight relaxes at the rate, and the gap closes at 2k."""
    options = {"theta0": [0, 0], "count": 4, "transient": 16, "duration": 4, "dt": 0.125, "seed": 0}
    rule = tk.Plasticity(0.8, -math.pi / 2)
    found = tk.stability.lyapunov(tk.Network(clique(2)), [1, 1], 0.8, plasticity=rule, **options)
    close(found.exponents, [0, -0.8, -0.8, -1.6], 1e-3)


def test_gradients_reach_the_rule_and_its_start_from_the_phases_and_the_weights(monkeypatch):
    monkeypatch.setattr("torchkura.dynamics.solve.memory._SMALL", 1)

    def end(rate, shift, start):
        options = {"plasticity": tk.Plasticity(rate, shift, start), "return_weight": True}
        return tk.trajectory(NET, OMEGA, 0.3, THETA, [0, 0.6], dt=0.2, inertia=0.5, **options)

    given = [torch.tensor(x, dtype=torch.float64).requires_grad_() for x in (0.8, 0.4, START)]
    assert torch.autograd.gradcheck(end, given, fast_mode=True)


def test_the_function_reads_a_start_in_the_order_of_its_edges_and_works_under_torch_func():
    edges, start = NET.adjacency.indices().flip(0).flip(1), torch.tensor(START[A != 0])

    def end(rate, start=1.0):
        rule, weight = tk.Plasticity(rate, 0.4, start), NET.adjacency.values().flip(0)
        return tk.nn.kuramoto(THETA, edges, OMEGA, 0.3, weight, dt=0.25, plasticity=rule)

    rule = tk.Plasticity(0.8, 0.4, start)
    close(
        end(0.8, start.flip(0)),
        tk.trajectory(NET, OMEGA, 0.3, THETA, [0, 1], dt=0.25, plasticity=rule)[-1],
    )
    rate = torch.tensor(0.8, dtype=torch.float64)
    close(torch.func.jacrev(end)(rate), array(end(rate + 1e-6) - end(rate - 1e-6)) / 2e-6, 1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"plasticity": tk.Plasticity(-1, 0)}, "rate must be non-negative"),
        (lambda: {"plasticity": tk.Plasticity(1, 0, [1, 2])}, "start must be a number, a matrix"),
        (lambda: {"plasticity": tk.Plasticity(1, 0, np.nan)}, "start must be finite"),
        (lambda: {"plasticity": 0.1}, "must be a Plasticity"),
        (lambda: {"plasticity": tk.Plasticity(1, 0), "method": "dopri5"}, "not cover plasticity"),
        (lambda: {"return_weight": True}, "needs plasticity"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tk.trajectory(NET, OMEGA, 1, THETA, [0, 1], **options())
