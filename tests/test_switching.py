"""Networks that switch, and noise that changes with time."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import torchkura as tk
from tests.reference import close, normal, outside_the_theory, random_matrix, same_phases

N, K, PERIOD = 7, 0.8, 1.1
A = [np.asarray(random_matrix(N, 0.6, directed=i == 1, seed=i)) for i in range(3)]
NET, *OTHERS = map(tk.Network, A)
OMEGA, THETA, TIMES = 1 + normal(N), normal(N, seed=1), [0.37, 0.5, 0.93]
MATRICES = [*A, 0 * A[0]]
BACKENDS = ["fused", "torchdiffeq"]


def switching(period=PERIOD):
    return tk.Switching(TIMES, [*OTHERS, None], period)


def exact(start, end, k=K, period=PERIOD, inertia=0):
    """Integrate each interval on its own, with SciPy."""
    turns = period * np.arange(-5, 40) if period else np.zeros(1)
    stops = np.unique(np.clip([start, end, *(turns[:, None] + [0, *TIMES]).ravel()], start, end))
    state = np.append(THETA, OMEGA) if inertia else THETA.numpy()
    for first, last in pairwise(stops):
        a = MATRICES[np.searchsorted(TIMES, (first + last) / 2 % (period or np.inf))]

        def rate(t, y, a=a):
            force = OMEGA.numpy() + k * (a * np.sin(y[:N] - y[:N, None])).sum(1)
            return np.append(y[N:], (force - y[N:]) / inertia) if inertia else force

        state = solve_ivp(rate, (first, last), state, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    return torch.from_numpy(state[:N])


@pytest.mark.parametrize("period", [PERIOD, None])
@pytest.mark.parametrize("backend", BACKENDS)
def test_rk4_keeps_its_order(backend, period):
    options = {"switching": switching(period), "backend": backend}
    coarse, fine = (
        (
            tk.trajectory(NET, OMEGA, K, THETA, [0.2, 3], dt=dt, **options)[-1]
            - exact(0.2, 3, K, period)
        )
        .abs()
        .max()
        for dt in (0.02, 0.01)
    )
    assert fine < 1e-8 and 12 < coarse / fine < 20


def test_adaptive_steps_and_the_default_step():
    found = tk.trajectory(NET, OMEGA, K, THETA, [0, 0.5, 2.5], switching=switching())
    close(found[1:], torch.stack([exact(0, 0.5), exact(0, 2.5)]), 1e-8)
    strong = tk.Switching([0.5], [NET.reweighted(300 * NET.adjacency.values())])
    by_rk4, adaptive = (
        tk.trajectory(NET, OMEGA, K, THETA, [0, 0.6], switching=strong, method=method)
        for method in ("rk4", None)
    )
    close(by_rk4, adaptive, 1e-6)


@outside_the_theory
@pytest.mark.parametrize("inertia", [0, 0.4])
@pytest.mark.parametrize("backend", BACKENDS)
def test_runs_with_clocks_of_their_own_each_meet_their_own_networks(backend, inertia):
    starts, couplings = [0.0, 0.45, -0.2], [0.8, 0.5, 0.3]
    options = {"transient": 0.7, "duration": 0.9, "dt": 0.01, "backend": backend}
    run = tk.simulate(
        NET,
        OMEGA,
        couplings,
        theta0=THETA,
        start=starts,
        switching=switching(),
        inertia=inertia,
        **options,
    )
    for theta, start, k in zip(run.theta, starts, couplings, strict=True):
        same_phases(theta, exact(start, start + 1.6, k, inertia=inertia), 1e-6)


@outside_the_theory
@pytest.mark.parametrize("method", ["chebyshev", "frozen_field"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_the_cheaper_schemes_switch_too(backend, method):
    options = {"transient": 0, "duration": 1.6, "dt": 0.02, "backend": backend, "method": method}
    run = tk.simulate(NET, OMEGA, K, theta0=THETA, switching=switching(), **options)
    same_phases(run.theta, exact(0, 1.6), 0.003)


def test_fast_switching_acts_as_the_mean_network():
    first, second = (tk.generators.regular(200, 20, seed=seed) for seed in (0, 1))
    mean = tk.Network((first.adjacency.to_dense() + 3 * second.adjacency.to_dense()) / 4)
    omega, fast = tk.Parabolic().sample(200, seed=0), tk.Switching([0.05], [second], 0.2)
    run = tk.simulate(first, omega, [0.06, 0.1], switching=fast, seed=0)
    close(run.r, tk.simulate(mean, omega, [0.06, 0.1], seed=0).r, 0.004)


def test_slow_switching_is_averaged_over_whole_periods():
    """A pair is locked at a difference of asin(1/4) for 30, and then parts at the rate 1 for 2π."""
    pair, blinking = tk.generators.complete(2), tk.Switching([30.0], [None], 30 + 2 * np.pi)
    run = tk.simulate(pair, [0, 1], 2, switching=blinking, seed=0)
    close(run.r, (30 * np.cos(np.arcsin(1 / 4) / 2) + 4) / (30 + 2 * np.pi), 5e-4)


def test_without_a_period_a_run_settles_after_the_last_switch():
    pair = tk.generators.complete(2)
    late = tk.Switching([5000.0], [pair.reweighted([0.3, 0.3])])
    close(tk.simulate(pair, [0, 0.96], 5 / 3, switching=late, seed=0).r, 0.8, 1e-5)
    with pytest.warns(tk.ValidityWarning, match="those of the last network alone"):
        tk.simulate(pair, [0, 0.1], 1, switching=tk.Switching([1, 2], [None, pair]), seed=0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_exponents_of_equal_phases_are_those_of_floquet(backend):
    lengths, monodromy = np.diff([0, *TIMES, PERIOD]), np.eye(N)
    for a, length in zip(MATRICES, lengths, strict=True):
        monodromy = expm(K * length * (a - np.diag(a.sum(1)))) @ monodromy
    expected = np.sort(np.log(np.abs(np.linalg.eigvals(monodromy))))[::-1] / PERIOD
    options = {"transient": 32 * PERIOD, "duration": 32 * PERIOD, "dt": 0.1, "backend": backend}
    found = tk.stability.lyapunov(
        NET, 0 * OMEGA, K, theta0=0 * THETA, count=2, switching=switching(), seed=0, **options
    )
    close(found.exponents, expected[:2].copy(), 1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.1},
        {"dt": 0.1, "inertia": 0.3, "coupling": tk.Harmonics([1, 0.3], constant=0.2)},
        pytest.param({"dt": 0.1, "backend": "torchdiffeq"}, marks=pytest.mark.slow),
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"adjoint": True}, marks=pytest.mark.slow),
    ],
)
def test_gradients_reach_every_network(options):
    def end(omega, *weights):
        first, *others = map(tk.Network.reweighted, (NET, *OTHERS), weights)
        turns = tk.Switching(TIMES, [*others, others[0]], PERIOD)
        return tk.trajectory(first, omega, K, THETA, [0, 1.6], switching=turns, **options)[-1]

    inputs = [OMEGA, *(net.adjacency.values() for net in (NET, *OTHERS))]
    assert torch.autograd.gradcheck(
        end, [x.clone().requires_grad_() for x in inputs], eps=1e-4, fast_mode=True
    )


def test_the_layer_takes_it_for_one_call_and_under_transforms():
    layer = tk.nn.Kuramoto(NET, OMEGA, K, duration=1.5, dt=0.02)
    close(layer(THETA, switching=switching()), exact(0, 1.5), 1e-6)

    def end(theta):
        return layer(theta, [0, 0.6], switching=switching())[-1].sum()

    theta = THETA.clone().requires_grad_()
    close(torch.func.grad(end)(THETA), torch.autograd.grad(end(theta), theta)[0])


def test_batches_labels_and_pickles():
    order, names = np.roll(np.arange(N), 2), [*"abcdefg"]
    moved = tk.Network(A[1][order][:, order], labels=[names[i] for i in order])
    batch = tk.Network.stack([tk.Network(a, labels=names) for a in A[::2]])
    options = {"theta0": THETA, "t": [0, 2], "dt": 0.05}
    turns = pickle.loads(pickle.dumps(tk.Switching([0.3, 0.8], [moved, batch[::-1]], 1.5)))
    for backend in BACKENDS:
        found = tk.trajectory(batch, OMEGA, K, switching=turns, backend=backend, **options)
        for index in (0, 1):
            own = tk.Switching([0.3, 0.8], [OTHERS[0], batch[1 - index]], 1.5)
            close(found[:, index], tk.trajectory(batch[index], OMEGA, K, switching=own, **options))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [NET]), "one time for each network"),
        (([2, 1], [NET, None]), "must rise"),
        (([1, 2], [NET, None], 2), "at least 0 and below it"),
        (([1], [A[0]]), "each of nets must be a Network"),
        (([1], NET), "list of networks"),
        (([1], [tk.generators.complete(3)]), "Switching has 3 nodes"),
        ((torch.ones(1, requires_grad=True), [NET]), "no gradient"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tk.trajectory(NET, OMEGA, K, THETA, [0, 1], switching=tk.Switching(*arguments))


def test_free_phases_spread_by_the_integral_of_the_noise():
    n, scale = 20_000, torch.tensor([1.0, 3.0]).repeat_interleave(10_000)
    net, zero = (
        tk.Network.from_edge_index([[0], [1]], n_nodes=n),
        torch.zeros(n, dtype=torch.float64),
    )
    found = tk.trajectory(
        net, zero, 0, zero, [1, 2, 4], noise=lambda t: scale * (-t).exp(), dt=0.1, seed=0
    )
    for theta, end in zip(found[1:], (2, 4), strict=True):
        expected = 2 * quad(lambda t: np.exp(-t), 1, end)[0]
        close(theta.view(2, -1).var(1) / expected / torch.tensor([1, 3]), [1.0, 1.0], 0.04)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_constant_function_is_that_noise_and_a_schedule_has_gradients(backend):
    def end(noise):
        return tk.trajectory(
            NET, OMEGA, K, THETA, [0, 1], noise=noise, dt=0.1, seed=0, backend=backend
        )

    close(end(lambda t: 0.2), end(0.2))
    rate = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: end(lambda t: (-x * t).exp())[-1].sum(), rate)
    with pytest.raises(ValueError, match="noise must"):
        end(lambda t: 0.5 - t)


def test_no_theory_takes_a_changing_noise_for_none():
    g = tk.Gaussian()
    for call in (
        lambda **x: tk.critical_coupling(NET, g, **x),
        lambda **x: tk.stability.dispersion(NET, g, K, **x),
        lambda **x: tk.theory.phase_resolved(NET, OMEGA, K, **x),
        lambda **x: tk.theory.time_averaged(NET, OMEGA, K, **x),
        lambda **x: tk.theory.mean_field(NET, g, K, **x),
        lambda **x: tk.theory.sparse_critical_coupling(NET, g, **x),
        lambda **x: tk.stability.basin(NET, OMEGA, 9, **x),
        lambda **x: tk.scan(NET, g, [K], **x),
    ):
        with pytest.raises((ValueError, TypeError), match="noise"):
            call(noise=torch.exp)
