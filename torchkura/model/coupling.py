"""The sum over the neighbours, k·Σ_m A[n, m]·H(θ_m − θ_n − lag).

For H = sin it splits into two products with A. A function of the caller's is taken on each edge,
and so is any H where the edges are plastic.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.base.arguments import plain
from torchkura.base.errors import warn
from torchkura.base.memory import require_memory
from torchkura.base.transforms import stand_in, transforming
from torchkura.linalg.dense_matrix import DenseMatrix
from torchkura.linalg.listed import Listed
from torchkura.linalg.matrix import Matrix
from torchkura.model import probing
from torchkura.model.built_in import BuiltIn
from torchkura.model.dense_pull import dense_pull
from torchkura.model.edges import (
    entries_of,
    joins_coupled_nodes,
    rows_of,
    scratch,
    sum_by_row,
    weighted,
)
from torchkura.model.lag import lag_of
from torchkura.model.rates import Rates
from torchkura.model.system import Part, Stage, System
from torchkura.network import Network, dropped_loops

FUNCTION, NO_COUPLING = "a coupling function", "coupling=None"

CouplingFunction: TypeAlias = Callable[[Tensor], Tensor] | None

_NARROW_BYTES = 128  # up to this row length, a CPU gains by taking sines and cosines in one product
_POINTS = 256  # at which a function is looked at
_EDGE_COPIES = 8  # of a value for each edge and run, that one stage holds


class Shape(NamedTuple):
    """What the steps must know of a function H."""

    size: float
    slope: float
    mean: float
    """The largest |H|, the largest |H′|, and the mean of H."""
    harmonic: float
    """How many times faster than a sine it varies."""

    def stiffness(self, system: System) -> float:
        """Give a bound on the Jacobian's eigenvalues. For the sine it is 2·k·d_max."""
        degree = system.matrix.strengths().amax(1, keepdim=True)
        return 2 * max(self.size, self.slope) * plain((system.k.detach().abs() * degree).max())

    def adjust(self, rates: Rates) -> Rates:
        """Give H the steps of a sine that is as large and as steep, under the worst lag."""
        k, harmonic = rates.k * max(self.size, self.slope), rates.harmonic.clamp(min=self.harmonic)
        return replace(rates, k=k, is_sine=False, harmonic=harmonic)


SINE = Shape(1, 1, 0, 1)


@dataclass(frozen=True, eq=False)
class Coupling(Part):
    """No sum at all, as with `coupling=None`. The subclasses have one."""

    keyword = "coupling"

    @classmethod
    def of(cls, net: Network | None, coupling: Any = torch.sin, **_: Any) -> Part:
        if coupling is torch.sin:
            return Sine()
        if coupling is None:
            return Coupling()
        if isinstance(coupling, BuiltIn):
            return coupling.part_for("coupling", net)
        if not callable(coupling):
            raise TypeError(
                "coupling must be a function of the difference of two phases, a module or None, "
                f"got {coupling!r:.60}; its strength is k"
            )
        return EdgeFunction(function=coupling)

    @property
    def name(self) -> str | None:
        return NO_COUPLING

    @property
    def arguments(self) -> dict[str, Any]:
        return {"coupling": None}

    def spread(self, system: System) -> "Coupling":
        on_edges = (system.parts.get(keyword) for keyword in ("lag", "delay", "plasticity"))
        if idle := [part.name for part in on_edges if part and part.name]:
            warn(
                f"with coupling=None there is no sum over the edges for {' or '.join(idle)} to act "
                "on; terms of your own see the present phases as they are"
            )
        return self

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        return replace(rates, k=torch.zeros_like(rates.k))


@dataclass(frozen=True, eq=False)
class Sine(Coupling):
    """The imaginary part of each node's field, k·Σ_m A[n, m]·e^(i(θ_m − θ_n − lag))."""

    per_run = ("k_cos", "k_sin")
    differentiable = ("k_cos", "k_sin", "real", "imaginary")
    adds_rate = True

    k_cos: Any = None
    k_sin: Tensor | None = None
    """k·cos(lag) and k·sin(lag) for a common lag. The second is None without one."""
    real: Matrix | None = None
    imaginary: Matrix | None = None
    """A[n, m]·e^(−i·lag[n, m]), where the edges have lags of their own."""

    @property
    def name(self) -> None:
        return None

    def spread(self, system: System) -> Coupling:
        if "plasticity" in system.parts:
            return EdgeCoupling().spread(system)
        lag, k, dtype = lag_of(system), system.k, system.omega.dtype
        if lag is None:
            return replace(self, k_cos=k.to(dtype))
        if lag.ndim != 1:
            return replace(self, k_cos=(k * lag.cos()).to(dtype), k_sin=(k * lag.sin()).to(dtype))
        a = system.matrix.sparse()
        real, imaginary = a.with_values(a.values * lag.cos()), a.with_values(-a.values * lag.sin())
        return replace(self, k_cos=k.to(dtype), real=real, imaginary=imaginary)

    def add_rate(self, system: System, theta: Tensor, stage: Stage, rate: Tensor) -> Tensor:
        k_cos, matrix = stage.ramped(self.k_cos), system.matrix
        k_sin = None if self.k_sin is None else stage.ramped(self.k_sin)
        is_plain = stage.received is None and self.real is None and not transforming()
        if isinstance(matrix, DenseMatrix) and is_plain:
            return rate + dense_pull(matrix, theta, k_cos, k_sin)
        own = system.sin_and_cos(theta)
        return add_pull(rate, k_cos, k_sin, stage.received or self.sums(system, *own), own)

    def field(self, sums: tuple[Tensor, ...], own: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """Give the real and imaginary field, from the `sums` and a node's own sine and cosine."""
        along, across = _along(sums, own), _across(sums, own)
        if self.k_sin is None:
            return self.k_cos * along, self.k_cos * across
        return self.k_cos * along + self.k_sin * across, self.k_cos * across - self.k_sin * along

    def sums(self, system: System, sin: Tensor, cos: Tensor) -> tuple[Tensor, Tensor]:
        """Give the imaginary and the real part of Σ_m A[n, m]·e^(iθ_m), with the edges' lags."""
        if self.real is None or self.imaginary is None:
            return neighbour_sums(system, sin, cos)
        both = torch.cat([sin, cos], -1)
        return complex_product(self.real @ both, self.imaginary @ both)

    def derivative(self, system: System, theta: Tensor, stage: Stage, vectors: Tensor) -> Tensor:
        """The changes of sin θ and cos θ go through the same product as they do themselves."""
        sin, cos = own = system.sin_and_cos(theta)
        tables = torch.cat([sin[None], cos * vectors]), torch.cat([cos[None], -sin * vectors])
        flat = self.sums(system, *(x.movedim(0, -2).flatten(-2) for x in tables))
        sums = tuple(x.unflatten(-1, (len(vectors) + 1, -1)).movedim(-2, 0) for x in flat)
        real, imaginary = self.field(sums, own)
        return stage.ramped(imaginary[1:] - real[0] * vectors)

    def weights(self, system: System) -> Tensor:
        """Give the complex weight of each entry."""
        real = (self.real or system.matrix).sparse().values.double()
        imaginary = torch.zeros_like(real) if self.imaginary is None else self.imaginary.values
        return torch.complex(real, imaginary.double())

    def stiffness(self, system: System) -> float:
        return SINE.stiffness(system)

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        return rates


@dataclass(frozen=True, eq=False)
class EdgeCoupling(Coupling):
    """H is taken of the differences on all the edges, `(E, C)`. Here it is the sine."""

    per_run = ("k", "common_lag")
    differentiable: ClassVar[tuple[str, ...]] = ("k", "common_lag", "edge_lags")
    adds_rate = True

    k: Any = None
    common_lag: Tensor | None = None
    edge_lags: Tensor | None = None
    shape: Shape = SINE

    def spread(self, system: System) -> Coupling:
        like, count = system.omega, system.matrix.nnz
        size = _EDGE_COPIES * count * like.shape[-1] * like.itemsize
        require_memory(f"a coupling that is taken on each of {count:,} edges", size, like.device)
        own = self
        if (lag := lag_of(system)) is not None and lag.ndim == 1:
            own = replace(own, edge_lags=lag.to(like.dtype))
        elif lag is not None:
            own = replace(own, common_lag=lag.to(like.dtype).expand_as(system.k))
        return replace(own, k=system.k.to(like.dtype))

    def _value(self, system: System, difference: Tensor) -> Tensor:
        return torch.sin(difference, out=scratch(system, "pulls"))

    def add_rate(self, system: System, theta: Tensor, stage: Stage, rate: Tensor) -> Tensor:
        edges = entries_of(system)
        value = self._value(system, self._arguments(edges, theta, stage))
        if system.coupled is not None:  # an edge to a node that turns freely gives the mean of H
            value = value.where(joins_coupled_nodes(system), self.shape.mean)
        if stage.weight is not None:
            value = torch.mul(value, stage.weight, out=scratch(system, "pulls"))
        total = sum_by_row(weighted(value, system), edges.rows, theta)
        return torch.addcmul(rate, stage.ramped(self.k), total)

    def _arguments(self, edges: Listed, theta: Tensor, stage: Stage) -> Tensor:
        """Give θ_m(t − delay) − θ_n − lag for each entry."""
        lag = self.common_lag
        if stage.received is None and stage.differences is not None and len(theta) == 1:
            difference = stage.differences if lag is None else stage.differences - lag[0]
        else:
            own = rows_of(theta if lag is None else theta + lag, edges.rows)
            if stage.received is None:
                difference = rows_of(theta, edges.columns) - own
            else:
                difference = torch.atan2(*stage.received)[0] - own
        return difference if self.edge_lags is None else difference - self.edge_lags[:, None]

    def stiffness(self, system: System) -> float:
        return self.shape.stiffness(system)

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        return self.shape.adjust(rates)

    def graph_copies(self, system: System) -> float:
        return _EDGE_COPIES * system.matrix.nnz / system.omega[..., 0].numel()


@dataclass(frozen=True, eq=False)
class EdgeFunction(EdgeCoupling):
    """H is a function of the caller's."""

    function: Callable[[Tensor], Tensor] = torch.sin

    @property
    def name(self) -> str:
        return FUNCTION

    @property
    def arguments(self) -> dict[str, Any]:
        return {"coupling": self.function}

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        return (self.function,)

    def spread(self, system: System) -> Coupling:
        return EdgeCoupling.spread(self._measured(system), system)

    @torch.no_grad()
    def _measured(self, system: System) -> Self:
        """Check the function on one period, and find its size and slope."""
        like, spacing = system.omega, math.tau / _POINTS
        angles = spacing * torch.arange(_POINTS, dtype=like.dtype, device=like.device).view(-1, 2)
        value = probing.require_periodic("coupling", "its argument", self._called, angles + 0.01)
        value, at_zero = stand_in(value).flatten(), plain(self._called(0 * angles)[0, 0])
        size, slope = plain(value.abs().max()), plain((value - value.roll(1)).abs().max()) / spacing
        warn_if_loops_would_act(system, at_zero, size)
        return replace(
            self, shape=Shape(size, slope, plain(value.mean()), slope / size if size else 1)
        )

    def _value(self, system: System, difference: Tensor) -> Tensor:
        return self._called(difference)

    def _called(self, difference: Tensor) -> Tensor:
        value = probing.called("coupling", self.function, difference)
        if value.shape != difference.shape:
            raise ValueError(
                f"coupling must return the shape that it is given, {tuple(difference.shape)}, with "
                f"a value for each difference of phases; got {tuple(value.shape)}"
            )
        return value.to(difference.dtype)

    def check_outcome(self, theta: Tensor) -> None:
        probing.require_finite_outcome(theta)


def sine_of(system: System) -> Sine:
    """Give the coupling of a system on a route that covers only the sine."""
    coupling = system.find(Sine)
    assert coupling is not None
    return coupling


def neighbour_sums(system: System, sin: Tensor, cos: Tensor) -> tuple[Tensor, Tensor]:
    """Give A·sin and A·cos."""
    runs = sin.shape[-1]
    if devices.is_host(sin.device) and runs * sin.element_size() > _NARROW_BYTES:
        return system.matrix @ sin, system.matrix @ cos
    sum_sin, sum_cos = (system.matrix @ torch.cat([sin, cos], -1)).split(runs, -1)
    return sum_sin, sum_cos


def add_pull(
    rate: Tensor,
    k_cos: Tensor,
    k_sin: Tensor | None,
    sums: tuple[Tensor, ...],
    own: tuple[Tensor, ...],
) -> Tensor:
    """Add k·Σ_m A[n, m]·sin(θ_m − θ_n − lag), from such sums and a node's own sine and cosine."""
    rate = torch.addcmul(rate, k_cos, _across(sums, own))
    return rate if k_sin is None else torch.addcmul(rate, k_sin, _along(sums, own), value=-1)


def complex_product(by_real: Tensor, by_imaginary: Tensor) -> tuple[Tensor, Tensor]:
    """Give Im and Re of W·e^(iθ), from the products of W's two parts with [sin θ, cos θ]."""
    (real_sin, real_cos), (other_sin, other_cos) = by_real.chunk(2, -1), by_imaginary.chunk(2, -1)
    return real_sin + other_cos, real_cos - other_sin


def _along(sums: tuple[Tensor, ...], own: tuple[Tensor, ...]) -> Tensor:
    """Give Σ_m A[n, m]·cos(θ_m − θ_n). Each argument is a pair of a sine and a cosine."""
    return torch.addcmul(sums[1] * own[1], sums[0], own[0])


def _across(sums: tuple[Tensor, ...], own: tuple[Tensor, ...]) -> Tensor:
    """Give Σ_m A[n, m]·sin(θ_m − θ_n)."""
    return torch.addcmul(sums[0] * own[1], sums[1], own[0], value=-1)


def warn_if_loops_would_act(system: System, at_zero: float, size: float) -> None:
    """A self-loop adds H(0), for a function of this size."""
    if len(loops := dropped_loops(system.net)) and abs(at_zero) > 1e-6 * size:
        warn(
            f"the self-loops of {len(loops):,} node(s) were dropped from the network, and they "
            "would have acted, as the coupling function is not 0 at 0; if you mean them, add "
            "k·A[n, n]·H(0) to ω_n"
        )
