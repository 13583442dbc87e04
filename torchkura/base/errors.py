"""The library's exceptions, and the one channel of its warnings."""

import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from torch import Tensor

# A warning points past these: torch's decorators, such as `no_grad`, wrap some of our functions.
_INSIDE = tuple(
    f"{folder}{os.sep}" for folder in (Path(__file__).parents[1], Path(torch.__file__).parent)
)
_collector: ContextVar["list[Note] | None"] = ContextVar("collector", default=None)


class ValidityWarning(UserWarning):
    """A result lies outside the range in which its theory or method holds."""


class ReadWarning(UserWarning):
    """Part of a file was dropped or merged, or could be read in another way."""


class ConvergenceError(RuntimeError):
    """A solver stopped before it reached its tolerance.

    Args:
        message: What was being solved, and what to try.
        residual: The worst residual that was left. It is also an attribute.
        members: The indices of the runs concerned. They are also an attribute.
    """

    def __init__(
        self, message: str, residual: float = float("nan"), members: Sequence[tuple[int, ...]] = ()
    ) -> None:
        super().__init__(message)
        self.residual = residual
        self.members = list(members)


def require_converged(
    what: str,
    converged: Tensor,
    residual: Tensor,
    advice: str = "Raise max_iter, or pass strict=False and read .converged.",
) -> None:
    """Raise `ConvergenceError` unless every member has converged."""
    if bool(converged.all()):
        return
    members = [tuple(index) for index in (~converged).nonzero().tolist()]
    worst = float(residual[~converged].max())
    where = ""
    if converged.ndim:
        shown = ", ".join(map(str, members[:6])) + (", …" if len(members) > 6 else "")
        where = f" for {len(members)} of {converged.numel()} members: {shown}"
    message = f"{what} did not converge (residual {worst:.1e}){where}. {advice}"
    raise ConvergenceError(message, worst, members)


class Note(str):
    """What a warning says. Programs go by its code and its data, and never by its words."""

    code: str
    data: dict[str, Any]
    category: type[Warning]
    template: str
    """The text, with `$name` where a value of the data stands in it."""

    @classmethod
    def of(
        cls, code: str, template: str, category: type[Warning] = ValidityWarning, **data: Any
    ) -> "Note":
        """Make a note, whose data must be numbers or texts."""
        note = cls(re.sub(r"\$(\w+)", lambda found: str(data.get(found[1], found[0])), template))
        note.code, note.data, note.category, note.template = code, data, category, template
        return note

    def reworded(self, text: str) -> "Note":
        """Give the same note in other words."""
        return Note.of(self.code, text, self.category, **self.data)


@contextmanager
def collecting() -> Iterator[list[Note]]:
    """Gather the library's warnings in a list. Unlike `catch_warnings`, it is thread-safe."""
    collected: list[Note] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)


def warn(code: str, text: str, category: type[Warning] = ValidityWarning, **data: Any) -> None:
    """Make a `Note`, and pass it on."""
    pass_on([Note.of(code, text, category, **data)])


def pass_on(notes: Iterable[Note]) -> None:
    """Hand each note once to whoever collects them, or else warn the caller outside the package."""
    if (collected := _collector.get()) is not None:
        collected += dict.fromkeys(notes)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    for note in dict.fromkeys(notes):
        warnings.warn(note.category(note), stacklevel=level)


def is_ours(warning: Warning | str) -> bool:
    """Tell a warning of the library's from another's, whose category may be the same."""
    return any(isinstance(x, Note) for x in getattr(warning, "args", ()))
