"""Files that are held open, pipes that close, limits on memory, and a Numba that has changed."""

import os
import subprocess
import sys
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchkura as tk
from tests.reference import close, outside_the_theory
from torchkura import kernels
from torchkura.cli import commands, main, output

BRIEF = ["--transient", "1", "--duration", "1", "--points", "2"]
COMMANDS = {
    "onset": BRIEF,
    "scan": BRIEF,
    "ensemble": [*BRIEF, "--realizations", "1", "--out", "."],
    "basin": ["--powers", "powers.txt", "--kicks", "1", "--duration", "5"],
    "fit": ["--target", "x.txt", "--rounds", "1"],
}
NET, G, HUGE = tk.generators.complete(4), tk.Gaussian(), 10**13


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tk.write_network(NET, "net.npz")
    np.savetxt("powers.txt", [1, -1, 0, 0])
    np.savetxt("x.txt", np.random.default_rng(0).normal(size=(30, 4)))
    return tmp_path


@pytest.fixture
def held_open(monkeypatch):
    """Windows does not replace a table that a spreadsheet has open."""
    replace = Path.replace

    def refuse(path, target):
        if Path(target).suffix == ".csv" and Path(target).exists():
            raise PermissionError(13, "Permission denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", refuse)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "scan")) for x in COMMANDS]
)
def test_a_table_that_is_held_open_is_saved_under_another_name(name, folder, held_open, capsys):
    (folder / f"{name}.csv").write_text("mine")
    assert main([name, "net.npz", *COMMANDS[name]]) == 0
    said = capsys.readouterr()
    assert "network" in said.out and f"{name}-2.csv" in said.out and "cannot replace" in said.err
    assert (folder / f"{name}.csv").read_text() == "mine" and (folder / f"{name}.png").exists()
    assert (folder / f"{name}-2.csv").read_text().count("\n") > 2


def test_the_answer_is_printed_even_if_nothing_can_be_saved(folder, monkeypatch, capsys):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(output, "atomic", full)
    assert main(["scan", "net.npz", *BRIEF]) == 1
    said = capsys.readouterr()
    assert (
        "largest r" in said.out and "No space left" in said.err and any(folder.glob("scan_runs*"))
    )


def test_a_link_stays_a_link(folder):
    (folder / "link.npz").symlink_to("net.npz")
    tk.write_network(tk.generators.complete(7), "link.npz")
    assert (folder / "link.npz").is_symlink() and tk.read_network("net.npz").n_nodes == 7


def test_a_new_option_does_not_rename_the_folders_of_earlier_commands():
    before = Namespace(command="scan", out=Path(), seeds=2, taps=None)
    assert output.progress_folder(before).name == "scan_runs_510a9d3e"


@pytest.mark.slow
def test_a_reader_that_stops_early_costs_no_file_and_no_error(folder):
    command = [sys.executable, "-u", "-m", "torchkura", "onset", "net.npz", *BRIEF]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        errors = process.stderr.read().decode()
    assert process.returncode == 0 and "torchkura: error" not in errors and "Broken" not in errors
    assert len([*folder.glob("onset*")]) == 4


def test_other_libraries_warnings_are_not_told_as_ours(folder, monkeypatch, capsys):
    class Renamed(UserWarning, DeprecationWarning):
        pass

    def inspect(_):
        warnings.warn("use parse_string", Renamed, stacklevel=1)
        warnings.warn("a font is missing", stacklevel=1)

    monkeypatch.setattr(commands, "inspect", inspect)
    assert main(["inspect", "net.npz"]) == 0
    errors = capsys.readouterr().err
    assert "UserWarning: a font is missing" in errors
    assert "parse_string" not in errors and "torchkura: warning" not in errors


@outside_the_theory
@pytest.mark.parametrize(
    "call",
    [
        lambda: tk.generators.regular(10, 4, realizations=HUGE),
        lambda: tk.generators.barabasi_albert(10**6, 2, realizations=10**6),
        lambda: tk.Network(torch.ones(1).expand(10**7, 10**7)),
        lambda: tk.simulate(NET, np.ones(4), 1, duration=HUGE),
        lambda: tk.trajectory(NET, np.ones(4), 1, np.ones(4), range(HUGE)),
        lambda: tk.stability.basin(NET, np.zeros(4), 1, kicks=HUGE),
        lambda: tk.stability.lyapunov(NET, np.ones(4), 1, transient=0, duration=1e10),
        lambda: tk.theory.ott_antonsen(NET, tk.Lorentzian(), 1, 0.1, [0, HUGE]),
        lambda: tk.ensemble.run(NET, G, HUGE),
        lambda: tk.scan(NET, G, 1, seeds=HUGE),
        lambda: tk.fit(NET, np.sin(np.arange(80)).reshape(20, 4), rounds=HUGE),
        lambda: tk.signals.bold(NET, np.ones(4), 1, tr=1e-6, duration=1e7),
        lambda: tk.signals.balloon(torch.rand(5, 2) / 9, HUGE),
        lambda: tk.signals.ks_distance(torch.rand(10**6, 1, 2), torch.rand(10**6, 2)),
    ],
    ids=range(14),
)
def test_an_absurd_size_is_refused_with_an_estimate(call):
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GB|would take \d\.\de\+\d+ steps"):
        call()


def test_an_absurd_delay_is_refused_with_an_estimate():
    with pytest.raises(tk.ConvergenceError, match=r"4\.0e\+13 bands"):
        tk.critical_coupling(NET, G, delay=HUGE)


def printed_by(script, **environment):
    command, environment = [sys.executable, "-c", script], os.environ | environment
    return subprocess.check_output(command, text=True, env=environment).split()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_the_limit_of_ulimit_counts():
    script = """
import psutil, resource, torch, torchkura as tk
x, connectivity = torch.randn(5, 12000), tk.signals.connectivity
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**29,) * 2)
try:
    connectivity(x)
except MemoryError as error:
    print(error)
"""
    assert "has 0.5 GB" in " ".join(printed_by(script))


SIMULATION = """
import numpy as np, torchkura as tk
net, omega = tk.generators.barabasi_albert(300, 9, seed=0), np.linspace(-1, 1, 300)
run = tk.simulate(net, omega, 0.3, transient=1, duration=1, dt=0.05, seed=0)
others = tk.theory.phase_resolved(net, omega, 0.3).r, tk.signals.balloon(np.ones((3, 1)) / 9, 1)[-1]
print(run.settings["backend"], *map(float, (run.r, *others, tk.generators.regular(8, 3).degree[0])))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "environment", "backend"),
    [
        ("", {"NUMBA_DISABLE_JIT": "1"}, "torchdiffeq"),
        ("import numba.core.cpu as c; del c.CPUTargetOptions.__base__._nrt", {}, "torchdiffeq"),
        ("import numba.core.compiler as c; del c.CompileResult._rebuild", {}, "fused"),
    ],
    ids=["no compiler", "an option is gone", "a loader is gone"],
)
def test_a_changed_numba_costs_only_time(change, environment, backend, tmp_path):
    usual = printed_by(SIMULATION)
    if backend == "torchdiffeq":  # so that nothing comes from the cache
        environment = environment | {"NUMBA_CACHE_DIR": str(tmp_path)}
    found = printed_by(change + SIMULATION, **environment)
    assert found[0] == backend
    close(*([*map(float, x[1:])] for x in (found, usual)), 1e-6)


def test_bold_in_plain_torch_asks_for_no_kernel(monkeypatch):
    options = {"tr": 0.5, "duration": 1, "transient": 0, "seed": 0}
    expected = tk.signals.bold(NET, np.arange(4), 0.1, **options)
    monkeypatch.setattr(kernels, "are_usable", pytest.fail)
    close(tk.signals.bold(NET, np.arange(4), 0.1, backend="torchdiffeq", **options), expected)
