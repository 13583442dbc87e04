"""Delays, and lags for each edge, in simulations and trajectories."""

from functools import cache

import numpy as np
import pandas
import pytest
import torch
from scipy import sparse
from scipy.optimize import brentq

import torchkura as tk
from tests.reference import (
    array,
    clique,
    close,
    delayed_phases,
    outside_the_theory,
    phases,
    random_matrix,
    same_phases,
)

N, RNG = 6, np.random.default_rng(0)
A = random_matrix(N, 0.7, 1, directed=True)
NET = tk.Network(A)
OMEGA, THETA = 3 + RNG.normal(size=N) / 2, RNG.uniform(-3, 3, N)
LAG, DELAY = RNG.uniform(-0.5, 0.5, (N, N)), RNG.uniform(0.2, 1.5, (N, N))
MIXED = DELAY * RNG.choice([0, 0.1, 1], (N, N))
T, SHORT = np.linspace(0, 3, 4), {"transient": 2, "duration": 3, "seed": 0}


def free(t):
    return THETA + OMEGA * t


def path(route, **options):
    backend, device = route
    return array(tk.trajectory(NET.to(device), OMEGA, 0.4, THETA, T, backend=backend, **options))


DELAYS = {"unequal": DELAY, "short and zero": MIXED, "one": 0.7}


@cache
def by_the_method_of_steps(name):
    return delayed_phases(A, OMEGA, 0.4, free, T, DELAYS[name], LAG)


@pytest.mark.parametrize("name", DELAYS)
def test_a_directed_network_matches_the_method_of_steps_at_second_order(name, route):
    delay, exact = DELAYS[name], by_the_method_of_steps(name)
    for dt in (0.1, 0.025, 0.00625) if route[0] == "fused" else (0.1, 0.05):
        close(path(route, delay=delay, lag=LAG, dt=dt), exact, 0.25 * dt**2)
    if route[0] == "fused":  # the default step does not depend on the backend
        close(path(route, delay=delay, lag=LAG), exact, 2e-4)


def test_without_a_kink_at_the_start_the_order_is_four():
    def wanted(t):
        return THETA + OMEGA * t + 0.5 * (np.sin(2 * t + THETA) - np.sin(THETA))

    def drive(now):  # which makes that the solution
        t = float(now)
        pull = (A * np.sin(wanted(t - MIXED) - wanted(t)[:, None])).sum(1)
        return np.cos(2 * t + THETA) - 0.4 * pull

    options = {"delay": MIXED, "drive": drive, "past": lambda now: wanted(float(now))}
    coarse, fine = (
        np.abs(path(("auto", "cpu"), dt=dt, **options) - wanted(T[:, None])).max()
        for dt in (0.05, 0.0125)
    )
    assert fine < 1e-6 and coarse / fine > 4**3.5


def test_times_between_steps_are_interpolated_and_may_start_anywhere():
    t = np.array([0, 0.0137, np.sqrt(2), np.e])
    past = lambda now: free(float(now) - 5)  # noqa: E731
    found = tk.trajectory(NET, OMEGA, 0.4, THETA, t + 5, delay=DELAY, past=past, dt=0.01)
    close(found, delayed_phases(A, OMEGA, 0.4, free, t, DELAY), 3e-5)


def test_a_sampled_drive_changes_between_two_steps(route):
    samples = RNG.normal(size=(7, N))
    options = {"delay": DELAY, "drive": samples, "dt": 0.3, "backend": route[0]}
    found = tk.trajectory(NET.to(route[1]), OMEGA, [0.1, 0], THETA, [0, 1, 2], **options)
    close(found[-1, 1], free(2) + samples.mean(0) * 2)


def test_a_constant_or_sampled_past():
    still = delayed_phases(A, OMEGA, 0.4, lambda t: THETA + 0 * t, T, DELAY)
    close(path(("auto", "cpu"), delay=DELAY, past="constant", dt=0.005), still, 3e-5)
    close(path(("auto", "cpu"), delay=DELAY, past=[THETA, THETA], dt=0.005), still, 3e-5)

    samples = free(np.linspace(-DELAY[A != 0].max(), 0, 9)[:, None])
    turning = path(("auto", "cpu"), delay=DELAY, dt=0.02)
    close(path(("auto", "cpu"), delay=DELAY, past=samples, dt=0.02), turning)
    wrapped = np.angle(np.exp(1j * samples))
    close(path(("auto", "cpu"), delay=DELAY, past=wrapped, dt=0.02), turning)


def test_the_default_step_follows_a_past_that_stands_still_against_fast_rotation():
    omega, delay, t = OMEGA + 60, DELAY / 4, [0, 0.5]
    exact = delayed_phases(A, omega, 0.4, lambda t: THETA + 0 * t, t, delay)
    close(tk.trajectory(NET, omega, 0.4, THETA, t, delay=delay, past="constant"), exact, 1e-4)
    run = tk.simulate(
        NET, omega, 0.4, delay=delay, past="constant", transient=0, duration=20, seed=0
    )
    assert run.dt < 1 / 60
    with pytest.warns(tk.ValidityWarning, match="too large"):
        tk.trajectory(NET, omega, 0.4, THETA, t, delay=delay, past="constant", dt=0.1)


def test_a_lag_for_each_edge_matches_scipy(route):
    exact = phases(A, OMEGA, 0.4, THETA, T, LAG)
    close(path(route, lag=LAG, dt=0.02), exact, 1e-7)
    close(path(("auto", route[1]), lag=LAG), exact, 1e-7)


def test_a_delay_of_zero_is_no_delay(route):
    plain = path(route, dt=0.1, noise=0.1, seed=0)
    close(path(route, dt=0.1, noise=0.1, seed=0, delay=0 * DELAY), plain, 0)
    close(path(route, dt=0.1, noise=0.1, seed=0, delay=1e-13 * DELAY), plain, 1e-11)


def test_every_form_of_the_delays_means_the_same():
    expected = path(("auto", "cpu"), delay=DELAY, dt=0.1)
    order = RNG.permutation(N)
    forms = [
        DELAY[A != 0],
        np.where(A != 0, DELAY, np.nan),
        torch.tensor(DELAY).to_sparse(),
        sparse.csr_array(DELAY * (A != 0)),
        pandas.DataFrame(DELAY).iloc[order, order[::-1]],
    ]
    for delay in forms:
        close(path(("auto", "cpu"), delay=delay, dt=0.1), expected, 0)


@pytest.mark.parametrize(
    ("omega", "k", "delay"), [(0.25, 0.025, 4), (251.3, 50, 0.002), (251.3, 15, 0.024)]
)
def test_identical_oscillators_turn_at_the_exact_frequency(omega, k, delay):
    exact = brentq(lambda f: f - omega + 2 * k * np.sin(f * delay), omega - 2 * k, omega + 2 * k)
    run = tk.simulate(tk.Network(clique(3)), [omega] * 3, k, delay=delay, theta0=[0, 0.1, 0.2])
    close(run.frequency, exact, 1e-4 * k)
    close(run.r, 1, 1e-6)
    assert run.stationary


def test_a_high_mean_frequency_does_not_shorten_the_step():
    slow, fast = (tk.simulate(NET, OMEGA + shift, 0.4, delay=DELAY, **SHORT) for shift in (0, 1e4))
    close(fast.dt, array(slow.dt), 0)


def test_a_shift_of_frequency_is_a_lag_on_each_edge():
    options = {"delay": DELAY, "dt": 0.01, "theta0": THETA, **SHORT}
    shifted = tk.simulate(NET, OMEGA + 500, 0.4, **options)
    lagged = tk.simulate(NET, OMEGA, 0.4, lag=500 * DELAY, **options)
    same_phases(shifted.theta, array(lagged.theta) + 500 * 5, 1e-6)
    close(shifted.frequency, array(lagged.frequency) + 500, 1e-6)


@outside_the_theory
def test_relabelling_and_a_change_of_units_change_nothing():
    order, limit = RNG.permutation(N), {"max_duration": 20.0}
    run = tk.simulate(NET, OMEGA, 0.4, delay=DELAY, theta0=THETA, **limit)
    shuffled = tk.simulate(
        tk.Network(A[order][:, order]),
        1000 * OMEGA[order],
        400,
        delay=DELAY[order][:, order] / 1000,
        theta0=THETA[order],
        max_duration=0.02,
    )
    close(shuffled.r, array(run.r), 1e-7)
    same_phases(shuffled.theta, array(run.theta)[order], 1e-6)


@pytest.mark.parametrize(
    ("delay", "dtype"),
    [
        pytest.param(MIXED, torch.float32, marks=pytest.mark.slow),
        (MIXED, torch.float64),
        (0.3, torch.float32),
        (4 * DELAY, torch.float64),
    ],
    ids=["mixed, float32", "mixed", "one", "distant"],
)
def test_the_backends_agree_and_each_run_gets_what_it_would_alone(delay, dtype, device):
    members = np.stack([A, random_matrix(N, 0.5, 2)])
    omega, k = torch.tensor(np.stack([OMEGA, 9 * OMEGA[0] + OMEGA]), dtype=dtype), [0.1, 0.2, 3]
    options = {"delay": delay, "noise": 0.05, "lag": 0.2, "pairs": True, **SHORT}
    options |= {"transient": 0, "duration": 3}
    within = 1e-9 if dtype == torch.float64 else 2e-3
    net = tk.Network(members) if dtype == torch.float64 else NET
    fused = tk.simulate(net, omega, k, **options)
    tensors = tk.simulate(net.to(device), omega, k, backend="torchdiffeq", **options)
    own = net[1] if net.realizations else net
    alone = tk.simulate(own, omega[1], k[0], **options | {"seed": (0, 1)})
    same_phases(tensors.theta, fused.theta, within)
    same_phases(tensors.past, fused.past, within)
    close(tensors.phase_locking, array(fused.phase_locking), within)
    same_phases(alone.theta, fused.theta[1, 0], within)
    assert len(fused.dt.unique()) > 1


def test_threads_and_tiles_do_not_change_a_bit(threads_for_all):
    k, options = np.linspace(0.1, 0.5, 19), {"delay": MIXED, "dt": 0.02, **SHORT}
    whole, alone = (tk.simulate(NET, OMEGA, own, **options).theta for own in (k, k[7]))
    close(alone, array(whole[7]), 0)


def test_one_delay_on_a_complete_graph_needs_no_list_of_edges():
    n = 200_000
    theta = tk.trajectory(
        tk.generators.complete(n), np.ones(n), 1 / n, np.zeros(n), [0, 0.1], delay=0.2, dt=0.05
    )
    close(theta[-1, 0], 0.1 * (1 - np.sin(0.2)), 2e-3)


def test_continuation_and_resuming_carry_the_past(route):
    backend, device = route
    options = {"delay": DELAY, "transient": 0, "duration": 1, "dt": 0.02, "backend": backend}
    net, exact = NET.to(device), delayed_phases(A, OMEGA, 0.4, free, [2], DELAY)[0]
    swept = tk.simulate(net, OMEGA, [0.4, 0.4], theta0=THETA, continuation=True, **options)
    same_phases(swept.theta[1], exact, 1e-4)
    same_phases(tk.simulate(net, OMEGA, 0.4, past=swept.past[:, 0], **options).theta, exact, 1e-4)
    forgetful = tk.simulate(net, OMEGA, 0.4, theta0=swept.theta[0], **options)
    assert np.abs(np.exp(1j * array(forgetful.theta)) - np.exp(1j * exact)).max() > 0.01


def test_continuation_carries_the_past_to_another_step():
    options = {"delay": DELAY, "transient": 0, "duration": 8, "theta0": THETA}
    swept = tk.simulate(NET, OMEGA, [0.1, 1.6, 0.1], continuation=True, **options)
    assert swept.dt[0] > 2 * swept.dt[1]
    past = "free"
    for k, duration in zip([0.1, 1.6, 0.1], swept.duration.tolist(), strict=True):
        fine = {"duration": duration, "dt": float(swept.dt[1]) / 4, "past": past}
        run = tk.simulate(NET, OMEGA, k, **options | fine)
        past, options["theta0"] = run.past, None
    same_phases(swept.theta[-1], run.theta, 0.02)


def test_noise_gives_the_exact_variance_of_a_delayed_follower():
    # θ' = −k·(θ − a leader's phase some time ago), where only the leader diffuses.
    net, runs = tk.Network([[0, 0], [1, 0]]), 4000
    options = {"delay": 0.5, "noise": [0.005, 0], "dt": 0.1, "seed": 0}
    theta = tk.trajectory(net, np.zeros((runs, 2)), 2, [0, 0], [0, 6], **options)[-1]
    close(theta.diff().var(), 2 * 0.005 * (0.5 + 1 / (2 * 2)), 0, 3 * np.sqrt(2 / runs))


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("each_edge", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_gradients_reach_everything(each_edge, order, device):
    net, t = NET.to(device), [0, 0.35, 0.6]

    def end(weight, omega, k, theta0, delay, lag):
        options = {"delay": delay, "lag": lag, "dt": 0.1}
        return tk.trajectory(net.reweighted(weight), omega, k, theta0, t, **options)[1:].sin()

    terms = (0.01 + MIXED[A != 0] / 3, LAG[A != 0]) if each_edge else (0.13, 0.2)
    inputs = [
        torch.tensor(x, dtype=torch.float64, device=device, requires_grad=True)
        for x in (A[A != 0], OMEGA, [0.3, 0.5], THETA, *terms)
    ]
    check = torch.autograd.gradcheck if order == 1 else torch.autograd.gradgradcheck
    rounding = 1e-12 * (device == "cuda")  # whose sums add in no fixed order
    assert check(end, inputs, fast_mode=True, nondet_tol=rounding)


def test_gradients_cross_legs_and_reach_a_given_past(monkeypatch):
    monkeypatch.setattr("torchkura.dynamics.solve.memory._SMALL", 1)

    def end(past):
        return tk.trajectory(NET, OMEGA, 0.4, past[-1], [0, 1], delay=DELAY / 2, past=past, dt=0.1)

    past = torch.tensor(free(np.linspace(-1, 0, 5)[:, None]), requires_grad=True)
    assert torch.autograd.gradcheck(end, [past], fast_mode=True)


def test_the_adjoint_reaches_a_lag_for_each_edge():
    lag = torch.tensor(LAG, requires_grad=True)
    direct, adjoint = (
        torch.autograd.grad(
            tk.trajectory(NET, OMEGA, 0.4, THETA, [0, 1], lag=lag, adjoint=flag).sin().sum(), lag
        )[0]
        for flag in (False, True)
    )
    close(adjoint, array(direct), 1e-7)
    assert direct.abs().max() > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": -1}, "delay must be non-negative"),
        ({"delay": DELAY - 1}, "delay must be non-negative"),
        ({"delay": np.nan}, "delay must be finite"),
        ({"delay": DELAY * np.nan}, r"NaN or infinite on \d+ edge.*→"),
        ({"delay": np.ones((5, 5))}, r"matrix \(6, 6\), or one value for each"),
        ({"delay": sparse.csr_array(A.T)}, "has no value for"),
        ({"lag": np.ones(N)}, "lag must be a number"),
        ({"delay": 1, "past": "still"}, "past must be one of"),
        ({"delay": 1, "past": THETA}, "at least two samples"),
        ({"delay": 1, "past": np.zeros((3, N))}, "past must end at theta0"),
        ({"delay": 1, "method": "chebyshev", "dt": 0.1}, "does not cover delays"),
        ({"lag": LAG, "method": "frozen_field", "dt": 0.1}, "not cover a lag for each edge"),
        ({"delay": 1e6, "dt": 1e-3}, "a past of .* steps, for the longest delay"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        tk.simulate(NET, OMEGA, 0.4, theta0=THETA, **options)
    with pytest.raises(ValueError, match=message):
        tk.trajectory(NET, OMEGA, 0.4, THETA, T, **options)


def test_what_does_not_cover_delays_says_so():
    with pytest.raises(ValueError, match="'dopri5' does not cover delays"):
        path(("auto", "cpu"), delay=1, method="dopri5")
    with pytest.raises(ValueError, match="adjoint method does not cover delays"):
        path(("auto", "cpu"), delay=1, adjoint=True)
    with pytest.raises(NotImplementedError, match="delays"):
        torch.func.grad(lambda d: tk.trajectory(NET, OMEGA, 1, THETA, T, delay=d, dt=0.1).sum())(
            torch.tensor(0.5)
        )
    with pytest.raises(ValueError, match="theories of r cover neither"):
        tk.theory.phase_resolved(NET, OMEGA, 1, lag=LAG)
    with pytest.warns(tk.ValidityWarning, match="too large"):
        path(("auto", "cpu"), delay=DELAY, dt=1)


@pytest.mark.parametrize("method", ["rk4", "frozen_field"])
def test_pairs_are_the_mean_of_each_phase_difference(method, route):
    backend, device = route
    options = {"theta0": THETA, "dt": 0.05, "method": method, "backend": backend}
    run = tk.simulate(
        NET.to(device), OMEGA, [0, 0.2], transient=1, duration=4, pairs=True, **options
    )
    for i, k in enumerate([0, 0.2]):
        z = np.exp(1j * phases(A, OMEGA, k, THETA, np.linspace(0, 5, 101)))[21:]
        close(run.phase_locking[i], z.T @ z.conj() / len(z), 1e-6 if method == "rk4" else 2e-3)


def test_a_slipping_pair_has_the_exact_phase_locking_value():
    # Adler's equation with a gap of 1 and a pull of 0.6: ⟨e^(iφ)⟩ = i·(1 − √(1 − 0.36))/0.6.
    run = tk.simulate(tk.Network(clique(2)), [0.5, -0.5], 0.3, pairs=True, duration=4000, seed=0)
    close(run.phase_locking, np.array([[1, 1j / 3], [-1j / 3, 1]]), 2e-3)


def test_pairs_that_cannot_fit_are_refused_first():
    with pytest.raises(MemoryError, match="pairs=True"):
        tk.simulate(tk.generators.complete(10**6), np.zeros(10**6), 1, pairs=True)
