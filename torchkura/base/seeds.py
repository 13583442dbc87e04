"""Random streams: one for each seed, purpose and realization."""

import zlib
from typing import TypeAlias

import numpy as np
import torch

from torchkura.base.arguments import CPU, as_integer
from torchkura.base.memory import require_memory

Seed: TypeAlias = int | tuple[int, int] | None
"""A seed, or `(seed, first)` to start at realization `first`. None asks torch's generator."""

# SplitMix64 turns a counter into random bits, so any draw can be made on any device, in any order.
SPLITMIX_STRIDE = 0x9E3779B97F4A7C15
SPLITMIX_FACTORS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)

_STREAM_BYTES = 1000


def resolve(seed: Seed) -> int | tuple[int, int]:
    """Check a seed, and replace None by a number that repeats the call."""
    if seed is None:
        return int(torch.randint(2**62, (), device=CPU))
    if isinstance(seed, tuple) and len(seed) == 2:
        return as_integer("seed", seed[0]), as_integer("seed's first realization", seed[1])
    return as_integer("seed", seed)


def count_of(realizations: int | None) -> int:
    """Check a number of realizations. None means one."""
    return 1 if realizations is None else as_integer("realizations", realizations, 1)


def streams(seed: Seed, purpose: str, count: int | None) -> list[np.random.Generator]:
    """Give a generator for each of `count` realizations; None means one.

    They run on the CPU, so a seed gives the same numbers on every device.
    """
    seed = resolve(seed)
    root, first = seed if isinstance(seed, tuple) else (seed, 0)
    count = count_of(count)
    require_memory(f"drawing {count:,} realizations", _STREAM_BYTES * count)
    tag = zlib.crc32(purpose.encode())
    return [
        np.random.default_rng(np.random.SeedSequence(root, spawn_key=(tag, first + i)))
        for i in range(count)
    ]
