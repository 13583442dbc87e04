"""The time averages of one window, reduced as the steps arrive."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchkura.dynamics.observe.blocks import DRIFT_FLOOR, Blocks
from torchkura.dynamics.observe.coherence import Coherence
from torchkura.dynamics.observe.drift import Drift
from torchkura.dynamics.observe.pairs import PairBlocks, Pairs
from torchkura.dynamics.order_parameter import Groups
from torchkura.linalg.krylov import TINY, dot
from torchkura.model.rates import Rates
from torchkura.model.system import System

R, METASTABILITY, _FIRST_GROUP, _UNWEIGHTED = 0, 1, 2, -1
"""The places of the averages that are taken over blocks. The harmonics follow the groups."""

_LEAST_SWING = 1e-3  # a smaller metastability is linearized as if it were this
_CREEP_TO_ERROR = 0.1  # of their weight: what nodes short of one turn may shift a mean by


class Extras(NamedTuple):
    """What is measured only on request."""

    groups: Groups | None = None
    pairs: bool = False
    harmonics: tuple[int, ...] = ()
    pair_blocks: Literal["phasors", "sines"] | None = None
    """With `pairs`, what is also kept for each block of the window: see `PairBlocks`."""
    per_node: bool = True
    """Whether the results for each node are kept."""

    @property
    def of_series(self) -> "Extras":
        """Only those that are part of a `WindowSeries`."""
        return Extras(self.groups, harmonics=self.harmonics)


class WindowSeries(NamedTuple):
    """r, the metastability and each of the other r in a window, `(B, A, C)`."""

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


class Sums(NamedTuple):
    """What a window hands on, so that it can be the first half of one that is twice as long."""

    block_time: Tensor
    block_integral: Tensor
    origin: Tensor
    """The |Z| about which the squares in the blocks are taken."""
    phasor: Tensor
    """As `Coherence` has it, for a frame whose angle is 0 at the end of the window."""
    travel: Tensor
    """Of each node in each half of the window, `(2, B, N, C)`."""
    turn: Tensor
    """Of Z, and then of each group's Z, in each half."""
    time: Tensor
    """The length of each half."""
    pairs: Tensor
    pair_blocks: Tensor
    """The phase locking and its blocks. Each is 0 if it is not measured."""

    @property
    def is_kept(self) -> Tensor:
        """For which runs the sums count. The others have a `time` of 0."""
        return self.time.sum(0) > 0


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
        self.pairs: Pairs | None = None
        if extras.pair_blocks is not None:
            self.pairs = PairBlocks(system, dt, of_sines=extras.pair_blocks == "sines")
        elif extras.pairs:
            self.pairs = Pairs(system, dt)
        groups = extras.groups
        self.origin = coherence.frame.z.abs()  # squares are taken about it, to keep their digits
        self.blocks = Blocks(self.origin, _FIRST_GROUP + coherence.other_count)
        self.drift = Drift(coherence.weight)
        self.group_drift = (
            None if groups is None else Drift(groups.weight.to(coherence.weight.dtype), groups)
        )
        self.earlier: Sums | None = None
        self._turns: list[Tensor] = []  # in each quarter so far
        self._times: list[Tensor] = []
        self._early_travel: Tensor | None = None

    def extend(self, earlier: Sums) -> None:
        """Begin with the sums of the window before, for the runs that keep it."""
        self.earlier = earlier
        self.coherence.phasor.addcmul_(earlier.phasor, earlier.is_kept.to(earlier.phasor.dtype))
        if self.pairs is not None:
            self.pairs.extend(earlier.pairs.where(earlier.is_kept, 0), earlier.time.sum(0))
        if isinstance(self.pairs, PairBlocks):
            self.pairs.extend_blocks(earlier.pair_blocks.where(earlier.is_kept, 0))

    def add(self, steps: Tensor, progress: Tensor) -> None:
        """Take the steps that `coherence` has just seen, and where in the window each lies."""
        z, others = self.coherence.hand_over()
        modulus = z.abs()
        moments = [modulus, (modulus - self.origin) ** 2, others.abs()]
        self.blocks.add(torch.cat(moments, -2), steps, progress)

    def add_quarter(self, travel: Tensor, turn: Tensor, time: Tensor) -> None:
        """Take how far the nodes, Z and the groups' Z have turned in the next quarter.

        An extended run takes no steps in the first two, which are the halves of its earlier window.
        """
        if (earlier := self.earlier) is not None and (index := len(self._times)) < 2:
            travel.addcmul_(earlier.travel[index], earlier.is_kept.double())
            turn, time = turn + earlier.turn[index] * earlier.is_kept, time + earlier.time[index]
        self._turns.append(turn)
        self._times.append(time)
        self.drift.add_quarter(travel, turn[:, :1], time)
        if self.group_drift is not None:
            self.group_drift.add_quarter(travel, turn[:, 1:], time)

    @property
    def hands_on(self) -> bool:
        """Whether the `sums` can be given."""
        return self._early_travel is not None

    def mark_halfway(self, hands_on: bool) -> None:
        """Keep what is needed of the first half. `hands_on` says that `sums` will be asked for."""
        if self.pairs is not None:
            self.pairs.mark_halfway()
        if hands_on:
            self._early_travel = self.drift.travel.clone()

    def join_blocks(self) -> None:
        """Put the blocks of the earlier window before those that have been measured here."""
        if (earlier := self.earlier) is None:
            return
        time, integral = earlier.block_time, earlier.block_integral.clone()
        shift = earlier.origin - self.origin
        about_origin = integral[..., R, None, :] - earlier.origin * time
        integral[..., METASTABILITY, None, :] += shift * (2 * about_origin + shift * time)
        self.blocks.put_after(time, integral, earlier.is_kept)

    def sums(self, results: dict[str, Tensor]) -> Sums:
        """Give what the next window needs of this one, whose `results` these are."""
        assert self._early_travel is not None
        travel = torch.stack([self._early_travel, self.drift.travel])
        travel[1] -= travel[0]
        turn, time = (torch.stack([x[0] + x[1], x[2] + x[3]]) for x in (self._turns, self._times))
        pairs = (
            results.get(x, torch.zeros_like(self.origin)) for x in ("phase_locking", "pair_blocks")
        )
        blocks, phasor = self.blocks, self.coherence.phasor_from_now()
        return Sums(blocks.time, blocks.integral, self.origin, phasor, travel, turn, time, *pairs)

    def series(self) -> WindowSeries:
        """Give the averages that have blocks, with their errors."""
        value, _ = self.blocks.mean_and_error()
        offset = value[:, R, None] - self.origin
        value[:, METASTABILITY] = (value[:, METASTABILITY] - offset[:, 0] ** 2).clamp(min=0).sqrt()
        series = WindowSeries(value, value, value, offset)
        linear = self.blocks.with_integral(series.linear(self.blocks.integral))
        return series._replace(error=linear.mean_and_error()[1], means=linear.means)

    def results(self, rates: Rates, tolerance: float) -> dict[str, Tensor]:
        """Give the averages, with frequencies in the flow's frame, and what tells their errors."""
        series = self.series()
        trend = self.blocks.with_integral(series.linear(self.blocks.integral)).trend()
        weight, total = self.coherence.weight, self.blocks.time.sum(0).clamp(min=TINY)
        matrix, of_r = rates.matrix, self.blocks.with_integral(self.blocks.integral[..., :1, :])
        r, swing = series.value[:, R, None], series.value[:, METASTABILITY, None]
        real, imaginary = self.coherence.phasor / total.to(weight.dtype).clamp(min=1e-37)
        drifting = of_r.is_smooth() & self.drift.has_rearranged()
        drifting |= self.drift.is_creeping(r) | self.drift.is_loose(r, rates, total)
        results = {
            "r": r,
            "r_error": series.error[:, R, None],
            "r_unweighted": series.value[:, _UNWEIGHTED, None],
            "r_unweighted_error": series.error.maximum(trend)[:, _UNWEIGHTED, None],
            "r_phasor": torch.hypot(dot(weight, real), dot(weight, imaginary)),
            "frequency": torch.stack(self._turns).sum(0)[:, :1] / total,
            "susceptibility": matrix.n * swing**2,
            "metastability": swing,
            "metastability_error": series.error[:, METASTABILITY, None],
            "stationary": of_r.is_level() & ~drifting,
            "has_trend": (trend[:, R, None] > DRIFT_FLOOR) | (trend > tolerance).any(1, True),
            "local": torch.hypot(matrix @ real, matrix @ imaginary),
            "node_frequency": self.drift.travel / total,
            "node_frequency_error": self.drift.frequency_error(),
        }
        first_harmonic = _FIRST_GROUP + self.coherence.group_count
        if (groups := self.coherence.groups) is not None and self.group_drift is not None:
            own = slice(_FIRST_GROUP, first_harmonic)
            creeping = self.group_drift.creeping(series.value[:, own])
            results["r_groups"] = groups.blank_empty(series.value[:, own])
            results["r_groups_error"] = groups.blank_empty(series.error[:, own])
            results["r_groups_drift"] = torch.maximum(trend[:, own], _CREEP_TO_ERROR * creeping)
        if self.coherence.harmonics:
            own = slice(first_harmonic, _UNWEIGHTED)
            results["r_harmonics"] = series.value[:, own].clone()
            results["r_harmonics_error"] = series.error[:, own].clone()
            creeping = self.drift.creeping(results["r_harmonics"])
            results["r_harmonics_drift"] = trend[:, own].maximum(_CREEP_TO_ERROR * creeping)
        if self.pairs is not None:
            results["phase_locking"] = self.pairs.result()
            results["phase_locking_error"] = self.pairs.error()
        if isinstance(self.pairs, PairBlocks):
            results["pair_blocks"] = self.pairs.integrals()
            results["has_noisy_pairs"] = self.pairs.is_noisy()
        return results
