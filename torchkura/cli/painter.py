"""Draw figures in a second process, which loads Matplotlib while the first one computes."""

import multiprocessing
import pickle
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeAlias

import torch

from torchkura.cli.output import Files, png

Drawing: TypeAlias = Callable[[], Any]
"""Gives a figure. It must be possible to pickle it."""

_GONE = (EOFError, OSError)  # what a pipe raises once the process at its other end has ended


class Painter:
    """Saves figures. Whatever the second process cannot draw is drawn in this one."""

    def __init__(self, pipe: Connection | None = None) -> None:
        self.pipe = pipe

    @contextmanager
    def saving(self, drawings: Mapping[Path, Drawing]) -> Iterator[Files]:
        """Draw while the body runs, and then write the files, even if the body has failed."""
        if self.pipe is not None:
            with suppress(*_GONE):
                self.pipe.send_bytes(pickle.dumps([*drawings.values()]))
        files = Files()
        try:
            yield files
        finally:
            for path, drawing in drawings.items():
                files.save_image(path, self._received() or png(drawing()))

    def _received(self) -> bytes | None:
        with suppress(*_GONE):
            return None if self.pipe is None else self.pipe.recv_bytes()
        return None


@contextmanager
def started(may_fork: bool) -> Iterator[Painter]:
    """Give a painter. A fork is safe only on Linux, and before torch has used threads or a GPU."""
    if not may_fork or sys.platform != "linux" or torch.get_num_threads() == 1:
        yield Painter()
        return
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, ours), daemon=True)
    with suppress(OSError):  # the system may allow no more processes
        process.start()
    theirs.close()
    try:
        yield Painter(ours)
    finally:
        ours.close()
        if process.is_alive():
            process.kill()


def _serve(pipe: Connection, other_end: Connection) -> None:
    other_end.close()  # so that this process ends when the first one does
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    with suppress(Exception):  # the first process then meets the same error, and reports it
        png(_sample_figure())
        for drawing in pickle.loads(pipe.recv_bytes()):
            pipe.send_bytes(png(drawing()))


def _sample_figure() -> Any:
    """Drawing this loads the fonts and the parser of formulas."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, "r $k/k_c$")
    return figure
