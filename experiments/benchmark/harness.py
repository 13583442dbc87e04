"""Timing, memory, and the problem that most cases share."""

import importlib
import os
import re
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import torchkura as tk

G = tk.Parabolic()


class Row(NamedTuple):
    """One line of the table."""

    case: str
    ours: str
    other: str
    result: str


Case: TypeAlias = Callable[[torch.device], Iterator[Row]]
CASES: dict[str, Case] = {}


class Skipped(Exception):
    """A case cannot run here."""


def case(function: Case) -> Case:
    """Register a case under its name."""
    CASES[function.__name__.replace("_", "-")] = function
    return function


def peer(name: str) -> Any:
    """Import a package that is compared with, or skip the case."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise Skipped(f"{name} is not installed") from None


def in_other_python(
    script: str, module: str, variable: str, problem: dict[str, Any]
) -> dict[str, np.ndarray]:
    """Run a peer's script on a problem, in the Python that an environment variable may name."""
    python = os.environ.get(variable, sys.executable)
    if subprocess.run([python, "-c", f"import {module}"], capture_output=True).returncode:
        raise Skipped(f"{module} is not installed, here or in the Python named by {variable}")
    with TemporaryDirectory() as folder:
        np.savez(Path(folder, "problem.npz"), **problem)
        line = [python, str(Path(__file__).with_name(script)), folder, module]
        subprocess.run(line, check=True, capture_output=True, cwd=folder)
        return dict(np.load(Path(folder, "answer.npz")))


def clock(work: Callable[[], Any]) -> tuple[float, Any]:
    """Give the seconds that one call takes, and its result."""
    time.sleep(0.3)  # lets the other side's idle threads stop spinning
    start = time.perf_counter()
    result = work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def medians(*sides: Callable[[], Any], repeats: int = 5) -> list[float]:
    """Time the sides in turn, so that a change in the machine's load meets them all."""
    rounds = [[clock(side)[0] for side in sides] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def versus(name: str, ours: float, other_name: str, other: float) -> Row:
    """Give the row of a race."""
    ratio = float(f"{other / ours:.3g}")
    return Row(name, seconds(ours), f"{other_name}: {seconds(other)}", f"{ratio:,g} ×")


def as_long_as(name: str, ours: float, other_name: str, other: float) -> Row:
    """Give the row of a cost."""
    return Row(
        name, seconds(ours), f"{other_name}: {seconds(other)}", f"{ours / other:.2f} × as long"
    )


def seconds(value: float) -> str:
    """Format a time."""
    return (
        f"{value * 1e3:.3g} ms"
        if value < 1
        else f"{value:.3g} s"
        if value < 1000
        else f"{value:,.0f} s"
    )


def agree(what: str, a: Any, b: Any, within: float) -> None:
    """Stop before timing a wrong answer."""
    gap = float((torch.as_tensor(a).cpu() - torch.as_tensor(b).cpu()).abs().max())
    if not gap <= within:
        raise AssertionError(f"{what} differs by {gap:.2g}, more than {within:g}")


def peak_memory() -> float:
    """Give this process's largest resident size so far, in GB."""
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def papers_network(realizations: int | None = None) -> tk.Network:
    """N = 2000, with degrees uniform in 50…149."""
    return tk.ensemble.Model().draw(0, realizations)


def sweep(net: tk.Network, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Give float32 frequencies, couplings from 0.6 to 1.84 k_c, and initial phases."""
    ratios = (
        torch.linspace(0.6, 1.84, count, dtype=torch.float64) if count > 1 else torch.tensor([1.5])
    )
    k = tk.critical_coupling(net, G)[..., None] * ratios.to(net.device)
    phases = tk.Uniform(torch.pi).sample(net.n_nodes, seed=1, device=net.device)
    return G.sample(net.n_nodes, seed=0, device=net.device), k, phases


def to_scipy(net: tk.Network) -> sparse.csr_array:
    """Give a single network's adjacency with 32-bit indices."""
    a = net.adjacency.cpu()
    return sparse.csr_array((a.values().numpy(), tuple(a.indices().int().numpy())), tuple(a.shape))
