"""Weights that stay a dense matrix, against the same weights on a list of edges."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchkura as tk
from tests.reference import close, normal

pytestmark = pytest.mark.filterwarnings("ignore:.*self-loop")

N = 5
WEIGHT, THETA, OMEGA = normal(3, N, N) / 3, normal(3, N, seed=1), normal(N, seed=2)
EDGES = (~torch.eye(N, dtype=torch.bool)).nonzero().T.flip(0)


def dense(theta, omega, k, weight, **options):
    return tk.nn.kuramoto(theta, None, omega, k, weight, **{"dt": 0.25} | options)


def listed(theta, omega, k, weight, **options):
    return tk.nn.kuramoto(
        theta, EDGES, omega, k, weight[..., EDGES[1], EDGES[0]], **{"dt": 0.25} | options
    )


def leaves(*values):
    return [torch.as_tensor(x, dtype=torch.float64).clone().requires_grad_() for x in values]


@pytest.mark.parametrize("weight", [WEIGHT[0], WEIGHT], ids=["shared", "for each sample"])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "euler"},
        {
            "lag": 0.3,
            "noise": 0.1,
            "seed": 0,
            "drive": normal(2, 1, N),
            "output": "order_parameter",
        },
        {"inertia": 0.5, "ramp": [1, 0.5], "t": [0, 0.5, 1]},
        {"delay": 0.3, "coupling": tk.Harmonics([1, 0.3], [0.2])},
        {"plasticity": tk.Plasticity(0.5, 0.2), "lag": 0.2},
        {"dt": None, "duration": 0.2},
        {"adjoint": True, "duration": 0.25},
    ],
    ids=lambda x: next(iter(x)),
)
def test_values_and_gradients_are_those_of_listed_edges(weight, options, device, monkeypatch):
    monkeypatch.setattr("torchkura.model.dense_pull._WIDTH", 20)
    found = []
    for form in (dense, listed):
        inputs = leaves(THETA, OMEGA, 0.7, weight)
        end = form(*(x.to(device) for x in inputs), **options)
        found.append([end, *torch.autograd.grad(end.sin().real.sum(), inputs)])
    for one, other in zip(*found, strict=True):
        close(one, other, 1e-8)


@pytest.mark.parametrize("held", [2**30, 0])
def test_first_and_second_derivatives_survive_repeated_and_partial_backward_passes(
    held, monkeypatch
):
    monkeypatch.setattr("torchkura.dynamics.solve.memory._HELD", held)

    def end(theta, lag, weight):
        return dense(theta, OMEGA, 0.7, weight, lag=lag, duration=0.25)

    inputs = leaves(THETA, 0.3, WEIGHT[0])
    assert torch.autograd.gradcheck(end, inputs, fast_mode=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(end, inputs, fast_mode=True)
    loss = end(*inputs).sum()
    torch.autograd.grad(loss, inputs[0], retain_graph=True)
    by_func = torch.func.grad(lambda weight: end(THETA, 0.3, weight).sum())(WEIGHT[0])
    close(torch.autograd.grad(loss, inputs[2])[0], by_func)


def test_a_layer_keeps_a_dense_weight_and_never_lists_its_edges():
    class NoList(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            is_index = isinstance(result, torch.Tensor) and result.dtype == torch.long
            assert not (is_index and result.numel() > 1000), func
            return result

    weight = torch.nn.Parameter(normal(60, 60) / 8)
    with NoList():
        layer = tk.nn.Kuramoto(weight, normal(60), 1.0, learn_weights=True, dt=0.25)
        layer(normal(2, 60)).sum().backward()
    assert layer.weight is weight and "edge_index" not in layer.state_dict()
    assert weight.grad.abs().sum() > 0 and not weight.grad.diagonal().any()
    assert layer.network.n_edges == 60 * 59


def test_a_layer_with_edges_takes_a_dense_weight_unless_that_could_be_samples_of_its_own():
    layer = tk.nn.Kuramoto(tk.generators.complete(N), OMEGA, 0.7, dt=0.25)
    close(layer(THETA, weight=WEIGHT), listed(THETA, OMEGA, 0.7, WEIGHT))
    cycle, theta = tk.Network(np.roll(np.eye(N), 1, 1)), normal(N, N)
    layer = tk.nn.Kuramoto(cycle, OMEGA, 0.7, dt=0.25)
    close(layer(theta, weight=WEIGHT[0])[2], layer(theta[2], weight=WEIGHT[0, 2]))


def test_large_full_lists_of_edges_take_the_dense_products(monkeypatch):
    inputs = leaves(THETA, OMEGA, 0.7, WEIGHT)
    before = torch.autograd.grad(listed(*inputs).sin().sum(), inputs)
    monkeypatch.setattr("torchkura.nn.solve._DENSE_NODES", N)
    monkeypatch.setattr("torchkura.dynamics.backends.fused.advance", None)
    for one, other in zip(
        torch.autograd.grad(listed(*inputs).sin().sum(), inputs), before, strict=True
    ):
        close(one, other)


@pytest.mark.parametrize("options", [{}, {"lag": 0.4}, {"output": "order_parameter"}])
def test_a_heavy_diagonal_costs_no_digits(options):
    weight = (WEIGHT[0] + 1e7 * torch.eye(N)).float().requires_grad_()
    ends = [form(THETA.float(), OMEGA.float(), 1, weight, **options) for form in (dense, listed)]
    close(*ends, 1e-5)
    close(*(torch.autograd.grad(end.real.sum(), weight)[0] for end in ends), 1e-5)


def test_a_diagonal_that_would_have_acted_gives_a_warning():
    with pytest.warns(tk.ValidityWarning, match=r"5 self-loop.* diagonal .* with a lag"):
        tk.nn.Kuramoto(WEIGHT[0], OMEGA, 1, lag=0.3, dt=0.25)(THETA)
    with pytest.warns(tk.ValidityWarning, match=r"15 self-loop.* diagonal .* with a delay"):
        dense(THETA, OMEGA, 1, WEIGHT, delay=0.3)


def test_autocast_lowers_only_the_products():
    weight = WEIGHT[0].float().requires_grad_()
    inputs = 100 + THETA.float(), OMEGA.float(), 0.7, weight
    with torch.autocast("cpu"):
        lowered = dense(*inputs)
    full = dense(*inputs)
    assert lowered.dtype == torch.float32 and 1e-5 < (lowered - full).abs().max() < 0.01
    close(*(torch.autograd.grad(x.sin().sum(), weight)[0] for x in (lowered, full)), 0.02)


def test_a_step_is_judged_by_what_signed_weights_leave_of_each_other():
    weight, theta = normal(400, 400) / 20, normal(400)
    exact = dense(theta, 0 * theta, 1.0, weight, dt=0.02)
    close(dense(theta, 0 * theta, 1.0, weight, dt=0.2), exact, 0.01)
    with pytest.warns(tk.ValidityWarning, match="too large"):
        dense(theta, 0 * theta, 1.0, weight.abs(), dt=0.2)


@pytest.mark.slow
def test_a_dense_layer_compiles_as_one_graph():
    layer = tk.nn.Kuramoto(
        WEIGHT[0], OMEGA, 0.7, learn_weights=True, dt=0.25, output="order_parameter"
    )
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    close(*(torch.autograd.grad(x(THETA).abs().sum(), layer.weight)[0] for x in (compiled, layer)))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: dense(THETA, OMEGA, 1, None), "weight must be a dense"),
        (lambda: dense(THETA, OMEGA, 1, WEIGHT[..., 1:]), r"must end in \(N, N\)"),
        (lambda: dense(THETA, OMEGA, 1, WEIGHT[0].to_sparse()), "sparse weight must come"),
        (lambda: dense(THETA, OMEGA, 1, WEIGHT[:2]), "same samples"),
        (lambda: dense(THETA, OMEGA, 1, WEIGHT / 0), "weight must be finite"),
        (lambda: dense(THETA, OMEGA, 1, WEIGHT, delay=WEIGHT[0].abs()), "delay must be one number"),
        (lambda: tk.nn.Kuramoto(WEIGHT, OMEGA, 1), "a Network or a dense"),
        (lambda: tk.nn.Kuramoto(WEIGHT[0], OMEGA, 1, lag=WEIGHT[0]), "need a list of edges"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_input_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.parametrize(
    "options",
    [
        {"coupling": tk.Harmonics(sin=[1, 0.4], constant=0.1)},
        {"terms": [lambda t, theta, k, net: net.neighbour_sum(theta.sin())]},
    ],
    ids=["harmonics", "own term"],
)
def test_the_diagonal_gets_no_gradient_at_all(options):
    weight = (WEIGHT[0] * (1 - torch.eye(N))).float().requires_grad_()
    dense(THETA.float(), OMEGA.float(), 1.0, weight, **options).sin().sum().backward()
    assert not weight.grad.diagonal().any() and weight.grad.count_nonzero() == N * (N - 1)
