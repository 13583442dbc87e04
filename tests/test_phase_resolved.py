import numpy as np
import pytest
import torch
from scipy import optimize, special, stats
from scipy.linalg import block_diag

import torchkura as tk
from tests import reference
from tests.reference import (
    array,
    clique,
    close,
    outside_the_theory,
    quantile_sample,
    random_matrix,
    same_phases,
    star,
)
from torchkura.base.errors import collecting
from torchkura.network import matrix_of
from torchkura.theory import phase_resolved
from torchkura.theory.resolved import iteration
from torchkura.theory.resolved.equations import Equations
from torchkura.theory.resolved.iteration import Solution

OMEGA = np.random.default_rng(0).normal(3, 0.5, 20)


def path(n):
    return np.eye(n, k=1) + np.eye(n, k=-1)


def led_by_node_0(a):
    a = a.copy()
    a[0], a[1:, 0] = 0, 1
    return a


@pytest.mark.parametrize(
    ("a", "k", "lag"),
    [
        (random_matrix(20), 0.4, 0),
        (random_matrix(20), 0.6, 0.5),
        (random_matrix(20, directed=True), 0.5, -0.3),
        (random_matrix(20, 0.7) - 0.3 * random_matrix(20, 0.3, seed=1), 0.4, 0),
        (led_by_node_0(random_matrix(20, directed=True)), 1, 0.1),
        (path(20), 4, 0),
    ],
    ids=["weighted", "lag", "directed", "signed", "driver", "path"],
)
def test_it_is_the_exact_locked_state(a, k, lag, device):
    theta = reference.phases(a, OMEGA - 3, k, np.zeros(20), [0, 400], lag, 1e-13)[-1]
    rates = OMEGA + k * (a * np.sin(theta - theta[:, None] - lag)).sum(1)
    z = np.average(np.exp(1j * theta), weights=np.abs(a).sum(0))
    found = phase_resolved(tk.Network(a).to(device), OMEGA, k, lag=lag)
    assert found.converged and found.locked.all()
    close(found.r, abs(z), 1e-8)
    close(found.frequency.expand(20), rates, 1e-8)
    close(found.local, np.abs(a @ np.exp(1j * theta)), 1e-7)
    same_phases(found.phase, theta - np.angle(z), 1e-7)


@pytest.mark.parametrize("n", [150, 1500])
def test_a_long_chain_locks_at_its_closed_form(n):
    omega = np.random.default_rng(0).normal(size=n)
    flow = -np.cumsum(omega - omega.mean())[:-1]
    k = 30 * np.abs(flow).max()
    theta = np.append(0, np.arcsin(flow / k).cumsum())
    found = phase_resolved(tk.Network(path(n)), omega, k)
    close(found.r, abs(np.average(np.exp(1j * theta), weights=path(n).sum(0))), 1e-8)


@pytest.mark.parametrize("ratio", [2.05, 3, 30, 100, 10_000])
def test_noisy_identical_oscillators_have_the_order_of_von_mises(ratio):
    r = optimize.brentq(lambda r: special.i1e(ratio * r) / special.i0e(ratio * r) - r, 0.05, 1)
    found = phase_resolved(tk.generators.complete(5), np.ones(5), [0.19, ratio / 10], noise=0.4)
    close(found.r, [0, r], 1e-8)


@pytest.mark.parametrize("lag", [0, 0.7])
def test_a_lorentzian_population_with_lag_follows_ott_and_antonsen(lag):
    omega, strength = 2 + quantile_sample(stats.cauchy(), 20_001), np.array([1, 4, 8])
    found = phase_resolved(tk.generators.complete(20_001), omega, strength / 20_000, lag=lag)
    square = (1 - 2 / (strength * np.cos(lag))).clip(0)
    close(found.r**2, square, 0.001)
    close(found.frequency[1:], (2 - strength * np.sin(lag) * (1 + square) / 2)[1:], 0.003)


@outside_the_theory
def test_it_tends_to_tat_as_the_degrees_grow():
    omega, gaps = quantile_sample(stats.norm(), 1000), []
    for degree in (10, 40, 160):
        net, k = tk.generators.regular(1000, degree, seed=0), 3 / degree
        gaps.append(
            abs(float(phase_resolved(net, omega, k).r - tk.theory.time_averaged(net, omega, k).r))
        )
    assert gaps[0] > 3 * gaps[1] > 9 * gaps[2] and gaps[2] < 0.003


@outside_the_theory
@pytest.mark.parametrize(
    "terms", [{}, {"lag": 0.5}, {"noise": 0.3}, {"noise": 0.3, "lag": 0.5}], ids=str
)
def test_it_follows_the_simulation_of_a_sparse_network(terms):
    net, g = tk.generators.erdos_renyi(1000, 12, seed=0), tk.Gaussian()
    omega, k = g.sample(1000, seed=0), tk.critical_coupling(net, g, **terms) * torch.tensor([2, 3])
    run, found = tk.simulate(net, omega, k, seed=0, **terms), phase_resolved(net, omega, k, **terms)
    close(found.r, run.r, 0.03)
    close(found.frequency, run.frequency, 0.05)


def test_units_a_frequency_shift_and_relabelling_change_nothing():
    a, order = random_matrix(20, directed=True), np.random.default_rng(1).permutation(20)
    noise, k = np.linspace(0, 0.2, 20), np.array([0.3, 1])
    base = phase_resolved(tk.Network(a), OMEGA, k, noise=noise, lag=0.2)
    other = phase_resolved(
        tk.Network(7 * a[np.ix_(order, order)]),
        1e-6 * (OMEGA[order] + 50),
        1e-6 * k / 7,
        noise=1e-6 * noise[order],
        lag=0.2,
    )
    close(other.r, base.r)
    close(other.frequency * 1e6 - 50, base.frequency)
    same_phases(other.phase, base.phase[:, order], 1e-9)


@outside_the_theory
@pytest.mark.parametrize("shared_network", [False, True])
def test_a_batch_gives_each_run_what_it_gets_alone(shared_network):
    nets = tk.Network(np.stack([led_by_node_0(random_matrix(20)), random_matrix(20, seed=1)]))
    omega, k = np.stack([OMEGA, 2 * OMEGA[::-1]]), [0, 0.01, 0.3, 2]
    batch = phase_resolved(nets[0] if shared_network else nets, omega, k)
    for i, j in np.ndindex(2, 4):
        alone = phase_resolved(nets[0 if shared_network else i], omega[i], k[j])
        for name in ("r", "frequency", "local", "locked", "converged"):
            close(getattr(batch, name)[i, j].double(), getattr(alone, name).double())


@pytest.mark.parametrize("bridge", [0, 0.01])
def test_parts_that_drift_apart_are_not_called_converged(bridge):
    a = block_diag(clique(10), clique(10))
    a[0, -1] = a[-1, 0] = bridge
    with pytest.warns(tk.ValidityWarning, match="no solution with one frequency in 2 of 2"):
        found = phase_resolved(tk.Network(a), np.repeat([0, 0.3], 10), [0.5, 2])
    assert not found.converged.any() and found.r.isfinite().all()


@outside_the_theory
def test_one_of_two_far_peaks_locks_by_itself():
    """Far apart, each peak is a Gaussian population with half the coupling and half the weight."""
    half = quantile_sample(stats.norm(), 1000)
    found = phase_resolved(
        tk.generators.complete(2000), np.r_[half - 20, half + 20], [2 / 2000, 6 / 2000]
    )
    alone = optimize.brentq(lambda r: reference.coherence(stats.norm.pdf, 3 * r) - r, 0.1, 1)
    close(found.r, [0, alone / 2], 0.005)
    close(found.frequency[1].abs(), 20, 0.2)


def test_a_stray_pair_counts_as_incoherent():
    found = phase_resolved(
        tk.Network(block_diag(clique(30), clique(2), 0)), np.r_[np.zeros(30), 1, 1, 2], 1
    )
    assert found.converged and found.locked.tolist() == [True] * 30 + [False] * 3
    close(found.r, 870 / 872)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noisy", "driver"),
    [(False, 3.1), (True, None), (False, None), (True, 3.1), (True, 30), (False, 30)],
)
def test_gradients_match_finite_differences(noisy, driver):
    a = random_matrix(6, 0.8, directed=True)
    base = tk.Network(block_diag(led_by_node_0(a) if driver else a, 0))
    omega = np.r_[driver or 3, OMEGA[1:5], 9, 1]  # one drifts, and one has no edges

    def outputs(weight, omega, k, lag, noise):
        found = phase_resolved(
            base.reweighted(weight),
            omega,
            k,
            lag=lag,
            noise=noise * (torch.arange(7) > 0) if noisy else 0,
        )
        return found.r, found.frequency, found.local[..., 1:6], found.phase[..., :6]

    values = (array(base.adjacency.values()), omega, [0.6, 0.9], 0.2, 0.1)
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in values]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


@outside_the_theory
def test_an_estimate_has_no_gradient_and_incoherence_a_zero_one():
    k = torch.tensor([0.001, 0.3], dtype=torch.float64, requires_grad=True)
    found = phase_resolved(tk.Network(clique(20)), OMEGA, k)
    assert torch.autograd.grad(found.r.sum(), k)[0].sign().tolist() == [0, 1]
    with pytest.raises(tk.ConvergenceError, match="has not converged"):
        phase_resolved(tk.Network(path(20)), OMEGA, k, max_iter=3).r.sum().backward()


@outside_the_theory
def test_every_theory_means_the_same_r_on_a_signed_network():
    net, g = tk.Network(clique(20) - 2 * random_matrix(20, 0.1, weighted=False)), tk.Parabolic()
    result = tk.onset(net, g, sweep=[300], seed=0)
    for name in ("simulation", "tat", "fda", "mf", "prt"):
        close(result.r[name], 1, 1e-4)


@pytest.mark.parametrize("a", [clique(2), clique(4), star(6)], ids=["pair", "clique", "star"])
def test_a_state_that_is_barely_locked_is_found(a):
    net, omega = tk.Network(a), np.linspace(-1, 1, len(a)) ** 3
    k = 1.01 * float(tk.locking_coupling(net, omega))
    theta = reference.phases(a, omega, k, np.zeros(len(a)), [0, 400], tolerance=1e-11)[-1]
    close(phase_resolved(net, omega, k).r, abs(np.exp(1j * theta) @ a.sum(0)) / a.sum(), 1e-8)


def test_a_missing_network_is_named():
    with pytest.raises(TypeError, match="net must be a Network"):
        tk.theory.phase_resolved(None, torch.zeros(3), 1.0)


@pytest.mark.parametrize("lag", [1.1, 1.3, -1.4])
def test_under_a_strong_lag_it_finds_the_synchronized_branch(lag):
    omega, over_k_c = quantile_sample(stats.cauchy(), 600), np.array([1.5, 2, 4])
    k = over_k_c * 2 / np.cos(lag) / 599
    found = phase_resolved(tk.generators.complete(600), omega, k, lag=lag)
    close(found.r, np.sqrt(1 - 1 / over_k_c), 0.03)
    assert found.converged.all()


def test_an_unstable_state_has_not_converged(monkeypatch):
    frustrated = tk.Network([[0, 1, -0.8], [1, 0, 1], [-0.8, 1, 0]])  # in phase is a saddle
    with pytest.warns(tk.ValidityWarning, match="unstable"):
        assert not phase_resolved(frustrated, np.zeros(3), 1).converged
    assert phase_resolved(tk.Network([[0, 1, -0.4], [1, 0, 1], [-0.4, 1, 0]]), [0] * 3, 1).converged

    def lose_the_cluster(equations, m, frequency, *_):
        return Solution(0 * m, frequency, 0 * frequency, 0 * frequency)

    monkeypatch.setattr("torchkura.theory.resolved.starts.solve", lose_the_cluster)
    omega, k = quantile_sample(stats.cauchy(), 600), np.array([0.9, 2]) * 2 / np.cos(1) / 599
    with pytest.warns(tk.ValidityWarning, match="unstable in 1 of 2"):
        found = phase_resolved(tk.generators.complete(600), omega, k, lag=1)
    assert found.converged.tolist() == [True, False]


def two_modules(bridge):
    a = block_diag(1 - np.eye(20), 1 - np.eye(20)) / 10
    a[0, -1] = a[-1, 0] = bridge
    return tk.Network(a)


@pytest.mark.parametrize(
    ("net", "believed"),
    [
        (tk.generators.ring(200, lambda x: x == 1), False),  # the XY chain, which has no order
        (tk.generators.regular(200, 20, seed=0), True),
        (two_modules(0.1), False),  # whose gap in phase is von Mises, with k·bridge/noise = 0.25
        (two_modules(20), True),
    ],
    ids=["ring", "random", "weak bridge", "strong bridge"],
)
def test_an_order_that_fluctuations_destroy_has_not_converged(net, believed):
    with collecting() as warned:
        found = phase_resolved(net, np.zeros(net.n_nodes), 0.5 + 4.5 * believed, noise=0.2)
    assert found.r > 0.8 and found.converged == believed
    assert ["fluctuations" in message for message in warned] == [True] * (not believed)


@pytest.mark.parametrize(("exact_frequency", "density"), [(False, 0.2), (True, 0.2), (False, 0.6)])
def test_the_kernel_takes_the_same_rounds_as_plain_torch(exact_frequency, density):
    rng = np.random.default_rng(0)
    a = rng.random((2, 40, 40)) * (rng.random((2, 40, 40)) < density)
    a[:, 0] = 0  # a node without a field
    matrix, shape = matrix_of(tk.Network(a.astype(np.float32))), (2, 40, 11)
    weight = torch.from_numpy(rng.dirichlet(np.ones(40), 2))[..., None]
    coupling = torch.from_numpy(rng.random((2, 1, 11)) * np.exp(-0.4j))
    equations = Equations(
        matrix, weight, torch.from_numpy(rng.normal(size=shape)), coupling, None, 0
    )
    m, frequency = torch.from_numpy(np.exp(1j * rng.random(shape))), coupling.imag.contiguous()
    m[1, :, 3] = 0  # a run that has died out
    start = Solution(m, frequency, frequency, frequency)
    (plain, plain_misfit), (fused, misfit) = (
        route(equations, start, 5, exact_frequency)
        for route in (iteration._relax_in_torch, iteration._relax_in_kernel)
    )
    assert plain.mean_r.max() > 0.5
    close(misfit, plain_misfit, 1e-10)
    for name, expected in vars(plain).items():
        assert (getattr(fused, name) - expected).abs().max() < 1e-10, name
