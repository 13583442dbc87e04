"""Refuse work that cannot fit in memory before it starts."""

import os
from contextlib import suppress
from pathlib import Path

import torch

from torchkura.base.arguments import CPU

WORKSPACE = 2**29
"""The bytes that a solver aims to stay within when it splits a batch into chunks."""


class TooLargeError(MemoryError, ValueError):
    """A request needs more memory than the device has."""


def capacity(device: torch.device) -> float:
    """Give the device's memory in bytes, or infinity where the system does not tell."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", container_limit).read_text()))
    return min(limits)


def require_memory(what: str, size: float, device: torch.device = CPU) -> None:
    """Raise if `what` needs more than the device's memory."""
    if size > 2**28 and size > (limit := capacity(device)):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, "
            f"and {device} has {limit / 1e9:,.1f} GB"
        )


def chunks(count: int, bytes_each: float) -> list[slice]:
    """Split `count` items into slices that each fit the workspace."""
    size = max(1, int(WORKSPACE // max(bytes_each, 1)))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
