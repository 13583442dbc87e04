import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torchkura as tk
from tests import reference
from tests.reference import close, dense, matrix_from, normal, phases, random_matrix, rk4

FIXTURES = Path(__file__).parent / "fixtures"
A = random_matrix(6, 0.7)
OMEGA, THETA = (
    torch.tensor(np.random.default_rng(0).normal(size=6)),
    torch.tensor(np.random.default_rng(1).normal(size=(2, 3, 6))),
)


def layer(a=A, **options):
    return tk.nn.Kuramoto(tk.Network(a), OMEGA, 0.5, **options)


@pytest.mark.parametrize("symmetric_positive", [False, True])
def test_the_layer_integrates_the_model(symmetric_positive, device):
    options = {"duration": 2, "lag": 0.25, "symmetric_positive": symmetric_positive}
    expected = reference.phases(A, OMEGA.numpy(), 0.5, THETA[1, 2].numpy(), [0, 1, 2], 0.25)
    close(layer(**options).to(device)(THETA)[1, 2], expected[-1], 1e-8)
    z = layer(output="order_parameter", **options).to(device)(THETA, [0, 1, 2])
    close(z[:, 1, 2], np.exp(1j * expected) @ A.sum(0) / A.sum(), 1e-8)


def test_each_part_is_learnable_or_fixed():
    module = layer(learn_omega=False, learn_weights=True, noise=0.1)
    assert [name for name, _ in module.named_parameters()] == ["k", "weight"]
    module(THETA, seed=0).sin().sum().backward()
    assert all(p.grad.abs().min() > 0 for p in module.parameters())
    assert torch.equal(module(THETA, seed=0), module(THETA, seed=0))


def test_training_lowers_the_loss_and_keeps_weights_symmetric_and_positive():
    module = layer(learn_weights=True, symmetric_positive=True, output="order_parameter", dt=0.1)
    optimizer, losses = torch.optim.Adam(module.parameters(), 0.05), []
    with torch.inference_mode():
        module(THETA)
    for _ in range(15):
        optimizer.zero_grad()
        losses.append(module(THETA).abs().mean())
        losses[-1].backward()
        optimizer.step()
    learned = dense(module.network)
    assert (
        losses[-1] < 0.8 * losses[0]
        and (learned == learned.T).all()
        and ((learned > 0) == (A > 0)).all()
    )


def test_it_copies_saves_and_converts_like_any_module():
    module = layer(learn_weights=True)
    expected = module(THETA)
    other = layer(A[::-1, ::-1], learn_weights=True)
    other(THETA)
    other.load_state_dict(module.state_dict())
    for twin in (other, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        close(twin(THETA), expected, 0)
    single = module.to(torch.float32)(THETA)
    assert single.dtype == torch.float32
    close(single, expected, 1e-4)


def test_a_geometric_edge_index_drives_row_one_from_row_zero():
    net = tk.Network.from_edge_index(torch.tensor([[0], [1]]))
    close(tk.nn.Kuramoto(net, [0, 0], 1.0, duration=30)(torch.tensor([1.0, 0])), [1, 1], 1e-5)
    with pytest.raises(ValueError, match="undirected"):
        tk.nn.Kuramoto(net, [0, 0], 1.0, symmetric_positive=True)


def test_the_state_and_the_whole_module_of_the_first_release_still_load():
    stored = torch.load(FIXTURES / "layer_v1.pt", weights_only=False)
    for options, state, module, expected in stored:
        fresh = layer(A[::-1, ::-1], **options)
        fresh.load_state_dict(state)
        close(fresh(THETA, seed=0), expected, 1e-8)
        close(module(THETA, seed=0), expected, 1e-8)


def test_a_parameter_stays_that_parameter():
    values = {"omega": OMEGA.clone(), "k": 0.3, "noise": 0.1, "lag": 0.2}
    given = {name: torch.nn.Parameter(torch.as_tensor(x)) for name, x in values.items()}
    module = tk.nn.Kuramoto(tk.Network(A), **given, dt=0.1)
    assert all(module.get_parameter(name) is x for name, x in given.items())
    module(THETA, seed=0).sin().sum().backward()
    assert all(x.grad.abs().min() > 0 for x in given.values())
    assert set(module.state_dict()) == set(layer().state_dict())


@pytest.mark.parametrize("name", ["omega", "k", "lag", "weight"])
def test_a_tensor_whose_gradient_would_be_lost_gets_a_warning(name):
    one = torch.ones((), requires_grad=True)
    values = {"omega": OMEGA, "k": 0.3, "lag": 0.2, "weight": torch.tensor(A)}
    values[name] = one * values[name]
    with pytest.warns(UserWarning, match=rf"nothing that it came from will learn.*{name}=\.\.\."):
        tk.nn.Kuramoto(tk.Network(values.pop("weight")), **values)


@pytest.mark.parametrize("own", ["omega", "k", "weight", "omega k weight"])
@pytest.mark.parametrize("dt", [None, 0.02])
def test_each_sample_may_have_its_own_values(own, dt, device):
    module, count = layer(dt=dt, output="order_parameter").to(device), 6  # as many as nodes
    shared = {"omega": OMEGA, "k": torch.tensor(0.5), "weight": module.weight.cpu()}
    values = {
        name: x * (1 + 0.5 * normal(count, *x.shape)) if name in own.split() else x
        for name, x in shared.items()
    }
    theta0, a = normal(count, 6), matrix_from(module.edge_index.cpu(), values["weight"], 6)
    theta = rk4(a, values["omega"], values["k"], theta0, [0, 1], 50)[-1]
    influence = a.abs().sum(-2)
    expected = (influence * (1j * theta).exp()).sum(-1) / influence.sum(-1)
    close(module(theta0, **values), expected, 1e-5 if dt is None else 1e-12)
    state = {name: x.to(device) for name, x in values.items()}
    close(torch.func.functional_call(module, state, theta0), expected, 1e-5)


def test_sample_axes_broadcast_and_may_come_from_any_input():
    module, k = layer(dt=0.1), torch.tensor([0.1, 0.2])
    close(module(THETA[0, 0], k=k)[1], module(THETA[0, 0], k=k[1]), 1e-13)
    weight = module.weight * k[:, None, None]
    close(module(THETA, weight=weight)[1], module(THETA[1], weight=weight[1, 0]), 1e-13)


@pytest.mark.parametrize(
    ("theta0", "values", "message"),
    [
        (normal(6), {"k": normal(6)}, "could mean nodes or samples"),
        (normal(2, 2, 6), {"k": normal(2)}, "matched in more than one way"),
        (normal(2, 6), {"k": normal(2, 1)}, "matched in more than one way"),
        (normal(2, 6), {"omega": normal(3, 6)}, r"theta0 has \(2,\), omega has \(3,\)"),
        (normal(2, 6), {"omega": normal(6, 2)}, "omega must end in N = 6"),
        (normal(6, 6), {"weight": normal(6, 7)}, "weight must end in E ="),
    ],
)
def test_shapes_that_do_not_fit_or_could_mean_two_things_are_refused(theta0, values, message):
    with pytest.raises(ValueError, match=message):
        layer()(theta0, **values)


@pytest.mark.parametrize("seed", range(4))
def test_the_function_takes_edges_in_any_order_with_loops_and_repeats(seed, device):
    rng = np.random.default_rng(seed)
    edges = torch.tensor(rng.integers(5, size=(2, 20)))  # node 5 has none
    weight = normal(20, seed=seed).requires_grad_()
    a = matrix_from(edges, weight, 6)
    expected = rk4(a, OMEGA, 0.3, THETA, [0, 1], 10)[-1]
    z = (1j * expected).exp() @ (a.abs().sum(0) / a.abs().sum() + 0j)
    for order in (torch.arange(20), torch.tensor(rng.permutation(20))):
        inputs = THETA.to(device), edges[:, order], OMEGA, 0.3, weight[order]
        close(tk.nn.kuramoto(*inputs, dt=0.1), expected, 1e-12)
        found = tk.nn.kuramoto(*inputs, dt=0.1, output="order_parameter")
        close(found, z, 1e-12)
        slopes = (torch.autograd.grad(x.abs().sum(), weight, retain_graph=True) for x in (found, z))
        close(*(slope[0] for slope in slopes), 1e-11)
    unweighted = tk.nn.Kuramoto(tk.Network.from_edge_index(edges, n_nodes=6), OMEGA, 0.3, dt=0.1)
    close(tk.nn.kuramoto(THETA, edges, OMEGA, 0.3, dt=0.1), unweighted(THETA), 1e-12)


def test_edges_that_are_changed_in_place_are_sorted_again():
    edges, theta0 = torch.tensor([[0], [1]]), torch.tensor([1.0, 0], dtype=torch.float64)
    close(tk.nn.kuramoto(theta0, edges, [0, 0], 1, duration=30, dt=0.5), [1, 1])
    edges.copy_(edges.flip(0))
    close(tk.nn.kuramoto(theta0, edges, [0, 0], 1, duration=30, dt=0.5), [0, 0])


@pytest.mark.parametrize("edges", [[[], []], [[0], [0]]])
@pytest.mark.parametrize("options", [{}, {"dt": 0.1}, {"method": "rk4"}])
def test_a_graph_without_edges_turns_freely(edges, options):
    omega = OMEGA.clone().requires_grad_()
    theta = tk.nn.kuramoto(THETA[0, 0], edges, omega, 1, duration=2, **options)
    close(theta, THETA[0, 0] + 2 * OMEGA)
    close(torch.autograd.grad(theta.sum(), omega)[0], 2)


def test_a_mini_batch_equals_its_graphs_one_by_one(device):
    sizes, k = [4, 1, 7], torch.tensor([0.2, 0.5, 0.3], dtype=torch.float64).requires_grad_()
    matrices = [torch.tensor(random_matrix(n, 0.8, directed=True)) for n in sizes]
    union, batch = (
        torch.block_diag(*matrices),
        torch.arange(3).repeat_interleave(torch.tensor(sizes)),
    )
    edges, omega, theta0 = union.nonzero().T.flip(0), normal(12), normal(2, 12)
    inputs = theta0.to(device), edges, omega, k, union[union != 0]
    z = tk.nn.kuramoto(*inputs, batch=batch, dt=0.1, output="order_parameter")
    alone = []
    for graph, a in enumerate(matrices):
        theta = rk4(a, omega[batch == graph], k[graph], theta0[:, batch == graph], [0, 1], 10)[-1]
        share = a.sum(0) / a.sum() if len(a) > 1 else torch.ones(1).double()
        alone.append((1j * theta).exp() @ (share + 0j))
    expected = torch.stack(alone, -1)
    close(z, expected, 1e-12)
    close(*(torch.autograd.grad(x.real.sum(), k)[0] for x in (z, expected)), 1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"k": [1, 2], "theta0": torch.zeros(2, 4)}, "could mean graphs or samples"),
        ({"k": [1, 2, 3]}, "k must end in G = 2"),
        ({"batch": [0, 1, 1, 1]}, "joins nodes that batch puts in different graphs"),
        ({"batch": [0, 1]}, r"batch must have shape \(4,\)"),
        ({"n_graphs": 1}, "n_graphs must be an integer of at least 2"),
        ({"edge_index": [[0], [4]]}, "since theta0 ends in N = 4 nodes; got 4"),
        ({"edge_index": [[0], [-1]], "batch": None}, "got -1"),
        ({"edge_index": [[0, 1]] * 3}, r"shape \(2, E\)"),
        ({"noise": -1}, "noise must be non-negative"),
        ({"duration": 0}, "duration must be positive"),
    ],
)
def test_the_function_names_what_is_wrong(changes, message):
    inputs = {"theta0": torch.zeros(4), "edge_index": [[0, 2], [1, 3]], "omega": [0] * 4, "k": 1}
    with pytest.raises(ValueError, match=message):
        tk.nn.kuramoto(**inputs | {"batch": [0, 0, 1, 1]} | changes)


def test_a_shape_with_two_readings_names_the_way_to_say_each():
    net, theta = tk.generators.complete(3), torch.zeros(6, 3)
    layer, rows = tk.nn.Kuramoto(net, torch.zeros(3), 0.0, dt=0.1), torch.arange(18.0).view(6, 3)
    with pytest.warns(UserWarning, match=r"6 moments.*drive\[:, None\].*drive\[None\]"):
        close(layer(theta, drive=rows), rows.mean(0).expand(6, 3), 1e-5)
    close(layer(theta, drive=rows[:, None]), rows.mean(0).expand(6, 3), 1e-5)
    close(layer(theta, drive=rows[None]), rows, 1e-5)
    with pytest.warns(UserWarning, match=r"pass t=\[0, 2\]"):
        close(layer(theta, t=[2.0]), theta[None])

    def rate(theta, k=1.0, **options):
        found = tk.nn.kuramoto(theta, layer.edge_index, theta, k, duration=1e-4, **options)
        return found / 1e-4

    lag = torch.arange(6.0) / 10  # there are six edges too
    for_samples, for_edges = -2 * lag.sin()[:, None].expand(6, 3), -lag.sin().view(3, 2).sum(1)
    with pytest.warns(UserWarning, match=r"each sample.*lag\[:, None\].*lag\[None\]"):
        close(rate(theta, lag=lag), for_samples, 1e-3)
    close(rate(theta, lag=lag[:, None]), for_samples, 1e-3)
    close(rate(theta, lag=lag[None]), for_edges.expand(6, 3), 1e-3)
    close(rate(theta[0], lag=lag), for_edges, 1e-3)
    with pytest.warns(UserWarning, match="pass it as the weight"):
        assert rate(theta[0], k=lag).shape == (6, 3)


def test_a_lag_on_each_edge_follows_the_order_of_edge_index_and_takes_a_gradient():
    edges, lag = torch.tensor([[2, 0, 1, 0], [1, 2, 0, 1]]), torch.tensor([0.3, -0.5, 1.0, 0.2])
    theta, a, lags = torch.tensor([0.1, 2.0, -1]).double(), np.zeros((3, 3)), np.zeros((3, 3))
    a[edges[1], edges[0]], lags[edges[1], edges[0]] = 1, lag

    def end(lag):
        return tk.nn.kuramoto(theta, edges, theta, 0.7, lag=lag, dt=0.05)

    close(end(lag), phases(a, theta.numpy(), 0.7, theta.numpy(), [0, 1], lags)[-1], 1e-6)
    assert torch.autograd.gradcheck(end, [lag.double().requires_grad_()], fast_mode=True)
