"""From files of weights and lengths to onsets, ensembles and maps."""

import csv
import json
import zipfile

import numpy as np
import pytest
import torch
from scipy.io import savemat

import torchkura as tk
from tests.reference import array, close, outside_the_theory, random_matrix
from torchkura.cli import main

N, RNG = 12, np.random.default_rng(0)
A, LENGTHS = random_matrix(N, 0.6, 0, directed=True), RNG.uniform(10, 100, (N, N))
NAMES = [f"area{i}" for i in range(N)]
SHORT = {"transient": 1, "duration": 2, "seed": 0}


def text_of(matrix, names=None):
    rows = [[repr(float(x)) for x in row] for row in matrix]
    if names:
        rows = [["", *names], *([name, *row] for name, row in zip(names, rows, strict=True))]
    return "\n".join(("," if names else " ").join(row) for row in rows)


@pytest.fixture
def brain(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    savemat("brain.mat", {"C": A, "D": LENGTHS})
    return tmp_path


def lengths_in(folder, text, net, name="lengths.csv", **options):
    (folder / name).write_text(text)
    return tk.read_lengths(folder / name, net, **options)


def test_lengths_come_from_a_variable_or_an_archive_and_are_not_transposed(brain):
    net = tk.read_network("brain.mat", variable="C")
    close(tk.read_lengths("brain.mat", net, variable="D"), LENGTHS[A != 0], 0)
    with zipfile.ZipFile("brain.zip", "w") as archive:
        archive.writestr("weights.txt", text_of(A))
        archive.writestr("tract_lengths.txt", text_of(LENGTHS))
        archive.writestr("centres.txt", "\n".join(f"{name} 0 0 0" for name in NAMES))
    close(tk.read_lengths("brain.zip", tk.read_network("brain.zip")), LENGTHS[A != 0], 0)
    subjects = tk.Network(np.stack([A, A.T]))
    both = np.concatenate([LENGTHS[A != 0], LENGTHS[A.T != 0]])
    close(tk.read_lengths("brain.mat", subjects, variable="D"), both, 0)


def test_lengths_are_matched_by_label(tmp_path):
    net, order = tk.Network(A, labels=NAMES), RNG.permutation(N)
    shuffled = text_of(LENGTHS[order][:, order], [NAMES[i] for i in order])
    close(lengths_in(tmp_path, shuffled, net), LENGTHS[A != 0], 0)

    text = "source,target,weight,length\nb,a,2,30\nb,c,1,50\n"
    chain = tk.Network([[0, 1, 0], [1, 0, 1], [0, 1, 0]], labels=["a", "b", "c"])
    close(lengths_in(tmp_path, text, chain, variable="length"), np.array([30, 30, 50, 50]), 0)


def test_lengths_that_do_not_fit_are_refused(brain):
    net, named = tk.Network(A), tk.Network(A, labels=NAMES)
    n, m = np.argwhere(A)[0]
    for value, message in [(0, "have no length"), (-1, "negative"), (np.nan, "NaN")]:
        spoiled = LENGTHS.copy()
        spoiled[n, m] = value
        np.save("spoiled.npy", spoiled)
        with pytest.raises(ValueError, match=f"1 of the network's edges .*{message}.* {m} → {n}"):
            tk.read_lengths("spoiled.npy", net)
    with pytest.raises(ValueError, match=r"shape \(11, 11\), and the network has 12"):
        lengths_in(brain, text_of(LENGTHS[1:, 1:]), net)
    with pytest.raises(ValueError, match=r"labels are not the network's.*'other'"):
        lengths_in(brain, text_of(LENGTHS, ["other", *NAMES[1:]]), named)
    with pytest.raises(ValueError, match="variable= chooses among"):
        tk.read_lengths("brain.mat", net)
    with pytest.warns(tk.ReadWarning, match="equal the network's weights"):
        tk.read_lengths("brain.mat", net, variable="C")
    with pytest.warns(tk.ReadWarning, match="order must agree"):
        tk.read_lengths("brain.mat", named, variable="D")


@pytest.mark.slow
def test_onset_takes_the_delayed_threshold_and_leaves_the_theories_out(tmp_path):
    net, g, delay = tk.Network(A), tk.Gaussian(1, 5), LENGTHS / 200
    with pytest.warns(tk.ValidityWarning, match="theories of r do not cover delays"):
        result = tk.onset(net, g, delay=delay, sweep=[1, 3], check=False, **SHORT)
    k = tk.critical_coupling(net, g, delay=delay) * torch.tensor([1, 3])
    run = tk.simulate(net, result.omega, k, delay=delay, **SHORT)
    close(result.columns()["metastability"], array(run.metastability), 1e-6)
    assert [name for name, r in result.r.items() if r is not None] == ["simulation"]
    assert "metastability" in [axes.get_ylabel() for axes in result.plot().axes]


@pytest.mark.slow
@outside_the_theory
def test_a_rising_sweep_with_continuation_carries_the_past_across_its_parts():
    net, g = tk.Network(A + A.T), tk.Gaussian(1, 1)
    options = {"delay": LENGTHS / 500, "continuation": True, "dt": 0.01, **SHORT}
    result = tk.onset(net, g, sweep="auto", dtype=torch.float64, **options)
    assert len(result.k) > 32
    close(result.simulation.r, array(tk.simulate(net, result.omega, result.k, **options).r), 1e-4)


@pytest.mark.slow
@outside_the_theory
def test_an_ensemble_gives_each_subject_its_own_delays(tmp_path):
    subjects, g = tk.Network(np.stack([A, A.T])), tk.Gaussian(1, 5)
    delay = np.stack([LENGTHS, 2 * LENGTHS]) / 200
    options = {"sweep": [2], "out": tmp_path, "chunk_size": 3, **SHORT}
    found = tk.ensemble.run(subjects, g, 4, delay=delay, **options)
    close(found["critical_coupling"], np.tile(tk.critical_coupling(subjects, g, delay=delay), 2))
    omega = g.sample((4, N), seed=0, dtype=torch.float32)[3]
    alone = tk.simulate(
        subjects[1], omega, found["k"][3], delay=delay[1], **SHORT | {"seed": (0, 3)}
    )
    close(found["r_simulation"][3], array(alone.r), 1e-5)
    with pytest.raises(ValueError, match="other settings: delay"):
        tk.ensemble.run(subjects, g, 4, delay=2 * delay, **options)
    with pytest.raises(ValueError, match="needs a fixed network"):
        tk.ensemble.run(tk.ensemble.Model("regular", N, degree=4), g, 2, delay=LENGTHS)


@outside_the_theory
def test_a_measure_keeps_a_name_that_became_a_column():
    options = {"sweep": [2], "measure": lambda net, omega: {"metastability": 7.0}, **SHORT}
    close(tk.ensemble.run(tk.Network(A), tk.Gaussian(), 2, **options)["metastability"], 7)


BRAIN = "brain.mat --variable C --lengths D --hertz --mean 40 --distribution gaussian"
G = tk.Gaussian(2 * np.pi, 80 * np.pi)


@pytest.mark.slow
def test_the_commands_read_hertz_millimetres_and_metres_per_second(brain, capsys):
    k_c = tk.critical_coupling(tk.Network(A), G, delay=LENGTHS / 1000 / 10 + 0.001)
    short = "--points 2 --transient 0.1 --duration 0.1"
    for command in ("inspect", f"onset {short}", f"ensemble {short} --realizations 2 --out e"):
        assert main(f"{command} {BRAIN} --speed 10 --delay 0.001 --json".split()) == 0
        found = json.loads(capsys.readouterr().out)["critical_coupling"]
        close(np.array(found), float(k_c), 0, 1e-9)
    assert main(f"onset {BRAIN} --speed 10 {short}".split()) == 0
    assert " ms" in capsys.readouterr().out
    assert main(f"inspect {BRAIN} --speed 10 --delay 5".split()) == 0
    assert "--delay is in seconds" in capsys.readouterr().err
    assert main(f"inspect {BRAIN}".split()) == 2
    assert "--lengths and --speed go together" in capsys.readouterr().err


@pytest.mark.slow
def test_a_scan_finds_the_point_that_made_its_target(brain, capsys):
    net, omega = tk.Network(A), G.sample(N, seed=0, dtype=torch.float32)
    k, delay = 2 * tk.critical_coupling(net, G), LENGTHS / 1000 / 8
    run = tk.simulate(net, omega, k, delay=delay, pairs=True, transient=0.5, duration=1, seed=0)
    np.savetxt("fc.txt", run.phase_locking.abs())
    grid = "--k-min 1 --k-max 4 --points 3 --speed-min 4 --speed-max 16 --speed-points 3"
    command = f"scan {BRAIN} {grid} --transient 0.5 --duration 1 --target fc.txt".split()
    assert main([*command, "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    best = report["best"]
    close(np.array([best["speed"], best["k"], best["correlation"]]), np.array([8, k, 1]), 1e-4)
    close(best["frequency_hz"], float(run.frequency) / (2 * np.pi), 1e-3)
    close(report["critical_coupling"][1], float(tk.critical_coupling(net, G, delay=delay)))

    assert main(command) == 0
    assert "a speed of 8 m/s: the correlation is 1.000" in capsys.readouterr().out
    with open("scan.csv") as file:
        rows = [*csv.DictReader(file)]
    close(float(rows[4]["r"]), float(run.r), 1e-4)
    assert len(rows) == 9 and (brain / "scan.png").read_bytes().startswith(b"\x89PNG")


def test_the_figures_show_their_numbers():
    t, theta = np.arange(5.0), RNG.normal(size=(5, N))
    line = tk.plot.phases(t, theta).axes[1].lines[0]
    close(line.get_ydata(), np.abs(np.exp(1j * theta).mean(1)))
    matrix = 0.5 * np.exp(1j * (theta[0][:, None] - theta[0]))
    close(tk.plot.phase_locking(matrix, labels=NAMES).axes[0].images[0].get_array(), 0.5)
    with pytest.raises(ValueError, match="one run's"):
        tk.plot.phase_locking(matrix[None])
    with pytest.raises(ValueError, match="one run's"):
        tk.plot.phases(t, theta[:, None])
