"""The progress of long work: a bar for a terminal, and lines for the logger "torchkura"."""

import logging
import time
from typing import Any

from tqdm import tqdm

LOG = logging.getLogger("torchkura")
_HEARTBEAT = 30  # seconds between the lines of one long stage


def log_stage(text: str) -> None:
    """Say what begins now."""
    LOG.info(text)


class _Bar(tqdm):  # type: ignore[type-arg]
    """A bar that also logs now and then, whether or not it is shown."""

    def __init__(self, what: str, unit: str, **options: Any) -> None:
        super().__init__(desc=what, unit=f" {unit}", **options)
        self.line, self.done, self.logged = f"{what}: %d {unit} done", 0, time.monotonic()

    def update(self, n: float | None = 1) -> bool | None:
        self.done += int(n or 0)
        if time.monotonic() - self.logged >= _HEARTBEAT:
            LOG.info(self.line, self.done)
            self.logged = time.monotonic()
        return super().update(n)


def progress_bar(progress: bool | None, what: str, total: int, unit: str) -> Any:
    """Give a bar on standard error. None shows it only on a terminal, after a second."""
    return _Bar(
        what,
        unit,
        total=total,
        disable=None if progress is None else not progress,
        delay=1.0 if progress is None else 0.0,
        leave=False,
    )
