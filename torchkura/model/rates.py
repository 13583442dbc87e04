"""How fast things happen in each run. The parts fill these rates in, and the schemes read them."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.linalg import bounds
from torchkura.linalg.krylov import TINY, dot
from torchkura.linalg.matrix import Matrix
from torchkura.network import shares

ALIASING = 2.0
"""The radians in a step from which the beats between nodes are lost."""

_LOCKING_TIMES = 4  # a strongly coupled network locks in about this many times 1/(k·d)
_DELAYS_IN_A_UNIT = 2  # a window of 100 units lets signals go to and fro 25 times
_INERTIAS_IN_A_UNIT = 2  # and lets a swing fade by e^25
_SWING_MARGIN = 2  # times √(pull/m): the speed of a node that falls through half a turn
_SPLITTING_BIAS = 0.0012  # in r, from taking the noise and the drift in turn


class Shape(NamedTuple):
    """What the steps must know of a periodic function."""

    size: float
    slope: float
    """The largest size of its value, and of its derivative."""
    harmonic: float
    """How many times faster than a sine it varies."""


NO_SHAPE = Shape(0, 0, 1)


@dataclass(frozen=True, eq=False)
class Rates:
    """Rates for each run, `(B, 1, C)`. None depends on the other runs of the batch."""

    matrix: Matrix
    k: Tensor
    lag: Tensor
    """π/2, the worst case, with delays or lags for each edge."""
    centre: Tensor
    """The median of ω."""
    spread: Tensor
    """At which the population dephases: the interquartile range of ω, plus the mean noise."""
    detuning: Tensor
    """The largest |ω − median| that a step has to follow."""
    farthest: Tensor
    """The largest |ω − median| of all."""
    two_peaks: Tensor
    """Whether the frequencies have more than one peak."""
    noise: Tensor
    """The largest noise."""
    delay: Tensor
    """The longest delay."""
    start: Tensor
    """How fast the caller's past or velocities turn, against both the frame and each node's ω."""
    lightest: Tensor
    heaviest: Tensor
    """The least and the largest inertia."""
    push: Tensor
    """The largest rate that any other part adds to a node."""
    slope: Tensor
    typical_slope: Tensor
    """How fast that rate changes with the phases: for the worst node, and on average."""
    smooth_slope: Tensor
    """The share of `slope` that is a sum over many nodes. A step need only be stable for it."""
    pace: Tensor
    """One over the shortest time in which it changes by itself."""
    slowest: Tensor
    """The time in which it changes by itself, as far as the windows must wait for that."""
    switching: Tensor
    """How often the network switches: one over the median time for which each holds."""
    harmonic: Tensor
    """How many times faster than a sine the sharpest part varies with the phases."""
    ramp: Tensor
    """The largest factor on k, which `k` already includes."""
    cap: Tensor
    relief: Tensor
    """The degree from which Chebyshev slows a hub, and the share of `stiffness` that is left."""
    is_sine: bool = True
    """Whether the coupling is the sine. Any other counts as one under the worst lag."""
    others: tuple[Matrix, ...] = ()
    """Batches of the networks that take the place of the matrix at times."""

    @classmethod
    def of(cls, matrix: Matrix, k: Tensor, **given: Tensor) -> "Rates":
        """Give the rates of the paper's equation. Those of all other parts are 0."""
        zeros = {x.name: torch.zeros_like(k) for x in fields(cls) if x.type is Tensor}
        ones = dict.fromkeys(("harmonic", "ramp", "relief"), torch.ones_like(k))
        own = {"k": k, "cap": torch.full_like(k, torch.inf)}
        return cls(matrix, **zeros | given | ones | own)  # type: ignore[arg-type]

    def starting_at(self, speeds: Tensor, centre: Tensor, omega: Tensor) -> "Rates":
        """Allow for nodes that begin at these speeds, and not at `centre` + `omega`."""
        speeds = speeds - centre
        start = torch.minimum(speeds.abs(), (speeds - omega).abs()).amax(1, keepdim=True)
        return replace(self, start=torch.maximum(self.start, start))

    def with_term(self, load: Tensor, shape: Shape, jitter: Tensor | None = None) -> "Rates":
        """Add a term that puts up to `load` times a function on each node.

        If it is a sum over many nodes, `jitter` is the largest load when those are incoherent.
        """
        heaviest = load.amax(1, keepdim=True).double()
        typical = dot(shares(self.matrix), load.double().expand(len(self.k), self.matrix.n, -1))
        return replace(
            self,
            push=self.push + shape.size * heaviest,
            slope=self.slope + shape.slope * heaviest,
            smooth_slope=self.smooth_slope
            + (0 if jitter is None else shape.slope * (heaviest - jitter)),
            typical_slope=self.typical_slope + shape.slope * typical,
            harmonic=self.harmonic.clamp(min=shape.harmonic),
        )

    def select(self, columns: Tensor | slice) -> "Rates":
        """Give the rates of some of the runs."""
        parts = {name: x[..., columns] for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, **parts)  # type: ignore[arg-type]

    def strongest(self, measure: Callable[[Matrix], Tensor]) -> Tensor:
        """Measure |A|. If the network switches, give the largest of the results."""
        found = of_network(self.matrix, measure)
        for batch in self.others:
            found = found.maximum(of_network(batch, measure).amax(0, keepdim=True))
        return found

    @property
    def is_symmetric(self) -> Tensor:
        """Whether every network that a run meets is undirected."""
        return self.matrix.symmetric_blocks() & all(x.symmetric for x in self.others)

    @property
    def is_signed(self) -> Tensor:
        """Whether any of them has a negative weight."""
        return self.matrix.signed_blocks() | any(x.signed for x in self.others)

    @property
    def skew(self) -> Tensor:
        """|sin(lag)|: the share of the pull that turns the nodes instead of joining them."""
        return self.lag.sin().abs() if self.is_sine else torch.ones_like(self.lag)

    @property
    def pull(self) -> Tensor:
        """k·d, averaged over the nodes by their weight in Z."""
        return self.k.abs() * self.strongest(_typical_degree)

    @property
    def mean_pull(self) -> Tensor:
        """k·d for the mean degree. Nodes with under 1/x of it hold under 1/x of the weight."""
        return self.k.abs() * self.strongest(_mean_degree)

    @property
    def hub_pull(self) -> Tensor:
        """k·d_max."""
        return self.k.abs() * self.strongest(_largest_degree)

    @property
    def jitter(self) -> Tensor:
        """The strongest pull of incoherent neighbours, k·√(Σ_m A[n, m]²)."""
        return self.k.abs() * self.strongest(largest_row_norm)

    @property
    def group_pull(self) -> Tensor:
        """k·‖A‖₂: no group of nodes holds itself together more tightly."""
        return self.k.abs() * self.strongest(bounds.largest_singular_value)

    @property
    def rival_pull(self) -> Tensor:
        """The pull of the strongest mode other than one common attraction.

        It is small where every node feels nearly the same mean field, and as large as `group_pull`
        with communities, on lattices, and where the coupling repels.
        """
        attracts = (self.k * self.lag.cos() > 0) & ~self.is_signed
        second = self.k.abs() * self.strongest(bounds.second_singular_value)
        return second.where(attracts, self.group_pull)

    @property
    def stiffness(self) -> Tensor:
        """A bound on the moduli of the Jacobian's eigenvalues."""
        return self.k.abs() * self.strongest(bounds.laplacian_radius)

    @property
    def imaginary_bound(self) -> Tensor:
        """A bound on their imaginary parts, which come from directed edges and from the lag."""
        return self.group_pull * self.skew.where(self.is_symmetric, 1)

    @property
    def descends(self) -> Tensor:
        """Whether the drift only lowers an energy, as in the paper's equation if A is symmetric."""
        is_plain = (self.imaginary_bound == 0) & (self.heaviest == 0) & (self.push == 0)
        return is_plain & (not self.others)

    @property
    def is_undisturbed(self) -> Tensor:
        """Whether it `descends` without noise, and nothing in the equation changes with time."""
        return self.descends & (self.noise == 0) & (self.pace == 0) & (self.slowest == 0)

    @property
    def attracts(self) -> Tensor:
        """Whether it `is_undisturbed`, and every edge draws its two nodes together."""
        return self.is_undisturbed & (self.k > 0) & ~self.is_signed

    @property
    def beating(self) -> Tensor:
        """The fastest rate at which followed nodes turn in the frame; a lag adds to it.

        With inertia, so do the first velocities, and directed edges, which can drive a group round.
        """
        driven = torch.maximum(self.start, self.pull * ~self.is_symmetric)
        added = torch.maximum(self.pull * self.skew, driven * (self.heaviest > 0))
        return self.detuning + added + self.push

    @property
    def sharp_beating(self) -> Tensor:
        """The same for the highest harmonic. The pull in it is already that harmonic's own."""
        return self.beating + (self.harmonic - 1) * (self.detuning + self.push)

    def softened(self, pull: Tensor) -> Tensor:
        """Give the rate that stands for a pull. Heavy nodes only swing, at about √(pull/m)."""
        return pull / (1 + self.lightest * pull / _SWING_MARGIN**2).sqrt()

    @property
    def delayed_beating(self) -> Tensor:
        """How fast the phases that are read from the past turn in the frame; 0 without delays."""
        added = torch.maximum(self.hub_pull + self.push, self.start)
        return (self.detuning + added) * (self.delay > 0)

    @property
    def splitting(self) -> Tensor:
        """1/dt for noise. Its bias in r is at most noise·pull·dt²/6."""
        bias = (self.noise * (self.pull + self.typical_slope) / (6 * _SPLITTING_BIAS)).sqrt()
        return torch.maximum(bias, self.noise * self.harmonic**2)

    @property
    def unit(self) -> Tensor:
        """The time in which the population dephases or locks, signals travel or swings fade."""
        rate = torch.maximum(self.spread, (self.pull + self.typical_slope) / _LOCKING_TIMES)
        rate = torch.where(rate > 0, rate, self.detuning + self.push)
        unit = torch.where(rate > 0, 1 / rate, self.delay.where(self.delay > 0, 1))
        slowest = torch.maximum(self.delay / _DELAYS_IN_A_UNIT, self.heaviest / _INERTIAS_IN_A_UNIT)
        return torch.maximum(unit, torch.maximum(slowest, self.slowest))


def fastest(*rates: Tensor) -> Tensor:
    """Give the largest of some rates, for each run. It is never 0, so it has an inverse."""
    return torch.stack(rates).amax(0).clamp(min=TINY)


def of_network(matrix: Matrix, measure: Callable[[Matrix], Tensor]) -> Tensor:
    """Measure |A|, on first use only."""
    if measure not in matrix.cache:
        with torch.inference_mode(False), torch.no_grad():
            matrix.cache[measure] = measure(matrix.magnitudes())
    return matrix.cache[measure]


def _typical_degree(matrix: Matrix) -> Tensor:
    return dot(shares(matrix), matrix.row_sums())


def _mean_degree(matrix: Matrix) -> Tensor:
    return matrix.row_sums().mean(1, keepdim=True)


def _largest_degree(matrix: Matrix) -> Tensor:
    return matrix.row_sums().amax(1, keepdim=True)


def largest_row_norm(matrix: Matrix) -> Tensor:
    """Give the largest √(Σ_m A[n, m]²) of each network."""
    return sums_of_squares(matrix).amax(1, keepdim=True).sqrt()


def sums_of_squares(matrix: Matrix) -> Tensor:
    """Give Σ_m A[n, m]² for each node."""
    return matrix.with_values(matrix.values.double() ** 2).row_sums()
