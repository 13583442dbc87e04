"""The theory of the fluctuations and the command's start, beside the first release."""

import io
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import eigs

import torchkura as tk
from experiments.benchmark.harness import (
    Row,
    Skipped,
    agree,
    case,
    clock,
    medians,
    papers_network,
    seconds,
    sweep,
    to_scipy,
    versus,
)

RELEASE = "c8255cd"
_ROOT = Path(__file__).parents[2]
_CHECKED = [0, 8, 16]  # of the couplings, against the dense spectrum

_TIMING = """
import json, sys, time, torch, torchkura as tk
net, (omega, k) = tk.read_network("net.npz").to(sys.argv[1]), torch.load("problem.pt")
start = time.perf_counter()
node = tk.stability.diffusion(net, omega, k).node.cpu()
middle = time.perf_counter()
rate = tk.stability.growth_rate(net, omega, k).cpu()
print(json.dumps([middle - start, time.perf_counter() - middle, node.tolist(), rate.tolist()]))
"""


@contextmanager
def _released() -> Iterator[Path]:
    """Give a folder in which Python imports the release, from this clone's history."""
    done = subprocess.run(["git", "archive", RELEASE, "torchkura"], cwd=_ROOT, capture_output=True)
    if done.returncode:
        raise Skipped(f"this is no clone with the commit {RELEASE}")
    with TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
        yield Path(folder)


def _python(folder: Path, *arguments: str) -> bytes:
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment)


@case
def fluctuations(device: torch.device) -> Iterator[Row]:
    net = papers_network().to(device)
    omega, k, _ = sweep(net, 32)
    exact = tk.stability.spectrum(net, omega, k[_CHECKED])[:, 0].real
    tk.stability.growth_rate(net, omega, k[-1])  # loads the kernels
    diffusing, node = clock(lambda: tk.stability.diffusion(net, omega, k).node)
    growing, rate = clock(lambda: tk.stability.growth_rate(net, omega, k))
    agree("the growth rate", rate[_CHECKED], exact, 1e-8)
    with _released() as folder:
        tk.write_network(net, folder / "net.npz")
        torch.save((omega, k), folder / "problem.pt")
        *times, old_node, old_rate = json.loads(_python(folder, "-c", _TIMING, str(device)))
    agree("D_n", node, np.array(old_node), 1e-10)
    agree("the growth rate", rate, np.array(old_rate), 1e-8)
    yield versus("diffusion, 32 couplings", diffusing, "the release", times[0])
    yield versus("growth rate, with the diffusion", growing, "the release", times[1])


@case
def lorentzian_growth(device: torch.device) -> Iterator[Row]:
    n, g = 50_000, tk.Lorentzian()
    net, omega = tk.generators.regular(n, 20, seed=0).to(device), g.sample(n, seed=0)
    k = 1.3 * tk.critical_coupling(net, g)
    time, mode = clock(lambda: tk.stability.leading_mode(net, omega, k))

    # At an eigenvalue s, (k/2)·diag(1/(s + D − iω))·A has the eigenvalue 1. No ω is far there.
    shift = 1j * omega.double() - tk.stability.diffusion(net, omega, k).node.cpu()
    gain = sparse.diags_array((float(k) / 2 / (complex(mode.value) - shift)).numpy()) @ to_scipy(
        net
    )
    agree("the gain", complex(eigs(gain, 1, return_eigenvectors=False)[0]), 1, 1e-6)
    name = "growth rate at 1.3 k_c, Lorentzian, N = 50,000, degree 20"
    yield Row(name, seconds(time), "", f"Re s = {mode.value.real:.4f}")


@case
def command(device: torch.device) -> Iterator[Row]:
    with _released() as folder:
        sides = (partial(_python, own, "-m", "torchkura", "--help") for own in (_ROOT, folder))
        ours, theirs = medians(*sides)
    yield versus("torchkura --help", ours, "the release", theirs)
