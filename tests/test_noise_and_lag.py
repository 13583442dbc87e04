import numpy as np
import pytest
import torch
from scipy import sparse, special, stats
from scipy.integrate import quad
from scipy.optimize import brentq

import torchkura as tk
from tests.reference import array, close, quantile_sample, random_matrix
from torchkura.base.errors import collecting

PAIR, FIVE = tk.generators.complete(2), tk.generators.complete(5)


@pytest.mark.slow
def test_uncoupled_phases_drift_at_omega_and_spread_as_2dt(device):
    omega, noise = np.array([1.0, -2, 0.5, 0, 3]), np.array([0.5, 0.1, 2, 1, 0])
    path = array(
        tk.trajectory(
            FIVE.to(device),
            omega,
            0,
            np.zeros((20_000, 5)),
            [0, 1, 3],
            noise=noise,
            dt=0.5,
            seed=0,
        )
    )
    close(path[2].mean(0), 3 * omega, 4 * np.sqrt(12 / 20_000))
    close(path[1:].var(1), 2 * np.outer([1, 3], noise), 1e-20, 0.04)
    assert stats.kstest(path[1, :, 3], stats.norm(0, 2**0.5).cdf).pvalue > 0.01
    increments = np.hstack([path[1, :, :4], (path[2] - path[1])[:, :4]])
    close(np.corrcoef(increments.T), np.eye(8), 0.03)


def test_simulate_spreads_uncoupled_phases_as_2dt(route):
    net = tk.generators.ring(20_000, lambda x: x == 1).to(route[1])
    run = tk.simulate(
        net,
        torch.ones(20_000),
        0,
        theta0=np.zeros(20_000),
        noise=0.1,
        transient=1,
        duration=2,
        seed=0,
        backend=route[0],
    )
    close(torch.exp(1j * run.theta).mean(), np.exp(3j - 0.3), 0.015)


def test_both_backends_follow_the_same_noise():
    net, (omega, noise) = tk.Network(random_matrix(20)), np.random.default_rng(0).random((2, 3, 20))
    fused, plain = (
        tk.simulate(
            net,
            omega,
            [0.05, 0.5, 1],
            noise=noise,
            lag=0.3,
            transient=1,
            duration=2,
            seed=1,
            backend=b,
        )
        for b in ("fused", "torchdiffeq")
    )
    close(torch.exp(1j * fused.theta), torch.exp(1j * plain.theta), 1e-10)


@pytest.mark.slow
def test_the_scheme_has_weak_order_two():
    """The gap of a noisy pair is von Mises, with ⟨cos⟩ = I1/I0 at k/D."""
    exact, errors, t = special.i1(4) / special.i0(4), [], np.arange(0, 402, 2.0)
    pairs, zeros = tk.Network(sparse.kron(sparse.eye(8000), 1 - np.eye(2))), torch.zeros(16_000)
    for dt in (0.4, 0.2, 0.1):
        theta = tk.trajectory(pairs, zeros, 1, zeros, t, noise=0.25, dt=dt, seed=0)[5:]
        errors.append(exact - float((theta[:, ::2] - theta[:, 1::2]).double().cos().mean()))
    close(np.log2(np.divide(errors[:2], errors[1:])), [2, 2], 0.25)


@pytest.mark.slow
def test_noisy_identical_oscillators_reach_the_exact_order():
    r = brentq(lambda r: special.i1(4 * r) / special.i0(4 * r) - r, 0.1, 1)
    run = tk.simulate(
        tk.generators.complete(500),
        torch.zeros(500),
        2 / 499,
        noise=0.5,
        transient=20,
        duration=100,
        seed=0,
    )
    close(run.r, r, 0.005)


def test_a_pair_with_lag_locks_at_its_closed_form(route):
    run = tk.simulate(
        PAIR.to(route[1]),
        [1, 1.6],
        0.5,
        lag=0.6,
        transient=40,
        duration=5,
        seed=0,
        backend=route[0],
    )
    gap = np.arcsin(0.6 / np.cos(0.6))
    close(run.r, np.cos(gap / 2), 1e-7)
    close(run.frequency, 1.3 - 0.5 * np.cos(gap) * np.sin(0.6), 1e-7)


def test_thresholds_and_growth_rates_match_their_closed_forms(device):
    net, g = FIVE.to(device), tk.Lorentzian(0.7, mean=2)
    close(tk.critical_coupling(net, g, noise=0.3), 2 * (0.7 + 0.3) / 4)
    for lag in (-1.5, 0.5):
        close(tk.critical_coupling(net, g, lag=lag), 2 * 0.7 / (4 * np.cos(lag)))
    close(tk.critical_coupling(net, tk.Identical(), noise=0.3), 2 * 0.3 / 4)
    close(tk.stability.dispersion(net, tk.Identical(), 1, noise=0.3), 2 - 0.3)
    k = np.array([0.1, 2])
    close(tk.stability.dispersion(net, g, k, noise=0.3, lag=0.5), 2 * k * np.exp(-0.5j) - 1 + 2j)
    with pytest.warns(tk.ValidityWarning, match="no onset"):
        assert tk.critical_coupling(net, g, lag=np.pi / 2) == np.inf
    with pytest.warns(tk.ValidityWarning, match="r does not see"):  # the eigenvalue −1 crosses
        close(tk.critical_coupling(net, g, lag=2), 2 * 0.7 / -np.cos(2))


@pytest.mark.parametrize("inertia", [0, 2])
@pytest.mark.parametrize("lag", [1.0, 1.7, 3.0, -2.2])
def test_a_lag_gives_one_threshold_as_a_number_and_as_a_matrix(lag, inertia):
    net, options = tk.Network(random_matrix(12, 0.7)), {"g": tk.Gaussian(), "inertia": inertia}
    nearly = lag + 1e-9 * random_matrix(12, directed=True)  # which takes the route for any matrix
    with collecting() as warned:
        found = [
            tk.critical_coupling(net, lag=x, **options) for x in (lag, nearly * 0 + lag, nearly)
        ]
    close(torch.stack(found), float(found[0]), 0, 1e-6)
    assert found[0].isfinite() and len(warned) in (0, 3)
    assert inertia or len(warned) == 3 * (np.cos(lag) < 0)


def test_past_a_quarter_turn_the_two_sides_of_a_bipartite_network_order_against_each_other():
    net, g = tk.Network(np.kron(1 - np.eye(2), np.ones((150, 150)))), tk.Lorentzian()
    with pytest.warns(tk.ValidityWarning, match="r does not see"):
        k = 2 * tk.critical_coupling(net, g, lag=2.8)
    omega, sides = np.tile(quantile_sample(stats.cauchy(), 150), 2), np.arange(300) // 150
    run = tk.simulate(net, omega, k, lag=2.8, groups=sides, transient=20, duration=20, seed=0)
    close(run.r_groups, 0.5**0.5, 0.03)
    assert run.r < 0.1


@pytest.mark.parametrize(
    "g",
    [tk.Parabolic(), tk.Uniform(), tk.Gaussian(), tk.FrequencyDistribution.from_scipy(stats.t(3))],
)
def test_the_marginal_mode_solves_the_dispersion_relation_by_quadrature(g):
    k = tk.critical_coupling(FIVE, g, noise=0.2, lag=0.7)
    s = complex(tk.stability.dispersion(FIVE, g, k, noise=0.2, lag=0.7))
    pieces = [(-np.inf, -1), (-1, 1), (1, np.inf)]
    average = sum(
        quad(lambda w: float(g.pdf(w)) / (s + 0.2 - 1j * w), *piece, complex_func=True)[0]
        for piece in pieces
    )
    close([s.real, 2 * float(k) * np.exp(-0.7j) * average], [0, 1], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "extra"),
    [
        (tk.Lorentzian(), {"noise": 0.5}),
        (tk.Lorentzian(), {"lag": 0.8}),
        (tk.Identical(), {"noise": 0.5}),
    ],
    ids=str,
)
def test_simulations_on_a_dense_network_bracket_the_threshold(g, extra):
    net = tk.generators.complete(3000)
    omega = torch.tensor(quantile_sample(stats.cauchy(), 3000), dtype=torch.float32) * isinstance(
        g, tk.Lorentzian
    )
    k = tk.critical_coupling(net, g, **extra) * torch.tensor([0.85, 1.15])
    below, above = tk.simulate(net, omega, k, transient=50, duration=30, seed=0, **extra).r
    assert below < 0.1 and above > 0.28


@pytest.mark.parametrize("options", [{}, {"backend": "torchdiffeq"}, {"delay": 0.2}], ids=str)
def test_a_run_in_pieces_with_one_seed_spreads_as_2dt(options):
    net, theta = tk.generators.regular(2000, 2, seed=0), np.zeros(2000)
    for t, dt in enumerate([0.05, 0.1, 0.2, 0.2, 0.2], -1):
        theta = tk.trajectory(
            net, np.zeros(2000), 0, theta, [t, t + 1], noise=0.5, dt=dt, seed=0, **options
        )[-1]
    close(theta.var(), 5, 0, 0.1)


def test_a_run_from_time_0_keeps_the_path_of_version_0_1():
    theta = tk.trajectory(PAIR, [0, 0], 0, [0, 0], [0, 1], noise=0.5, dt=0.25, seed=0)[-1]
    close(theta, [-1.3955244587189026, -1.5293655036737848], 1e-12)


def test_a_simulation_that_is_resumed_with_its_seed_warns():
    options = {"noise": 0.1, "transient": 0, "duration": 1, "dt": 0.1}
    first = tk.simulate(FIVE, np.zeros((2, 5)), [0.1, 0.2], seed=0, **options)
    tk.simulate(FIVE, np.zeros(5), 0.2, theta0=first.theta[0, 1], seed=1, **options)
    with pytest.warns(tk.ValidityWarning, match="same kicks"):
        tk.simulate(FIVE, np.zeros(5), 0.2, theta0=array(first.theta[0, 1]), seed=0, **options)
