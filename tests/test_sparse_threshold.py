"""The threshold at finite degrees."""

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from scipy.optimize import brentq

import torchkura as tk
from experiments import networks, sparse_onset
from tests.reference import close, outside_the_theory, random_matrix, star
from torchkura.frequencies.fluctuation import fluctuation_coefficients
from torchkura.theory import sparse_critical_coupling

G, SCIPYS = tk.Gaussian(), tk.FrequencyDistribution.from_scipy
REGULAR = tk.generators.regular(600, 7, seed=0)


def coefficients(g, noise=0.0):
    return fluctuation_coefficients(g, torch.tensor(noise, dtype=torch.float64))


@pytest.mark.parametrize("noise", [0, 0.7, 300])
def test_a_lorentzians_coefficients_are_their_closed_forms(noise):
    chi = 1 / (2 + noise)
    p, q = chi**2 / (6 + 5 * noise), chi / (6 + 5 * noise) / (4 + 2 * noise)
    exact = np.array([2 * (p + q), p + 2 * q]) / chi**3
    close(coefficients(tk.Lorentzian(2, 5), noise), exact, 0.004 if noise > 1 else 3e-4)
    close(coefficients(SCIPYS(stats.cauchy(5, 2)), noise), exact, 0.004 if noise > 1 else 3e-4)


def test_a_gaussians_coefficients_are_those_of_the_moments_averaged_over_two_frequencies():
    """This takes the averages over ω directly, with no characteristic function."""
    noise, omega = 0.5, np.linspace(-7, 7, 561)
    own, other, weight = omega[:, None], omega, stats.norm.pdf(omega) * (omega[1] - omega[0])

    def response(p, q):
        return 1 / ((p * p + q * q) * noise - 1j * (p * own + q * other))

    one, pair, three = response(1, 0), response(1, -1), response(2, -1)
    chi, mu, p, q = (
        (weight @ x @ weight).real for x in (one, one**2, one**2 * three, one * three * pair)
    )
    exact = np.array([2 * (p + q), p + 2 * q - chi * (mu - chi**2)]) / chi**3
    close(coefficients(G, noise), exact, 3e-4)


def test_the_parabolas_ringing_does_not_spoil_its_coefficients():
    """Without noise, P + Q = ∫ĝ(s)·∫(t − s)·ĝ(t) over t > s, taken here over a much longer time."""
    t = np.arange(0.005, 4000, 0.01)
    characteristic = 3 * special.spherical_jn(1, t) / t * np.exp(-((t / 1500) ** 2))
    twice = characteristic[::-1]
    for _ in range(2):
        twice = integrate.cumulative_trapezoid(twice, dx=0.01, initial=0)
    chi = 3 * np.pi / 4
    close(coefficients(tk.Parabolic())[0], 2 * 0.01 * characteristic @ twice[::-1] / chi**3, 1e-3)


def test_equal_noisy_oscillators_come_close_to_the_exact_threshold_of_a_tree():
    exact = brentq(lambda x: 19 * special.i1(x) / special.i0(x) - 1, 0.01, 1)
    net = tk.generators.regular(600, 20, seed=0)
    close(sparse_critical_coupling(net, tk.Identical(), noise=1), exact, 0, 0.002)


@pytest.mark.parametrize(
    ("family", "g", "simulated", "within"),
    [
        ("regular", G, 1.481, 0.03),
        ("regular", tk.Parabolic(), 1.379, 0.03),
        ("Erdős–Rényi", G, 1.421, 0.03),
        ("directed", G, 1.152, 0.03),
    ],
)
def test_it_lies_near_onsets_that_were_simulated_at_degree_five(family, g, simulated, within):
    net = sparse_onset.FAMILIES[family](20_000, 5)
    close(sparse_critical_coupling(net, g) / tk.critical_coupling(net, g), simulated, 0, within)


@pytest.mark.slow
@outside_the_theory
@pytest.mark.parametrize(("family", "noise"), [("weighted", 0), ("regular", 0.5)])
def test_it_lies_near_a_fresh_simulation(family, noise):
    found = sparse_onset.onsets(sparse_onset.FAMILIES[family](20_000, 6), "Gaussian", noise)
    close(found.predicted, found.simulated, 0, 0.03)
    assert found.simulated > 1.2


def test_at_large_degrees_it_is_the_first_order_shift_of_the_eigenvalue():
    a = random_matrix(300, 0.5, directed=True)
    own, mutual = coefficients(G).numpy()
    eigenvalue = np.linalg.eigvals(a).real.max()
    load = (own * (a * a).sum(1) + mutual * (a * a.T).sum(1)) / eigenvalue**2
    shift = 1 - np.linalg.eigvals((1 - load)[:, None] * a).real.max() / eigenvalue
    close(sparse_critical_coupling(tk.Network(a), G) * eigenvalue / G.k0 - 1, shift, 0, 0.03)
    ring = tk.generators.complete(200)
    close(
        sparse_critical_coupling(ring, G), sparse_critical_coupling(tk.Network(1 - np.eye(200)), G)
    )


@outside_the_theory
def test_batches_relabelling_and_units_change_nothing(device):
    members = [random_matrix(40, 0.3, seed, directed=seed == 1) for seed in range(2)]
    both = sparse_critical_coupling(tk.Network(np.stack(members)).to(device), G, noise=0.2)
    for a, expected in zip(members, both, strict=True):
        moved = tk.Network(50 * a[::-1, ::-1])
        close(
            sparse_critical_coupling(moved, tk.Gaussian(3, 9), noise=0.6) * 50 / 3,
            expected,
            0,
            1e-6,
        )


@outside_the_theory
@pytest.mark.parametrize("directed", [False, True])
def test_gradients_reach_the_weights_the_width_and_the_noise(directed):
    net = tk.Network(random_matrix(20, 0.5, directed=directed))
    given = [net.adjacency.values(), torch.tensor(1.3).double(), torch.tensor(0.2).double()]

    def threshold(weight, width, noise):
        return sparse_critical_coupling(net.reweighted(weight), tk.Gaussian(width), noise=noise)

    inputs = [x.requires_grad_() for x in given]
    assert torch.autograd.gradcheck(threshold, inputs, eps=1e-4, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize(
    ("net", "g", "message", "is_nan"),
    [
        (tk.Network(star(50)), G, "too small for an expansion", True),
        (tk.Network(np.triu(np.ones((5, 5)))), G, "too small for an expansion", True),
        (REGULAR, SCIPYS(stats.gamma(2)), "symmetric g with one peak", True),
        (REGULAR, SCIPYS(stats.laplace()), "too sharp", True),
        (networks.lattice(12, 3), G, "many short cycles", False),
        (tk.generators.barabasi_albert(5000, 4, seed=0), G, "hubs", False),
    ],
    ids=["star", "acyclic", "skewed", "cusp", "lattice", "hubs"],
)
def test_it_says_where_it_fails(net, g, message, is_nan):
    with pytest.warns(tk.ValidityWarning, match=message):
        assert sparse_critical_coupling(net, g).isnan() == is_nan
