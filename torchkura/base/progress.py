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
        self.what, self.units, self.done = what, unit, 0
        self.begun = self.logged = time.monotonic()

    def update(self, n: float | None = 1) -> bool | None:
        self.done += int(n or 0)
        if (now := time.monotonic()) - self.logged >= _HEARTBEAT:
            LOG.info(self._line(now - self.begun))
            self.logged = now
        return super().update(n or 0)

    def _line(self, elapsed: float) -> str:
        """A simulation adds to its total as it goes, so only the known work is estimated."""
        line, total = f"{self.what}: {self.done} {self.units} done", self.total or 0
        if not 0 < self.done < total:
            return line
        left = self.format_interval(elapsed * (total / self.done - 1))
        return f"{line}, of {total} planned so far; about {left} to go for those"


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
