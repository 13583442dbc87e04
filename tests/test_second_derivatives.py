"""A second derivative is right, or it is refused by name."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.autograd.functional import hessian

import torchkura as tk
from tests.reference import close, normal, outside_the_theory, random_matrix, rk4
from torchkura import stability, theory

A = random_matrix(6, 0.8)
NET, OMEGA, THETA = tk.Network(A), 0.5 * normal(6), normal(6, seed=1)
SCALES = tk.Network(random_matrix(6, 1, seed=1) * (A > 0)).adjacency.values()


@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"dt": 0.25}, 1e-12),
        ({"dt": 0.25, "backend": "torchdiffeq"}, 1e-12),
        pytest.param({}, 1e-6, marks=pytest.mark.slow),
    ],
    ids=["kernel", "autograd", "adaptive"],
)
def test_the_hessian_of_a_trajectory_is_that_of_a_dense_loop(
    options, tolerance, vectorize, monkeypatch
):
    monkeypatch.setattr("torchkura.dynamics.solve.memory._SMALL", 1)
    change = torch.tensor(random_matrix(6, 1, seed=2, directed=True) * (A > 0))

    def loss(solve):
        def of(x):
            a, omega, k, theta0 = torch.tensor(A) + x[0] * change, OMEGA * x[1], x[2], THETA * x[3]
            return solve(a, omega, k, theta0, x[4])[-1].sin().sum()

        return of

    def ours(a, omega, k, theta0, lag):
        return tk.trajectory(tk.Network(a), omega, k, theta0, [0, 0.5], lag=lag, **options)

    def dense(a, omega, k, theta0, lag):
        return rk4(a, omega, k, theta0, [0, 0.5], 2 if options else 40, lag)

    x = torch.tensor([0.1, 1, 0.3, 1, 0.2], dtype=torch.float64)
    close(hessian(loss(ours), x, vectorize=vectorize), hessian(loss(dense), x), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("output", ["phases", "order_parameter"])
def test_the_layer_passes_gradcheck_and_gradgradcheck(output):
    layer = tk.nn.Kuramoto(NET, OMEGA, 0.3, dt=0.25, duration=0.5, lag=0.2, output=output)
    weight = 1 + 0.1 * normal(2, len(layer.weight))
    inputs = [normal(2, 6), normal(2, 6, seed=1), 0.2 * normal(2), weight, normal(2, 2, 6)]

    def call(theta0, omega, k, weight, drive):
        return layer(theta0, omega=omega, k=k, weight=weight, drive=drive)

    inputs = [x.requires_grad_() for x in inputs]
    checks = {"check_forward_ad": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True, **checks)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_gradient_penalty_through_the_adjoint_is_refused(dt):
    layer, head = tk.nn.Kuramoto(NET, OMEGA, 0.3, adjoint=True, dt=dt), normal(6).requires_grad_()
    theta0 = THETA.clone().requires_grad_()
    loss = (layer(theta0).sin() * head).sum()
    (slope,) = torch.autograd.grad(loss, theta0, create_graph=True)
    for parameter in (layer.k, head, theta0):
        with pytest.raises(NotImplementedError, match="second derivatives"):
            torch.autograd.grad(loss + slope.square().sum(), parameter, retain_graph=True)


def reweighted(x):
    return NET.reweighted(SCALES**x)


def gaussian(x):
    return tk.Gaussian(0.5 * x)


LOGISTIC = tk.FrequencyDistribution.from_scipy(stats.logistic(scale=0.3))
RIGHT = {
    "k_c in the width": lambda x: tk.critical_coupling(NET, gaussian(x**2)),
    "k_mf": lambda x: theory.mean_field_critical_coupling(reweighted(x), gaussian(x)),
    "degree": lambda x: reweighted(x).degree.square().sum(),
    "Z": lambda x: tk.order_parameter(reweighted(x), THETA * x).abs(),
    "PT in k": lambda x: theory.perturbation(NET, gaussian(x**0.5), 0.25 * x).r,
    "MF to second order": lambda x: theory.mean_field(reweighted(x), gaussian(1), 0.25, order=2).r,
    "spectrum": lambda x: stability.spectrum(reweighted(x), OMEGA, x, diffusion=False)[0].real,
}
REFUSED = {
    "λ": lambda x: tk.leading_eigenpair(reweighted(x)).value,
    "u": lambda x: tk.leading_eigenpair(reweighted(x)).vector[0],
    "importance": lambda x: tk.importance(reweighted(x)).node[0],
    "k_c": lambda x: tk.critical_coupling(reweighted(x), gaussian(1)),
    "k_c with a lag": lambda x: tk.critical_coupling(NET, gaussian(1), lag=0.3 * x),
    "k_c with noise": lambda x: tk.critical_coupling(NET, LOGISTIC, noise=0.3 * x),
    "TAT": lambda x: theory.time_averaged(NET, OMEGA, x).r,
    "FDA": lambda x: theory.frequency_distribution(NET, gaussian(1), x).r,
    "FDA in the width": lambda x: theory.frequency_distribution(NET, gaussian(x), 1).r,
    "MF": lambda x: theory.mean_field(NET, LOGISTIC, x).r,
    "PT": lambda x: theory.perturbation(reweighted(x), gaussian(1), 0.25).r,
    "PRT": lambda x: theory.phase_resolved(NET, OMEGA, x).r,
    "Ω": lambda x: theory.phase_resolved(NET, OMEGA, 1, lag=0.2 * x).frequency,
    "dispersion": lambda x: stability.dispersion(NET, gaussian(1), x),
    "diffusion": lambda x: stability.diffusion(NET, OMEGA, x).node[0],
    "growth": lambda x: stability.growth_rate(NET, OMEGA, x, diffusion=False),
    "corrected": lambda x: stability.corrected_critical_coupling(NET, OMEGA * x, gaussian(1)),
}


def point(x=1.0):
    return torch.tensor(x, dtype=torch.float64)


@outside_the_theory
@pytest.mark.parametrize("name", RIGHT)
def test_closed_forms_have_second_derivatives(name):
    f, h = RIGHT[name], 1e-3
    expected = (f(point(1 + h)) - 2 * f(point()) + f(point(1 - h))) / h**2
    assert abs(expected) > 1e-3
    close(hessian(f, point()), expected, 0, 1e-3)


@outside_the_theory
@pytest.mark.parametrize("name", REFUSED)
def test_implicit_gradients_refuse_a_second_derivative_but_keep_the_first(name):
    f, x, h = REFUSED[name], point().requires_grad_(), 1e-4
    (slope,) = torch.autograd.grad(f(x), x, create_graph=True)
    close(slope, (f(point(1 + h)) - f(point(1 - h))) / (2 * h), 1e-5)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.autograd.grad(slope + x, x)


@outside_the_theory
@pytest.mark.parametrize("name", REFUSED)
def test_solvers_refuse_torch_func_in_one_line(name):
    f, points = REFUSED[name], torch.tensor(np.array([1.0, 1.1]))
    for call in (
        lambda: torch.func.vmap(f)(points),
        lambda: torch.func.jvp(f, (point(),), (point(),)),
        lambda: torch.func.grad(f)(point()),
    ):
        with pytest.raises(
            NotImplementedError, match=r"^\w+ does not work under torch.func.*axes$"
        ):
            call()
