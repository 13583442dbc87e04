import json
import subprocess
import sys

import numpy as np
import pytest

import torchkura as tk
from tests.reference import close
from torchkura.base import choices
from torchkura.cli import main
from torchkura.dynamics.schemes import SELF_STEPPING
from torchkura.ensemble.models import PARAMETERS

SMALL = [
    "--model",
    "regular",
    "--nodes",
    "60",
    "--degree",
    "24",
    "--points",
    "3",
    "--duration",
    "20",
    "--transient",
    "20",
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "star.txt").write_text("".join(f"hub leaf{i}\n" for i in range(9)))
    (tmp_path / "chain.txt").write_text("# Directed graph\n1 2\n2 3\n")
    (tmp_path / "square.txt").write_text("1 2 1\n2 3 1\n3 1 1\n")
    return tmp_path


def report(capsys, *args):
    assert main([*args, "--json"]) == 0
    out, err = capsys.readouterr()
    return json.loads(out, parse_constant=pytest.fail), err


@pytest.mark.slow
def test_the_module_runs_from_any_folder_and_saves_its_files(folder):
    command = [
        sys.executable,
        "-X",
        "utf8",
        "-m",
        "torchkura",
        "onset",
        *SMALL,
        "--fluctuations",
        "--out",
        "a/b",
    ]
    text = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    assert all(word in text for word in ("λ", "k_c", "k_mf", "corrected k_c", "TAT", "growth rate"))
    assert (folder / "a/b/onset.png").read_bytes().startswith(b"\x89PNG")
    assert len((folder / "a/b/onset.csv").read_text().splitlines()) == 4


def test_onset_prints_one_json_object_and_warns_on_standard_error(capsys):
    found, err = report(
        capsys,
        "onset",
        "star.txt",
        "--distribution",
        "uniform",
        "--width",
        "2",
        "--points",
        "2",
        "--continuation",
        "down",
    )
    assert (found["nodes"], found["edges"], found["r"]["pt"]) == (10, 9, None)
    close(
        [found["eigenvalue"], found["critical_coupling"], found["mean_field_critical_coupling"]],
        [3, 8 / np.pi / 3, 8 / np.pi / 5],
    )
    close(found["k"], np.array([1.84, 0.6]) * found["critical_coupling"])
    assert (
        list(found["r"]) == ["simulation", "tat", "fda", "pt", "mf", "prt"]
        and "degrees are small" in err
    )


def test_onset_follows_the_rise_and_leads_with_the_answer(capsys, folder):
    (folder / "omega.txt").write_text("0\n" + "".join(f"{x}\n" for x in np.linspace(-1, 1, 9)))
    assert main(["onset", "star.txt", "--frequencies", "omega.txt"]) == 0
    out, err = capsys.readouterr()
    answer = out.split("\n\n")[0]
    assert (
        answer.startswith("This network has no sharp")
        and "Every node can lock from k = 1 (" in answer
    )
    assert all(
        words in answer for words in ("passes 0.9 at", "phase-resolved", "because r passed 0.9")
    )
    assert all(
        stage in err for stage in ("simulating 32 couplings", "adding", "solving the theories")
    )
    assert (folder / "onset_nodes.csv").read_text().splitlines()[1].startswith("hub,9.0,0.0,")
    assert (folder / "onset_nodes.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("command", [["onset"], ["ensemble", "--realizations", "2", "--out", "x"]])
def test_absolute_couplings_sweep_identical_oscillators_both_ways(capsys, command):
    options = ["--distribution", "identical", "--k-absolute", "--k-min", "0.1", "--k-max", "0.3"]
    found, _ = report(capsys, *command, *SMALL, *options, "--continuation", "both")
    close(np.atleast_2d(found["k"])[0], [0.1, 0.2, 0.3, 0.3, 0.2, 0.1])
    close(found["r"]["simulation"], 1, 1e-4)


def test_inspect_tells_the_reading_and_the_verdict(capsys, folder):
    omega = np.linspace(-1, 1, 10)
    np.savetxt(folder / "omega.txt", omega)
    assert main(["inspect", "star.txt", "--frequencies", "omega.txt"]) == 0
    text = capsys.readouterr().out
    assert all(
        words in text for words in ("an edge list", "fitted to omega.txt", "degrees are small")
    )
    assert f"{omega.std(ddof=1) * np.sqrt(8 / np.pi) / 3:.6g}" in text
    assert "k_sparse corrects it" in text and "None" not in text
    found, err = report(capsys, "inspect", "chain.txt")
    assert found["eigenvalue"] == 0 and found["critical_coupling"] is None and "no onset" in err


@pytest.mark.slow
def test_ensemble_has_a_realization_axis_and_starts_with_onsets_run(capsys, folder):
    found, _ = report(capsys, "ensemble", *SMALL, "--realizations", "3", "--out", "many")
    single, _ = report(capsys, "onset", *SMALL)
    assert np.shape(found["k"]) == np.shape(found["r"]["tat"]) == (3, 3) and found["nodes"] == 60
    close(found["r"]["simulation"][0], single["r"]["simulation"], 1e-5)
    assert main(["ensemble", *SMALL, "--realizations", "4", "--out", "many"]) == 0
    assert "4 of 4" in capsys.readouterr().out and (folder / "many/ensemble.png").exists()


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([], "required"),
        (["onset", "missing.txt"], "missing.txt: No such file"),
        (["onset", "."], "directory"),
        (["onset", "square.txt"], "--format matrix or --format edges"),
        (["onset", "chain.txt"], "no onset"),
        (["onset", "star.txt", "--nodes", "5"], "cannot go with a FILE"),
        (["onset", "star.txt", "--out", "star.txt"], "star.txt"),
        (["onset", "--device", "cuda:99"], "not available"),
        (["onset", "--width", "-1"], "must be positive"),
        (["onset", "--nodes", "100"], "needs more than 100 nodes"),
        (["onset", "--gamma", "3"], "has no gamma"),
        (["onset", "--points", "many"], "invalid int"),
        (["onset", "--k-absolute"], "needs --k-max"),
        (["onset", "--k-min", "3"], "must not exceed"),
        (["onset", *SMALL, "--distribution", "identical"], "k_c is 0"),
        (["ensemble", *SMALL, "--realizations", "0", "--out", "x"], "realizations"),
        (["ensemble", *SMALL, "--realizations", "2", "--out", "x", "--noise", "-1"], "noise"),
    ],
)
def test_a_mistake_costs_one_line(capsys, args, message):
    assert main(args) != 0
    out, err = capsys.readouterr()
    assert out == "" and len(err.splitlines()) == 1 and message in err


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("--help", 0),
        ("--version", 0),
        ("scan --help", 0),
        ("onset --method magic", 2),
        ("onset --k-absolute", 2),
        ("onset no-such-file.txt", 1),
    ],
)
def test_a_question_or_a_mistake_is_answered_without_loading_torch(line, status):
    command = [sys.executable, "-X", "importtime", "-m", "torchkura", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    loaded = {row.split("|")[-1].strip() for row in done.stderr.splitlines()}
    assert done.returncode == status and "torchkura.cli" in loaded
    assert not loaded & {"torch", "numpy", "scipy"}


def test_the_command_offers_all_that_the_library_has():
    assert choices.FORMATS == tk.io.FORMATS and set(choices.MODELS) == set(PARAMETERS)
    assert choices.METHODS[1:] == tuple(scheme.name for scheme in SELF_STEPPING)


@pytest.mark.parametrize(
    "use",
    [
        "from torchkura import *; nn.Kuramoto, simulate, __version__",
        "import torchkura.stability.modes; from torchkura import theory, onset; onset.__call__",
        "import torchkura as tk; assert 'simulate' in dir(tk) and not hasattr(tk, 'simulated')",
    ],
)
@pytest.mark.slow
def test_the_public_names_load_on_first_use(use):
    subprocess.run([sys.executable, "-c", use], check=True)
