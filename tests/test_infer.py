"""From recordings to networks: what is found, and above all what is not."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.io import savemat

import torchkura as tk
from experiments import inference as cases
from tests.reference import close, outside_the_theory
from torchkura.cli import main

pytestmark = outside_the_theory

DT, SMALL = cases.DT, {"n": 8, "samples": 4000, "weight": 0.03}


@pytest.fixture(scope="module")
def small():
    """Eight channels whose frequencies keep them apart."""
    rng = np.random.default_rng(0)
    a, omega = cases.network(rng, 8, 0.15, inputs=2), np.linspace(5, 7.1, 8)
    options = {"noise": 0.03, "lag": 0.5, "dt": 0.05, "seed": 0}
    theta = tk.trajectory(tk.Network(a), omega, 1, np.zeros(8), DT * np.arange(5000), **options)
    return a, omega, theta.numpy()


def noisy(x, seed=0):
    return x + np.random.default_rng(seed).normal(0, 0.2, x.shape)


def codes(found):
    return {note.code for note in found.notes}


def assert_finds(found, a, atol=0.05):
    is_real = a != 0
    assert found.edges.numpy()[is_real].all() and found.edges.sum() <= is_real.sum() + 2
    close(found.weight[is_real], a[is_real], atol)


@pytest.mark.parametrize("waveform", [None, np.cos, lambda x: np.exp(2 * np.cos(x)) / 3])
def test_it_finds_the_whole_model_from_phases_or_any_waveform(waveform, small):
    a, omega, theta = small
    x = np.angle(np.exp(1j * theta)) if waveform is None else noisy(waveform(theta))
    found = tk.infer(x, DT, phases=waveform is None)
    assert_finds(found, a)
    close(found.omega, omega, 0.04)
    close(found.dynamics.lag, 0.5, 0.08)
    close(found.dynamics.noise.mean(), 0.03, 0, 0.15)
    assert found.dynamics.coupling.sin.tolist() == [1] and not found.notes
    errors = ((found.weight - torch.tensor(a)) / found.weight_error)[~np.eye(8, dtype=bool)]
    assert 0.7 < errors.std() < 1.4
    run = tk.simulate(found.net, found.omega, 1, dynamics=found.dynamics, duration=300, seed=0)
    close(run.r_unweighted, np.abs(np.exp(1j * theta).mean(1)).mean(), 0.03)


def test_relabelling_a_shift_of_the_frequencies_and_the_unit_of_time(small):
    theta, order = small[2], np.random.default_rng(0).permutation(8)
    plain = tk.infer(theta, DT, phases=True)
    other = tk.infer((theta + 0.3 * np.arange(5000)[:, None])[:, order], DT / 1000, phases=True)
    close(other.weight / 1000, plain.weight[order][:, order], 1e-4)
    close(other.omega / 1000, plain.omega[order] + 0.3 / DT, 1e-4)
    assert torch.equal(other.edges, plain.edges[order][:, order])


def test_trends_gaps_and_channels_without_a_rhythm(small):
    a, _, theta = small
    rng = np.random.default_rng(1)
    x = (
        noisy(np.cos(theta))
        + np.linspace(0, 300, 5000)[:, None]
        + rng.normal(0, 0.1, (5000, 8)).cumsum(0)
    )
    x[rng.random(x.shape) < 0.01] = x[1000:1300] = x[3000:3200, 2] = np.nan
    idle = np.c_[np.ones(5000), rng.normal(size=5000), rng.normal(size=5000).cumsum()]
    frame = pd.DataFrame(np.c_[x, idle], columns=[*"abcdefgh", "flat", "white", "walk"])
    with pytest.warns(tk.ValidityWarning, match="left out: 'flat', 'white' and 'walk'"):
        found = tk.infer(frame, DT)
    assert_finds(found, np.pad(a, (0, 3)), 0.06)
    assert found.oscillates.tolist() == [True] * 8 + [False] * 3 and found.net.labels[0] == "a"


def test_a_band_chooses_among_two_rhythms(small):
    a, _, theta = small
    hum = 3 * np.cos(12 * DT * np.arange(5000))[:, None]
    assert_finds(tk.infer(noisy(np.cos(theta)) + hum, DT, band=(0.6, 1.3)), a, 0.07)


def test_short_coarse_trials_without_noise_give_the_function():
    a, x, dt, _ = cases.trials(0, lag=1.0, coupling=tk.Harmonics([1, 0.4], [0, 0.2]))
    found = tk.infer(x, dt, phases=True)
    assert np.array_equal(found.edges, a != 0)
    close(found.net.adjacency.to_dense(), a, 0.01)
    function = found.dynamics.coupling
    close([found.dynamics.lag, *function.sin, *function.cos], [1, 1, 0.4, 0, 0.2], 0.02)


def test_negative_weights_and_a_mask(small):
    a, omega, _ = small
    a = a * np.where(np.arange(8) < 2, -1, 1)
    times, options = DT * np.arange(4000), {"noise": 0.03, "dt": 0.05, "seed": 0}
    theta = tk.trajectory(tk.Network(a), omega, 1, np.zeros(8), times, **options)
    mask = (a != 0) | (a.T != 0)
    found = tk.infer(theta, DT, phases=True, mask=mask)
    assert_finds(found, a)
    assert not found.weight[~mask].any() and (found.p_value[~mask] == 1).all()


def test_a_common_forcing_is_named_and_makes_no_edges():
    omega, forcing = np.linspace(5.4, 6.8, 8), tk.Forcing(0.2, 6.05)
    times, options = DT * np.arange(5000), {"noise": 0.05, "dt": 0.05, "seed": 0}
    theta = tk.trajectory(
        tk.generators.complete(8), omega, 0, np.zeros(8), times, terms=[forcing], **options
    )
    found = tk.infer(theta, DT, phases=True)
    assert "common_drive" in codes(found) and not found.edges.any()
    (own,) = found.dynamics.terms
    close(own.frequency, 6.05, 0.002)
    close(own.strength.mean(), 0.2, 0.03)
    close(found.omega[abs(omega - 6.05) > 0.2], omega[abs(omega - 6.05) > 0.2], 0.05)  # not locked
    assert not found.net.adjacency.values().any() and found.k_over_kc == 0


def test_p_values_are_uniform_without_coupling():
    found = tk.infer(cases.of_signals(0, weight=0, n=16, samples=5000).x, DT)
    assert stats.kstest(found.p_value[~np.eye(16, dtype=bool)], "uniform").pvalue > 0.01
    assert not found.edges.any() and str(found).startswith("No edge was found")


def test_the_factor_is_that_of_the_closed_form_for_a_clique():
    a, rng = 0.02 * (1 - np.eye(6)), np.random.default_rng(0)
    omega, start = np.linspace(-0.3, 0.3, 6), rng.uniform(0, 7, (60, 6))
    theta = tk.trajectory(tk.Network(a), omega, 1, start, np.arange(8.0), dt=0.1).transpose(0, 1)
    found = tk.infer(theta, 1.0, phases=True)
    close(found.k_over_kc, 0.1 / ((8 / np.pi) ** 0.5 * omega.std(ddof=1)), 0, 0.02)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"samples": 150}, "too_short"),
        ({"samples": 12}, "too_short"),
        ({"weight": 2, "noise": 0}, "locked"),
        ({"every": 100}, "too_coarse"),
    ],
)
def test_data_that_cannot_tell_give_a_warning_and_no_false_edges(options, code):
    a, x, dt, _ = cases.of_phases(0, **SMALL | options)
    found = tk.infer(x[len(x) // 10 :], dt, phases=True)
    assert code in codes(found) and not found.edges.numpy()[a == 0].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least_found"),
    [
        ("signals", 0.85),
        ("a lag of 0.8", 0.85),
        ("a second harmonic", 0.6),
        ("a common forcing", 0),
        ("a common slow drive", 0.8),
        ("van der Pol", 0.85),
        ("locked signals", 0),
    ],
)
def test_the_share_of_false_edges_holds_over_seeds(name, least_found):
    outcomes = pd.DataFrame(cases.outcome(cases.CASES[name](seed)) for seed in range(20, 24)).mean()
    assert outcomes["false"] <= 0.1 and outcomes["found"] >= least_found
    assert least_found < 0.8 or (outcomes["area"] > 0.98 and abs(outcomes["weights"] - 1) < 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("make", [cases.of_signals, cases.prefiltered, cases.van_der_pol])
def test_uncoupled_channels_seldom_get_an_edge(make):
    recordings = (make(seed, weight=0, n=10, samples=4000) for seed in range(30))
    assert sum(cases.outcome(case)["false"] for case in recordings) <= 3


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.zeros(50), {}, "must be a recording"),
        (np.zeros((5, 50)), {}, "time must be its first axis"),
        (np.zeros((50, 3)), {}, "fewer than two channels oscillate"),
        (np.zeros((400, 302)), {}, "the limit is 300"),
        (np.zeros((50, 3)), {"mask": np.ones((2, 2))}, "mask must have shape"),
        (np.zeros((50, 3)), {"band": (3, 4)}, "only those below 2.5"),
        (np.zeros((50, 3)), {"false_share": 5}, "between 0 and 1"),
        (np.zeros((50, 3)), {"harmonics": 9}, "at most 4"),
        (np.arange(0, 7000, 70).reshape(50, 2) % 360, {"phases": True}, "in degrees"),
        (np.arange(6.0).reshape(3, 2), {"phases": True}, "too short"),
    ],
)
def test_bad_input_names_its_cause(x, options, message):
    with pytest.raises(ValueError, match=message):
        tk.infer(x, DT, **options)


def test_a_recording_is_read_without_a_network(tmp_path):
    x = np.random.default_rng(0).normal(size=(2, 30, 3))
    np.save(tmp_path / "trials.npy", x)
    savemat(tmp_path / "rows.mat", {"x": x[0].T, "rate": 5.0})
    close(tk.read_recording(tmp_path / "trials.npy"), x)
    close(tk.read_recording(tmp_path / "rows.mat"), x[0])
    frame = pd.DataFrame(x.reshape(60, 3), columns=["a", "b", "c"])
    frame = frame.assign(trial=np.repeat([1, 2], 30), time=np.tile(0.1 * np.arange(30), 2))
    frame.drop([4, 5]).to_csv(tmp_path / "long.csv", index=False)
    x[0, 4:6] = np.nan
    np.testing.assert_allclose(tk.read_recording(tmp_path / "long.csv"), x)
    frame.assign(time=np.arange(60.0) ** 2).to_csv(tmp_path / "uneven.csv", index=False)
    with pytest.raises(ValueError, match="not evenly spaced"):
        tk.read_recording(tmp_path / "uneven.csv")


def test_the_command_writes_edges_that_are_read_back(small, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    a, _, theta = small
    frame = pd.DataFrame(noisy(np.cos(theta)), columns=[*"abcdefgh"])
    frame.assign(time=DT * np.arange(5000)).to_csv("x.csv", index=False)
    assert main(["infer", "x.csv", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    close(np.array(report["weight"])[a != 0], 0.15, 0.05)
    net = tk.read_network("infer.csv")
    order = [report["labels"].index(label) for label in net.labels]
    close(net.adjacency.to_dense(), (np.array(report["weight"]) * report["edges"])[order][:, order])
    with open("infer_channels.csv") as file:
        close([float(row["omega"]) for row in csv.DictReader(file)], report["omega"])
    np.savetxt("bare.txt", frame)
    assert main(["infer", "bare.txt"]) == 1 and "give --dt" in capsys.readouterr().err
