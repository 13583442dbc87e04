"""The library's exceptions and warnings."""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

import torch
from torch import Tensor

# A warning points past these: torch's decorators, such as `no_grad`, wrap some of our functions.
_INSIDE = tuple(
    f"{folder}{os.sep}" for folder in (Path(__file__).parents[1], Path(torch.__file__).parent)
)
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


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


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather the library's warnings in a list. Unlike `catch_warnings`, it is thread-safe."""
    collected: list[str] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)


def warn(message: str, category: type[Warning] = ValidityWarning) -> None:
    """Warn, pointing at the first caller outside the package and torch."""
    if (collected := _collector.get()) is not None:
        collected.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warning = category(message)
    vars(warning)["is_torchkuras"] = True
    warnings.warn(warning, stacklevel=level)


def is_ours(warning: Warning | str) -> bool:
    """Tell a warning of the library's from another's, whose category may be the same."""
    return hasattr(warning, "is_torchkuras")
