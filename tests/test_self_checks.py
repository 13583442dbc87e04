"""A run measures its own step's error, and every result is as settled as r, or warns."""

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

import torchkura as tk
from experiments.chimera import Chimera
from tests.reference import array, clique, close, outside_the_theory, phases, random_matrix
from torchkura.base.errors import collecting
from torchkura.dynamics.solve.step_check import StepVerdict
from torchkura.workflows.passages import joining


def chimera(model, **options):
    run = model.simulate(**options)
    return run, model.exact_r(float(run.transient), float(run.duration))


@pytest.mark.slow
@outside_the_theory
@pytest.mark.parametrize(
    "model",
    [Chimera(disparity=0.3, beta=0.02), Chimera(disparity=0.42, beta=0.05, start=0.6)],
    ids=["breathes", "collapses"],
)
def test_a_chimera_follows_its_exact_reduction(model, monkeypatch):
    run, exact = chimera(model)
    close(run.r, exact, 0.003)
    assert run.step_error <= 0.003
    monkeypatch.setattr("torchkura.dynamics.solve.sweep._ATTEMPTS", 1)
    with collecting() as warned:
        first_try, exact = chimera(model)
    assert (
        1 / 3 < first_try.step_error / abs(first_try.r - exact) < 3 and first_try.step_error > 0.02
    )
    assert any("still depend on their step" in message for message in warned)


@pytest.mark.slow
@outside_the_theory
def test_a_scheme_that_the_caller_names_is_kept_and_given_a_finer_step():
    run, exact = chimera(Chimera(disparity=0.3, beta=0.02), method="frozen_field")
    close(run.r, exact, 0.005)
    assert run.method == "frozen_field" and run.dt < 0.3


@pytest.mark.slow
@outside_the_theory
def test_each_run_of_a_batch_is_refined_as_it_would_be_alone():
    model = Chimera(disparity=0.3, beta=0.02)
    nets = tk.Network.stack([model.network(), Chimera(disparity=0.01, beta=0.02).network()])
    starts = np.stack([model.phases(), np.zeros(64)])
    both = tk.simulate(nets, np.zeros(64), [1.0], theta0=starts, lag=model.lag)
    close(both.r[:, 0], [float(chimera(model)[0].r), 1], 1e-6)
    assert both.method[:, 0].tolist() == ["rk4", "frozen_field"]


@pytest.mark.parametrize(
    "terms", [{}, {"inertia": 0.1}, {"inertia": 0.5}, {"delay": 0.05}], ids=str
)
def test_a_step_that_is_too_long_is_found_from_a_random_start(terms, monkeypatch):
    """Without its limits, RK4 takes a drifting pair through its fast phase in a step or two."""
    monkeypatch.setattr(tk.dynamics.schemes.RK4, "longest_step", lambda rates: 0 * rates.k + 1.7)
    pair, options = tk.Network(clique(2)), {"transient": 20, "duration": 600, "seed": 0} | terms
    exact = tk.simulate(pair, [-0.7, 0.7], 0.6, dt=0.02, **options)
    with collecting():
        run = tk.simulate(pair, [-0.7, 0.7], 0.6, method="rk4", **options)
    close(run.r, exact.r, 0.003 + 2 * float(run.r_error))
    assert run.dt < 1 and exact.step_error.isnan()


def test_the_check_changes_no_phase_and_adds_little_work(monkeypatch):
    net, g = tk.generators.regular(500, 50, seed=0), tk.Parabolic()
    inputs = net, g.sample(500, seed=0), tk.critical_coupling(net, g) * torch.linspace(0.6, 1.8, 8)
    with collecting():
        checked = tk.simulate(*inputs, seed=0)
        nothing = lambda runs, *_: StepVerdict(0 * runs.finer, 0 * runs.finer)  # noqa: E731
        monkeypatch.setattr("torchkura.dynamics.solve.sweep.check_step", nothing)
        unchecked = tk.simulate(*inputs, seed=0)
    assert torch.equal(checked.theta, unchecked.theta)
    assert 1 < checked.products.sum() / unchecked.products.sum() < 1.3


def core_and_module():
    """Four nodes near ω = 30 hang on a core near 0. They hold 0.1 % of the weight in Z."""
    a = block_diag(random_matrix(200, 0.4, weighted=False), clique(4))
    a[0, 200] = a[200, 0] = 1
    return tk.Network(a), np.r_[np.linspace(-1, 1, 200), 30 + np.linspace(-0.05, 0.05, 4)]


@pytest.mark.parametrize(
    "asked", [{}, {"groups": np.arange(204) // 200}, {"pairs": True}], ids=range(3)
)
def test_a_fast_module_locks_within_itself(asked):
    net, omega = core_and_module()
    run = tk.simulate(net, omega, 0.1, transient=30, duration=20, seed=0, **asked)
    close(run.node_frequency[200:], 30, 0.002)
    alone = np.exp(1j * phases(clique(4), omega[200:] - 30, 0.1, np.zeros(4), [0, 50])[-1])
    if "groups" in asked:
        close(run.r_groups[1], abs(alone @ [4, 3, 3, 3]) / 13, 0.001)
    if "pairs" in asked:
        close(run.phase_locking[200:, 200:], np.outer(alone, alone.conj()), 0.01)


def test_free_nodes_have_their_own_beats_and_the_clusters_drag():
    omega = np.r_[np.linspace(-0.1, 0.1, 400), 40, 40.05, 173, -96.3]
    a = block_diag(clique(400), np.zeros((4, 4)))
    a[400:, :400] = 1  # they follow the cluster, and drive nobody
    net, options = tk.Network(a), {"theta0": np.zeros(404), "transient": 0, "duration": 40}
    with collecting():
        run = tk.simulate(net, omega, 2 / 400, pairs=True, **options)
    assert run.dt * 40 > 2
    close(run.node_frequency[400:], np.sign(omega[400:]) * np.sqrt(omega[400:] ** 2 - 4), 1e-3)
    locking = array(run.phase_locking)
    close(locking[401, 400], np.exp(1j) * np.sin(1), 0.02)  # the mean of e^(0.05·i·t)
    assert np.abs(locking[402:] - np.eye(404)[402:]).max() < 0.04
    assert np.abs(locking[400, :400]).max() < 0.04


def beside_a_core(omega, n=10):
    """Light nodes that nothing couples to speak of, beside a core that locks at once."""
    a = block_diag(1000 / n * clique(n), 1e-9 * clique(len(omega)))
    return tk.Network(a), np.r_[np.linspace(-1, 1, n), omega], 0.1


def test_windows_go_on_for_a_group_whose_r_beats_slowly():
    groups, model = np.arange(102) // 100, beside_a_core([0.5, 0.7], 100)  # too few for the plain r
    plain = tk.simulate(*model, seed=0)
    assert plain.duration < 31  # less than one beat
    run = tk.simulate(*model, groups=groups, seed=0)
    close(run.r_groups[1], 2 / np.pi, 0.009)
    assert run.r_groups_error[1] < 0.009
    with pytest.warns(tk.ValidityWarning, match="r_groups has not"):
        tk.simulate(*beside_a_core([0.5, 0.5001], 100), groups=groups, max_duration=300, seed=0)


def test_windows_go_on_for_pairs_that_beat_slowly():
    run = tk.simulate(*beside_a_core([0.1, 0.2, -0.15], 100), pairs=True, seed=0)
    assert (run.phase_locking.abs() - torch.eye(103))[100:].max() < 0.1
    with pytest.warns(tk.ValidityWarning, match="phase_locking has not"):
        tk.simulate(*beside_a_core([0.1, 0.2, -0.15]), pairs=True, max_duration=20, seed=0)


def test_a_light_node_that_slips_now_and_then_gets_its_mean_frequency_and_its_error():
    a = block_diag(100 * clique(10), 0)
    a[10, 0] = 20  # it follows the core with a pull of 2, and slips at √(2.05² − 2²) = 0.45
    inputs = tk.Network(a), np.r_[np.linspace(-1, 1, 10), 2.05], 0.1
    run = tk.simulate(*inputs, seed=0)
    error = run.node_frequency_error[10]
    assert abs(run.node_frequency[10] - 0.45) < 2 * error < 0.25
    assert run.node_frequency_error[:10].max() < 1e-6
    with pytest.warns(tk.ValidityWarning, match="node_frequency has not"):
        tk.simulate(*inputs, theta0=np.zeros(11), transient=8, max_duration=8)


def test_a_swaying_node_has_joined_and_an_uncertain_one_is_reported():
    k, weight = torch.tensor([1.0, 2, 4]), torch.tensor([0.5, 0.4, 0.1])
    frequency = torch.tensor([[0, 0, 1.0], [0, 0, 0.1], [0, 0, 0]])
    sure = weight, torch.tensor(1.0), torch.full((3,), 10.0)
    close(joining(k, frequency, 0 * frequency, *sure), [1, 1, 4])
    close(joining(k, frequency, 0.08 * (frequency > 0), *sure), [1, 1, 2])
    with pytest.warns(tk.ValidityWarning, match="joining couplings of 33%"):
        joining(k, frequency, frequency / 2, *sure)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in range(1, 8))]
)
@pytest.mark.parametrize("theta0", [None, np.zeros(50)], ids=["random", "given"])
def test_random_hops_are_not_blamed_on_the_step(seed, theta0):
    net, spins = tk.generators.regular(50, 6, seed=0), [tk.Forcing(4.0, harmonic=2)]
    options = {"noise": 0.5, "terms": spins, "transient": 20, "duration": 50, "theta0": theta0}
    with collecting() as warned:
        run = tk.simulate(net, np.zeros(50), 0.3, seed=seed, **options)
    assert run.dt > 0.03 and not any("step" in message for message in warned)


@pytest.mark.slow
def test_a_step_that_is_too_long_is_found_under_noise_too(monkeypatch):
    monkeypatch.setattr(tk.dynamics.schemes.RK4, "longest_step", lambda rates: 0 * rates.k + 1.7)
    with collecting():
        options = {"noise": 1, "method": "rk4", "transient": 20, "duration": 20_000, "seed": 0}
        run = tk.simulate(tk.Network(clique(2)), [0, 0], 1.0, **options)
    angles = np.linspace(-np.pi, np.pi, 1000, endpoint=False)
    exact = np.average(np.cos(angles / 2), weights=np.exp(np.cos(angles)))
    assert run.dt < 1
    close(run.r, exact, 0.003 + 3 * float(run.r_error))
