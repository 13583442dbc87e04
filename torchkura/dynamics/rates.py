"""How fast things happen in each run. The schemes turn these rates into steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkura.dynamics import bulk, outliers
from torchkura.dynamics.flow import detuning
from torchkura.dynamics.links import longest_delays
from torchkura.dynamics.model import Model
from torchkura.dynamics.order_parameter import Groups
from torchkura.dynamics.past import Reach
from torchkura.linalg import bounds
from torchkura.linalg.krylov import TINY, dot
from torchkura.linalg.matrix import Matrix
from torchkura.network import matrix_of, shares

_LOCKING_TIMES = 4  # a strongly coupled network locks in about this many times 1/(k·d)
_DELAYS_IN_A_UNIT = 2  # a window of 100 units lets signals go to and fro 25 times
_INERTIAS_IN_A_UNIT = 2  # and lets a swing fade by e^25
_SWING_MARGIN = 2  # times √(pull/m): the speed of a node that falls through half a turn
_PROBES = 32  # of a past that is a function
_SPLITTING_BIAS = 0.0012  # in r, from taking the noise and the drift in turn


@dataclass(frozen=True, eq=False)
class Rates:
    """Rates for each run, `(B, 1, C)`. None depends on the other runs of the batch."""

    matrix: Matrix
    k: Tensor
    lag: Tensor
    """π/2, the worst case, with delays or lags for each edge."""
    spread: Tensor
    """At which the population dephases: the interquartile range of ω, plus the mean noise."""
    detuning: Tensor
    """The largest |ω − median| that a step has to follow."""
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

    def select(self, columns: Tensor | slice) -> "Rates":
        """Give the rates of some of the runs."""
        parts = {name: x[..., columns] for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, **parts)  # type: ignore[arg-type]

    @property
    def pull(self) -> Tensor:
        """k·d, averaged over the nodes by their weight in Z."""
        return self.k.abs() * _of_network(self.matrix, _typical_degree)

    @property
    def hub_pull(self) -> Tensor:
        """k·d_max."""
        return self.k.abs() * _of_network(self.matrix, _largest_degree)

    @property
    def jitter(self) -> Tensor:
        """The strongest pull of incoherent neighbours, k·√(Σ_m A[n, m]²)."""
        return self.k.abs() * _of_network(self.matrix, _largest_row_norm)

    @property
    def group_pull(self) -> Tensor:
        """k·‖A‖₂: no group of nodes holds itself together more tightly."""
        return self.k.abs() * _of_network(self.matrix, bounds.largest_singular_value)

    @property
    def rival_pull(self) -> Tensor:
        """The pull of the strongest mode other than one common attraction.

        It is small where every node feels nearly the same mean field, and as large as `group_pull`
        with communities, on lattices, and where the coupling repels.
        """
        attracts = (self.k * self.lag.cos() > 0) & ~self.matrix.signed_blocks()
        second = self.k.abs() * _of_network(self.matrix, bounds.second_singular_value)
        return second.where(attracts, self.group_pull)

    @property
    def stiffness(self) -> Tensor:
        """A bound on the moduli of the Jacobian's eigenvalues."""
        return self.k.abs() * _of_network(self.matrix, bounds.laplacian_radius)

    @property
    def swirl(self) -> Tensor:
        """A bound on their imaginary parts, which come from directed edges and from the lag."""
        return self.group_pull * self.lag.sin().abs().where(self.matrix.symmetric_blocks(), 1)

    @property
    def beating(self) -> Tensor:
        """The fastest rate at which followed nodes turn in the frame; a lag adds to it.

        With inertia, so do the first velocities, and directed edges, which can drive a group round.
        """
        driven = torch.maximum(self.start, self.pull * ~self.matrix.symmetric_blocks())
        added = torch.maximum(self.pull * self.lag.sin().abs(), driven * (self.heaviest > 0))
        return self.detuning + added

    def softened(self, pull: Tensor) -> Tensor:
        """Give the rate that stands for a pull. Heavy nodes only swing, at about √(pull/m)."""
        return pull / (1 + self.lightest * pull / _SWING_MARGIN**2).sqrt()

    @property
    def recall(self) -> Tensor:
        """How fast the phases that are read from the past turn in the frame; 0 without delays."""
        return (self.detuning + torch.maximum(self.hub_pull, self.start)) * (self.delay > 0)

    @property
    def splitting(self) -> Tensor:
        """1/dt for noise. Its bias in r is at most noise·pull·dt²/6."""
        return torch.maximum((self.noise * self.pull / (6 * _SPLITTING_BIAS)).sqrt(), self.noise)

    @property
    def unit(self) -> Tensor:
        """The time in which the population dephases or locks, signals travel or swings fade."""
        rate = torch.maximum(self.spread, self.pull / _LOCKING_TIMES)
        rate = torch.where(rate > 0, rate, self.detuning)
        unit = torch.where(rate > 0, 1 / rate, self.delay.where(self.delay > 0, 1))
        slowest = torch.maximum(self.delay / _DELAYS_IN_A_UNIT, self.heaviest / _INERTIAS_IN_A_UNIT)
        return torch.maximum(unit, slowest)


@torch.no_grad()
def rates_of(model: Model, groups: Groups | None = None, pairs: bool = False) -> Rates:
    """Estimate the rates of each run. To measure groups or pairs, more nodes must be followed."""
    batch, matrix, noise = model.batch, matrix_of(model.net), model.noise
    share, (omega, centre) = shares(matrix)[..., 0], detuning(model)
    reach = bulk.reach(omega, share)
    strength, heaviest = (_of_network(matrix, x)[..., 0] for x in (_strength, _heaviest_edge))
    spread = bulk.interquartile_range(omega, share) + noise.mean(-1, keepdim=True)
    nodes = outliers.Nodes(omega, share, strength, heaviest)
    tails = outliers.detuning(batch, matrix, nodes, outliers.Needs(reach, spread, groups, pairs))
    terms, delay = model.terms, longest_delays(matrix, model.terms.delay).expand_as(batch.k)
    lag = torch.full_like(batch.k, torch.pi / 2) if terms.has_links else terms.common_lag
    inertia = torch.atleast_1d(terms.inertia)
    return Rates(
        matrix,
        k=batch.k.detach(),
        lag=lag.detach().expand_as(batch.k),
        spread=batch.spread(spread),
        detuning=torch.maximum(batch.spread(reach), tails),
        two_peaks=batch.spread(bulk.has_side_peak(omega, share)),
        noise=batch.spread(noise.amax(-1, keepdim=True)),
        delay=delay,
        start=_start_rate(model, delay, batch.spread(centre)),
        lightest=batch.spread(inertia.amin(-1, keepdim=True)),
        heaviest=batch.spread(inertia.amax(-1, keepdim=True)),
    )


def _start_rate(model: Model, delay: Tensor, centre: Tensor) -> Tensor:
    given = [] if model.velocity0 is None else [model.velocities]
    if not (isinstance(model.past, str) and model.past == "free") and bool(delay.any()):
        span = delay.where(delay > 0, delay.max())
        reach = Reach(span / _PROBES, torch.full_like(span, _PROBES, dtype=torch.long), delay.max())
        given.append(-model.past_for(reach).at(span[None])[0] / span)
    if not given:
        return torch.zeros_like(delay)
    rates, own = torch.stack(given), model.batch.spread(model.omega.double())
    return torch.minimum((rates - centre).abs(), (rates - own).abs()).amax(0).amax(1, keepdim=True)


def fastest(*rates: Tensor) -> Tensor:
    """Give the largest of some rates, for each run. It is never 0, so it has an inverse."""
    return torch.stack(rates).amax(0).clamp(min=TINY)


def _of_network(matrix: Matrix, measure: Callable[[Matrix], Tensor]) -> Tensor:
    """Measure |A|, on first use only."""
    if measure not in matrix.cache:
        with torch.inference_mode(False), torch.no_grad():
            matrix.cache[measure] = measure(matrix.magnitudes())
    return matrix.cache[measure]


def _typical_degree(matrix: Matrix) -> Tensor:
    return dot(shares(matrix), matrix.row_sums())


def _largest_degree(matrix: Matrix) -> Tensor:
    return matrix.row_sums().amax(1, keepdim=True)


def _largest_row_norm(matrix: Matrix) -> Tensor:
    return _largest_degree(matrix.with_values(matrix.values.double() ** 2)).sqrt()


def _strength(matrix: Matrix) -> Tensor:
    return torch.maximum(matrix.row_sums(), matrix.column_sums())


def _heaviest_edge(matrix: Matrix) -> Tensor:
    heaviest = [matrix.block(index).values.max() for index in range(matrix.blocks)]
    return torch.stack(heaviest).double()[:, None, None]
