"""The command: how soon it answers, also on a busy machine and beside another checkout."""

import json
import os
import shlex
import statistics
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from tempfile import TemporaryDirectory

import torch

from experiments.benchmark.harness import (
    Row,
    Skipped,
    agree,
    as_long_as,
    case,
    clock,
    medians,
    versus,
)

_COMMAND = [sys.executable, "-m", "torchkura"]
_TIMED_ONCE = 20  # seconds


@case
def command(device: torch.device) -> Iterator[Row]:
    asking = partial(subprocess.check_output, [*_COMMAND, "--help"])
    loading = partial(subprocess.check_output, [sys.executable, "-c", "import torch"])
    ours, theirs = medians(asking, loading)
    yield versus("torchkura --help", ours, "importing torch", theirs)


def _simulated_r(folder: str, arguments: str = "onset", **environment: str) -> torch.Tensor:
    """Run a command, by default the plain `torchkura onset`."""
    line = [*_COMMAND, *shlex.split(arguments), "--json"]
    done = subprocess.run(
        line, cwd=folder, env=os.environ | environment, capture_output=True, check=True
    )
    r = json.loads(done.stdout)["r"]
    return torch.tensor(r["simulation"] if isinstance(r, dict) else r).flatten()


@case
def other_checkout(device: torch.device) -> Iterator[Row]:
    """OTHER_CHECKOUT names its folder. COMMANDS may list arguments, with semicolons between."""
    if not (other := os.environ.get("OTHER_CHECKOUT")):
        raise Skipped("OTHER_CHECKOUT is not set")
    for arguments in os.environ.get("COMMANDS", "onset").split(";"):
        with TemporaryDirectory() as folder:
            ours = partial(_simulated_r, folder, arguments)
            theirs = partial(ours, PYTHONPATH=os.path.abspath(other))
            (first, r), (second, other_r) = clock(ours), clock(theirs)
            gaps = torch.tensor([abs(a - b) for a, b in zip(r, other_r, strict=False)])
            agree("the typical r", gaps.median(), 0, 0.005)
            times = medians(ours, theirs) if first < _TIMED_ONCE else (first, second)
        yield as_long_as(f"torchkura {arguments}", times[0], "the other checkout", times[1])


@case
def first_run(device: torch.device) -> Iterator[Row]:
    """The command with no kernel compiled yet, beside its next run and any OTHER_CHECKOUT."""

    def first(**environment: str) -> None:
        with TemporaryDirectory() as folder:
            _simulated_r(folder, NUMBA_CACHE_DIR=folder, **environment)

    with TemporaryDirectory() as folder:
        _simulated_r(folder)
        ours, later = medians(first, partial(_simulated_r, folder), repeats=3)
    yield as_long_as("the first torchkura onset", ours, "later ones", later)
    if other := os.environ.get("OTHER_CHECKOUT"):
        ours, theirs = medians(first, partial(first, PYTHONPATH=os.path.abspath(other)), repeats=3)
        yield as_long_as("the same", ours, "the other checkout", theirs)


@case
def without_mkl(device: torch.device) -> Iterator[Row]:
    """NO_MKL_PYTHON names a Python whose torch lacks MKL, such as conda-forge's cpu_generic."""
    if not (other := os.environ.get("NO_MKL_PYTHON")):
        raise Skipped("NO_MKL_PYTHON is not set")
    line = "-m", "experiments.benchmark.without_mkl"
    rounds = [
        [json.loads(subprocess.check_output([python, *line])) for python in (other, sys.executable)]
        for _ in range(3)
    ]
    for name in rounds[0][0]:
        ours, theirs = (statistics.median(own[side][name] for own in rounds) for side in (0, 1))
        yield as_long_as(f"{name}, without MKL", ours, "with MKL", theirs)


@case
def busy_machine(device: torch.device) -> Iterator[Row]:
    others = torch.get_num_threads() + 1
    with TemporaryDirectory() as folder, ExitStack() as cleanup:
        default = partial(_simulated_r, folder)
        one_thread = partial(_simulated_r, folder, OMP_NUM_THREADS="1")
        agree("r", default(), one_thread(), 1e-3)
        for _ in range(others):
            busy = cleanup.enter_context(subprocess.Popen([sys.executable, "-c", "while 1: pass"]))
            cleanup.callback(busy.kill)
        ours, theirs = medians(default, one_thread, repeats=3)
    yield as_long_as(f"torchkura onset, beside {others} busy processes", ours, "one thread", theirs)
