"""Refuse work that cannot fit in memory before it starts."""

import math

import psutil
import torch

from torchkura.base import cgroups

CPU = torch.device("cpu")

WORKSPACE = 2**29
"""The bytes that a solver aims to stay within when it splits a batch into chunks."""

ALWAYS_FITS = 2**28
"""The bytes for which the machine is not even asked."""


class TooLargeError(MemoryError, ValueError):
    """A request needs more memory than the device has."""


def capacity(device: torch.device) -> float:
    """Give the bytes that are free on a GPU, or that the system lets this process have."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min(psutil.virtual_memory().total, cgroups.memory_limit(), _room_under_ulimit())


def _room_under_ulimit() -> float:
    """Give what `ulimit -v` and `ulimit -d` leave. The loaded libraries count against both."""
    if not hasattr(psutil, "RLIMIT_AS"):  # only Linux and FreeBSD enforce them
        return math.inf
    process, room = psutil.Process(), math.inf
    for kind, used in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            room = min(room, max(limit - getattr(process.memory_info(), used), 0))
    return room


def require_memory(what: str, size: float, device: torch.device = CPU) -> None:
    """Raise if `what` needs more than the device's memory."""
    if size > ALWAYS_FITS and size > (limit := capacity(device)):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, "
            f"and {device} has {limit / 1e9:,.1f} GB{' free' * (device.type == 'cuda')}"
        )


def chunks(count: int, bytes_each: float) -> list[slice]:
    """Split `count` items into slices that each fit the workspace."""
    size = max(1, int(WORKSPACE // max(bytes_each, 1)))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
