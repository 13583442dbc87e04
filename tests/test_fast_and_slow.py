"""Nodes too fast for a step must not look locked, and beats too slow for a window stationary."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import block_diag

import torchkura as tk
from tests import reference
from tests.reference import array, clique, close, outside_the_theory, quantile_sample

METHODS = ("auto", "rk4", "chebyshev", "frozen_field")
BULK = quantile_sample(stats.norm(0, 0.5), 100)


def two_cliques(bridge):
    a = block_diag(clique(15), clique(15))
    a[0, -1] = a[-1, 0] = bridge
    return tk.Network(a)


def two_means(gap, scatter, realizations):
    omega = scatter * np.random.default_rng(0).normal(size=(realizations, 2, 15))
    omega += [[0], [gap]] - omega.mean(-1, keepdims=True)
    return torch.tensor(omega.reshape(-1, 30), dtype=torch.float32)


@cache
def r_by_scipy(fast):
    """So far out, the shift hardly matters: one run of SciPy's stands for all of them."""
    omega, t = BULK + 20 * (np.arange(100) < fast), np.linspace(0, 30, 1500)
    path = reference.phases(clique(100), omega, 0.02, np.zeros(100), t, tolerance=1e-6)
    return np.abs(np.exp(1j * path[500:]).mean(1)).mean()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fast", [*(pytest.param(x, marks=pytest.mark.slow) for x in (1, 9)), 2])
def test_no_shift_makes_fast_nodes_look_locked(fast, method):
    shifts = np.arange(20, 141, 1.5 if fast < 9 else 6)  # nine are followed, by short steps
    omega = BULK + np.outer(shifts, np.arange(100) < fast)
    options = {"theta0": np.zeros(100), "transient": 10, "duration": 20, "method": method}
    run = tk.simulate(tk.Network(clique(100)), omega, 0.02, **options)
    close(run.r, r_by_scipy(fast), 0.003)
    close(run.node_frequency[:, :fast], omega[:, :fast], 0, 0.01)


@pytest.mark.slow
@outside_the_theory
@pytest.mark.parametrize("method", METHODS)
def test_two_far_populations_each_lock_and_no_beat_is_sampled_in_step(method):
    labels, within = np.arange(40) // 20, np.tile(np.linspace(-0.3, 0.3, 20), 2)
    omega = within + np.outer(np.geomspace(15, 150, 96), labels)
    options = {"theta0": np.zeros(40), "transient": 10, "duration": 15, "method": method}
    run = tk.simulate(tk.Network(clique(40)), omega, 0.05, groups=labels, **options)
    alone = reference.phases(clique(20), within[:20], 0.05, np.zeros(20), [0, 25])[-1]
    inside = np.abs(np.exp(1j * alone).mean())
    close(run.r_groups, inside, 0.002)
    close(run.r, 2 / np.pi * inside, 0.005)


@pytest.mark.parametrize("steps_in_a_beat", [3, 4, 5, 6, 7, 14])
def test_the_grid_samples_a_beat_of_a_few_whole_steps_fairly(steps_in_a_beat):
    from torchkura.dynamics.solve.grid import Grid

    one = torch.ones(1, 1, 1, dtype=torch.float64)
    grid = Grid.graded(4000 * one, one, None)
    sizes = array(grid.sizes(torch.arange(int(grid.count)).reshape(-1, 1, 1, 1))).ravel()
    close(sizes.sum(), 4000, 1e-9)
    mean = np.average(np.abs(np.cos(np.pi * sizes.cumsum() / steps_in_a_beat)), weights=sizes)
    close(mean, 2 / np.pi, 0.003)


def test_a_light_clique_that_is_far_out_still_locks():
    a, labels = block_diag(clique(6), clique(30)), np.arange(36) >= 6
    omega = np.r_[np.linspace(59.8, 60.2, 6), np.linspace(-3, 3, 30)]
    run = tk.simulate(tk.Network(a), omega, 0.1, transient=60, duration=20, groups=labels, seed=0)
    close(run.node_frequency[:6], 60, 1e-6)


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(name, marks=pytest.mark.slow) for name in METHODS[1:])]
)
def test_lorentzian_tails_neither_set_the_step_nor_lock(method):
    omega, k = quantile_sample(stats.cauchy(), 3000), np.array([3, 4, 8])
    options = {"transient": 15, "duration": 15, "method": method, "seed": 0}
    run = tk.simulate(tk.generators.complete(3000), omega, k / 2999, **options)
    assert run.dt.min() * omega.max() > 40
    close(run.r, np.sqrt(1 - 2 / k), 0.005)
    far = np.abs(omega) > 12
    pull = (k * np.sqrt(1 - 2 / k))[:, None]
    close(
        run.node_frequency[:, far],
        np.sign(omega[far]) * np.sqrt(omega[far] ** 2 - pull**2),
        0,
        0.015,
    )


@outside_the_theory
@pytest.mark.parametrize("bridge", [pytest.param(0, marks=pytest.mark.slow), 1e-4])
@pytest.mark.parametrize(("gap", "scatter"), [(0.3, 0), (0.3, 0.3), (0.03, 0.1), (0.005, 1)])
def test_no_coupling_makes_drifting_groups_look_stationary(gap, scatter, bridge):
    omega = two_means(gap, scatter, 2)
    run = tk.simulate(two_cliques(bridge), omega, [2, 10, 40], seed=0)
    close(run.r[run.stationary], 2 / np.pi, 0.01)
    close(run.node_frequency[..., 15:] - run.node_frequency[..., :15], gap, 0.001)
    if gap == 0.3:  # the windows reach such a beat
        assert run.stationary.double().mean() > 0.8


@pytest.mark.parametrize("duration", [0.05, 0.7, 5.7, 21, 42])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_window_shorter_than_a_few_beats_is_never_stationary(duration, noise):
    options = {"transient": 1, "duration": duration, "noise": noise, "seed": 0}
    with pytest.warns(tk.ValidityWarning, match="40 of 40 runs were still drifting"):
        tk.simulate(two_cliques(1e-4), two_means(0.3, 0.3, 40), 40, **options)


def test_groups_that_only_noise_moves_apart_are_not_stationary():
    with pytest.warns(tk.ValidityWarning, match="32 of 32 runs .* raise max_duration"):
        tk.simulate(two_cliques(0), two_means(0, 0.1, 32), 10, noise=0.05, max_duration=20, seed=0)


def test_a_fast_node_does_not_hide_a_slow_beat():
    omega = two_means(0.004, 0.1, 40)
    omega[:, 0] = 40
    omega[:, 1:15] -= omega[:, 1:15].mean(1, keepdim=True)
    with pytest.warns(tk.ValidityWarning, match="40 of 40 runs were still drifting"):
        tk.simulate(two_cliques(0), omega, 1, transient=20, duration=100, seed=0)


def test_locked_runs_stop_early_and_ordinary_ones_give_no_warning():
    net, g = tk.generators.regular(200, 40, seed=0), tk.Parabolic()
    k = tk.critical_coupling(net, g) * torch.tensor([0, 0.5, 1, 1.2, 2, 100])
    run = tk.simulate(net, g.sample((4, 200), seed=0), k, seed=0)
    assert run.stationary.all() and (run.duration[:, -1] < run.duration[:, -2] / 10).all()


def test_an_error_far_above_the_tolerance_is_flagged():
    net, omega = tk.generators.regular(200, 40, seed=0), tk.Parabolic().sample(200, seed=0)
    with pytest.warns(tk.ValidityWarning, match="far above the tolerance of 1e-05"):
        tk.simulate(net, omega, 0.01, tolerance=1e-5, max_duration=500, seed=0)
