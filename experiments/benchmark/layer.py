"""The layer, forward plus backward, beside the RK4 loop that a user would write."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import torchkura as tk
from experiments.benchmark.harness import G, Row, agree, case, medians, papers_network, versus

SAMPLES, STEPS, DT = 32, 50, 0.1
CALLS = 5  # in one timing, as in a training loop

Product = Callable[[Tensor], Tensor]


def by_hand(product: Product, omega: Tensor, k: Tensor, theta: Tensor, nodes: int) -> Tensor:
    """Take RK4 steps, with one product of A and both the sines and the cosines for each stage."""

    def rate(theta: Tensor) -> Tensor:
        sin, cos = theta.sin(), theta.cos()
        sum_sin, sum_cos = product(torch.cat([sin, cos], nodes + 1)).chunk(2, nodes + 1)
        return omega + k * (cos * sum_sin - sin * sum_cos)

    for _ in range(STEPS):
        k1 = rate(theta)
        k2 = rate(theta + DT / 2 * k1)
        k3 = rate(theta + DT / 2 * k2)
        k4 = rate(theta + DT * k3)
        theta = theta + DT / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return theta


def _race(
    name: str, ours: Callable[[], Tensor], theirs: Callable[[], Tensor], learned: list[Tensor]
) -> Row:
    def gradients(side: Callable[[], Tensor]) -> tuple[Tensor, ...]:
        return torch.autograd.grad(side().sin().sum(), learned)

    def calls(side: Callable[[], Tensor]) -> Callable[[], object]:
        return lambda: [gradients(side) for _ in range(CALLS)]

    for one, other in zip(gradients(ours), gradients(theirs), strict=True):
        agree("a gradient", one, other, 0.002 * float(other.abs().max()))
    own_time, other_time = medians(calls(ours), calls(theirs))
    return versus(name, own_time / CALLS, "by hand", other_time / CALLS)


def _problem(net: tk.Network) -> tuple[tk.nn.Kuramoto, Tensor]:
    n, k = net.n_nodes, 1.5 * tk.critical_coupling(net, G)
    module = tk.nn.Kuramoto(net, G.sample(n, seed=0), k, duration=STEPS * DT, dt=DT)
    return module, tk.Uniform(torch.pi).sample((SAMPLES, n), seed=1, device=net.device)


@case
def layer(device: torch.device) -> Iterator[Row]:
    module, theta0 = _problem(tk.generators.complete(100).to(device))
    (sources, targets), omega, k = module.edge_index, module.omega, module.k
    random = torch.Generator().manual_seed(0)
    each = (0.5 + torch.rand(SAMPLES, 100, 100, generator=random)).to(device)
    each = (each * (1 - torch.eye(100, device=device))).requires_grad_()
    shared = each[0].detach().requires_grad_()
    no_loops = 1 - torch.eye(100, device=device)

    def with_shared() -> Tensor:
        return by_hand((shared * no_loops).matmul, omega[:, None], k, theta0.T, 0)

    def with_own() -> Tensor:
        return by_hand((each * no_loops).bmm, omega[:, None], k, theta0[..., None], 1)

    yield _race(
        "N = 100, dense, learning ω, k and the weights",
        lambda: module(theta0, weight=shared[targets, sources]),
        with_shared,
        [omega, k, shared],
    )
    yield _race(
        "the same, with weights for each sample",
        lambda: module(theta0, weight=each.flatten(1).index_select(1, 100 * targets + sources)),
        with_own,
        [omega, k, each],
    )


@case
def sparse_layer(device: torch.device) -> Iterator[Row]:
    net = papers_network().to(device)
    module, theta0 = _problem(net)
    (sources, targets), omega, k = module.edge_index, module.omega, module.k
    adjacency = net.adjacency.float()
    csr, weight = adjacency.to_sparse_csr(), adjacency.values().clone().requires_grad_()

    def densely() -> Tensor:  # which is the fastest way by hand to the weights' gradient
        dense = weight.new_zeros(csr.shape).index_put((targets, sources), weight)
        return by_hand(dense.matmul, omega[:, None], k, theta0.T, 0)

    yield _race(
        "the paper's network, learning ω and k",
        lambda: module(theta0),
        lambda: by_hand(csr.matmul, omega[:, None], k, theta0.T, 0),
        [omega, k],
    )
    yield _race(
        "the same, and the weights",
        lambda: module(theta0, weight=weight),
        densely,
        [omega, k, weight],
    )
