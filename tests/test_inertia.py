"""The second-order model, and its threshold."""

import json

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import quad, solve_ivp

import torchkura as tk
from tests.reference import (
    array,
    clique,
    close,
    outside_the_theory,
    quantile_sample,
    random_matrix,
    same_phases,
)
from torchkura.cli import main

N, RNG = 6, np.random.default_rng(0)
A = random_matrix(N, 0.7, 1, directed=True)
NET, T = tk.Network(A), np.array([0, 0.7, 2, 4])
OMEGA, THETA, VELOCITY = 3 + RNG.normal(size=N), RNG.uniform(-3, 3, N), RNG.normal(size=N)
MIXED = np.array([0, 0.5, 2, 0, 1e-3, 30])


def by_scipy(inertia, k=0.6, lag=0.0, velocity=OMEGA, t=T):
    """Give the phases and the velocities, where a load's is its force."""
    m = np.broadcast_to(inertia, N)

    def force(theta):
        return OMEGA + k * (A * np.sin(theta - theta[:, None] - lag)).sum(1)

    def rate(_, y):
        own = force(y[:N])
        return np.append(np.where(m > 0, y[N:], own), (own - y[N:]) / np.where(m > 0, m, np.inf))

    y = solve_ivp(
        rate, t[[0, -1]], np.append(THETA, velocity), "LSODA", t, rtol=1e-12, atol=1e-12
    ).y.T
    return y[:, :N], np.where(m > 0, y[-1, N:], force(y[-1, :N]))


def path(route, **options):
    return array(tk.trajectory(NET.to(route[1]), OMEGA, 0.6, THETA, T, backend=route[0], **options))


@pytest.mark.parametrize("inertia", [1e-5, 0.02, 1, 50, MIXED], ids=str)
def test_trajectories_match_scipy(inertia, route):
    exact, _ = by_scipy(inertia, lag=0.3, velocity=VELOCITY)
    close(path(route, inertia=inertia, lag=0.3, velocity0=VELOCITY), exact, 5e-4)
    close(path(route, inertia=inertia), by_scipy(inertia)[0], 1e-4)


def test_the_order_is_four():
    coarse, fine = (
        np.abs(path(("auto", "cpu"), inertia=0.7, dt=dt) - by_scipy(0.7)[0]).max()
        for dt in (0.1, 0.025)
    )
    assert coarse / fine > 4**3.8


@pytest.mark.parametrize("noise", [0, 0.2])
def test_vanishing_inertia_gives_the_first_order_model(noise, route):
    options = {"dt": 0.1, "noise": noise, "lag": 0.2, "seed": 0}
    close(path(route, inertia=1e-12, **options), path(route, **options), 1e-9)


@pytest.mark.parametrize("inertia", [1e-9, 1e-3, 0.01, 0.03, 0.1, 1, 10])
def test_any_inertia_is_stable_at_a_step_no_shorter_than_without(inertia):
    net, omega = tk.Network(np.kron([[0, 1], [1, 0]], np.ones((50, 50)))), np.repeat([-6, 6], 50)
    plain = tk.simulate(net, omega, 0.2, method="rk4", theta0=0.01 * RNG.normal(size=100))
    run = tk.simulate(
        net, omega, 0.2, inertia=inertia, theta0=plain.theta + 0.01, velocity0=0 * omega
    )
    close(run.r, np.cos(np.arcsin(0.6) / 2), 1e-7)
    assert run.dt > 0.7 * plain.dt and run.stationary and run.duration >= 50 * inertia


@pytest.mark.parametrize("inertia", [0.01, 0.1, 0.5, 5])
def test_noise_acts_on_the_velocity(inertia):
    n, noise, t = 30_000, 0.3, 12
    options = {"inertia": inertia, "noise": noise, "dt": 0.1, "seed": 0, "backend": "fused"}
    net, zeros = tk.generators.regular(n, 2, seed=0), np.zeros(n)
    theta = tk.trajectory(net, zeros, 0, zeros, [0, 0.5, t], **options)
    for now, spread in zip([0.5, t], theta[1:].var(1), strict=True):
        exact = 2 * noise * quad(lambda s: np.expm1(-s / inertia) ** 2, 0, now)[0]
        close(spread, exact, 0, 0.03)
    if inertia >= 0.5:
        run = tk.simulate(net, zeros, 0, transient=0, duration=t, **options)
        close(run.velocity.var(), noise / inertia * -np.expm1(-2 * t / inertia), 0, 0.03)


@pytest.mark.parametrize(
    "dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "terms", [{"inertia": 0.4}, {"inertia": MIXED, "delay": A / 3}], ids=["one", "mixed"]
)
def test_the_backends_agree_and_each_run_gets_what_it_would_alone(terms, dtype, device):
    omega, k = torch.tensor(np.stack([OMEGA, 2 * OMEGA]), dtype=dtype), [0.1, 0.3, 6]
    options = {"noise": 0.05, "lag": 0.2, "transient": 0.5, "duration": 2, "seed": 0} | terms
    fused = tk.simulate(NET, omega, k, **options)
    tensors = tk.simulate(NET.to(device), omega, k, backend="torchdiffeq", **options)
    alone = tk.simulate(NET, omega[1], k[0], **options | {"seed": (0, 1)})
    within = 1e-9 if dtype == torch.float64 else 2e-3
    same_phases(tensors.theta, fused.theta, within)
    close(tensors.velocity, array(fused.velocity), 100 * within)
    close(alone.velocity, array(fused.velocity[1, 0]), within)


def test_continuation_carries_the_velocities_in_any_frame_and_unit(route):
    theta, velocity = by_scipy(MIXED)
    options = {"theta0": THETA, "transient": 0, "continuation": True, "backend": route[0]}
    for shift, unit in [(0, 1), (1000, 1), (0, 50)]:
        scaled = {"inertia": MIXED / unit, "duration": 2 / unit, "dt": 0.01 / unit}
        run = tk.simulate(
            NET.to(route[1]), (OMEGA + shift) * unit, [0.6 * unit] * 2, **options, **scaled
        )
        same_phases(run.theta[1], theta[-1] + 4 * shift, 1e-6)
        close(run.velocity[1] / unit - shift, velocity, 1e-3)


def test_a_node_that_turns_freely_keeps_its_own_velocity():
    omega = np.append(RNG.normal(size=399), 5000)
    run = tk.simulate(
        tk.generators.regular(400, 20, seed=0),
        omega,
        0.1,
        inertia=1,
        transient=5,
        duration=20,
        seed=0,
    )
    close(run.velocity[-1], 5000, 1e-6)
    assert run.dt > 0.05


def test_the_step_follows_a_heavy_ring_that_its_directed_edges_drive_round():
    n, k = 5, 30
    twist = 2 * np.pi * np.arange(n) / n
    ring, speed = tk.Network(np.roll(np.eye(n), 1, 1)), k * np.sin(twist[1])
    run = tk.simulate(ring, np.zeros(n), k, theta0=twist, inertia=100, transient=0, duration=2)
    close(run.velocity, speed * -np.expm1(-2 / 100), 1e-6)
    assert (
        tk.simulate(ring, np.zeros(n), k, inertia=100, transient=0, duration=50, seed=0).dt
        < 1 / speed
    )


@pytest.mark.slow
def test_a_pair_has_the_hysteresis_of_a_damped_pendulum():
    # m·φ'' + φ' = 1 − 2k·sin φ can lock from k = 1/2, and slips on up to 2k = m·(π/4)², nearly.
    m, pair = 40.0, tk.Network(clique(2))
    slipping, locked = np.array([0.9, 1.1]) * m * (np.pi / 4) ** 2 / 2
    k = [0.1, slipping, locked, *np.geomspace(locked, 0.52, 20), 0.48]
    options = {"continuation": True, "transient": 500, "duration": 500, "seed": 0}
    run = tk.simulate(
        pair, [-0.5, 0.5], [*np.geomspace(0.1, slipping, 12), *k[1:]], inertia=m, **options
    )
    slips = array(run.node_frequency.diff()[11:, 0]) > 0.1
    assert slips.tolist() == [True, True] + [False] * 21 + [True]


def test_gradients_reach_the_inertia_and_the_velocities(device):
    def end(omega, k, inertia, velocity):
        options = {"inertia": inertia, "velocity0": velocity, "noise": 0.1, "dt": 0.1, "seed": 0}
        return tk.trajectory(NET.to(device), omega, k, THETA, [0, 0.25, 0.6], **options).sin()

    given = (OMEGA, [0.3, 0.5], MIXED + 0.02, VELOCITY)
    inputs = [
        torch.tensor(x, dtype=torch.float64, device=device, requires_grad=True) for x in given
    ]
    assert torch.autograd.gradcheck(end, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(end, inputs, fast_mode=True)
    plain = [x.detach() for x in inputs]
    by_func = torch.func.grad(lambda m: end(*plain[:2], m, plain[3]).sum())(plain[2])
    close(by_func, array(torch.autograd.grad(end(*inputs).sum(), inputs[2])[0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inertia": -1}, "inertia must be non-negative"),
        ({"inertia": np.nan}, "inertia must be finite"),
        ({"inertia": np.ones(N + 1)}, "inertia must have shape"),
        ({"velocity0": OMEGA}, "velocity0 needs inertia"),
        ({"inertia": 1, "method": "frozen_field", "dt": 0.1}, "does not cover inertia"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        tk.simulate(NET, OMEGA, 0.4, **options)
    with pytest.raises(ValueError, match=message):
        tk.trajectory(NET, OMEGA, 0.4, THETA, T, **options)


PAIR = tk.generators.complete(2)  # whose λ is 1


@pytest.mark.parametrize(("m", "gaussian"), [(0.5, 2.40401), (1, 3.34653), (2, 5.30575)])
def test_the_thresholds_and_growth_rates_are_the_exact_ones(m, gaussian):
    close(tk.critical_coupling(PAIR, tk.Gaussian(), inertia=m), gaussian, 1e-5)
    close(tk.critical_coupling(PAIR, tk.Lorentzian(0.3, 5), inertia=m), 0.6 * (1 + 0.3 * m), 1e-9)
    k = np.array([0.2, 1, 50])
    s = tk.stability.dispersion(PAIR, tk.Lorentzian(0.3), k, inertia=m)
    close(s, (np.sqrt(1 + 2 * m * k) - 1) / (2 * m) - 0.3)
    close(tk.stability.dispersion(PAIR, tk.Gaussian(), gaussian, inertia=m), 0, 1e-5)


@pytest.mark.parametrize(("m", "noise"), [(1, 0.5), (5.9, 0.5), (7, 0.5), (40, 2), (1000, 10)])
def test_with_noise_the_threshold_follows_from_the_response_in_time(m, noise):
    def integral(s):
        def response(t):
            shift = -np.expm1(-t / m)
            return shift * np.exp(-noise * (t - m * shift) - (0.2 * t) ** 2 / 2 - s * t)

        return quad(response, 0, 60, epsabs=0, epsrel=1e-12)[0]

    options = {"inertia": m, "noise": noise}
    close(tk.critical_coupling(PAIR, tk.Gaussian(0.2), **options), 2 / integral(0), 0, 1e-8)
    k = [2 / integral(s) for s in (-0.02, 0.3)]
    close(
        tk.stability.dispersion(PAIR, tk.Gaussian(0.2), k, **options), np.array([-0.02, 0.3]), 1e-7
    )


def test_the_threshold_of_identical_noisy_oscillators_does_not_depend_on_inertia():
    for m in (0.1, 3, 100):
        close(tk.critical_coupling(PAIR, tk.Identical(), noise=0.4, inertia=m), 0.8, 1e-8)


@pytest.mark.slow
def test_the_threshold_has_gradients():
    def both(m, noise, width):
        options, g = {"inertia": m, "noise": noise}, tk.Gaussian(width)
        return tk.critical_coupling(PAIR, g, **options), tk.stability.dispersion(
            PAIR, g, 40, **options
        )

    for m in (0.7, 12):
        inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (m, 0.4, 0.9)]
        assert torch.autograd.gradcheck(both, inputs, eps=1e-4, atol=1e-5, fast_mode=True)


@pytest.mark.slow
@outside_the_theory
def test_a_large_all_to_all_network_brackets_the_threshold():
    n = 20_000
    omega = torch.tensor(quantile_sample(stats.norm(), n), dtype=torch.float32)
    k = torch.tensor([0.9, 1.1]) * 2.40401 / n
    run = tk.simulate(
        tk.generators.complete(n), omega, k, inertia=0.5, transient=80, duration=20, seed=0
    )
    assert run.r[0] < 0.06 and run.r[1] > 0.5


@pytest.mark.slow
def test_the_command_shows_hysteresis_and_leaves_the_theories_out(tmp_path, capsys):
    model = "--model regular --nodes 200 --degree 50 --distribution gaussian"
    sweep = "--k-min 0.2 --k-max 1.6 --points 8 --continuation both --transient 80 --duration 40"
    assert main(f"onset {model} {sweep} --inertia 3 --json --out {tmp_path}".split()) == 0
    printed = capsys.readouterr()
    r = json.loads(printed.out)["r"]
    assert r["simulation"][1] < 0.3 and r["simulation"][-2] > 0.7 and r["prt"] is None
    assert "theories of r do not cover inertia" in printed.err

    np.savetxt(tmp_path / "m.txt", np.arange(200) % 2)
    short = "--points 1 --transient 1 --duration 1 --realizations 2"
    assert (
        main(f"ensemble {model} {short} --inertia {tmp_path}/m.txt --out {tmp_path}/e".split()) == 0
    )
    assert "takes the mean inertia" in capsys.readouterr().err
    assert tk.ensemble.load(tmp_path / "e").settings["inertia"][:3] == [0, 1, 0]


@pytest.mark.parametrize("inertia", [0.5, 1, 100, 1e6])
@pytest.mark.filterwarnings("ignore::torchkura.ValidityWarning")
def test_a_fast_swing_does_not_grow_under_any_stable_step(inertia):
    for turn in (0.5, 1, 2, 2.4):
        dt = turn * (1 + inertia) ** 0.5
        t = [0, 2000 * dt]
        theta = tk.trajectory(
            tk.generators.complete(2), [0, 0], 0.5, [0, 1e-3], t, dt=dt, inertia=inertia
        )
        assert theta[-1].diff().abs() < 1e-3
