"""Large networks, gradients and long ensembles: mostly a matter of memory."""

import statistics
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from torch import Tensor

import torchkura as tk
from experiments.benchmark.harness import (
    G,
    Row,
    agree,
    as_long_as,
    case,
    clock,
    medians,
    peak_memory,
    seconds,
    sweep,
    to_scipy,
)


def _stages(n: int, device: torch.device) -> dict[str, float]:
    times = {}
    times["generate"], net = clock(
        lambda: tk.generators.configuration_model(
            tk.generators.uniform_degrees(n, 10, 30, seed=0), seed=0
        ).to(device)
    )
    times["k_c"], k_c = clock(lambda: tk.critical_coupling(net, G))
    k, omega = k_c * torch.tensor([1.2, 1.4, 1.6, 1.8], device=device), G.sample(n, seed=0)
    times["FDA at 4 couplings"], fda = clock(lambda: tk.theory.frequency_distribution(net, G, k).r)
    start = torch.zeros(n)
    times["40 steps at 4 couplings"], r = clock(
        lambda: tk.simulate(net, omega, k, theta0=start, transient=12, duration=8, dt=0.5).r
    )
    agree("k_mf/k_c", tk.theory.mean_field_critical_coupling(net, G) / k_c, 1, 0.01)
    agree("r", r[-1], fda[-1], 0.02)
    return times


@case
def million(device: torch.device) -> Iterator[Row]:
    small = [_stages(10**5, device) for _ in range(4)][1:]
    large = [_stages(10**6, device) for _ in range(3)]
    for stage in small[0]:
        ours, base = (statistics.median(run[stage] for run in runs) for runs in (large, small))
        yield Row(
            f"N = 10⁶, degree 20: {stage}",
            seconds(ours),
            f"N = 10⁵: {seconds(base)}",
            f"{ours / base:.0f} × as long",
        )


def _short_sweep(n: int, device: torch.device, per_node: bool) -> tuple[float, float]:
    """Give the time for k_c, and that for each product of 8 couplings."""
    net = tk.generators.erdos_renyi(n, 10, seed=0).to(device)
    solving, k_c = clock(lambda: tk.critical_coupling(net, G))
    agree("λ", G.k0 / k_c, 11.1, 0.02)  # d + 1 + 1/d, to this order
    k, omega = k_c * torch.linspace(0.8, 2, 8, device=device), G.sample(n, seed=0)
    with warnings.catch_warnings(action="ignore"):  # the runs are too short to settle
        whole, run = clock(
            lambda: tk.simulate(net, omega, k, transient=12, duration=12, per_node=per_node, seed=0)
        )
    if per_node:  # the coupling only moves phase from one node to another
        agree("the mean frequency", run.node_frequency.mean(-1), omega.mean(), 1e-3)
    return solving, whole / int(run.products.max())


@case
def ten_million(device: torch.device) -> Iterator[Row]:
    _short_sweep(10**4, device, True)  # loads the kernel
    _, lean = _short_sweep(10**7, device, False)  # first, so that the peak memory is its own
    yield Row(
        "N = 10⁷, degree 10: each product of 8 couplings, per_node=False", seconds(lean), "", ""
    )
    small, large = (_short_sweep(n, device, True) for n in (10**6, 10**7))
    for name, base, ours in zip(("k_c", "each product"), small, large, strict=True):
        yield as_long_as(f"N = 10⁷, degree 10: {name}", ours, "N = 10⁶", base)


@case
def all_to_all(device: torch.device) -> Iterator[Row]:
    def job(make: Callable[[int], tk.Network], n: int) -> None:
        net, omega = make(n).to(device), G.sample(n, seed=0)
        k = 1.5 * tk.critical_coupling(net, G)
        r = tk.simulate(net, omega, k, theta0=torch.zeros(n), transient=50, duration=50).r
        agree(
            "r",
            torch.stack(
                [
                    tk.theory.time_averaged(net, omega, k).r,
                    tk.theory.frequency_distribution(net, G, k).r,
                ]
            ),
            r,
            0.01,
        )

    def default_sweep(n: int) -> Callable[[], object]:
        net = tk.generators.complete(n).to(device)
        omega, k, _ = sweep(net, 32)
        return partial(tk.simulate, net, omega, k, seed=0)

    default_sweep(100)()  # loads the kernel
    small, *others = medians(*map(default_sweep, (100, 300, 500, 2000)), repeats=3)
    for n, ours in zip((300, 500, 2000), others, strict=True):
        yield as_long_as(f"complete graph, N = {n}: the default sweep", ours, "N = 100", small)

    ring = partial(tk.generators.ring, f=lambda x: x**-0.5)
    for name, make in (("complete graph", tk.generators.complete), ("ring", ring)):
        base, ours = (
            statistics.median(clock(partial(job, make, n))[0] for _ in range(3))
            for n in (10**4, 10**5)
        )
        yield Row(
            f"{name}, N = 10⁵: k_c, TAT, FDA, simulation",
            seconds(ours),
            f"N = 10⁴: {seconds(base)}",
            f"{ours / base:.1f} × as long",
        )


@case
def growth_rate(device: torch.device) -> Iterator[Row]:
    net, omega = tk.generators.regular(50_000, 20, seed=0).to(device), G.sample(50_000, seed=0)
    k = 1.2 * tk.critical_coupling(net, G)
    time, mode = clock(lambda: tk.stability.leading_mode(net, omega, k))
    # SciPy lets a perturbation grow until the leading mode is all that is left.
    shift = 1j * omega.double() - tk.stability.diffusion(net, omega, k).node.cpu()
    m = float(k) / 2 * to_scipy(net) + sparse.diags_array(shift.numpy())
    u = expm_multiply(300 * m, np.ones(50_000, complex))
    agree("Re s", mode.value.real, (np.vdot(u, m @ u) / np.vdot(u, u)).real, 1e-6)
    yield Row(
        "growth rate at 1.2 k_c, N = 50,000, degree 20",
        seconds(time),
        "",
        f"Re s = {mode.value.real:.4f}",
    )


@case
def gradients(device: torch.device) -> Iterator[Row]:
    net = tk.generators.erdos_renyi(10**5, 40, seed=0).to(device)
    k = (1.3 * tk.critical_coupling(net, G)).requires_grad_()

    def r(own: tk.Network) -> Tensor:
        return tk.theory.frequency_distribution(own, G, k).r

    def measure(quantity: Callable[[tk.Network], Tensor]) -> tuple[float, float]:
        weight, k.grad = net.adjacency.values().requires_grad_(), None
        forward, value = clock(lambda: quantity(net.reweighted(weight)))
        backward, _ = clock(value.backward)
        assert weight.grad is not None
        # Scaling every weight is the same as scaling k, and divides k_c.
        agree(
            "the gradient",
            weight.grad.sum(),
            (-value if k.grad is None else k * k.grad).detach(),
            1e-7,
        )
        return forward, backward

    for name, quantity in (("k_c", partial(tk.critical_coupling, g=G)), ("FDA's r", r)):
        runs = [measure(quantity) for _ in range(3)]
        forward, backward = (statistics.median(times) for times in zip(*runs, strict=True))
        yield Row(
            f"gradient of {name}, N = 10⁵, 2 million edges",
            seconds(backward),
            f"forward: {seconds(forward)}",
            f"{backward / forward:.2f} × as long",
        )


@case
def ensemble(device: torch.device) -> Iterator[Row]:
    warnings.simplefilter("ignore", tk.ValidityWarning)
    run = partial(
        tk.ensemble.run,
        tk.ensemble.Model(),
        G,
        seed=0,
        sweep=[1.3, 1.5],
        transient=40,
        duration=20,
        device=device,
    )
    peaks = {}
    for count in (20, 200):
        with tempfile.TemporaryDirectory() as folder:
            time, result = clock(partial(run, count, out=folder))
        agree(
            "r", result.statistics("r_simulation").mean[1], result.statistics("r_tat").mean[1], 0.02
        )
        peaks[count] = peak_memory()
    yield Row(
        "ensemble of the paper's network, R = 200",
        seconds(time),
        f"R = 20: peak {peaks[20]:.2f} GB",
        f"{peaks[200] / peaks[20]:.2f} × the memory",
    )
