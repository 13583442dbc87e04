"""What a fit says of a connectome, beside its rivals and on data that it has not seen."""

import csv
import json
import math

import numpy as np
import pytest
import torch
from scipy import linalg

import torchkura as tk
from tests.reference import close, outside_the_theory, random_matrix
from torchkura.brain import fit_job, linear, noisy_network, scores
from torchkura.brain.target import Target
from torchkura.cli import main
from torchkura.linalg.lyapunov import stationary_covariance

pytestmark = outside_the_theory

N = 24
A = random_matrix(N, 0.25) ** 2
NET, UPPER = tk.Network(A), np.triu_indices(N, 1)
NOISE = np.random.default_rng(0).uniform(0.5, 2, N)


def linear_data(frames, seed=0):
    """Independent samples of an Ornstein–Uhlenbeck process, with its exact correlations."""
    decay = np.eye(N) + 2 * (np.diag(A.sum(1)) - A)
    covariance = linalg.solve_continuous_lyapunov(decay, np.diag(2 * NOISE))
    size = np.sqrt(covariance.diagonal())
    samples = np.random.default_rng(seed).multivariate_normal(np.zeros(N), covariance, frames)
    return samples, covariance / np.outer(size, size)


def scored(recording, prediction):
    early, late = Target.of(NET, recording, None).split()
    prediction = torch.as_tensor(prediction)
    orders = [torch.from_numpy(np.random.default_rng(i).permutation(N)) for i in range(4)]
    shuffled = [prediction[x][:, x][None] for x in orders]
    return scores.scores_of(NET, early, late, prediction[None], [], shuffled, 0)


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr("torchkura.brain.noisy_network._LONGEST", 10)
    monkeypatch.setattr("torchkura.brain.descent._WARM_UP", 1)
    monkeypatch.setattr("torchkura.brain.linear._ITERATIONS", 3)


@pytest.mark.parametrize("directed", [False, True])
def test_lyapunovs_equation_and_its_gradient(directed):
    a = torch.tensor(random_matrix(4, 0.8, directed=directed), requires_grad=True)
    noise = torch.arange(1.0, 5, dtype=torch.float64, requires_grad=True)

    def solved(a, noise):
        return stationary_covariance(9 * torch.eye(4) - (a if directed else (a + a.T) / 2), noise)

    decay = 9 * np.eye(4) - a.detach().numpy()
    close(solved(a, noise), linalg.solve_continuous_lyapunov(decay, np.diag([2.0, 4, 6, 8])))
    assert torch.autograd.gradcheck(solved, (a, noise))


def test_the_linear_rival_finds_a_linear_model():
    exact = linear_data(2)[1]
    close(linear.linear_rival(NET, ["k", "noise"], Target.of(NET, exact, None))[0], exact, 0.02)


def test_the_scores_are_those_of_plain_correlations_and_regressions():
    recording, exact = linear_data(400)
    early, late = (np.corrcoef(x.T) for x in np.split(recording, 2))
    found, s = scored(recording, exact), (early.sum(1) - 1) / (N - 1)
    for name, prediction in {"model": exact, "weights": A, "strengths": np.outer(s, s)}.items():
        for measure, data in {"fitted": early, "held_out": late}.items():
            close(found[name][measure], np.corrcoef(prediction[UPPER], data[UPPER])[0, 1])
    first, second = (np.eye(N)[x] for x in UPPER)
    design = np.c_[first + second, first * s[UPPER[1], None] + second * s[UPPER[0], None]]
    both = np.c_[exact[UPPER], late[UPPER]]
    rest = both - design @ np.linalg.lstsq(design, both, rcond=None)[0]
    close(found["model"]["beyond_strengths"], np.corrcoef(rest.T)[0, 1], 1e-7)
    assert math.isnan(found["strengths"]["beyond_strengths"])


def test_errors_match_the_scatter_between_recordings_and_chance_is_seldom_a_verdict():
    exact, wrongly = linear_data(2)[1], 0
    found = [scored(linear_data(600, seed)[0], exact) for seed in range(30)]
    values, errors = np.array(
        [[x["model"][f"held_out{e}"] for e in ("", "_error")] for x in found]
    ).T
    assert 0.6 < errors.mean() / values.std() < 1.6
    assert all(scores.beats(x)["shuffled"] for x in found)
    for seed in range(30):
        order = np.random.default_rng(100 + seed).permutation(N)
        wrongly += scores.beats(scored(linear_data(600, seed)[0], exact[order][:, order]))[
            "shuffled"
        ]
    assert wrongly <= 1


@pytest.mark.slow
def test_the_verdict_tells_oscillators_a_linear_model_and_a_shuffled_connectome_apart():
    t = torch.arange(0, 20_000.0)
    options = {"noise": NOISE / 4, "dt": 0.05, "seed": 1}
    recording = tk.trajectory(NET, torch.ones(N), 0.2, torch.zeros(N), t, **options).sin()
    found = tk.fit(NET, recording, seed=0)
    assert found.beats == {"shuffled": True, "linear": True}
    assert found.scores["model"]["held_out"] > 0.98 and str(found).startswith("On held-back data")
    close(found.target, np.corrcoef(recording.T), 1e-6)
    order = np.random.default_rng(0).permutation(N)
    assert not any(tk.fit(tk.Network(A[order][:, order]), recording, seed=0).beats.values())
    assert tk.fit(NET, linear_data(4000)[0], seed=0).beats == {"shuffled": True, "linear": False}


def test_equal_frequencies_give_a_noise_of_1_whatever_their_rounding():
    start = noisy_network.starting_model(
        tk.generators.complete(94), (), None, None, 0.3, None, None
    )
    close(start.noise, 1)


@pytest.mark.usefixtures("brief")
def test_a_matrix_holds_nothing_back_unless_there_is_a_second():
    first, second = (np.corrcoef(linear_data(200, seed)[0].T) for seed in (0, 1))
    alone, tested = (tk.fit(NET, first, test=x, rounds=1, seed=0) for x in (None, second))
    assert alone.verdict.endswith("nothing was held back.")
    assert math.isnan(alone.scores["model"]["held_out"]) and alone.k == tested.k
    close(tested.scores["weights"]["held_out"], np.corrcoef(A[UPPER], second[UPPER])[0, 1])
    with pytest.raises(ValueError, match="test is the target itself"):
        tk.fit(NET, first, test=first)


@pytest.mark.usefixtures("brief")
def test_a_fit_resumes_after_a_crash_and_refuses_other_data(tmp_path, monkeypatch):
    recording, compute, done = linear_data(64)[0], fit_job.FitJob.compute, []
    whole = tk.fit(NET, recording, rounds=1, seed=0)

    def crashing(job, start, stop):
        done.append(start)
        if len(done) == 4:
            raise KeyboardInterrupt
        return compute(job, start, stop)

    monkeypatch.setattr(fit_job.FitJob, "compute", crashing)
    with pytest.raises(KeyboardInterrupt):
        tk.fit(NET, recording, rounds=1, seed=0, out=tmp_path)
    resumed = tk.fit(NET, recording, rounds=1, out=tmp_path)
    assert done.count(0) == 1 and resumed.scores["model"] == whole.scores["model"]
    with pytest.raises(ValueError, match="other settings"):
        tk.fit(NET, recording[::-1].copy(), rounds=1, out=tmp_path)


@pytest.mark.slow
@pytest.mark.usefixtures("brief")
def test_several_subjects_get_a_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    others, recordings = [A, random_matrix(N, 0.3, seed=5)], [linear_data(64, x)[0] for x in (0, 1)]
    lengths = 1 + np.ones((N, N))
    options = {"lengths": lengths, "speed": 20, "rounds": 1, "seed": 0}
    fits = tk.fit(tk.Network(np.stack(others)), recordings, **options)
    alone = tk.fit(tk.Network(others[1]), recordings[1], **options)
    assert fits[1].scores["model"] == alone.scores["model"] and "of 2 subjects" in fits.verdict
    with pytest.raises(ValueError, match="target has 1 subjects, and the fit has 2"):
        tk.fit(tk.Network(np.stack(others)), recordings[:1])

    np.save("nets.npy", np.stack(others))
    for index, recording in enumerate(recordings):
        np.save(f"s{index}.npy", recording)
    assert main(["fit", "--target", "s0.npy", "s1.npy", "nets.npy", "--rounds", "1"]) == 0
    assert capsys.readouterr().out.startswith(
        "The connectome predicts better than a shuffled one in"
    )
    with open("fit_scores.csv") as file:
        rows = {(row["subject"], row["predictor"]): row for row in csv.DictReader(file)}
    close(float(rows["1", "weights"]["held_out"]), alone.scores["weights"]["held_out"], 1e-6)
    tk.write_network(NET, "net.npz")
    command = [
        "fit",
        "--target",
        "s0.npy",
        "net.npz",
        "--test",
        "s1.npy",
        "--rounds",
        "1",
        "--json",
    ]
    assert main(command) == 0
    held_out = json.loads(capsys.readouterr().out)["scores"]["weights"]["held_out"]
    close(held_out, np.corrcoef(A[UPPER], np.corrcoef(recordings[1].T)[UPPER])[0, 1])


def test_a_scan_shows_the_rivals_of_its_best_point():
    options = {"noise": 1, "signal": "correlation", "transient": 5, "duration": 200, "seed": 0}
    found = tk.scan(NET, tk.Identical(), [1.0], target=linear_data(2)[1], **options)
    close(found.scores["weights"]["fitted"], found.baseline)
    assert found.scores["model"]["fitted"] == found.best["fresh_correlation"]
    assert (
        abs(found.scores["shuffled"]["fitted"]) < 0.1
        and found.scores["linear"]["fitted"] > found.baseline
    )
    assert "a linear model" in [text.get_text() for text in found.plot().legends[0].texts]


def test_a_shuffled_connectome_keeps_each_length_with_its_weight():
    a = random_matrix(6, 0.6, directed=True)
    model = noisy_network.starting_model(tk.Network(a), (), 1, 1, 0, 1, 3 * a + 1)
    order = torch.tensor([2, 0, 5, 1, 4, 3])
    moved = fit_job._shuffled(model, order)
    close(moved.net.adjacency.to_dense()[order][:, order], a)
    close(moved.lengths, 3 * moved.net.adjacency.values() + 1)
