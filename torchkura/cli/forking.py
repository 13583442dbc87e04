"""Work that the command hands to a second process while the first one goes on."""

import gc
import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

import torch

import torchkura as tk
from torchkura.base.errors import collecting


def is_worthwhile() -> bool:
    """Tell whether there is a second core, on the only system where a fork is safe."""
    return sys.platform == "linux" and torch.get_num_threads() > 1


@contextmanager
def beside(job: Callable[[], object]) -> Iterator[None]:
    """Do a job in a forked process while the body runs. torch must not have used threads or a GPU.

    The job may fail or be cut short, so the body must be able to do without it.
    """

    def quietly() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        torch.set_num_threads(1)
        with suppress(Exception), collecting():
            job()

    process = multiprocessing.get_context("fork").Process(target=quietly, daemon=True)
    with suppress(OSError):  # the system may allow no more processes
        process.start()
    try:
        yield
    finally:
        if process.is_alive():
            process.kill()


def compiling_ahead(dtype: torch.dtype) -> AbstractContextManager[None]:
    """On a first run, compile the largest kernel while the command compiles the others."""

    def simulate() -> None:
        gc.disable()  # which would take a tenth of the time
        ring, zeros = torch.eye(8, dtype=dtype).roll(1, 0), torch.zeros(8, dtype=dtype)
        tk.trajectory(tk.Network(ring), zeros, 1.0, zeros, [0.0, 1.0], method="rk4")

    with suppress(Exception):  # which the command meets again, and warns of
        from torchkura.kernels import cache

        if (folder := cache.build_folder()) and not any(folder.glob("stepping.advance-*")):
            return beside(simulate)
    return nullcontext()
