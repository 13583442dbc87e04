"""The time averages of one window, reduced as the steps arrive."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.dynamics.observe.blocks import Blocks
from torchkura.dynamics.observe.coherence import Coherence
from torchkura.dynamics.observe.drift import Drift
from torchkura.dynamics.observe.observer import NewObserver
from torchkura.dynamics.observe.pairs import Pairs
from torchkura.dynamics.order_parameter import Groups
from torchkura.linalg.krylov import TINY, dot
from torchkura.model.rates import Rates
from torchkura.model.system import System

R, METASTABILITY, _FIRST_GROUP = range(3)
"""The places of the averages that are taken over blocks. The harmonics follow the groups."""

_LEAST_SWING = 1e-3  # a smaller metastability is linearized as if it were this
_CREEP_TO_ERROR = 0.1  # of their weight: what nodes short of one turn may shift a mean by


class Extras(NamedTuple):
    """What is measured only on request."""

    groups: Groups | None = None
    pairs: bool = False
    harmonics: tuple[int, ...] = ()
    observers: Mapping[str, NewObserver] = MappingProxyType({})
    """They see every step of a run, in its transient too, and their results go by these names."""

    @property
    def of_series(self) -> "Extras":
        """Only those that are part of a `Series`."""
        return Extras(self.groups, harmonics=self.harmonics)


class Series(NamedTuple):
    """r, the metastability, and the r of each group and harmonic in a window, `(B, A, C)`."""

    value: Tensor
    error: Tensor
    means: Tensor
    """`(BLOCKS, B, A, C)`. For the metastability, what each block adds to it to first order."""
    offset: Tensor
    """By which r exceeds |Z| at the start of the window."""

    def linear(self, moments: Tensor) -> Tensor:
        """Turn the blocks' means of |Z|, its squared change and the groups' |Z| into `means`."""
        swing = self.value[:, METASTABILITY].clamp(min=_LEAST_SWING)
        about_r = moments[..., METASTABILITY, :] - 2 * self.offset[:, 0] * moments[..., R, :]
        means = moments.clone()
        means[..., METASTABILITY, :] = about_r / (2 * swing)
        return means


class Averages:
    """Running sums for runs `(B, 1, C)`. Their size does not depend on the window's length."""

    def __init__(
        self,
        system: System,
        weight: Tensor,
        extras: Extras,
        theta: Tensor,
        prior: Tensor,
        dt: Tensor,
    ) -> None:
        """The runs are now at `theta`, and `prior` is as `Coherence` takes it."""
        self.coherence = coherence = Coherence(
            weight, extras.groups, theta, prior, extras.harmonics
        )
        self.pairs = Pairs(system, dt) if extras.pairs else None
        self.start, groups = coherence.frame, extras.groups
        self.origin = self.start.z.abs()  # sums of squares are taken about it, to keep their digits
        self.blocks = Blocks(
            self.origin, _FIRST_GROUP + coherence.group_count + len(extras.harmonics)
        )
        self.drift = Drift(coherence.weight)
        self.group_drift = (
            None if groups is None else Drift(groups.weight.to(coherence.weight.dtype), groups)
        )

    def add(self, steps: Tensor, progress: Tensor) -> None:
        """Take the steps that `coherence` has just seen, and where in the window each lies."""
        z, others = self.coherence.hand_over()
        modulus = z.abs()
        moments = [modulus, (modulus - self.origin) ** 2]
        moments += [] if others is None else [others.abs()]
        self.blocks.add(torch.cat(moments, -2), steps, progress)

    def series(self) -> Series:
        """Give the averages that have blocks, with their errors."""
        value, _ = self.blocks.mean_and_error()
        offset = value[:, R, None] - self.origin
        value[:, METASTABILITY] = (value[:, METASTABILITY] - offset[:, 0] ** 2).clamp(min=0).sqrt()
        series = Series(value, value, value, offset)
        linear = self.blocks.with_integral(series.linear(self.blocks.integral))
        return series._replace(error=linear.mean_and_error()[1], means=linear.means)

    def results(self, rates: Rates, series: Series) -> dict[str, Tensor]:
        """Give the averages, with frequencies in the flow's frame, and what tells their errors."""
        weight, total = self.coherence.weight, self.blocks.time.sum(0).clamp(min=TINY)
        matrix, of_r = rates.matrix, self.blocks.with_integral(self.blocks.integral[..., :1, :])
        r, swing = series.value[:, R, None], series.value[:, METASTABILITY, None]
        real, imaginary = self.coherence.phasor / total.to(weight.dtype).clamp(min=1e-37)
        drifting = of_r.is_smooth() & self.drift.has_rearranged()
        drifting |= self.drift.is_creeping(r) | self.drift.is_loose(r, rates, total)
        results = {
            "r": r,
            "r_error": series.error[:, R, None],
            "r_phasor": torch.hypot(dot(weight, real), dot(weight, imaginary)),
            "frequency": (self.coherence.frame.turned - self.start.turned) / total,
            "susceptibility": matrix.n * swing**2,
            "metastability": swing,
            "metastability_error": series.error[:, METASTABILITY, None],
            "stationary": of_r.is_level() & ~drifting,
            "local": torch.hypot(matrix @ real, matrix @ imaginary),
            "node_frequency": self.drift.travel / total,
            "node_frequency_error": self.drift.frequency_error(),
        }
        first_harmonic = _FIRST_GROUP + self.coherence.group_count
        if (groups := self.coherence.groups) is not None and self.group_drift is not None:
            own = slice(_FIRST_GROUP, first_harmonic)
            of_groups = self.blocks.with_integral(self.blocks.integral[..., own, :])
            creeping = self.group_drift.creeping(series.value[:, own])
            results["r_groups"] = groups.blank_empty(series.value[:, own])
            results["r_groups_error"] = groups.blank_empty(series.error[:, own])
            results["r_groups_drift"] = torch.maximum(of_groups.trend(), _CREEP_TO_ERROR * creeping)
        if self.coherence.harmonics:
            of_harmonics = self.blocks.with_integral(self.blocks.integral[..., first_harmonic:, :])
            results["r_harmonics"] = series.value[:, first_harmonic:].clone()
            results["r_harmonics_error"] = series.error[:, first_harmonic:].clone()
            creeping = self.drift.creeping(results["r_harmonics"])
            results["r_harmonics_drift"] = of_harmonics.trend().maximum(_CREEP_TO_ERROR * creeping)
        if self.pairs is not None:
            results["phase_locking"] = self.pairs.result()
            results["phase_locking_error"] = self.pairs.error()
        return results
