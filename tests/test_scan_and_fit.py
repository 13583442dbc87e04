"""A model beside measured data: reading recordings, scanning, and fitting."""

import csv
import json
import math
import shlex
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from scipy.io import savemat

import torchkura as tk
from tests.reference import close
from torchkura.brain import scan_rows
from torchkura.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchkura.ValidityWarning")

N, RNG, G = 8, np.random.default_rng(0), tk.Gaussian(0.5, 3)
A, LENGTHS = (
    np.triu(x, 1) + np.triu(x, 1).T
    for x in RNG.random((2, N, N)) ** np.array([3, 1])[:, None, None]
)
NAMES = [f"area {letter}" for letter in "abcdefgh"]
NET, UPPER = tk.Network(A, labels=NAMES), np.triu_indices(N, 1)
RECORDING = RNG.normal(size=(60, N)) @ (np.eye(N) + A)
SHORT = {"transient": 5, "duration": 20, "seed": 0}

# On a tree the differences across the edges are independent, each with ⟨cos⟩ = I₁(κ)/I₀(κ).
CHAIN = np.diag([1.0, 2, 0.7, 3, 1.5], 1) + np.diag([1.0, 2, 0.7, 3, 1.5], -1)
CHAINS_PAIRS = np.triu_indices(6, 1)


def chain_connectivity(weights, k_over_noise):
    kappa = k_over_noise * np.diag(weights, 1)
    along = np.r_[0, np.log(special.i1(kappa) / special.i0(kappa)).cumsum()]
    return np.exp(-np.abs(along - along[:, None]))


FRAME = pd.DataFrame(RECORDING, columns=NAMES)[NAMES[::-1]]
WRITERS = {
    "a.txt": lambda path: np.savetxt(path, RECORDING),
    "by_rows.txt": lambda path: np.savetxt(path, RECORDING.T, header="one row for each region"),
    "a.npy": lambda path: np.save(path, RECORDING.T[None]),
    "a.npz": lambda path: np.savez(path, weights=A, tr=0.72, bold=RECORDING),
    "a.mat": lambda path: savemat(path, {"C": A, "ts": RECORDING.T}),
    "named.csv": lambda path: FRAME.to_csv(path, index=False),
    "indexed.csv": FRAME.to_csv,
    "named_rows.csv": FRAME.T.to_csv,
    "unnamed.csv": lambda path: pd.DataFrame(RECORDING).to_csv(path),
    "unnamed_rows.csv": lambda path: pd.DataFrame(RECORDING.T).to_csv(path),
    "numbered.csv": lambda path: pd.DataFrame(RECORDING).to_csv(path, index=False),
    "german.csv": lambda path: FRAME.to_csv(path, sep=";", decimal=",", index=False),
    "from_r.txt": lambda path: FRAME.to_csv(path, sep=" ", index_label=False),
    "timed.tsv": lambda path: FRAME.set_axis(pd.Index(0.72 * np.arange(60), name="t")).to_csv(
        path, sep="\t"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_recording_is_read_however_it_was_saved(name, tmp_path):
    WRITERS[name](tmp_path / name)
    close(tk.read_recording(tmp_path / name, NET), RECORDING)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (RECORDING[:N], "could both be the 8 regions"),
        (RECORDING[:, 1:], "60 rows and 7 columns"),
        (np.c_[RECORDING, RECORDING[:, 0]], "60 rows and 9 columns"),
        (RECORDING * (np.arange(N) != 2), "constant in 1 region.*area c"),
        (
            np.where(RECORDING[4, 1] == RECORDING, np.nan, RECORDING),
            "frame 5 of the region 'area b'",
        ),
    ],
)
def test_a_bad_recording_is_named_by_the_reader_and_by_the_command(
    values, message, tmp_path, capsys
):
    np.savetxt(path := tmp_path / "bold.txt", values)
    with pytest.raises(ValueError, match=message):
        tk.read_recording(path, NET)
    tk.write_network(NET, tmp_path / "net.npz")
    assert main(["fit", str(tmp_path / "net.npz"), "--target", str(path)]) == 1
    error = capsys.readouterr().err
    assert "--regions rows" in error if len(values) == N else message.split(".*")[0] in error


@pytest.mark.parametrize(("line", "column"), [(0, 0), (0, 1), (5, 0)])
def test_a_spreadsheets_error_does_not_cost_a_frame_in_silence(line, column, tmp_path):
    cells = RECORDING.astype(str)
    cells[line, column] = "#DIV/0!"
    np.savetxt(tmp_path / "a.csv", cells, "%s", ",")
    with pytest.raises(ValueError, match=f"line {line + 1}: expected a number"):
        tk.read_recording(tmp_path / "a.csv", NET)


def test_a_square_recording_is_read_as_it_is_said_to_lie(tmp_path):
    np.save(tmp_path / "a.npy", RECORDING[:N])
    close(tk.read_recording(tmp_path / "a.npy", NET, regions="rows"), RECORDING[:N].T)


@pytest.mark.slow
def test_each_point_of_a_scan_is_a_simulation_with_its_own_delays_and_noise():
    mask, target = RNG.random((N, N)) < 0.5, np.corrcoef(RECORDING.T)
    times = SHORT | {"duration": 400}
    grid = {"speed": [2, math.inf], "lengths": LENGTHS, "noise": [0.0, 0.1, 0.3]}
    found = tk.scan(
        NET,
        G,
        [0.2, 0.6],
        target=RECORDING.T,
        mask=mask,
        seeds=2,
        signal="correlation",
        **grid,
        **times,
    )
    assert found.r.shape == found.correlation.shape == (3, 2, 2)
    counted = (mask | mask.T)[UPPER]
    close(found.baseline, np.corrcoef(A[UPPER][counted], target[UPPER][counted])[0, 1])
    for speed, delay in enumerate([LENGTHS / 2, 0]):
        run = tk.simulate(
            NET, G.sample((2, N), 0), 0.6, noise=0.1, delay=delay, pairs=True, **times
        )
        each = [
            np.corrcoef(x.real[UPPER][counted], target[UPPER][counted])[0, 1]
            for x in run.phase_locking
        ]
        close(found.r[1, speed, 1], run.r.mean(), 1e-4)
        error = found.correlation_error[1, speed, 1]
        assert abs(found.correlation[1, speed, 1] - np.mean(each)) < error
        assert stats.sem(each) / 2 < error < 0.5
        close(
            found.critical_coupling[1, speed], tk.critical_coupling(NET, G, noise=0.1, delay=delay)
        )
    assert found.best["correlation"] == found.correlation.max() and len(found.plot().axes) == 8


def test_a_scan_finds_the_closed_form_of_a_chain_and_says_how_surely():
    target, k = chain_connectivity(CHAIN, 1.0), [0.1, 1, 10]
    found = tk.scan(
        tk.Network(CHAIN), tk.Identical(), k, noise=1, target=target, signal="correlation", seed=0
    )
    best = found.best
    assert best["k"] == 1 and best["k_range"][1] == 1 and found.r.shape == (3,)
    exact = [
        np.corrcoef(chain_connectivity(CHAIN, x)[CHAINS_PAIRS], target[CHAINS_PAIRS])[0, 1]
        for x in k
    ]
    assert (found.correlation - torch.tensor(exact)).abs().le(4 * found.correlation_error).all()
    assert 0.995 < best["fresh_correlation"] <= 1 and 0 < best["fresh_correlation_error"] < 0.003
    close(found.plot().axes[3].lines[0].get_ydata(), found.correlation)


@pytest.mark.slow
def test_a_scan_of_bold_is_compared_with_the_recording_and_its_dynamics():
    g, options = tk.Gaussian(0.05, 0.3), {"noise": 0.02, "tr": 2.0, "transient": 20, "seed": 0}
    found = tk.scan(NET, g, [0.02, 0.1], target=RECORDING, signal="bold", **options)
    bold = tk.signals.bold(NET, g.sample(N, 0), 0.1, duration=240, **options).double().numpy()

    def dynamics(x):
        patterns = [np.corrcoef(x[i : i + 15].T)[UPPER] for i in range(0, 46, 2)]
        return np.corrcoef(patterns)[np.triu_indices(len(patterns), 1)]

    exact = np.corrcoef(np.corrcoef(bold.T)[UPPER], np.corrcoef(RECORDING.T)[UPPER])[0, 1]
    assert abs(found.correlation[1] - exact) < 2 * found.correlation_error[1]
    close(
        found.distance[1], stats.ks_2samp(dynamics(bold[:60]), dynamics(RECORDING)).statistic, 1e-5
    )
    with pytest.raises(ValueError, match="window has 15 samples, and the recording only 12"):
        tk.scan(NET, g, 0.1, target=RECORDING[:12], signal="bold", tr=2.0)


def test_a_killed_scan_resumes_and_extends_on_an_executor(tmp_path, monkeypatch):
    options = {"speed": [1, 2, 4], "lengths": LENGTHS, "target": RECORDING} | SHORT
    whole, threshold, asked = (
        tk.scan(NET, G, 0.5, seeds=2, **options),
        scan_rows.ScanJob.threshold,
        [],
    )

    def dying(grid, noise, speed):
        asked.append(speed)
        if asked == [1, 2]:
            raise KeyboardInterrupt
        return threshold(grid, noise, speed)

    monkeypatch.setattr(scan_rows.ScanJob, "threshold", dying)
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(1) as pool:
        tk.scan(NET, G, 0.5, out=tmp_path, executor=pool, **options)
    resumed = tk.scan(NET, G, 0.5, out=tmp_path, seeds=2, **options)
    assert asked.count(1) == 1 and torch.equal(resumed.correlation, whole.correlation)
    with pytest.raises(ValueError, match="target's matrix"):
        tk.scan(NET, G, 0.5, out=tmp_path, **options | {"target": A})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tk.scan(NET, G, 1, lengths=LENGTHS), "need a speed"),
        (lambda: tk.scan(NET, G, 1, speed=3), "needs lengths"),
        (lambda: tk.scan(NET, G, 1, target=A, signal="bold"), "tr"),
        (lambda: tk.scan(NET, G, 1, target=RECORDING[:, 1:]), "8 regions"),
        (lambda: tk.scan(NET, G, 1, target=RECORDING[:N]), "could be a recording"),
        (lambda: tk.scan(NET, G, 1, target=A, mask=np.eye(N)), "only 0 pair"),
        (lambda: tk.fit(NET, 3 * A), "Fisher"),
        (lambda: tk.fit(NET, A, ["speed"]), "needs lengths"),
        (lambda: tk.fit(NET, A, ["lag"]), "each of learn"),
        (lambda: tk.fit(NET, A, noise=0), "noise must be positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_scan_command_takes_a_recording_noises_and_no_delays(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    savemat("brain.mat", {"C": A, "D": LENGTHS, "ts": RECORDING, "far": LENGTHS > 0.3})
    command = shlex.split(
        "scan brain.mat --variable C --lengths D --speed-min 1 --speed-max 1 --no-delays "
        "--points 2 --noise-min 0.1 --noise-max 0.4 --noise-points 3 --target ts --mask far "
        "--transient 2 --duration 5"
    )
    assert main([*command, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert np.shape(report["correlation"]) == (3, 2, 2) and report["speed"] == [1, None]
    far = LENGTHS[UPPER] > 0.3
    close(
        report["baseline"], np.corrcoef(A[UPPER][far], np.corrcoef(RECORDING.T)[UPPER][far])[0, 1]
    )
    assert main(command) == 0
    assert f"the bare weights   {report['baseline']:.3f}" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {"brain.mat", "scan.csv", "scan.png"}


@pytest.mark.parametrize(
    ("flags", "expected"), [("--lag 1.2", 0.1 / np.cos(1.2)), ("--harmonics 3", 0.1 / 3)]
)
def test_the_unit_of_a_scans_couplings_has_all_the_model_but_the_delays(
    tmp_path, monkeypatch, capsys, flags, expected
):
    monkeypatch.chdir(tmp_path)
    tk.write_network(tk.generators.complete(21), "all.npz")
    command = "scan all.npz --distribution lorentzian --points 2 --transient 1 --duration 1 --json"
    assert main(shlex.split(f"{command} {flags}")) == 0
    close(json.loads(capsys.readouterr().out)["undelayed_critical_coupling"], expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_a_fit_finds_the_coupling_of_a_chain_in_any_unit(unit):
    target = chain_connectivity(CHAIN, 1.5)
    found = tk.fit(tk.Network(unit * CHAIN), target, "k", noise=2, rounds=80, seed=0)
    close(found.k * unit, 3, rtol=0.06)
    close(found.simulated, chain_connectivity(CHAIN, found.k * unit / 2), 0.02)
    assert found.n_parameters == 1 and len(found.history) == 80 and found.correlation > 0.995
    other = tk.Network(unit * CHAIN[::-1, ::-1].copy())
    close(found.connectivity(other, seed=1), found.simulated.flip(0, 1), 0.03)


@pytest.mark.slow
def test_a_fit_finds_the_weights_of_a_chain():
    start = tk.Network(1.0 * (CHAIN > 0))
    found = tk.fit(start, chain_connectivity(CHAIN, 1), ["weights"], k=1, noise=1, seed=0)
    close(found.net.adjacency.to_dense(), CHAIN, rtol=0.1)


def simulated_target(omega, **model):
    omega = torch.as_tensor(omega).expand(32, -1)
    run = tk.simulate(NET, omega, pairs=True, transient=20, duration=1000, seed=5, **model)
    return run.phase_locking.real.mean(0)


@pytest.mark.slow
def test_a_fit_finds_each_nodes_noise():
    noise = np.geomspace(0.4, 2.5, N)
    found = tk.fit(NET, simulated_target(np.zeros(N), k=2, noise=noise), seed=0)
    close(found.noise / found.k, noise / 2, rtol=0.15)


@pytest.mark.slow
def test_a_fit_finds_each_nodes_frequency():
    omega = np.linspace(-1.5, 1.5, N)
    target = simulated_target(omega, k=2, noise=0.3)
    found = tk.fit(NET, target, ["omega"], k=2, noise=0.3, omega=omega / 3, seed=0)
    close(found.omega - found.omega.mean(), omega, 0.25)


@pytest.mark.slow
def test_a_fit_finds_the_speed():
    model = {"k": 1.5, "noise": 0.5}
    target = simulated_target(np.full(N, 6.0), delay=LENGTHS / 4, **model)
    found = tk.fit(NET, target, ["speed"], omega=6, lengths=LENGTHS, rounds=80, seed=0, **model)
    close(found.speed, 4, rtol=0.1)


@pytest.mark.slow
def test_the_fit_command_saves_its_parameters_by_label(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tk.write_network(NET, "net.npz")
    FRAME.to_csv("bold.csv")
    assert (
        main(shlex.split("fit net.npz --target bold.csv --learn noise,weight --rounds 5 --json"))
        == 0
    )
    output = capsys.readouterr()
    report = json.loads(output.out)
    assert "raise --rounds" in output.err and "36 parameters for 28 pairs" in output.err
    close(report["baseline"], np.corrcoef(A[UPPER], np.corrcoef(RECORDING.T)[UPPER])[0, 1])
    with open("fit.csv") as file:
        rows = {row["label"]: float(row["noise"]) for row in csv.DictReader(file)}
    close([rows[name] for name in NAMES], report["noise"])
    assert tk.read_network("fit_edges.csv").n_edges == 28 and (tmp_path / "fit.png").exists()
