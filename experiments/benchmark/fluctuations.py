"""The theory of the fluctuations."""

from collections.abc import Iterator

import torch
from scipy import sparse
from scipy.sparse.linalg import eigs

import torchkura as tk
from experiments.benchmark.harness import (
    Row,
    agree,
    case,
    clock,
    papers_network,
    seconds,
    sweep,
    to_scipy,
)

_CHECKED = [0, 8, 16]  # of the couplings, against the dense spectrum


@case
def fluctuations(device: torch.device) -> Iterator[Row]:
    net = papers_network().to(device)
    omega, k, _ = sweep(net, 32)
    exact = tk.stability.spectrum(net, omega, k[_CHECKED])[:, 0].real
    tk.stability.growth_rate(net, omega, k[-1])  # loads the kernels
    diffusing, _ = clock(lambda: tk.stability.diffusion(net, omega, k))
    growing, rate = clock(lambda: tk.stability.growth_rate(net, omega, k))
    agree("the growth rate", rate[_CHECKED], exact, 1e-8)
    yield Row("diffusion, 32 couplings", seconds(diffusing), "", "")
    yield Row("growth rate, with the diffusion", seconds(growing), "", "")


@case
def lorentzian_growth(device: torch.device) -> Iterator[Row]:
    n, g = 50_000, tk.Lorentzian()
    net, omega = tk.generators.regular(n, 20, seed=0).to(device), g.sample(n, seed=0)
    k = 1.3 * tk.critical_coupling(net, g)
    time, mode = clock(lambda: tk.stability.leading_mode(net, omega, k))

    # At an eigenvalue s, (k/2)·diag(1/(s + D − iω))·A has the eigenvalue 1. No ω is far there.
    shift = 1j * omega.double() - tk.stability.diffusion(net, omega, k).node.cpu()
    gain = sparse.diags_array((float(k) / 2 / (complex(mode.value) - shift)).numpy()) @ to_scipy(
        net
    )
    agree("the gain", complex(eigs(gain, 1, return_eigenvectors=False)[0]), 1, 1e-6)
    name = "growth rate at 1.3 k_c, Lorentzian, N = 50,000, degree 20"
    yield Row(name, seconds(time), "", f"Re s = {mode.value.real:.4f}")
