"""A term of the user's, beside the same RK4 steps written by hand in torch."""

import warnings
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import torchkura as tk
from experiments.benchmark.harness import (
    Row,
    agree,
    as_long_as,
    case,
    medians,
    papers_network,
    sweep,
)

STEPS, DT = 100, 0.1


def _forcing(t: Tensor | float, theta: Tensor, k: Tensor) -> Tensor:
    return 0.3 * (0.5 * t - theta).sin()


def _by_hand(a: Tensor, omega: Tensor, k: Tensor, theta0: Tensor) -> Tensor:
    """Take the 3/8 rule with a CSR matrix, with the runs as columns."""
    theta = theta0[:, None].repeat(1, len(k))

    def rate(t: float, theta: Tensor) -> Tensor:
        sin, cos = theta.sin(), theta.cos()
        return omega[:, None] + k * (cos * (a @ sin) - sin * (a @ cos)) + _forcing(t, theta, k)

    for t in (DT * step for step in range(STEPS)):
        first = rate(t, theta)
        second = rate(t + DT / 3, theta + DT * first / 3)
        third = rate(t + 2 * DT / 3, theta + DT * (second - first / 3))
        fourth = rate(t + DT, theta + DT * (first - second + third))
        theta = theta + DT * (first + 3 * (second + third) + fourth) / 8
    return theta.T


@case
def own_term(device: torch.device) -> Iterator[Row]:
    net = papers_network().to(device)
    with warnings.catch_warnings(action="ignore"):  # that CSR is in beta
        a = net.adjacency.float().to_sparse_csr()
    for count in (1, 32):
        omega, k, theta0 = sweep(net, count)
        by_hand = partial(_by_hand, a, omega, k.float(), theta0)
        inputs, end = (net, omega, k), STEPS * DT
        path = partial(tk.trajectory, *inputs, theta0, [0, end], dt=DT, terms=[_forcing])
        run = partial(
            tk.simulate, *inputs, theta0=theta0, transient=0, duration=end, dt=DT, terms=[_forcing]
        )
        agree("the phases", path()[-1].sin(), by_hand().sin(), 0.01)
        agree("the phases", run().theta.sin(), by_hand().sin(), 0.01)
        of_path, of_run, theirs = medians(path, run, by_hand)
        yield as_long_as(f"a forcing in `trajectory`, K = {count}", of_path, "by hand", theirs)
        yield as_long_as("the same in `simulate`", of_run, "by hand", theirs)
