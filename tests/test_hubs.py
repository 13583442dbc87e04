"""Chebyshev slows the hubs to save stages. The results must not show it."""

import numpy as np
import pytest
import torch

import torchkura as tk
from tests.reference import star
from torchkura.dynamics.schemes import hubs
from torchkura.linalg import bounds
from torchkura.network import matrix_of

WINDOW = {"transient": 30, "duration": 60, "seed": 0}


def two_pieces_and_a_lone_node():
    a = np.zeros((41, 41))
    a[:20, :20], a[20:40, 20:40] = star(19), 3 * (1 - np.eye(20))
    return a


def dense_of(net):
    return net.adjacency.to_dense().double().numpy()


GRAPHS = {
    "star": lambda: star(49),
    "complete": lambda: 1 - np.eye(30),
    "even ring": lambda: np.roll(np.eye(200), 1, 0) + np.roll(np.eye(200), -1, 0),
    "one edge": lambda: star(1),
    "hubs": lambda: dense_of(tk.generators.barabasi_albert(300, 2, seed=0)),
    "pieces": two_pieces_and_a_lone_node,
}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_estimate_of_the_stiffness_is_a_little_above_the_eigenvalue(name):
    a = GRAPHS[name]()
    gain = np.random.default_rng(1).uniform(0.2, 1, len(a))
    exact = np.linalg.eigvals(gain[:, None] * (np.diag(a.sum(1)) - a)).real.max()
    found = bounds.scaled_laplacian_radius(
        matrix_of(tk.Network(a)), torch.tensor(gain)[None, :, None]
    )
    assert 1.05 * exact < float(found) < 1.101 * exact


def test_a_group_that_is_all_hubs_is_not_slowed():
    def lowest_cap(a):
        return float(hubs._lowest_cap(matrix_of(tk.Network(a))))

    assert lowest_cap(star(100)) < 20 and lowest_cap(1 - np.eye(30)) == 29
    clique_among_many = np.pad(1 - np.eye(11), (0, 1000))
    assert lowest_cap(clique_among_many) == 10


@pytest.mark.parametrize("backend", ["fused", "torchdiffeq"])
def test_a_locked_star_is_exact_although_its_hub_has_to_be_dragged_along(backend):
    omega, k = np.append(-3, np.linspace(-1, 1, 200) ** 2), 4.0
    run = tk.simulate(
        tk.Network(star(200)), omega, k, backend=backend, method="chebyshev", **WINDOW
    )
    leaves = np.exp(1j * np.arcsin((omega[1:] - omega.mean()) / k))
    assert float(run.r) == pytest.approx(abs(1 + leaves.mean()) / 2, abs=1e-9)
    assert np.allclose(run.node_frequency, omega.mean(), rtol=0, atol=1e-9)
    # The hub's own pull of 800 would need 37 stages in a step of 1, and more for shorter steps.
    assert float(run.products * run.dt) / 90 < 20


def test_drifting_leaves_give_the_r_of_fine_steps():
    net, omega = tk.Network(star(99)), tk.Parabolic().sample(100, seed=0).float()
    window = WINDOW | {"duration": 400}
    run = tk.simulate(net, omega, [0.3, 0.6], method="chebyshev", **window)
    fine = tk.simulate(net, omega, [0.3, 0.6], dt=0.015, **window)
    assert (run.r - fine.r).abs().max() < 0.002


def test_each_start_ends_in_the_twisted_state_that_fine_steps_lead_to():
    ring_of_hubs = np.kron(np.roll(np.eye(12), 1, 0), np.diag(np.arange(30) == 0))
    net = tk.Network(np.kron(np.eye(12), star(29)) + ring_of_hubs + ring_of_hubs.T)
    theta0 = np.random.default_rng(0).uniform(0, 2 * np.pi, (96, 360))
    equal = torch.zeros(96, 360)
    run = tk.simulate(net, equal, 1.0, theta0=theta0, transient=600, duration=20)
    fine = tk.trajectory(net, equal, 1.0, theta0[:, None], [0, 200], dt=0.03)[-1]
    hub_phases = fine.reshape(96, 360)[:, ::30]
    winding = (1j * (hub_phases.roll(1, 1) - hub_phases)).exp().angle().sum(1) / (2 * np.pi)
    assert 20 < (winding.round() != 0).sum() < 76 and (run.method == "chebyshev").all()
    assert ((run.r < 0.5) == (winding.round() != 0)).all()


def test_a_run_does_not_depend_on_the_others_or_on_its_backend():
    nets = [tk.generators.barabasi_albert(80, 2, seed=seed) for seed in range(2)]
    omega, k = tk.Parabolic().sample(80, seed=0).double(), [0.05, 1.0, 3.0]
    options = {"method": "chebyshev", "transient": 2, "duration": 8, "theta0": 3 * omega}
    together = tk.simulate(tk.Network.stack(nets), omega, k, **options)
    for place, coupling in enumerate(k):
        alone = tk.simulate(nets[1], omega, coupling, backend="torchdiffeq", **options)
        assert torch.allclose(together.theta[1, place], alone.theta, rtol=0, atol=1e-10)
