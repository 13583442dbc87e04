"""Lyapunov exponents."""

import numpy as np
import pytest
import torch
from scipy import special
from scipy.integrate import solve_ivp

import torchkura as tk
from tests.reference import array, clique, close, outside_the_theory, random_matrix
from torchkura.stability import lyapunov

N, RNG = 6, np.random.default_rng(0)
A = random_matrix(N, 0.8, 2, directed=True)
NET, OMEGA, THETA = tk.Network(A), RNG.normal(size=N), RNG.uniform(-3, 3, N)
LOADS = np.array([0, 1, 0.5, 0, 2, 1])


def jacobian(a, theta, k, lag=0.0):
    pull = k * a * np.cos(theta - theta[:, None] - lag)
    return pull - np.diag(pull.sum(1))


def test_a_locked_pair():
    k = np.array([0.4, 1, 30])
    found = lyapunov(tk.Network(clique(2)), [0.7, 1.3], k, count=2, seed=0)
    close(found.exponents[:, 0], 0)
    close(found.exponents[:, 1], -np.sqrt(4 * k**2 - 0.36), 0, 1e-3)


@pytest.mark.parametrize(
    ("a", "lag", "inertia", "dtype"),
    [
        (A + A.T, 0, 0, torch.float32),
        (A, 0.2, 0, torch.float64),
        pytest.param(A, A / 5, 0, torch.float32, marks=pytest.mark.slow),
        pytest.param(A + A.T, 0, 0.03, torch.float32, marks=pytest.mark.slow),
        (A + A.T, 0.1, LOADS, torch.float64),
    ],
    ids=["plain", "directed", "edge lags", "light", "loads"],
)
def test_a_locked_state_has_the_real_parts_of_its_jacobians_eigenvalues(a, lag, inertia, dtype):
    m = np.broadcast_to(inertia, N)
    heavy, omega = np.flatnonzero(m), torch.tensor(OMEGA, dtype=dtype)
    options = {"lag": lag, "inertia": inertia, "theta0": np.zeros(N), "seed": 0}
    found = lyapunov(tk.Network(a), omega, 1, count=N + len(heavy), duration=60, **options)
    j, own = jacobian(a, array(found.theta).astype(float), 1, lag), np.eye(N)[heavy]
    whole = np.block(
        [[j * (m == 0)[:, None], own.T], [j[heavy] / m[heavy, None], -np.diag(1 / m[heavy])]]
    )
    exact = np.sort(np.linalg.eigvals(whole).real)[::-1]
    assert (np.abs(array(found.exponents) - exact) <= 3 * array(found.error) - 1e-3 * exact).all()
    if not np.any(lag):
        close(found.exponents[:3], exact[:3], 1e-3, 1e-3)


@pytest.mark.slow
def test_a_hubs_fast_direction_does_not_pass_for_a_slow_one():
    star = np.zeros((41, 41))
    star[0, 1:] = star[1:, 0] = 1
    found = lyapunov(tk.Network(star), np.zeros(41), 1, count=41, theta0=np.zeros(41), seed=0)
    close(found.exponents, np.array([0, *[-1] * 39, -41]), 1e-3, 1e-3)


@pytest.mark.slow
def test_a_full_spectrum_sums_to_the_mean_trace(route):
    options = {"theta0": THETA, "transient": 0, "duration": 16, "dt": 0.05, "lag": 0.4, "seed": 0}
    found = lyapunov(NET.to(route[1]), OMEGA, 0.3, count=N, backend=route[0], **options)

    def rate(_, y):
        pull = 0.3 * (A * np.sin(y[:N] - y[:N, None] - 0.4)).sum(1)
        return np.append(OMEGA + pull, np.trace(jacobian(A, y[:N], 0.3, 0.4)))

    end = solve_ivp(rate, (0, 16), np.append(THETA, 0), "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    close(found.exponents.sum(), end[-1] / 16, 1e-6)
    close(np.exp(1j * array(found.theta)), np.exp(1j * end[:N]), 1e-5)
    heavy = lyapunov(
        NET.to(route[1]), OMEGA, 0.3, count=2 * N, inertia=2, backend=route[0], **options
    )
    close(heavy.exponents.sum(), -N / 2, 1e-6)


@outside_the_theory
def test_chaos_matches_the_parting_of_two_trajectories_and_regular_motion_is_not_called_chaos():
    n, k = 10, 0.07
    net, omega, theta = tk.Network(clique(n)), np.linspace(-1, 1, n), RNG.uniform(-3, 3, n)
    found = lyapunov(net, omega, [k, 0], transient=100, duration=8000, seed=0)
    pair, growth = torch.tensor(np.stack([theta, theta + 1e-8 * RNG.normal(size=n)])), []
    for _ in range(100):
        pair = tk.trajectory(net, omega, k, pair, [0, 80], dt=0.25)[-1] % (2 * np.pi)
        gap = np.angle(np.exp(1j * array(pair[1] - pair[0])))
        growth.append(np.log(np.linalg.norm(gap) / 1e-8) / 80)
        pair[1] = pair[0] + torch.tensor(1e-8 * gap / np.linalg.norm(gap))
    error = np.hypot(float(found.error[0, 0]), np.std(growth[1:]) / 10)
    close(found.exponents[0, 0], np.mean(growth[1:]), 3 * error)
    assert found.exponents[0, 0] > 5 * error and found.exponents[1, 0].abs() < 1e-12

    regular = lyapunov(tk.Network(clique(3)), [0, 1, 2**1.5], [0.05, 0.1, 0.2], count=2, seed=0)
    assert (regular.exponents < 3 * regular.error).all()


@pytest.mark.parametrize("inertia", [0, LOADS], ids=["plain", "inertia"])
def test_the_backends_agree_and_each_run_gets_what_it_would_alone(inertia, device, threads_for_all):
    net, k = tk.Network(np.stack([A, A.T])), [0.1, 0.4, 1.5]
    options = {"count": 3, "transient": 1, "duration": 5, "inertia": inertia, "seed": 0}
    fused = lyapunov(net, OMEGA, k, **options)
    tensors = lyapunov(net.to(device), OMEGA, k, backend="torchdiffeq", **options)
    close(tensors.exponents, array(fused.exponents))
    close(tensors.error, array(fused.error))
    alone = lyapunov(net[1], OMEGA, k[1], **options | {"seed": (0, 1)})
    close(alone.exponents, array(fused.exponents[1, 1]))
    assert fused.exponents.shape == (2, 3, 3) and (fused.exponents.diff() <= 0).all()


def test_a_shift_of_frequency_and_a_change_of_units():
    options = {"count": 4, "theta0": THETA, "seed": 0}
    plain = lyapunov(NET, OMEGA, 0.3, inertia=LOADS, transient=2, duration=10, **options)
    other = lyapunov(
        NET, 100 * (OMEGA + 7), 30, inertia=LOADS / 100, transient=0.02, duration=0.1, **options
    )
    close(other.exponents / 100, array(plain.exponents), 1e-8)


def test_what_cannot_be_done_is_refused_by_name():
    for options, message in [
        ({"delay": 0.1}, "does not cover delays"),
        ({"count": 0}, "count must be an integer of at least 1"),
        ({"count": N + 5, "inertia": LOADS}, "count must be at most 10"),
        ({"backend": "triton"}, "does not cover tangent vectors"),
        ({"lag": torch.tensor(0.1, requires_grad=True)}, "gives no gradients"),
    ]:
        with pytest.raises(ValueError, match=message):
            lyapunov(NET, OMEGA, 1, **options)
    with pytest.warns(tk.ValidityWarning, match="exponents are unreliable"):
        lyapunov(NET, OMEGA, 1, dt=0.25, transient=0, duration=8, seed=0)


@pytest.mark.slow
def test_a_noisy_pair_has_the_exponent_of_its_von_mises_density():
    """Its gap relaxes at 2·k·⟨cos⟩, and ⟨cos⟩ is I1/I0 at k/noise."""
    pair = tk.Network([[0, 1], [1, 0]])
    found = tk.stability.lyapunov(pair, [0, 0], 1, noise=0.5, count=2, duration=4000, seed=0)
    close(found.exponents, [0, -2 * special.i1(2) / special.i0(2)], 0.03)
    assert found.settings["backend"] == "fused"


def test_far_nodes_do_not_set_the_step_and_add_exponents_of_zero():
    omega, options = np.r_[np.zeros(60), 5000.0], {"count": 3, "transient": 20, "duration": 20}
    net = tk.Network(1 - np.eye(61))
    found = tk.stability.lyapunov(net, omega, 1 / 60, theta0=np.zeros(61), seed=0, **options)
    close(found.exponents, [0, 0, -1], 0.01)
    assert found.dt > 0.05
