"""A function of the caller's gives way to its Fourier series only where nothing is lost by that."""

import pytest
import torch

import torchkura as tk
from tests.reference import close, normal, outside_the_theory, random_matrix

A, THETA, OMEGA = torch.as_tensor(random_matrix(6, 0.6)), 2 * normal(6), normal(6, seed=1)
NET = tk.Network(A)


def ours(function, dtype=torch.float64, **options):
    options = {"dt": 0.1, "method": "euler", "coupling": function} | options
    return tk.trajectory(NET, OMEGA.to(dtype), 0.5, THETA, [0, 0.5], **options)[-1]


def by_hand(function):
    theta = THETA
    for _ in range(5):
        theta = theta + 0.1 * (OMEGA + 0.5 * (A * function(theta - theta[:, None])).sum(1))
    return theta


def is_expanded(function, dtype=torch.float64):
    try:
        ours(function, dtype, backend="fused")
    except ValueError as error:
        assert "does not cover a coupling function" in str(error)
        return False
    return True


@outside_the_theory
@pytest.mark.parametrize(
    ("function", "in_single", "in_double"),
    [
        (lambda x: (x + 1).sin() ** 5 - 2, True, True),
        (lambda x: 1e-9 * x.cos().exp(), True, True),
        (lambda x: (2 * x.sin()).tanh(), True, False),
        (lambda x: (10 * x.sin()).tanh(), False, False),
        (lambda x: x.sin().sign(), False, False),
        (lambda x: x.sin() + 1e-3 * (256 * x).cos(), False, False),  # which a coarse grid mistakes
        (lambda x: x.sin() + 1e-9 * (40 * x).sin(), True, False),
        (lambda x: x.sin() + (1e5 * ((x - 1).cos() - 1)).exp(), False, False),
        (lambda x: 0 * x, True, True),
    ],
)
def test_only_a_short_series_of_full_precision_is_taken(function, in_single, in_double):
    assert is_expanded(function) == in_double
    close(ours(function), by_hand(function), 1e-13)
    assert is_expanded(function, torch.float32) == in_single
    if in_single:
        close(ours(function, torch.float32), by_hand(function), 2e-6)


@pytest.mark.parametrize(
    ("family", "expands"),
    [
        (lambda x, b: x.sin() + b * (7 * x).cos(), True),
        (lambda x, b: (x + b * x.sin()).sin(), True),
        (lambda x, b: x.sin() + b * x.sin().abs(), False),
    ],
)
def test_derivatives_reach_a_parameter_whose_harmonics_are_still_0(family, expands):
    b = torch.zeros((), dtype=torch.float64, requires_grad=True)

    def derivatives(phases):
        (first,) = torch.autograd.grad(phases.sin().sum(), b, create_graph=True)
        return torch.stack([first, *torch.autograd.grad(first, b)])

    def function(x):
        return family(x, b)

    assert is_expanded(function) == expands
    expected = derivatives(by_hand(function))
    close(derivatives(ours(function)), expected)
    close(torch.autograd.grad(ours(function).sin().sum(), b)[0], expected[0])


class Learned(torch.nn.Module):
    """The sine, plus a small network whose last layer starts at 0."""

    def __init__(self):
        super().__init__()
        self.inner, self.outer = torch.nn.Linear(2, 4).double(), torch.nn.Linear(4, 1).double()
        self.inner.weight.data, self.inner.bias.data = normal(4, 2) / 3, normal(4)
        self.outer.weight.data.zero_()

    def forward(self, x):
        return x.sin() + self.outer(self.inner(torch.stack([x.sin(), x.cos()], -1)).tanh())[..., 0]


def test_a_module_runs_in_the_kernel_with_its_gradients_and_in_simulate_without():
    module = Learned()
    found = torch.autograd.grad(ours(module, backend="fused").sum(), [*module.parameters()])
    expected = torch.autograd.grad(by_hand(module).sum(), [*module.parameters()])
    for one, other in zip(found, expected, strict=True):
        close(one, other)
    run = tk.simulate(NET, OMEGA, 0.5, coupling=module, transient=0, duration=1, seed=0)
    assert run.settings["backend"] == "fused"
