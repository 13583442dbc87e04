import copy
import pickle

import numpy as np
import pytest
import torch

import torchkura as tk
from tests import reference
from tests.reference import close, dense, random_matrix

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
