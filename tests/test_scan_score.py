"""A scan's correlation is that of an endless run, and its error is honest."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special
from scipy.sparse.csgraph import shortest_path

import torchkura as tk
from tests.reference import close, outside_the_theory, random_matrix
from torchkura.dynamics.observe.averages import Extras
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.simulate import run_problem
from torchkura.model.parts import Parts
from torchkura.model.problem import Problem

pytestmark = outside_the_theory

RNG, TREE = np.random.default_rng(0), np.zeros((60, 60))
PARENTS = [RNG.integers(i) for i in range(1, 60)]
TREE[np.arange(1, 60), PARENTS] = RNG.uniform(0.3, 1, 59)
TREE += TREE.T
K = [0.15, 0.3, 0.6, 1.2, 2.4]


def on_the_tree(k):
    """With a noise of 1, the differences across the edges are independent, and von Mises's."""
    kappa = k * np.where(TREE > 0, TREE, 1)
    return np.exp(-shortest_path((TREE > 0) * -np.log(special.i1e(kappa) / special.i0e(kappa))))


def pearson(a, b):
    upper = np.triu_indices(len(a), 1)
    return np.corrcoef(a[upper], b[upper])[0, 1]


def scan_tree(k=K, **options):
    net, target = tk.Network(TREE), on_the_tree(0.3)
    return tk.scan(net, tk.Identical(), k, noise=1, target=target, **options)


EXACT = np.array([pearson(on_the_tree(k), on_the_tree(0.3)) for k in K])


@pytest.mark.parametrize("signal", ["correlation", pytest.param("plv", marks=pytest.mark.slow)])
def test_weak_coupling_is_not_punished_for_its_sampling_noise(signal):
    found = scan_tree(signal=signal, seed=0)
    assert (np.abs(found.correlation.numpy() - EXACT) < 3 * found.correlation_error.numpy()).all()
    low, high = found.best["k_range"]
    assert found.correlation_error[1] < 0.06 and low <= 0.3 <= high < 2.4


@pytest.mark.slow
@pytest.mark.parametrize("signal", ["correlation", "plv"])
@pytest.mark.parametrize("duration", [300, 3000])
def test_the_score_and_its_error_hold_at_any_length_of_the_runs(signal, duration):
    options = {"signal": signal, "transient": 30, "duration": duration}
    scans = [scan_tree(K[2:4], seed=seed, **options) for seed in range(12)]
    scores, errors = (
        np.stack([getattr(x, name) for x in scans]) for name in ("correlation", "correlation_error")
    )
    assert (np.abs(scores.mean(0) - EXACT[2:4]) < errors.mean(0)).all()
    assert (np.abs(scores - EXACT[2:4]) < 2.5 * errors).mean() > 0.85
    assert (errors.mean(0) < 3 * scores.std(0)).all()


def test_uncoupled_nodes_show_nothing():
    with pytest.warns(tk.ValidityWarning, match="noise hides any pattern"):
        found = scan_tree([0.0, 1.2], signal="correlation", transient=10, duration=200, seed=0)
    assert found.correlation_error[0] == 1 > 20 * found.correlation_error[1]
    assert abs(found.correlation[0]) < 0.1 and found.best["k_range"] == (0, 1.2)


@pytest.mark.slow
def test_pinned_phases_are_scored_by_the_correlation_of_their_sines():
    net, omega = tk.Network(random_matrix(12) / 2), np.random.default_rng(1).normal(size=12) / 2
    times, model = np.arange(0, 500, 0.5), {"noise": 0.1, "terms": [tk.Forcing(1.0)]}
    path = tk.trajectory(net, omega, 0.3, np.zeros((32, 12)), times, dt=0.05, seed=1, **model)
    target = np.corrcoef(path[50:].sin().flatten(0, 1).T)
    options = {"omega": omega, "target": target, "signal": "correlation", "seed": 0} | model
    found = tk.scan(net, None, 0.3, transient=20, duration=3200, **options)
    assert 1 - found.correlation < 3 * found.correlation_error < 0.15

    options |= {"transient": 5, "duration": 40, "dt": 0.1}
    own = options | {"terms": [lambda t, theta, k: -theta.sin()]}
    close(*(tk.scan(net, None, 0.3, **x).correlation for x in (options, own)), 1e-6)


def test_the_blocks_of_an_extended_window_add_up_to_its_pairs():
    net = tk.Network(TREE[:12, :12])
    problem = Problem.of(net, np.zeros(12), [0.3, 3], Parts.of(net, tk.Dynamics(noise=1)))
    extras = Extras(pairs=True, pair_blocks="phasors")
    run = run_problem(problem, Settings(max_duration=400), extras, 0, False)
    blocks = run._observed["pair_blocks"].movedim(1, -2)
    assert run.duration[0] > 2 * run.transient[0]
    close(blocks.sum(0) / run.duration[:, None, None], run.phase_locking)
    close(blocks[..., 0, 0].real / run.duration, 1 / 8, 0.01)
    same = tk.simulate(net, np.zeros(12), [0.3, 3], noise=1, pairs=True, max_duration=400, seed=0)
    close(run.phase_locking, same.phase_locking)


def test_a_folder_with_uncorrected_scores_extends_and_says_so(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "fixtures/scan-v1", tmp_path / "scan")
    net = tk.Network(np.diag([1.0, 2, 1], 1) + np.diag([1.0, 2, 1], -1))
    target = 0.5 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    options = {"noise": 1, "target": target, "transient": 5, "duration": 50, "out": folder}
    with np.load(next(folder.glob("chunk*"))) as stored:
        then = stored["data/r"][0], stored["data/correlation"][0]
    with pytest.warns(tk.ValidityWarning, match="results from an earlier version"):
        same = tk.scan(net, tk.Identical(), [0.5, 1], **options)
        more = tk.scan(net, tk.Identical(), [0.5, 1], seeds=2, **options)
    close(torch.stack([same.r, same.correlation]), np.stack(then))
    assert len([*folder.glob("chunk*")]) == 2 and more.correlation_error.isfinite().any()
