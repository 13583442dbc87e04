"""Draw figures in a second process, which loads Matplotlib while the first one computes."""

import multiprocessing
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeAlias

from torchkura.cli import forking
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
    """Give a painter, with a second process if that is allowed."""
    if not may_fork:
        yield Painter()
        return
    ours, theirs = multiprocessing.Pipe()
    with ours, forking.beside(partial(_serve, theirs, ours)):
        theirs.close()
        yield Painter(ours)


def _serve(pipe: Connection, other_end: Connection) -> None:
    """If this fails, the first process meets the same error, and reports it."""
    other_end.close()  # so that this process ends when the first one does
    png(_sample_figure())
    for drawing in pickle.loads(pipe.recv_bytes()):
        pipe.send_bytes(png(drawing()))


def _sample_figure() -> Any:
    """Drawing this loads the fonts and the parser of formulas."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, "r $k/k_c$")
    return figure
