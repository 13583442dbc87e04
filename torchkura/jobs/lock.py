"""Keep a second run out of a folder, in a way that a killed run cannot leave stuck."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchkura.base.progress import log_stage

# Without the system's locks, a run renews a marker file. One that is not renewed for this many
# seconds is taken over; so is, at once, that of a dead process on the same machine.
_LEASE = 20.0
_PATIENCE = 1.25  # leases


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder, or refuse because another run does. Forked workers hold nothing."""
    import filelock  # slow to import

    lock: filelock.BaseFileLock = filelock.FileLock(folder / ".lock", fallback_to_soft=False)
    try:
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise
        except (OSError, NotImplementedError):  # as on some cluster filesystems
            lock = filelock.SoftFileLease(folder / ".lease", lease_duration=_LEASE)
            if (folder / ".lease").exists():
                log_stage(f"waiting to see whether the run that marked {folder} is alive")
            lock.acquire(timeout=_PATIENCE * _LEASE)
    except filelock.Timeout:
        raise ValueError(
            f"another run is using {folder}; wait for it, or choose another folder"
        ) from None
    try:
        yield
    finally:
        lock.release()
