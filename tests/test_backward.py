"""The backward passes of fixed steps, against autograd through a dense loop."""

from itertools import product

import numpy as np
import pytest
import torch

import torchkura as tk
from tests.grids import all_pairs
from tests.reference import close, normal, outside_the_theory, random_matrix, rk4

TIMES, STEPS = [0.5, 1.0, 1.5], 7


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr("torchkura.dynamics.solve.memory._SMALL", 1)
    monkeypatch.setattr("torchkura.dynamics.backends.fused_backward._TAPE_BYTES", 1)


def gradients(path, inputs):
    return torch.autograd.grad((path.sin() * normal(*path.shape).to(path)).sum(), inputs)


SHAPES = [(5, 0.6, 1, 1), (37, 0.1, 1, 19), (37, 0.9, 1, 5), (40, 0.9, 3, 1), (21, 0.2, 2, 3)]


@pytest.mark.parametrize(
    ("backend", "dtype", "shape"),
    [
        *all_pairs(["torchdiffeq"], [torch.float64, torch.float32], SHAPES),
        *product(["fused"], [torch.float64, torch.float32], SHAPES),  # whose layout has both
    ],
    ids=str,
)
def test_every_gradient_is_that_of_a_dense_loop(
    backend, short_chunks, threads_for_all, dtype, shape
):
    n, density, networks, couplings = shape
    a = np.stack([random_matrix(n, density, seed, directed=True) for seed in range(networks)])
    a = torch.tensor(a * np.sign(normal(n, n).numpy() + 1)).requires_grad_()
    omega, theta0 = normal(networks, n) + 3, 9 * normal(networks, couplings, n)
    k, lag = torch.linspace(0.5, 2, couplings).double() / (n * density), torch.tensor(0.3).double()
    drive = normal(2, networks, couplings, n, seed=1)
    inputs = [a, *(x.requires_grad_() for x in (omega, k, theta0, lag, drive))]

    def held(_, middle):
        return drive[int(middle > 1)]

    expected = rk4(a[:, None], omega[:, None], k, theta0, TIMES, STEPS, lag, held)
    options = {"dt": 0.5 / STEPS, "lag": lag, "drive": drive, "backend": backend}
    path = tk.trajectory(tk.Network(a), omega.to(dtype), k, theta0, TIMES, **options)
    tolerance = 1e-11 if dtype is torch.float64 else 1e-4
    close(path, expected, tolerance)
    found, wanted = gradients(path, inputs), list(gradients(expected, inputs))
    wanted[0] = wanted[0] * (a != 0)
    for one, other in zip(found, wanted, strict=True):
        close(one, other, tolerance * float(other.abs().max()))


@outside_the_theory
@pytest.mark.parametrize("method", ["euler", "midpoint", "heun2", "heun3", "rk4", "chebyshev"])
@pytest.mark.parametrize("learn_noise", [False, True])
def test_each_scheme_has_the_gradient_of_its_own_noisy_steps(method, learn_noise, short_chunks):
    net = tk.Network(random_matrix(5, 0.8, directed=True))

    def path(omega, weight, drive, noise):
        options = {"dt": 0.1, "method": method, "noise": noise, "drive": drive, "seed": 0}
        return tk.trajectory(net.reweighted(weight), omega, [0.3, 0.6], omega, TIMES, **options)

    inputs = [x.requires_grad_() for x in (normal(5), net.adjacency.values(), normal(3, 5))]
    noise = torch.linspace(0.1, 0.5, 5).double().requires_grad_(learn_noise)
    assert torch.autograd.gradcheck(path, [*inputs, noise], fast_mode=True)


@pytest.mark.parametrize(
    "options",
    [pytest.param({}, marks=pytest.mark.slow), {"method": "frozen_field", "dt": 0.1}],
    ids=str,
)
def test_steps_that_are_taken_again_give_the_same_gradient(options, monkeypatch):
    net, omega = tk.Network(random_matrix(5, 0.8)), normal(5).requires_grad_()

    def gradient():
        return gradients(tk.trajectory(net, omega, 0.4, omega, [0, 1, 3], **options), omega)[0]

    whole = gradient()
    monkeypatch.setattr("torchkura.dynamics.solve.memory._SMALL", 1)
    close(gradient(), whole, 1e-7)


def test_a_ring_that_is_held_as_one_row_passes_gradients_too():
    omega, k = normal(140).requires_grad_(), torch.tensor(0.01).double().requires_grad_()
    expected = rk4(1 - torch.eye(140), omega, k, omega.detach(), TIMES, 2)
    path = tk.trajectory(tk.generators.complete(140), omega, k, omega.detach(), TIMES, dt=0.25)
    for one, other in zip(
        gradients(path, [omega, k]), gradients(expected, [omega, k]), strict=True
    ):
        close(one, other, 1e-10)


def kept_bytes(call):
    kept = {}

    def count(x):
        kept[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
        return x

    with torch.autograd.graph.saved_tensors_hooks(count, lambda x: x):
        call()
    return sum(kept.values())


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.1},
        {"dt": 0.1, "backend": "torchdiffeq"},
        {"dt": 0.1, "drive": lambda t: t.sin() * torch.arange(30) / 30},
        {"atol": 1e-3},
    ],
    ids=["kernel", "autograd", "function", "adaptive"],
)
def test_what_is_kept_for_the_backward_pass_grows_as_the_root_of_the_steps(options, short_chunks):
    net, omega = tk.Network(random_matrix(30, 0.1)), normal(8, 30).requires_grad_()
    short, long = (
        kept_bytes(lambda end=end: tk.trajectory(net, omega, 0.1, omega, [0, end], **options))
        for end in (1.6, 25.6)  # 16 and 256 steps, whose roots need no rounding
    )
    assert 0 < long <= 4.5 * short


def test_the_memory_guard_counts_the_backward_pass(monkeypatch):
    monkeypatch.setattr("torchkura.base.memory.capacity", lambda _: 2**28)
    net, theta0 = tk.generators.regular(2000, 4, seed=0), normal(64, 2000)
    omega = normal(2000).requires_grad_()
    with pytest.raises(MemoryError, match="backpropagation through 100,000 steps"):
        tk.trajectory(net, omega, 0.1, theta0, [0, 1e4], dt=0.1)
    with pytest.raises(MemoryError, match="backpropagation through 100 steps"):
        torch.func.grad(lambda w: tk.trajectory(net, w, 0.1, theta0, [0, 10], dt=0.1).sum())(omega)
    path = tk.trajectory(net, omega, 0.1, theta0, [0, 1], dt=0.1)
    with pytest.raises(MemoryError, match="backpropagation through 10 steps"):
        torch.autograd.grad(path.sum(), omega, create_graph=True)
    close(torch.autograd.grad(path[-1].sum(), omega)[0], 64, 1e-9)  # the mean phase turns freely
