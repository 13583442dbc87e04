"""Windows that are extended, and the long steps of runs that have locked."""

import numpy as np
import pytest
import torch
from scipy.integrate import trapezoid
from scipy.linalg import block_diag

import torchkura as tk
from tests.reference import array, clique, close, outside_the_theory, phases, random_matrix
from torchkura.kernels import tiles

pytestmark = outside_the_theory

# Four nodes lock, and two drift past them.
A = random_matrix(6, 1, seed=1)
OMEGA, START = np.array([0.1, -0.1, 0.2, 0, 2.3, -3.1]) + 5, np.arange(6.0)


def exact_path(a, omega, k, start, run):
    """Give the times and the phases across the window that a run reports."""
    t = float(run.transient) + np.linspace(0, float(run.duration), 8001)
    return t, phases(a, omega, k, start, np.append(0, t), tolerance=1e-10)[1:]


@pytest.mark.slow
def test_every_result_of_an_extended_window_is_the_average_over_all_of_it():
    groups, options = np.array([0, 1, 0, 1, 0, 1]), {"dt": 0.05, "tolerance": 1e-3}
    run = tk.simulate(
        tk.Network(A), OMEGA, 0.2, theta0=START, groups=groups, pairs=True, harmonics=[2], **options
    )
    assert run.duration > 3 * run.transient
    t, theta = exact_path(A, OMEGA, 0.2, START, run)

    def mean(x):
        return trapezoid(x, t, axis=0) / (t[-1] - t[0])

    phasors, weight = np.exp(1j * theta), A.sum(0) / A.sum()
    z = phasors @ weight
    close(run.r, mean(abs(z)), 1e-4)
    close(run.metastability, np.sqrt(mean(abs(z) ** 2) - mean(abs(z)) ** 2), 1e-4)
    close(run.r_harmonics[0], mean(abs(phasors**2 @ weight)), 1e-4)
    for group in (0, 1):
        own = np.average(phasors[:, groups == group], 1, weight[groups == group])
        close(run.r_groups[group], mean(abs(own)), 1e-4)
    close(run.node_frequency, (theta[-1] - theta[0]) / (t[-1] - t[0]), 1e-5)
    turned = np.unwrap(np.angle(z))
    frequency = (turned[-1] - turned[0]) / (t[-1] - t[0])
    close(run.frequency, frequency, 1e-5)
    locking = mean(phasors[:, :, None] * phasors[:, None].conj())
    assert abs(array(run.phase_locking) - locking).max() < 2e-4
    in_frame = mean(phasors * np.exp(-1j * frequency * t)[:, None])
    close(run.r_phasor, abs(in_frame @ weight), 0.01)
    close(run.local, abs(A @ in_frame), 0.05)
    close(run.dt, 0.05, 1e-4)


def test_runs_that_are_extended_and_runs_that_are_not_share_a_batch():
    couplings, options = [0.05, 0.2, 0.45, 3], {"theta0": START, "tolerance": 1e-3, "pairs": True}
    together = tk.simulate(tk.Network(A), OMEGA, couplings, **options)
    is_extended = together.duration > 1.5 * together.transient
    assert is_extended.any() and not is_extended.all()
    for i, k in enumerate(couplings):
        alone = tk.simulate(tk.Network(A), OMEGA, k, **options)
        for name in ("r", "r_error", "transient", "duration", "local", "node_frequency_error"):
            close(getattr(together, name)[i], getattr(alone, name), 1e-7)
        assert (together.phase_locking[i] - alone.phase_locking).abs().max() < 1e-7


def test_no_run_ends_on_an_extended_window_that_holds_a_jump(monkeypatch):
    monkeypatch.setattr("torchkura.dynamics.solve.settling._CHEAP_WORK", 0)
    # Two cliques leave their antiphase at about t = 1600, in what would be the last window.
    # A separate pair keeps r swinging, so that the windows are extended.
    a = block_diag(clique(3), clique(3), clique(2))
    a[0, 3] = a[3, 0] = 0.02
    omega, start = np.r_[np.zeros(6), 1.5, -1.5], np.r_[np.zeros(3), np.full(3, np.pi - 1e-9), 0, 0]
    run = tk.simulate(tk.Network(a), omega, 1.0, theta0=start, dt=0.1, tolerance=1e-5)
    assert run.stationary and run.duration < 2000
    gap = np.linspace(0, 4 * np.pi, 4000, endpoint=False)
    joined = np.hypot(a[:6].sum(), a[6:].sum() * np.cos(gap / 2)) / a.sum()  # they meet at ±π/2
    close(run.r, np.average(joined, weights=1 / (3 - 2 * np.sin(gap))), 1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_locked_chain_relaxes_in_long_steps_to_its_exact_state(dtype):
    n, k = 100, 20.0
    omega = np.random.default_rng(0).uniform(-1, 1, n)
    a = np.eye(n, k=1) + np.eye(n, k=-1)
    theta = np.append(0, -np.arcsin((omega - omega.mean()).cumsum()[:-1] / k).cumsum())
    given = torch.tensor(omega, dtype=dtype)
    run = tk.simulate(tk.Network(a), given, k, theta0=np.zeros(n), method="chebyshev")
    assert run.stationary and run.dt > 2
    close(run.r, abs(np.average(np.exp(1j * theta), weights=a.sum(0))), 1e-4)
    close(run.node_frequency, omega.mean(), 1e-4)


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("far", [1, 1.4, 2.9, 20])
def test_the_longer_step_of_strong_coupling_still_follows_a_light_node(far, pairs):
    a = block_diag(clique(40), 0, 0)
    a[40, 0], a[41, 1] = 0.6 * far, 1.5 * far  # one slips at 0.8 of its frequency, and one locks
    a[0, 40], a[1, 41] = a[40, 0], a[41, 1]
    a[:40, :40] *= 10 * far
    omega = np.r_[np.linspace(-1, 1, 40), far, -far]
    run = tk.simulate(tk.Network(a), omega, 1.0, pairs=pairs, method="chebyshev", seed=0)
    core, slipping, locked = run.node_frequency[-3:]
    close(locked, core, 0.01)
    close(slipping - core, 0.8 * far * 42 / 41, 0, 0.05)  # the other 41 nodes give way to it


def test_tiles_hold_each_run_once_and_keep_unlike_runs_apart():
    steps = np.array([[100, 1600, 110, 1600, 0, 120, 1600, 130], [5] * 8])
    stages = np.array([[50, 9, 50, 10, 3, 50, 11, 50], [4] * 8])
    for threads in (1, 2, 16):
        planned, members = tiles.plan(steps, np.array([10**5] * 2), 5000, 4, threads, True, stages)
        held = sorted((tile.block, int(run)) for tile in planned for run in tile.runs)
        assert held == sorted(map(tuple, np.argwhere(steps).tolist()))
        assert all(np.ptp(steps[tile.block, tile.runs]) <= 30 for tile in planned)
        assert 1 <= members <= threads
