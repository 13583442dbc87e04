"""The command: how soon it answers a question, and how it fares on a busy machine."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from tempfile import TemporaryDirectory

import torch

from experiments.benchmark.harness import Row, agree, as_long_as, case, medians, versus

_COMMAND = [sys.executable, "-m", "torchkura"]


@case
def command(device: torch.device) -> Iterator[Row]:
    asking = partial(subprocess.check_output, [*_COMMAND, "--help"])
    loading = partial(subprocess.check_output, [sys.executable, "-c", "import torch"])
    ours, theirs = medians(asking, loading)
    yield versus("torchkura --help", ours, "importing torch", theirs)


def _simulated_r(folder: str, **environment: str) -> list[float]:
    """Run the default `torchkura onset`."""
    arguments = [*_COMMAND, "onset", "--json", "--out", folder]
    done = subprocess.run(arguments, env=os.environ | environment, capture_output=True, check=True)
    return json.loads(done.stdout)["r"]["simulation"]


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
