"""The first crossing over all modes."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchkura as tk
from tests.reference import array, close, dense, outside_the_theory, quantile_sample, random_matrix

RNG = np.random.default_rng(0)
A = random_matrix(8, 0.6, 3, directed=True)
DELAY, LAG = RNG.uniform(0, 2, (8, 8)), RNG.uniform(-1, 1, (8, 8))


def unstable_roots(a, delay, lag, k, width, centre):
    """For a Lorentzian, count the zeros of det(1 − (k/2)·W(s)/(s + Δ − iω0)) with Re s > 0."""
    reach = 40 * (k * np.abs(a).sum(1).max() + width)
    x = np.sinh(np.linspace(-1, 1, 12001) * np.arcsinh(reach))[:, None, None]
    gain = k / 2 * a * np.exp(-1j * ((centre + x) * delay + lag)) / (width + 1j * x)
    angle = np.unwrap(np.angle(np.linalg.det(np.eye(len(a)) - gain)))
    return round((angle[0] - angle[-1]) / (2 * np.pi))


@pytest.mark.parametrize(
    ("centre", "width", "delay", "exact"), [(3, 1, 1, 4.31411), (np.pi / 2, 0.1, 2, 1.70048)]
)
def test_all_to_all_with_one_delay(centre, width, delay, exact):
    g = tk.Lorentzian(width, centre)
    close(9999 * tk.critical_coupling(tk.generators.complete(10**4), g, delay=delay), exact, 1e-5)
    each = np.full((40, 40), float(delay))
    close(39 * tk.critical_coupling(tk.generators.complete(40), g, delay=each), exact, 1e-5)


@pytest.mark.parametrize("centre", [0, 2, 5, 40])
@pytest.mark.parametrize(
    ("a", "delay", "lag"),
    [(A, DELAY, LAG), (A + A.T, 0.7, 0.0), (A, 0.7, 0.3), (A - 0.6 * (A != 0) * 2, DELAY, 0.0)],
    ids=["directed", "one delay", "one delay, directed", "signed"],
)
def test_no_root_is_unstable_below_the_threshold_and_one_is_above(a, delay, lag, centre):
    g = tk.Lorentzian(0.4, centre)
    k_c = float(tk.critical_coupling(tk.Network(a), g, delay=delay, lag=lag, noise=0.1))
    counts = [unstable_roots(a, delay, lag, x * k_c, 0.5, centre) for x in (0.5, 0.8, 0.995, 1.005)]
    assert counts[:3] == [0, 0, 0] and counts[3] > 0


def test_a_lag_can_favour_a_complex_eigenvalue_of_a_cycle():
    cycle = tk.Network(np.roll(np.eye(5), 1, 1))
    k_c = tk.critical_coupling(cycle, tk.Lorentzian(), lag=1.0)
    close(k_c, 2 / np.cos(2 * np.pi / 5 - 1))


@pytest.mark.parametrize(
    "g",
    [
        tk.Parabolic(),
        tk.Uniform(),
        tk.Gaussian(),
        tk.Identical(),
        tk.FrequencyDistribution.from_scipy(stats.gumbel_r()),
    ],
    ids=lambda g: type(g).__name__,
)
def test_a_vanishing_delay_changes_nothing(g):
    net, options = tk.Network(A + A.T), {"noise": 0.2 * isinstance(g, tk.Identical), "lag": 0.3}
    plain = tk.critical_coupling(net, g, **options)
    close(tk.critical_coupling(net, g, delay=1e-9 * DELAY, **options), array(plain), 0, 1e-6)


@pytest.mark.slow
def test_a_large_network_gives_what_all_its_modes_give(monkeypatch):
    net = tk.generators.erdos_renyi(210, 12, seed=0)
    delay, g = RNG.uniform(0, 1, (210, 210)), tk.Lorentzian(0.3, 2)
    by_arnoldi = tk.critical_coupling(net, g, delay=delay)
    monkeypatch.setattr("torchkura.stability.delayed_modes._DENSE_PREFERRED", 1000)
    close(by_arnoldi, array(tk.critical_coupling(net, g, delay=delay)), 0, 1e-8)


def test_a_batch_relabelling_and_units():
    g, order = tk.Gaussian(0.5, 3), RNG.permutation(8)
    alone = [float(tk.critical_coupling(tk.Network(a), g, delay=DELAY)) for a in (A, A.T)]
    close(tk.critical_coupling(tk.Network(np.stack([A, A.T])), g, delay=DELAY), np.array(alone))
    shuffled, delay = tk.Network(A[order][:, order]), DELAY[order][:, order] / 1000
    close(
        tk.critical_coupling(shuffled, tk.Gaussian(500, 3000), delay=delay), 1000 * alone[0], 1e-5
    )


def test_the_ends_of_the_range():
    assert tk.critical_coupling(tk.Network(A), tk.Identical(2), delay=DELAY) == 0
    with pytest.warns(tk.ValidityWarning, match="infinite"):
        assert tk.critical_coupling(tk.Network(np.triu(A)), tk.Gaussian(), delay=DELAY).isinf()


@pytest.mark.parametrize("each_edge", [True, False])
def test_gradients(each_edge, device):
    net = tk.Network(A if each_edge else A + A.T).to(device)

    def k_c(size, delay, lag, noise, width, mean):
        own = net.reweighted(net.adjacency.values() * size)
        return tk.critical_coupling(
            own, tk.Gaussian(width, mean), delay=delay, lag=lag, noise=noise
        )

    edges = (RNG.uniform(1, 2, (A != 0).sum()), DELAY[A != 0], LAG[A != 0])
    given = (*(edges if each_edge else (1.3, 0.9, 0.2)), 0.1, 0.5, 2.0)
    inputs = [
        torch.tensor(x, dtype=torch.float64, device=device, requires_grad=True) for x in given
    ]
    assert torch.autograd.gradcheck(k_c, inputs, eps=1e-5, atol=1e-5, fast_mode=True)


@pytest.mark.slow
@outside_the_theory
def test_simulations_on_a_dense_network_bracket_the_threshold():
    n, g = 500, tk.Gaussian(1, 4)
    net, delay = tk.generators.erdos_renyi(n, 200, seed=0), RNG.uniform(0, 0.5, (n, n))
    k_c = tk.critical_coupling(net, g, delay=delay, noise=0.2)
    assert k_c > 1.1 * tk.critical_coupling(net, g, noise=0.2) and dense(net).mean() > 0.3
    omega = torch.tensor(quantile_sample(stats.norm(4), n), dtype=torch.float32)
    options = {"delay": delay, "noise": 0.2, "transient": 60, "duration": 60, "seed": 0}
    below, above = tk.simulate(net, omega, k_c * torch.tensor([0.8, 1.25]), **options).r
    assert below < 0.15 and above > 0.35
