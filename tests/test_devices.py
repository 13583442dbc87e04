"""What can be proved about the GPU route on any machine."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

import torchkura as tk
from experiments import inference
from experiments.counts import counted
from tests.pretend_gpu import pretend_gpu
from tests.reference import array, close, outside_the_theory, random_matrix
from torchkura import generators, signals, stability, theory

G, K, SHORT = tk.Gaussian(), [0.3, 0.6], {"transient": 0.2, "duration": 0.4, "seed": 0}
SCIPYS = tk.FrequencyDistribution.from_scipy(stats.norm())
STEPPED, BRIEF = SHORT | {"dt": 0.1}, SHORT | {"transient": 0, "duration": 0.1}
OMEGA = np.random.default_rng(0).normal(size=10)
DELAY = np.random.default_rng(0).uniform(size=(10, 10))
SIGNAL, SCANNED = np.random.default_rng(0).normal(size=(40, 10)), STEPPED | {"duration": 2}

REFUSED = ("aten.median.dim", "aten.nanmedian.dim", "aten.kthvalue", "aten.histc", "aten.put")


def backward(net, quantity):
    weight = net.adjacency.values().requires_grad_()
    return torch.autograd.grad(quantity(net.reweighted(weight)).sum(), weight)[0]


def directed(net):
    return tk.Network(
        net.adjacency.to_dense() * torch.arange(-1, 9, device=net.device).clamp(min=0)
    )


def dense_of(net):
    return net.neighbour_sum(torch.eye(10, device=net.device).expand(2, -1, -1))


def signal_on(net):
    return torch.from_numpy(SIGNAL).to(net.device)


def own_term(t, theta, k, net):
    return k * net.neighbour_sum(torch.exp(1j * (t - theta))).real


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
    "fda": lambda net: theory.frequency_distribution(directed(net), SCIPYS, K).r,
    "prt gradient": lambda net: backward(
        net, lambda own: theory.phase_resolved(own, OMEGA, [0.6, 1], noise=1, lag=0.1).r
    ),
    "driver": lambda net: theory.phase_resolved(directed(net), OMEGA, K, max_iter=20).frequency,
    "hysteresis": lambda net: backward(
        net, lambda own: theory.hysteresis(own, OMEGA, K, inertia=OMEGA**2, top=0.6).falling
    ),
    "clusters": lambda net: theory.clusters(net, OMEGA / 9, [0.01, 1], seed=0).frequency[:, 1],
    "locking": lambda net: tk.locking_coupling(net, OMEGA),
    "rise": lambda net: tk.onset(net, G, sweep="auto", **SHORT).joining_coupling().nan_to_num(),
    "mf": lambda net: theory.mean_field(net, G, K).r,
    "pt gradient": lambda net: backward(net, lambda own: theory.perturbation(own, G, K).r),
    "fda gradient": lambda net: backward(
        net, lambda own: theory.frequency_distribution(own, G, K).r
    ),
    "simulate": lambda net: tk.simulate(net, OMEGA, K, noise=0.1, continuation=True, **STEPPED).r,
    "own steps": lambda net: (
        tk.simulate(
            net,
            OMEGA * (1 + 99 * (OMEGA > 1)),
            K,
            theta0=0 * OMEGA,
            lag=1.5,
            groups=OMEGA > 0,
            pairs=True,
            transient=0,
            duration=0.1,
        ).step_error
    ),
    "torchdiffeq": lambda net: (
        tk.simulate(net, OMEGA, K, noise=0.1, lag=0.1, backend="torchdiffeq", **STEPPED).local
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
            **STEPPED,
        ).phase_locking
    ),
    "delayed kernel": lambda net: tk.trajectory(
        net, OMEGA, K, OMEGA, [0, 0.3], dt=0.1, delay=DELAY
    ),
    "delayed threshold": lambda net: backward(
        net, lambda own: tk.critical_coupling(own, G, delay=DELAY)
    ),
    "trajectory": lambda net: tk.order_parameter(
        net, tk.trajectory(net, OMEGA, K, OMEGA, [0, 0.1, 0.2], atol=1e-5)
    ),
    "adjoint": lambda net: backward(
        net,
        lambda own: tk.trajectory(own, OMEGA, K, OMEGA, [0, 0.1], atol=1e-5, adjoint=True).sin(),
    ),
    "layer": lambda net: tk.nn.Kuramoto(net[0], OMEGA, 1, symmetric_positive=True, dt=0.1)(OMEGA),
    "edge lags": lambda net: tk.nn.kuramoto(
        torch.from_numpy(OMEGA).to(net.device), [[0, 1], [1, 2]], OMEGA, 1, lag=[1, 2], dt=0.1
    ),
    "own terms": lambda net: (
        tk.simulate(net, OMEGA, K, terms=[own_term], drive=torch.cos, **BRIEF).r
    ),
    "own coupling": lambda net: backward(
        net,
        lambda own: tk.trajectory(
            own, OMEGA, K, OMEGA, [0, 0.2], dt=0.1, coupling=torch.cos, terms=[own_term], delay=0.3
        ),
    ),
    "built-in terms": lambda net: (
        tk.simulate(
            net,
            OMEGA,
            K,
            coupling=tk.Harmonics([1, 0.5], constant=0.1),
            terms=[tk.Forcing(torch.cos, 1, OMEGA), tk.Triads("network", 0.1)],
            ramp=[1, 0.5],
            harmonics=[2],
            **BRIEF,
        ).r_harmonics
    ),
    "pulses and further edges": lambda net: (
        tk.simulate(
            net,
            OMEGA,
            K,
            coupling=tk.PulseCoupling(torch.sin, tk.Harmonics(cos=[1], constant=1)),
            terms=[tk.Edges(net, 0.1, tk.Harmonics([1, 0.5]), 0.2), tk.NodeTerm(torch.cos, OMEGA)],
            delay=0.1,
            **STEPPED,
        ).r
    ),
    "plasticity": lambda net: (
        stability.lyapunov(
            net,
            OMEGA,
            K,
            coupling=tk.Harmonics([1, 0.5]),
            terms=[tk.Triads([[0, 1, 2]], 0.1, [2])],
            plasticity=tk.Plasticity(1, 0.3),
            **STEPPED,
        ).exponents
    ),
    "harmonic roots": lambda net: stability.dispersion(net, G, K, coupling=tk.Harmonics([1, -0.2])),
    "finite degrees": lambda net: backward(
        net, lambda own: theory.sparse_critical_coupling(own, G, noise=0.1)
    ),
    "finite in-degrees": lambda net: theory.sparse_critical_coupling(directed(net), tk.Uniform()),
    "ott-antonsen": lambda net: theory.ott_antonsen(
        net, tk.Lorentzian(), K, 0.5, [0, 0.1], lag=DELAY
    ),
    "delayed ott-antonsen": lambda net: tk.onset(
        net, tk.Lorentzian(9), k=[0.1], delay=DELAY / 99, both_starts=True, **STEPPED
    ).r["oa"],
    "dense layer": lambda net: backward(
        net, lambda own: tk.nn.kuramoto(own.degree, None, OMEGA, 1, dense_of(own), dt=0.1, lag=0.2)
    ),
    "labels": lambda net: tk.order_parameter(net[0], dict(enumerate(OMEGA))),
    "inertia": lambda net: tk.onset(net[0], G, sweep=[2], inertia=1, **STEPPED).r["simulation"],
    "heavy and noisy": lambda net: stability.dispersion(net, G, 9, inertia=9, noise=1),
    "lyapunov": lambda net: stability.lyapunov(net, OMEGA, K, count=2, inertia=1, **STEPPED).error,
    "dispersion": lambda net: stability.dispersion(net, G, K),
    "diffusion": lambda net: stability.diffusion(net, OMEGA, K).edge,
    "spectrum": lambda net: stability.spectrum(net, OMEGA, K),
    "growth": lambda net: stability.growth_rate(net, OMEGA, K, method="sparse"),
    "onset": lambda net: (
        tk.onset(net, G, sweep=[2, 3], fluctuations=True, **STEPPED).corrected_critical_coupling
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
    "scan": lambda net: (
        tk.scan(net[0], G, K, speed=[1], lengths=DELAY, target=SIGNAL, noise=1, **SHORT).correlation
    ),
    "pinned scan": lambda net: (
        tk.scan(
            net[0], G, K, target=SIGNAL, signal="correlation", terms=[tk.Forcing(1)], **SCANNED
        ).correlation_error
    ),
    "bold scan": lambda net: (
        tk.scan(
            net[0], G, 0.1, target=DELAY + DELAY.T, signal="bold", tr=0.2, **SCANNED
        ).correlation
    ),
    "fit": lambda net: (
        tk.fit(net[0], SIGNAL, ["k", "noise", "omega", "weight"], rounds=2, seed=0).noise
    ),
    "delayed fit": lambda net: (
        tk.fit(net[0], SIGNAL, ["speed"], lengths=DELAY, rounds=2, seed=0).history
    ),
    "infer": lambda net: (
        tk.infer(
            torch.from_numpy(inference.of_signals(0, n=5, samples=999).x).to(net.device), 0.2
        ).weight
    ),
    "infer from trials": lambda net: (
        tk.infer(torch.from_numpy(inference.trials(0).x).to(net.device), 1.0, phases=True).omega
    ),
    "basin": lambda net: (
        stability.basin(net[0], OMEGA, 9, inertia=1, kicks=2, duration=2, seed=0).survival
    ),
    "forced basin": lambda net: (
        stability.basin(
            net[0],
            OMEGA / 9,
            0.3,
            inertia=0.1,
            terms=[tk.Forcing(0.3)],
            kicks=1,
            duration=1,
            seed=0,
        ).theta
    ),
    "bold": lambda net: signals.bold(net, OMEGA, K, tr=0.1, duration=0.2, transient=0, seed=0),
    "balloon": lambda net: signals.balloon(signal_on(net) / 10, 0.02),
    "phases": lambda net: signals.phases(signal_on(net), 1),
    "peaks": lambda net: signals.peak_frequencies(signal_on(net), 1),
    "connectivity": lambda net: signals.connectivity(signal_on(net)),
    "distance": lambda net: signals.ks_distance(
        signals.dynamic_connectivity(signal_on(net), 10, 5), OMEGA, smoothing=0.1
    ),
    "resumed": lambda net: (
        tk.simulate(net, OMEGA, K, start=[[1, 2]], noise=0.1, **STEPPED).r_unweighted
    ),
    "ensemble": lambda net: (
        tk.ensemble.run(net[0], G, 2, sweep=[3], **STEPPED).statistics("r_tat").mean.to(net.device)
    ),
}


class Deterministic(TorchDispatchMode):
    """Refuses what CUDA's deterministic mode does."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert not str(func).startswith(REFUSED), func
        return func(*args, **kwargs or {})


@pytest.mark.slow
@outside_the_theory
@pytest.mark.parametrize("name", CALLS)
def test_no_call_mixes_devices_or_makes_a_tensor_on_the_default_one(name, device, monkeypatch):
    for length in ("noisy_network._LONGEST", "descent._WARM_UP", "linear._ITERATIONS"):
        monkeypatch.setattr(f"torchkura.brain.{length}", 1)
    monkeypatch.setattr("torchkura.stability.basins.unkicked._RELAXATIONS", 3)
    members = np.stack([random_matrix(10, 0.7, seed) for seed in range(2)])
    with Deterministic(), pretend_gpu() as gpu:
        pretended = CALLS[name](tk.Network(members).to(gpu))
        assert pretended.device == gpu
    with torch.device("meta"):
        result = CALLS[name](tk.Network(members).to(device))
    assert result.device.type == device
    close(result, array(pretended), 1e-4)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.from_numpy(OMEGA),
        lambda x: x * torch.ones(10),
        lambda x: torch.stack([x[0], torch.tensor(1.0)]),
        lambda x: x.index_select(0, torch.from_numpy(np.arange(2))),
        lambda x: torch.ones(10)[x.argsort()],
        lambda x: np.sum(x.sin().numpy()),
    ],
    ids=range(6),
)
def test_the_pretended_gpu_refuses_what_cuda_does(mistake):
    with pretend_gpu() as gpu:
        x = torch.from_numpy(OMEGA).to(gpu)
        assert (x[torch.arange(2)] * torch.tensor(2.0)).cpu().numpy()[0] == 2 * OMEGA[0]
        with pytest.raises((RuntimeError, TypeError), match="device"):
            mistake(x)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="torch lacks the tag")
def test_the_layers_operators_stay_out_of_cuda_graphs():
    assert tk.nn.Kuramoto
    for operator in (torch.ops.torchkura.steps, torch.ops.torchkura.steps_backward):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags


def test_the_layer_refuses_mps():
    class OnMps(torch.Tensor):
        device = torch.device("mps")

    theta, edges = torch.zeros(2).as_subclass(OnMps), torch.tensor([[0], [1]])
    with pytest.raises(ValueError, match="'mps' lacks float64"):
        tk.nn.kuramoto(theta, edges, theta, 1.0, dt=0.1)
    layer = tk.nn.Kuramoto(generators.complete(2), [0, 1], 1.0, dt=0.1)
    layer.edge_index = layer.edge_index.as_subclass(OnMps)
    with pytest.raises(ValueError, match="'mps' lacks float64"):
        layer(torch.zeros(2))


@pytest.fixture(params=["torchdiffeq", pytest.param("triton", marks=pytest.mark.slow)])
def backend(request):
    if request.param == "triton":
        pytest.importorskip("triton")
    return request.param


@outside_the_theory
@pytest.mark.parametrize(
    ("realizations", "nodes", "couplings", "noise"),
    [pytest.param(17, 2000, 32, 0, marks=pytest.mark.slow), (2, 10, 2**12, 0.1)],
)
def test_a_large_simulation_waits_for_no_step(realizations, nodes, couplings, noise, backend):
    net = generators.regular(nodes, 2, realizations=realizations, seed=0)
    omega, k = G.sample(nodes, seed=0), torch.linspace(0.1, 0.2, couplings)

    def run(steps):
        options = {"transient": 0, "duration": steps / 16, "dt": 1 / 16, "noise": noise, "seed": 0}
        return counted(
            lambda: tk.simulate(net, omega, k, backend=backend, **options), backend == "triton"
        )

    _, short, long = run(1), run(4), run(12)
    assert 0 < short["waits"] == long["waits"]
    assert long["launches"] - short["launches"] <= 8 * (
        4 if backend == "triton" else 64 + 50 * bool(noise)
    )
    products = "rounds" if backend == "triton" else "mm"
    assert long[products] - short[products] == 8 * 4


@pytest.mark.slow
@outside_the_theory
def test_short_chunks_and_steps_of_their_own_add_no_wait(backend, monkeypatch):
    net = generators.regular(10, 4, seed=0)

    def waits():
        options = {"method": "chebyshev", "backend": backend, "groups": np.arange(10) // 5}
        call = lambda: tk.simulate(net, OMEGA, K, pairs=True, **options, **SHORT)  # noqa: E731
        return counted(call, backend == "triton")["waits"]

    _, expected = waits(), waits()
    monkeypatch.setattr("torchkura.dynamics.solve.window._CHUNK_STEPS", 2)
    assert waits() == expected


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "noise", "samples", "function", "gradient"])
def test_a_large_trajectory_waits_for_no_step_or_sample(kind, backend, monkeypatch):
    monkeypatch.setattr("torchkura.dynamics.solve.memory._SMALL", 1)  # as in a larger one still
    if backend == "triton" and kind not in ("plain", "noise"):
        pytest.skip("these take plain torch")
    net, k = (
        generators.regular(10, 4, seed=0),
        torch.linspace(0.1, 0.2, 2**15 if kind in ("plain", "noise") else 2**12),
    )
    omega = torch.tensor(OMEGA, dtype=torch.float32, requires_grad=kind == "gradient")

    def waits(count):
        options = {
            "noise": {"noise": 0.1},
            "samples": {"drive": torch.ones(count, 10)},
            "function": {"drive": torch.sin},
        }.get(kind, {})

        def call():
            t = np.arange(count + 1) / 16
            path = tk.trajectory(
                net, omega, k, OMEGA, t, dt=1 / 16, backend=backend, seed=0, **options
            )
            return path.requires_grad and path.sum().backward()

        return counted(call, backend == "triton")["waits"]

    assert waits(2) >= waits(2) == waits(20 if kind == "plain" else 6)


@pytest.mark.slow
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
