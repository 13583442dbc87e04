"""What can be proved about the GPU route on any machine."""

import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import torch
from scipy import stats
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchkura as tk
from tests.reference import array, close, outside_the_theory, random_matrix
from torchkura import generators, stability, theory

G, K, SHORT = tk.Gaussian(), [0.3, 0.6], {"transient": 1, "duration": 2, "seed": 0}
OMEGA = np.random.default_rng(0).normal(size=10)
DELAY = np.random.default_rng(0).uniform(size=(10, 10))


def backward(net, quantity):
    weight = net.adjacency.values().requires_grad_()
    return torch.autograd.grad(quantity(net.reweighted(weight)).sum(), weight)[0]


def directed(net):
    return tk.Network(
        net.adjacency.to_dense() * torch.arange(-1, 9, device=net.device).clamp(min=0)
    )


CALLS = {
    "eigenpair": lambda net: tk.leading_eigenpair(net, warm_start=False).vector,
    "perron": lambda net: tk.leading_eigenpair(directed(net)).vector,
    "cycle": lambda net: (
        tk.leading_eigenpair(
            tk.Network.from_edge_index([[0, 1], [1, 0]], [1, 4]).to(net.device)
        ).value
    ),
    "threshold": lambda net: tk.critical_coupling(net, G, noise=0.1, lag=0.2),
    "importance": lambda net: tk.importance(net).edge,
    "tat": lambda net: theory.time_averaged(net, OMEGA, K).r,
    "fda": lambda net: (
        theory.frequency_distribution(
            directed(net), tk.FrequencyDistribution.from_scipy(stats.norm()), K
        ).r
    ),
    "prt gradient": lambda net: backward(
        net, lambda own: theory.phase_resolved(own, OMEGA, [0.6, 1], noise=0.1, lag=0.1).r
    ),
    "driver": lambda net: theory.phase_resolved(directed(net), OMEGA, K).frequency,
    "locking": lambda net: tk.locking_coupling(net, OMEGA),
    "rise": lambda net: tk.onset(net, G, sweep="auto", **SHORT).joining_coupling().nan_to_num(),
    "mf": lambda net: theory.mean_field(net, G, K).r,
    "pt gradient": lambda net: backward(net, lambda own: theory.perturbation(own, G, K).r),
    "fda gradient": lambda net: backward(
        net, lambda own: theory.frequency_distribution(own, G, K).r
    ),
    "simulate": lambda net: tk.simulate(net, OMEGA, K, noise=0.1, continuation=True, **SHORT).r,
    "torchdiffeq": lambda net: (
        tk.simulate(net, OMEGA, K, noise=0.1, lag=0.1, backend="torchdiffeq", **SHORT).local
    ),
    "delays": lambda net: (
        tk.simulate(
            net,
            OMEGA,
            K,
            delay=DELAY,
            pairs=True,
            continuation=True,
            backend="torchdiffeq",
            **SHORT,
        ).phase_locking
    ),
    "delayed kernel": lambda net: tk.trajectory(net, OMEGA, K, OMEGA, [0, 0.3, 1], delay=DELAY),
    "delayed threshold": lambda net: backward(
        net, lambda own: tk.critical_coupling(own, G, delay=DELAY)
    ),
    "trajectory": lambda net: tk.order_parameter(
        net, tk.trajectory(net, OMEGA, K, OMEGA, [0, 0.5, 1])
    ),
    "adjoint": lambda net: backward(
        net, lambda own: tk.trajectory(own, OMEGA, K, OMEGA, [0, 1], adjoint=True).sin()
    ),
    "layer": lambda net: tk.nn.Kuramoto(net[0], OMEGA, 1, symmetric_positive=True, dt=0.1)(OMEGA),
    "dispersion": lambda net: stability.dispersion(net, G, K),
    "diffusion": lambda net: stability.diffusion(net, OMEGA, K).edge,
    "spectrum": lambda net: stability.spectrum(net, OMEGA, K),
    "growth": lambda net: stability.growth_rate(net, OMEGA, K, method="sparse"),
    "onset": lambda net: (
        tk.onset(net, G, sweep=[2, 3], fluctuations=True, **SHORT).corrected_critical_coupling
    ),
    "diagnose": lambda net: tk.diagnose(net, G).community_strength,
    "ring": lambda net: tk.critical_coupling(
        generators.ring(140, lambda x: 1 / x).to(net.device), G
    ),
    "generators": lambda net: (
        generators.configuration_model(generators.uniform_degrees(9, 2, 4, seed=0), seed=0)
        .to(net.device)
        .degree
    ),
    "ensemble": lambda net: (
        tk.ensemble.run(net[0], G, 2, sweep=[3], **SHORT).statistics("r_tat").mean.to(net.device)
    ),
}


@outside_the_theory
@pytest.mark.parametrize("name", CALLS)
def test_nothing_is_made_on_the_default_device(name, device):
    members = np.stack([random_matrix(10, 0.7, seed) for seed in range(2)])
    expected = CALLS[name](tk.Network(members))
    with torch.device("meta"):
        result = CALLS[name](tk.Network(members).to(device))
    assert result.device.type == device
    close(result, array(expected), 1e-4)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.counts[func.overloadpacket.__name__] += 1
        return func(*args, **kwargs or {})


class HostCopies(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__ in ("tolist", "numpy", "cpu", "tensor", "as_tensor")
        return func(*args, **kwargs or {})


def counted(call):
    with HostCopies() as copies, Operations() as operations:
        call()
    counts = operations.counts
    waits = sum(
        counts[name] for name in ("_local_scalar_dense", "is_nonzero", "item", "nonzero", "equal")
    )
    return waits + copies.count, sum(counts[name] for name in ("addmm", "mm", "mv"))


@pytest.mark.parametrize("noise", [0, 0.1])
def test_steps_never_wait_for_the_device_and_realizations_share_one_product(noise, device):
    def simulation(realizations, dt):
        net = generators.erdos_renyi(10, 5, realizations=realizations, seed=0).to(device)
        return counted(
            lambda: tk.simulate(
                net,
                OMEGA,
                K,
                transient=0,
                duration=1,
                dt=dt,
                noise=noise,
                backend="torchdiffeq",
                seed=0,
            )
        )

    (waits, products), (more_waits, more_products) = simulation(2, 1 / 64), simulation(5, 1 / 192)
    assert 0 < waits == more_waits and more_products - products == 4 * 128

    def path(dt):
        net = generators.complete(10).to(device)
        return counted(
            lambda: tk.trajectory(net, OMEGA, 0.1, OMEGA, [0, 1], dt=dt, noise=noise, seed=0)
        )

    assert path(0.1)[0] == path(0.01)[0]


def test_importing_changes_no_global_state_and_loads_nothing_optional():
    script = """
import sys, warnings, numpy, torch
import scipy.integrate, scipy.io, scipy.interpolate, scipy.sparse.linalg
def state():
    random = torch.get_rng_state().tolist()
    return torch.get_default_dtype(), torch.get_num_threads(), random, list(warnings.filters)
before = state()
import torchkura
assert state() == before
optional = {"numba", "matplotlib", "networkx", "xarray", "dask", "distributed", "h5py"}
print(optional & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
