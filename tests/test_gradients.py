import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import block_diag
from torch.autograd import gradcheck

import torchkura as tk
from tests.grids import all_pairs
from tests.reference import close, outside_the_theory, random_matrix, star
from torchkura import stability, theory

N, TIMES = 6, [0, 0.2, 0.4]


def path(net, omega, k, width, **options):
    return tk.trajectory(net, omega, k, omega.flip(-1) * width, TIMES, **options)


QUANTITIES = {
    "eigenvalue": lambda net, omega, k, width: tk.leading_eigenpair(net).value,
    "eigenvector": lambda net, omega, k, width: tk.leading_eigenpair(net).vector,
    "importance": lambda net, omega, k, width: tk.importance(net).node,
    "k_c": lambda net, omega, k, width: tk.critical_coupling(net, tk.Gaussian(width)),
    "k_c with noise and lag": lambda net, omega, k, width: tk.critical_coupling(
        net, tk.Parabolic(width), noise=k[0], lag=k[1]
    ),
    "k_mf": lambda net, omega, k, width: theory.mean_field_critical_coupling(
        net, tk.Uniform(width)
    ),
    "tat": lambda net, omega, k, width: theory.time_averaged(net, omega, k).local,
    "fda": lambda net, omega, k, width: (
        theory.frequency_distribution(net, tk.Parabolic(width), k).local
    ),
    "mf": lambda net, omega, k, width: theory.mean_field(net, tk.Gaussian(width), k).r,
    "mf2": lambda net, omega, k, width: theory.mean_field(net, tk.Gaussian(width), k, order=2).r,
    "pt": lambda net, omega, k, width: theory.perturbation(net, tk.Lorentzian(width), k).r,
    "dispersion": lambda net, omega, k, width: stability.dispersion(net, tk.Gaussian(width), k),
    "growth": lambda net, omega, k, width: stability.growth_rate(net, omega, k, diffusion=False),
    "sparse growth": lambda net, omega, k, width: stability.growth_rate(
        net, omega, k, diffusion=False, method="sparse"
    ),
    "rk4": lambda net, omega, k, width: tk.order_parameter(net, path(net, omega, k, width, dt=0.1)),
    "dopri5": path,
    "adjoint": lambda *inputs: path(*inputs, adjoint=True),
    "noise": lambda net, omega, k, width: path(
        net, omega, k, 1, dt=0.1, noise=width, lag=width, seed=0
    ),
}
LONG = ("dopri5", "adjoint", "sparse growth")
UNDIRECTED_ONLY = {
    "diffusion": lambda net, omega, k, width: stability.diffusion(net, omega, k).node,
    "damped growth": lambda net, omega, k, width: stability.growth_rate(net, omega, k),
    "spectrum": lambda net, omega, k, width: stability.spectrum(net, omega, k),
    "corrected": lambda net, omega, k, width: stability.corrected_critical_coupling(
        net, omega, tk.Gaussian(width)
    ),
}


def check(quantity, directed, batched, device, symmetrize=False):
    members = np.stack([random_matrix(N, 0.8, seed, directed) for seed in (0, 1)])
    omega = np.random.default_rng(0).normal(0, 0.5, (2, N))
    values = [members, omega] if batched else [members[0], omega[0]]
    inputs = [
        torch.tensor(x, dtype=torch.float64, device=device, requires_grad=True)
        for x in (*values, [0.5, 0.8], 0.6)
    ]
    mask = inputs[0].detach() != 0

    def function(a, *rest):
        return quantity(tk.Network(((a + a.mT) / 2 if symmetrize else a) * mask), *rest)

    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        assert gradcheck(
            function, inputs, eps=1e-5, atol=1e-6, rtol=1e-4, fast_mode=True, nondet_tol=1e-12
        )


@outside_the_theory
@pytest.mark.parametrize(
    ("name", "edges", "networks"),
    [
        pytest.param(*case, marks=[pytest.mark.slow] * (case[0] in LONG))
        for case in all_pairs(QUANTITIES, ["undirected", "directed"], ["single", "batch"])
    ],
)
def test_gradients_match_finite_differences(name, edges, networks, device):
    check(QUANTITIES[name], edges == "directed", networks == "batch", device)


@pytest.mark.parametrize(
    "batched", [pytest.param(False, marks=pytest.mark.slow), True], ids=["single", "batch"]
)
@pytest.mark.parametrize("name", UNDIRECTED_ONLY)
def test_gradients_through_the_diffusion_match_finite_differences(name, batched, device):
    check(UNDIRECTED_ONLY[name], False, batched, device, symmetrize=True)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"dt": 0.01}], ids=str)
def test_the_adjoint_agrees_with_backpropagation_on_a_long_contracting_run(options):
    base = tk.Network(random_matrix(N, 0.8))
    rng, gradients = np.random.default_rng(0), []
    values = [base.adjacency.values().numpy(), rng.normal(size=N), 1.2, rng.normal(size=N), 0.2]
    for adjoint in (False, True):
        weight, omega, k, theta0, lag = inputs = [
            torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in values
        ]
        final = tk.trajectory(
            base.reweighted(weight), omega, k, theta0, [0, 6], lag=lag, adjoint=adjoint, **options
        )[-1]
        gradients.append(torch.autograd.grad(final.sin().sum(), inputs))
    for direct, adjoint in zip(*gradients, strict=True):
        close(adjoint, direct, 1e-5)


def test_a_ring_and_a_scipy_distribution_pass_gradients():
    def r(exponent, k):
        net = tk.generators.ring(140, lambda x: x**-exponent)
        return theory.frequency_distribution(net, g, k).r + tk.critical_coupling(net, g)

    g = tk.FrequencyDistribution.from_scipy(stats.logistic())
    assert gradcheck(
        r, [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.5, 0.2)]
    )


@pytest.mark.parametrize(
    "solve", [theory.frequency_distribution, theory.mean_field, theory.perturbation]
)
def test_at_and_below_onset_the_gradient_is_zero(solve):
    base = tk.generators.complete(5)
    weight, k = (
        base.adjacency.values().requires_grad_(),
        torch.tensor([0, 0.3, 0.5], requires_grad=True),
    )
    for gradient in torch.autograd.grad(
        solve(base.reweighted(weight), tk.Lorentzian(), k).r.sum(), [weight, k]
    ):
        close(gradient, 0, 0)


def test_unlocked_and_isolated_nodes_give_finite_gradients():
    omega = torch.tensor([0, 0.1, -0.1, 9, 0], requires_grad=True)
    theory.time_averaged(
        tk.Network(block_diag(1 - np.eye(4), 0)), omega, [0, 0.01, 1]
    ).r.sum().backward()
    assert omega.grad.isfinite().all() and omega.grad[1] < 0 and not omega.grad[3:].any()


def test_a_repeated_eigenvalue_has_a_subgradient_but_its_vector_has_none():
    a = torch.tensor(block_diag(star(3), star(3)), requires_grad=True)
    pair = tk.leading_eigenpair(tk.Network(a))
    (gradient,) = torch.autograd.grad(pair.value, a, retain_graph=True)
    close((gradient * a).sum(), 3**0.5)
    with pytest.raises(tk.ConvergenceError, match="repeated"):
        pair.vector[0].backward()


def test_a_network_used_for_inference_can_still_be_differentiated():
    base = tk.generators.complete(5)
    with torch.inference_mode():
        stability.diffusion(base, np.arange(5), 1)
    weight = base.adjacency.values().requires_grad_()
    stability.diffusion(base.reweighted(weight), np.zeros(5), 1).node[0].backward()
    close(weight.grad.sum(), 4 / (2 * 5**0.5))


@pytest.mark.slow
def test_gradients_on_a_large_network_never_form_n_by_n():
    base = tk.generators.ring(400_000, lambda x: x == 1)  # N × N would be a terabyte
    weight = base.adjacency.values().requires_grad_()
    net, theta = base.reweighted(weight), torch.zeros(400_000)
    loss = (
        tk.critical_coupling(net, tk.Lorentzian())
        + tk.trajectory(net, theta, 1, theta, [0, 0.1], dt=0.1).sum()
    )
    loss.backward()
    close(weight.grad, -1 / 800_000, 1e-12)
