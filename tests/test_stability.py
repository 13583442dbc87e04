import numpy as np
import pytest
import torch
from scipy import special, stats
from scipy.optimize import brentq

import torchkura as tk
from tests import reference
from tests.reference import array, close, random_matrix
from torchkura import stability

FIVE, PAIR = tk.generators.complete(5), tk.generators.complete(2)


def test_the_lorentzian_relation_holds_below_onset_too(device):
    members, k = (
        np.stack([random_matrix(20, seed=i) for i in range(2)]),
        np.array([0, 0.01, 0.3, 50]),
    )
    s = stability.dispersion(tk.Network(members).to(device), tk.Lorentzian(1.5), k)
    assert s.dtype == torch.float64
    close(s, np.outer(np.linalg.eigvalsh(members)[:, -1], k) / 2 - 1.5)


@pytest.mark.parametrize(
    ("g", "average"),
    [
        (tk.Parabolic(), lambda s: 1.5 * ((1 + s**2) * (np.pi / 2 - np.arctan(s)) - s)),
        (tk.Uniform(), lambda s: np.pi / 2 - np.arctan(s)),
        (tk.Gaussian(), lambda s: np.sqrt(np.pi / 2) * special.erfcx(s / np.sqrt(2))),
    ],
    ids=["parabolic", "uniform", "gaussian"],
)
def test_the_root_is_recovered_on_both_sides_of_onset(g, average):
    s = np.array([-5, -0.5, 0, 1e-3, 0.7, 12])
    close(stability.dispersion(FIVE, g, 1 / (2 * average(s))), s, 1e-8)
    close(stability.dispersion(FIVE, type(g)(3, mean=2), 3 / (2 * average(s))), 3 * s + 2j, 1e-7)


def test_a_missing_root_is_nan_with_the_reason():
    with pytest.warns(tk.ValidityWarning, match="no root for 1 of"):
        s = stability.dispersion(FIVE, tk.Uniform(), np.array([0.49, 0.51]) / np.pi)
    assert s.isnan().tolist() == [True, False]
    with pytest.warns(tk.ValidityWarning, match="no known continuation"):
        s = stability.dispersion(
            FIVE, tk.FrequencyDistribution.from_scipy(stats.cauchy()), [0.4, 0.6]
        )
    assert s[0].isnan()
    close(s[1], 0.2, 1e-8)


def test_diffusion_matches_the_pair_and_identical_frequencies(device):
    k = np.array([0, 0.5, 0.7, 0.72, 3])
    close(
        stability.diffusion(PAIR.to(device), [2, 3], k).node[:, 1],
        np.sqrt((2 * k**2 - 1).clip(0)) / 4,
    )
    net = tk.generators.regular(30, 8, seed=0).to(device)
    close(stability.diffusion(net, np.ones(30), 0.6).node, 0.6 * 8 / (2 * 3))


@pytest.mark.parametrize("initial", [1e-4, 1, 1e4])
def test_diffusion_of_a_weighted_batch_matches_a_dense_iteration_from_any_start(initial, device):
    members = np.stack([random_matrix(15, p, seed=2) for p in (0.2, 0.7)])
    omega, k = np.random.default_rng(0).normal(size=(2, 15)), [0.1, 0.5, 1]
    expected = np.array(
        [[reference.diffusion(a, w, one) for one in k] for a, w in zip(members, omega, strict=True)]
    )
    result = stability.diffusion(tk.Network(members).to(device), omega, k, initial=initial)
    assert result.edge.is_sparse and (result.node >= 0).all()
    close(result.edge, expected)
    close(result.node, -expected.sum(-1))
    close(stability.diffusion(tk.Network(members[1]), omega, 1).edge[1], expected[1, 2])


def test_diffusion_refuses_a_directed_network_and_reports_a_short_run():
    with pytest.raises(ValueError, match="symmetric"):
        stability.diffusion(tk.Network([[0, 1], [2, 0]]), [0, 1], 1)
    with pytest.raises(tk.ConvergenceError, match=r"\(1,\)"):
        stability.diffusion(PAIR, [0, 1], [0, 0.71], max_iter=20)


@pytest.mark.parametrize("diffusion", [False, True])
def test_the_spectrum_and_the_mode_match_numpy(diffusion, device):
    members, omega = (
        np.stack([random_matrix(60, seed=i) for i in range(2)]),
        np.random.default_rng(0).normal(3, 1, 60),
    )
    nets, k = tk.Network(members).to(device), [0.03, 0.1]
    values = stability.spectrum(nets, omega, k, diffusion=diffusion)
    modes = [
        stability.leading_mode(nets, omega, k, diffusion=diffusion, method=m)
        for m in ("dense", "sparse")
    ]
    for i, j in np.ndindex(2, 2):
        damping = -reference.diffusion(members[i], omega, k[j]).sum(1) * diffusion
        m = k[j] / 2 * members[i] - np.diag(damping - 1j * omega)
        expected = sorted(np.linalg.eigvals(m), key=lambda s: -s.real)
        close(values[i, j], expected, 1e-8)
        for mode in modes:
            close(mode.value[i, j], expected[0], 1e-7)
            close(m @ array(mode.vector[i, j]), expected[0] * array(mode.vector[i, j]), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [10, 25, 50])
def test_the_sparse_route_finds_the_rightmost_eigenvalue_near_onset(degree):
    net, g = tk.generators.regular(250, degree, seed=0), tk.Parabolic()
    omega, k = g.sample(250, seed=0), g.k0 / degree * np.array([0.6, 0.9, 1.0, 1.05, 1.3])
    rate = stability.growth_rate(net, omega, k, method="sparse")
    close(rate, stability.spectrum(net, omega, k)[:, 0].real, 1e-6)
    assert (rate > 0).all()


@pytest.mark.parametrize(
    ("a", "omega"),
    [
        (1 - np.eye(2), [0, 1]),
        (random_matrix(70), np.zeros(70)),
        (random_matrix(70, directed=True), stats.norm.rvs(size=70, random_state=0)),
        pytest.param(
            random_matrix(70), stats.cauchy.rvs(size=70, random_state=0), marks=pytest.mark.slow
        ),
    ],
    ids=["pair", "identical", "directed", "lorentzian"],
)
def test_the_sparse_route_takes_awkward_problems(a, omega):
    k = np.array([0, 1, 3]) / a.sum(1).mean() * 0.9
    expected = [np.linalg.eigvals(one / 2 * a + 1j * np.diag(omega)).real.max() for one in k]
    close(
        stability.growth_rate(tk.Network(a), omega, k, diffusion=False, method="sparse"),
        expected,
        1e-7,
    )


def test_limits_are_reported():
    net, omega = tk.Network(random_matrix(100)), np.linspace(-1, 1, 100)
    with pytest.raises(tk.ConvergenceError, match="growth rate"):
        stability.growth_rate(net, omega, 0.01, method="sparse", max_iter=600)
    assert not stability.leading_mode(
        net, omega, 0.01, method="sparse", max_iter=600, strict=False
    ).converged
    with pytest.raises(ValueError, match="limited to 5000 nodes"):
        stability.spectrum(tk.generators.complete(10**5), torch.zeros(10**5), 1)


def test_the_corrected_threshold_matches_a_dense_root(device):
    members, omega = (
        np.stack([random_matrix(30, p) for p in (0.3, 0.8)]),
        np.random.default_rng(0).normal(size=30),
    )

    def gain(k, a):
        damping = -reference.diffusion(a, omega, k).sum(1)
        return np.linalg.eigvals(k / 2 * a / (damping + 1)).real.max() - 1

    found = stability.corrected_critical_coupling(
        tk.Network(members).to(device), omega, tk.Lorentzian(mean=4)
    )
    close(found, [brentq(gain, 0.05, 2, (a,)) for a in members], 1e-8)


def test_the_corrected_threshold_rises_as_the_degree_falls():
    g, omega = tk.Parabolic(), tk.Parabolic().sample(400, seed=0)
    ratios = [
        float(
            stability.corrected_critical_coupling(tk.generators.regular(400, d, seed=0), omega, g)
        )
        * d
        / g.k0
        for d in (100, 50, 20, 6)
    ]
    assert 1 < ratios[0] < 1.01 and ratios == sorted(ratios)
    close(ratios[2], 1.04, 0.01)


def test_the_spectrum_figure_shows_every_eigenvalue():
    values = stability.spectrum(FIVE, np.arange(5), 0.5)
    points = tk.plot.spectrum(values).axes[0].collections[0].get_offsets()
    close(points, torch.view_as_real(values))
    close(values.sum().imag, 10)  # the trace of M


@pytest.mark.parametrize("in_kernel", [True, False])
def test_both_routes_of_the_diffusion_match_a_dense_iteration(in_kernel, monkeypatch):
    monkeypatch.setattr("torchkura.stability.settling._KERNEL_FROM", 1 if in_kernel else 10**9)
    members = np.stack([random_matrix(70, 0.5, seed) for seed in range(2)])
    omega, k = np.random.default_rng(0).standard_cauchy(70), [0, 0.03, 0.3, 10]
    found = stability.diffusion(tk.Network(members), omega, k).edge
    close(found, np.array([[reference.diffusion(a, omega, x) for x in k] for a in members]), 1e-9)


@pytest.mark.parametrize(
    ("directed", "in_kernel"),
    [
        (True, True),
        (False, True),
        (True, False),
        pytest.param(False, False, marks=pytest.mark.slow),
    ],
)
def test_both_routes_of_the_propagator_match_the_dense_spectrum(directed, in_kernel, monkeypatch):
    monkeypatch.setattr("torchkura.linalg.propagator._KERNEL_FROM", 1 if in_kernel else 10**9)
    members = np.stack([random_matrix(90, 0.2, seed, directed) for seed in range(2)])
    omega, k = 50 + np.random.default_rng(0).normal(size=90), [-0.5, 0.02, 0.1, 0.2, 30]
    rate = stability.growth_rate(tk.Network(members), omega, k, diffusion=False, method="sparse")
    exact = [
        [np.linalg.eigvals(x / 2 * a + np.diag(1j * omega)).real.max() for x in k] for a in members
    ]
    close(rate, np.array(exact), 1e-7)


@pytest.mark.parametrize("far_pair", [0, 3, 30], ids=["none", "weaker", "leading"])
def test_far_frequencies_cost_little_and_may_still_hold_the_leading_mode(far_pair):
    n = 300
    a, omega = random_matrix(n, 0.1, 0), np.random.default_rng(1).standard_cauchy(n)
    omega[:2], omega[2] = 250, -1e7 * (far_pair < 30)
    a[0, 1] = a[1, 0] = far_pair
    k = np.array([0.1, 0.15])
    mode = stability.leading_mode(tk.Network(a), omega, k, diffusion=False, method="sparse")
    for own, x in zip(mode.value, k, strict=True):
        values = np.linalg.eigvals(x / 2 * a + np.diag(1j * omega))
        close(own, values[values.real.argmax()], 1e-6)
    assert bool((mode.value.imag > 200).all()) == (far_pair == 30)
