"""The progress bar of long work."""

from typing import Any

from tqdm import tqdm


def progress_bar(progress: bool | None, what: str, total: int, unit: str) -> Any:
    """Give a bar on standard error. None shows it only on a terminal, after a second."""
    return tqdm(
        desc=what,
        total=total,
        unit=f" {unit}",
        disable=None if progress is None else not progress,
        delay=1.0 if progress is None else 0.0,
        leave=False,
    )
