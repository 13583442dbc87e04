import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import block_diag
from scipy.optimize import brentq

import torchkura as tk
from tests import reference
from tests.reference import array, close, outside_the_theory, random_matrix, star
from torchkura import theory

from_scipy = tk.FrequencyDistribution.from_scipy
BY_G = [theory.frequency_distribution, theory.mean_field, theory.perturbation]
REGULAR = tk.generators.regular(40, 6, seed=0)


@pytest.mark.parametrize("solve", BY_G[:2])
def test_a_lorentzian_on_a_regular_graph_is_exact_even_next_to_onset(solve, device):
    ratio = np.array([-1, 0, 0.5, 1 - 1e-9, 1, 1 + 1e-10, 1 + 1e-6, 1.001, 1.3, 50])
    r = solve(REGULAR.to(device), tk.Lorentzian(1.5), 0.5 * ratio).r
    assert r.dtype == torch.float64 and not r[:5].any()
    close(r[5:], np.sqrt(1 - 1 / ratio[5:]), 1e-9)


@pytest.mark.parametrize(
    ("g", "frozen", "edge"),
    [
        (tk.Parabolic(), stats.beta(2, 2, -1, 2), 1),
        (tk.Gaussian(), stats.norm(), np.inf),
        (tk.Uniform(), stats.uniform(-1, 2), 1),
        (from_scipy(stats.laplace(5)), stats.laplace(), np.inf),
        (from_scipy(stats.beta(2, 2, -1, 2)), stats.beta(2, 2, -1, 2), 1),
    ],
)
def test_fda_on_a_regular_graph_matches_quadrature(g, frozen, edge):
    fields = np.array([0.3, 1.01, 2, 29, 31, 200])[int(isinstance(g, tk.Uniform)) :]
    r = np.array([reference.coherence(frozen.pdf, x, min(edge, 40)) for x in fields])
    close(theory.frequency_distribution(REGULAR, g, fields / r / 6).r, r, 1e-8)


def test_a_uniform_g_jumps_to_a_quarter_pi_and_has_no_expansion():
    g = tk.Uniform()
    k_c = tk.critical_coupling(REGULAR, g)
    close(
        theory.frequency_distribution(REGULAR, g, [k_c, k_c * (1 + 1e-9)]).r, [0, math.pi / 4], 1e-5
    )
    with pytest.raises(ValueError, match="α = 0"):
        theory.perturbation(REGULAR, g, 1.0)


@pytest.mark.parametrize("directed", [False, True])
def test_fda_and_mf_match_plain_iteration(directed, device):
    a = block_diag(random_matrix(30, 0.2, directed=directed), 0.8 * star(6), 0)
    net, g = tk.Network(a).to(device), tk.Lorentzian()
    for k in array(tk.critical_coupling(net, g)) * np.array([1.01, 1.3, 6]):

        def locked(r, k=k):
            return k * r / (1 + np.hypot(1, k * r))

        close(
            theory.frequency_distribution(net, g, k).local, reference.iterate_down(a, locked), 1e-8
        )
        annealed = np.outer(a.sum(1), a.sum(0)) / a.sum()
        close(theory.mean_field(net, g, k).local, reference.iterate_down(annealed, locked), 1e-8)
    close(theory.mean_field_critical_coupling(net, g), 2 * a.sum() / (a.sum(0) @ a.sum(1)))


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_tat_stays_on_the_largest_branch_through_its_jumps(directed, seed, device):
    a, omega = random_matrix(120, 0.2, seed, directed), stats.norm.rvs(size=120, random_state=seed)
    k = 1.6 / a.sum(1).mean() * np.linspace(0.6, 1.4, 41)
    expected = [reference.tat(a, omega - np.median(omega), one) for one in k]
    close(theory.time_averaged(tk.Network(a).to(device), omega, k).local, expected, 1e-7)


def test_fda_converges_next_to_onset_on_a_weighted_directed_cycle():
    weight = np.random.default_rng(0).uniform(0.5, 2, 100)
    k = 2.0002 / np.exp(np.log(weight).mean())

    def around(r):
        for w in weight:
            r = w * k * r / (1 + np.hypot(1, k * r))
        return r

    net = tk.Network(np.roll(np.diag(weight), 1, 0))
    expected = brentq(lambda r: around(r) / r - 1, 1e-9, 2, xtol=1e-14)
    close(theory.frequency_distribution(net, tk.Lorentzian(), k).local[0], expected)


def test_tat_of_a_pair_folds_where_the_closed_form_does():
    k = np.array([1 - 1e-6, 1 + 1e-8, 1.5])
    expected = [0, *np.sqrt((1 + np.sqrt(1 - 1 / k[1:] ** 2)) / 2)]
    close(theory.time_averaged(tk.generators.complete(2), [-0.5, 0.5], k).r, expected, 1e-8)


def test_tat_centres_the_frequencies_unless_told_otherwise():
    a, omega = random_matrix(30), np.random.default_rng(0).normal(0.4, 1, 30)
    net = tk.Network(a)
    close(theory.time_averaged(net, omega + 100, 0.3).r, theory.time_averaged(net, omega, 0.3).r)
    close(
        theory.time_averaged(net, omega, 0.3, center=0.0).local, reference.tat(a, omega, 0.3), 1e-8
    )
    close(theory.time_averaged(net, [7] * 30, [0, 1e-9]).r, [0, 1])


def test_both_expansions_have_eta_one_on_a_regular_graph():
    g, x = tk.Parabolic(), np.array([0.9, 1, 1.1, 1.4])
    k, expected = g.k0 / 6 * x, 4 / g.k0**2 * (x - 1).clip(0) / x**3
    close(theory.perturbation(REGULAR, g, k).r ** 2, expected)
    close(theory.mean_field([6] * 40, g, k, order=2).r ** 2, expected)


@pytest.mark.parametrize("directed", [False, True])
def test_each_expansion_is_the_limit_of_its_theory_at_onset(directed):
    net, g = tk.Network(random_matrix(50, 0.2, directed=directed)), tk.Gaussian(2)
    k = tk.critical_coupling(net, g) * (1 + 1e-6)
    close(
        theory.perturbation(net, g, k).local,
        theory.frequency_distribution(net, g, k).local,
        0,
        1e-4,
    )
    k = theory.mean_field_critical_coupling(net, g) * (1 + 1e-6)
    close(theory.mean_field(net, g, k, order=2).r, theory.mean_field(net, g, k).r, 0, 1e-4)


def test_pt_warns_of_hubs_and_of_strong_coupling():
    with pytest.warns(tk.ValidityWarning, match="hubs"):
        theory.perturbation(tk.Network(star(30)), tk.Gaussian(), 0.3)
    with pytest.warns(tk.ValidityWarning, match="only near onset"):
        theory.perturbation(REGULAR, tk.Gaussian(), 1.0)


@pytest.mark.slow
def test_two_peaks_give_a_warning_and_a_branch_below_k_c():
    frozen = stats.beta(0.7, 0.7, -1, 2)
    g = from_scipy(frozen)
    gain = 0.95 * g.k0
    with pytest.warns(tk.ValidityWarning, match="unimodal"):
        r = theory.frequency_distribution(REGULAR, g, gain / 6).r
    close(r, brentq(lambda r: reference.coherence(frozen.pdf, gain * r, 1) - r, 0.8, 1), 1e-6)


@outside_the_theory
@pytest.mark.parametrize("solve", [theory.time_averaged, *BY_G])
def test_a_batch_relabelling_and_other_units_change_nothing(solve, device):
    members = np.stack([random_matrix(30, p, seed) for seed, p in enumerate((0.2, 0.7))])
    omega, order = (
        stats.norm.rvs(size=(2, 30), random_state=0),
        np.random.default_rng(0).permutation(30),
    )
    nets = tk.Network(members).to(device)
    k = array(tk.critical_coupling(nets, tk.Gaussian()))[:, None] * [0.5, 1, 1.02, 2]
    by_omega = solve is theory.time_averaged
    batch = solve(nets, omega if by_omega else tk.Gaussian(), k)
    assert batch.local.shape == (2, 4, 30) and len(repr(batch).splitlines()) <= 4
    for i, j in np.ndindex(2, 4):
        net = tk.Network(1e3 * members[i][np.ix_(order, order)])
        alone = solve(
            net, 1e-4 * omega[i, order] if by_omega else tk.Gaussian(1e-4), 1e-7 * k[i, j]
        )
        close(alone.r, batch.r[i, j], 1e-8)
        close(alone.local / 1e3, batch.local[i, j, order], 1e-7)


def test_one_network_takes_a_batch_of_frequencies():
    a, omega = random_matrix(20), stats.norm.rvs(size=(3, 20), random_state=0)
    result = theory.time_averaged(tk.Network(a), omega, [0.3, 0.5], center=0)
    close(result.local, [[reference.tat(a, row, k) for k in (0.3, 0.5)] for row in omega], 1e-8)


def test_a_run_that_does_not_converge_is_named():
    k = [0.1, 1 / 3 + 1e-6]
    with pytest.raises(tk.ConvergenceError, match=r"FDA.*residual.*\(1,\)"):
        theory.frequency_distribution(REGULAR, tk.Lorentzian(), k, max_iter=12)
    partly = theory.frequency_distribution(REGULAR, tk.Lorentzian(), k, max_iter=12, strict=False)
    assert partly.converged.tolist() == [True, False]


@pytest.mark.parametrize("extra", [{"noise": 0.1}, {"lag": 0.1}])
def test_the_theories_say_that_they_cover_neither_noise_nor_lag(extra):
    for solve, given in [(theory.time_averaged, np.zeros(40)), *((f, tk.Gaussian()) for f in BY_G)]:
        with pytest.raises(ValueError, match="does not cover"):
            solve(REGULAR, given, 1.0, **extra)
