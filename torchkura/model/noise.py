"""Noise: Gaussian increments that depend only on the seed, the realization, the time and the node.

The time enters as that of the start, and the number of steps since. The kernels hash the same
counters, so all backends follow the same noise path.
"""

import hashlib
import math
import struct
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import CPU, require_finite, require_non_negative
from torchkura.base.batch import Batch
from torchkura.base.seeds import SPLITMIX_FACTORS, SPLITMIX_STRIDE, Seed, streams
from torchkura.base.transforms import transforming
from torchkura.model.part import Part, Times, Timing
from torchkura.model.rates import Rates
from torchkura.model.system import System, is_present, is_zero
from torchkura.model.time_series import Input, TimeSeries, axes_of
from torchkura.network import Network, as_strengths

NOISE, VARYING_NOISE = "noise", "noise that changes with time"

_STRIDE, _FIRST, _SECOND = (value - 2**64 for value in (SPLITMIX_STRIDE, *SPLITMIX_FACTORS))


@dataclass(frozen=True, eq=False)
class Noise(Part):
    """√(2·noise)·dW_n. A backend adds half of it before each step's drift, and half after."""

    keyword = "noise"
    per_run = differentiable = ("value",)

    given: Tensor
    """`()`, `(N,)` or `(R, N)`."""
    value: Tensor | None = None
    """`(1, B, N, C)`."""

    @classmethod
    def of(cls, net: Network | None, noise: Input = 0.0, **_: Any) -> Part | None:
        if callable(noise):
            return VaryingNoise(noise)
        return None if is_zero(noise) else cls(as_strengths("noise", noise, net))

    @property
    def name(self) -> str | None:
        return NOISE if is_present(self.given) else None

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        return {"noise": self.given} if self.given.ndim else {}

    def spread(self, system: System) -> Self:
        noise = self.given if self.given.ndim else self.given.expand(system.matrix.n)
        return replace(self, value=system.batch.spread(noise.to(system.omega.dtype))[None])

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        noise = torch.atleast_1d(self.given)
        mean, largest = noise.mean(-1, keepdim=True), noise.amax(-1, keepdim=True)
        spread = rates.spread + system.batch.spread(mean)
        return replace(rates, spread=spread, noise=system.batch.spread(largest))


@dataclass(frozen=True, eq=False)
class VaryingNoise(TimeSeries):
    """The same, for a function of time. A step takes its value from the middle of the step."""

    keyword = "noise"

    @property
    def name(self) -> str:
        return VARYING_NOISE

    @property
    def timing(self) -> Timing:
        return super().timing._replace(is_tabulated=True)

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        return {"noise": axes_of("noise", self.given, start, like)}

    def at(self, system: System, times: Times) -> Self:
        ready = super().at(system, times._replace(shares=(0.5,)))
        assert ready.table is not None
        if bool(times.sizes.any()):  # mere samples may lie beyond the end of the run
            require_finite("noise", ready.table)
            require_non_negative("noise", ready.table)
        return replace(ready, table=ready.table.expand(-1, -1, system.matrix.n, -1))

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        """The steps are those of the strongest noise."""
        rates, size = self.with_time_scales(rates, system)
        self.warn_if_it_never_ends(rates, system)
        return replace(rates, noise=size)


def noise_of(system: System) -> Tensor | None:
    """Give the noise of a system's runs, or None if they have none.

    It is `(S, B, N, C)`, for all steps alike or for each of those that the system is ready for.
    """
    part: Any = system.parts.get("noise")
    return part.table if isinstance(part, VaryingNoise) else part and part.value


def first_counters(batch: Batch, seed: Seed) -> Tensor:
    """Give each run's starting counter, `(B, 1, C)`. The couplings of a sweep share theirs."""
    return batch.spread(keys(seed, batch.realizations, batch.k.device)[:, None]).clone()


def keys(seed: Seed, count: int, device: torch.device) -> Tensor:
    """Give the starting counters of `count` realizations."""
    if seed is None and transforming():  # so that vmap's `randomness` decides
        return torch.randint(2**62, (count,), device=CPU).to(device)
    drawn = [rng.integers(2**63) for rng in streams(seed, "noise", count)]
    return torch.from_numpy(np.array(drawn)).to(device)


def started_at(counters: Tensor, time: float | Tensor) -> Tensor:
    """Give the counters of runs that start at this time, or each at its own, and not at 0.

    They lie far from those of any other start, whatever the steps. A run that is continued in
    pieces therefore never meets its own kicks again.
    """
    if not isinstance(time, Tensor):
        return counters + _offset(time) if time else counters
    offsets = [_offset(own) if own else 0 for own in time.flatten().tolist()]
    return counters + counters.new_tensor(offsets).view(time.shape)


def _offset(time: float) -> int:
    return int.from_bytes(hashlib.sha256(struct.pack("<d", time)).digest()[:7], "little")


def advanced(counters: Tensor, steps: Tensor | int, n: int) -> Tensor:
    """Give the counters after some steps of n nodes. The arithmetic wraps around on purpose."""
    return counters + (torch.zeros_like(counters) + steps * n) * _STRIDE


def kicks(counters: Tensor, noise: Tensor, dt: Tensor | float) -> tuple[Tensor, Tensor]:
    """Give the increments before and after one step's drift, each with variance D·dt.

    The arguments may have a further first axis, for several steps.
    """
    nodes = torch.arange(noise.shape[-2], device=noise.device)[:, None]
    bits = counters + nodes * _STRIDE
    bits = (bits ^ _shift(bits, 30)) * _FIRST
    bits = (bits ^ _shift(bits, 27)) * _SECOND
    bits = bits ^ _shift(bits, 31)
    length = (-2 * ((_shift(bits, 32).double() + 0.5) / 2**32).log() * dt).sqrt()
    angle = (bits & 0xFFFFFFFF).double() * (math.tau / 2**32)
    radius = length * torch.where(noise > 0, noise, 1).double().sqrt() * (noise > 0)
    return (radius * angle.cos()).to(noise.dtype), (radius * angle.sin()).to(noise.dtype)


def _shift(bits: Tensor, by: int) -> Tensor:
    """Shift right as if unsigned."""
    return (bits >> by) & ((1 << (64 - by)) - 1)
