"""Interactions of three nodes at a time."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_choice, as_real, as_tensor
from torchkura.base.batch import Batch
from torchkura.base.choices import TRIAD_FORMS
from torchkura.base.errors import warn
from torchkura.base.transforms import outside, stand_in
from torchkura.linalg.triangles import in_rising_order
from torchkura.model.built_in import BuiltIn, one_for_each_run
from torchkura.model.edges import sum_by_row
from torchkura.model.part import (
    Bounds,
    Term,
    Times,
)
from torchkura.model.ramp import ramped
from torchkura.model.rates import Rates, Shape
from torchkura.model.row_values import TRIANGLE_COPIES, Powers, RowValues
from torchkura.model.rows import Row, Series, Triangles, Z
from torchkura.model.system import System, largest
from torchkura.model.time_series import axes_of
from torchkura.network import Network, matrix_of

TRIADS = "triads"

_STRENGTH, _WEIGHT = "the triads' strength", "the triads' weight"


class Triads(BuiltIn):
    """A term that sums over the triangles {n, l, m} at each node n, taking each of them once.

    - "symmetric": strength·Σ weight·sin(θ_l + θ_m − 2θ_n)
    - "asymmetric": strength·Σ weight·[sin(2θ_l − θ_m − θ_n) + sin(2θ_m − θ_l − θ_n)]

    Pass it in `terms=`. The sum is not divided by anything, and has neither a lag nor a delay.

    Args:
        triangles: `(T, 3)` node numbers from 0, in any order. "network" stands for the closed
            triangles of whichever network it runs on.
        strength: A rate: one number, or `(R, 1)` with one for each realization.
        weight: `(T,)`, or None for 1.
        form: "symmetric" or "asymmetric".
        relative: Whether the strength is multiplied by k.

    Gradients reach `strength` and `weight`, and a layer owns a `Parameter`.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> tk.Triads([[0, 1, 2]], 2.0)(0, torch.tensor([0, 0, torch.pi / 2])).round()
        tensor([2., 2., 0.])
    """

    keyword, arguments = "terms", ("triangles", "strength", "weight", "form", "relative")

    triangles: Any
    strength: Tensor
    weight: Tensor | None

    def __init__(
        self,
        triangles: Array,
        strength: Array,
        weight: Array = None,
        form: str = "symmetric",
        relative: bool = False,
    ) -> None:
        super().__init__()
        as_choice("form", form, TRIAD_FORMS)
        as_choice("relative", relative, (True, False))
        self.form, self.relative, self._has_repeats = form, relative, False
        if isinstance(triangles, str):
            as_choice("triangles that are given by name", triangles, ["network"])
            if weight is not None:
                raise ValueError(
                    "a weight for each triangle needs their list: pass net.triangles()"
                )
        else:
            triangles = _as_triangles(triangles)
            self._has_repeats = _warn_of_repeats(triangles)
        if weight is not None and (weight := as_real(_WEIGHT, weight)).shape != (len(triangles),):
            raise ValueError(
                f"{_WEIGHT} must have one value for each of the {len(triangles):,} triangles, got "
                f"shape {tuple(weight.shape)}"
            )
        self.hold("triangles", triangles)
        self.hold("strength", one_for_each_run(_STRENGTH, strength))
        self.hold("weight", weight)

    def forward(self, t: Any, theta: Tensor, k: Any = 1.0, net: Network | None = None) -> Tensor:
        """Give its value, as a term of your own would.

        Args:
            t: The time, which triads do not use.
            theta: The phases, `(..., N)`.
            k: The coupling, which counts only if `relative` is true.
            net: The network, which is needed if the triangles are "network".

        Returns:
            The rate that it adds to each θ'.
        """
        if isinstance(triangles := self.triangles, str):
            if net is None:
                raise ValueError("these triads take their triangles from a network: pass net=")
            triangles = net.triangles()
        z = Powers(theta.reshape(1, -1, theta.shape[-1]).mT, None)
        weight = None if self.weight is None else self.weight.to(theta)[:, None]
        row = _row(self.form, triangles.to(theta.device).T, weight, theta.new_ones(1, 1, 1))
        total = RowValues([row], z.theta).add(z, 0, None, 0 * z.theta).mT.reshape(theta.shape)
        return self.strength.to(theta) * (k if self.relative else 1) * total

    def part(self, net: Network | None) -> "TriadSum":
        listed = None if isinstance(self.triangles, str) else self.triangles
        weight = None if self.weight is None else as_real(_WEIGHT, self.weight).double()
        return TriadSum(self, listed, as_real(_STRENGTH, self.strength).double(), weight)


@dataclass(frozen=True, eq=False)
class TriadSum(Term):
    """The one row of some triads."""

    keyword, per_run = "terms", ("strength",)

    given: Triads
    triangles: Tensor | None
    """Once it is spread, those of all the networks in turn, with the nodes numbered through the
    whole batch. It is then None if every three nodes are a triangle, which needs no list."""
    strength: Tensor
    """Once it is spread, this includes k if it is relative."""
    weight: Tensor | None

    @property
    def name(self) -> str:
        return TRIADS

    @property
    def arguments(self) -> dict[str, Any]:
        return {"terms": (self.given,)}

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        return {_STRENGTH: axes_of(_STRENGTH, self.strength[None], start, like)}

    def spread(self, system: System) -> Self:
        like, blocks, n = system.omega, system.matrix.blocks, system.matrix.n
        strength = system.batch.spread(torch.atleast_1d(self.strength))
        strength = strength * system.given_k if self.given.relative else strength
        triangles, corners, weight = None, None, None
        with outside():
            if (lists := self._lists(system)) is not None:
                triangles = torch.cat([x + block * n for block, x in enumerate(lists)])
                corners = triangles.T.contiguous()
        if self.weight is not None:
            weight = self.weight.to(like.dtype).repeat(blocks)[:, None]
        row = _row(self.given.form, corners, weight, strength.to(like.dtype))
        return replace(self, triangles=triangles, strength=strength, weight=weight, rows=(row,))

    def at(self, system: System, times: Times) -> Self:
        return ramped(self, system) if self.given.relative else self

    def _lists(self, system: System) -> list[Tensor] | None:
        """Give each network's triangles, or None if they are all that could be."""
        net, blocks, n = system.given_net, system.matrix.blocks, system.matrix.n
        if self.triangles is None:
            if matrix_of(net).nnz == matrix_of(net).blocks * n * (n - 1) and n > 2:
                return None
            lists = [x.triangles() for x in (net if net.realizations else [net])]
            if not any(map(len, lists)):
                warn(
                    "no_triangles", "the network has no closed triangles, so the triads do nothing"
                )
            return lists * (blocks // len(lists))
        if len(unknown := (self.triangles >= n).any(1).nonzero()):
            raise ValueError(
                f"{_named(self.triangles, unknown)} has an unknown node: the network's {n:,} nodes "
                f"are numbered from 0 to {n - 1}"
            )
        is_plain = self.weight is None and not self.given._has_repeats
        is_complete = is_plain and 0 < len(self.triangles) == math.comb(n, 3)
        return None if is_complete else [self.triangles] * blocks

    def _load(self, system: System, power: int = 1) -> Tensor:
        """Give Σ|weight|^power over each node's triangles, `(B, N, 1)`."""
        like = system.omega.new_zeros(*system.omega.shape[:2], 1, dtype=torch.float64)
        if self.triangles is None:
            return like + math.comb(system.matrix.n - 1, 2)
        weight = like.new_ones(len(self.triangles), 1)
        if self.weight is not None:
            weight = stand_in(self.weight).double().abs() ** power
        return sum_by_row(weight.repeat(3, 1), self.triangles.T.flatten(), like)

    def bounds(self, system: System) -> Bounds:
        return Bounds(4 * self._shape.size * largest(self.strength) * largest(self._load(system)))

    @property
    def _shape(self) -> Shape:
        """A triangle gives a node one sine or two. Their slope in its own phase is 2 at most."""
        return Shape(1 if self.given.form == "symmetric" else 2, 2, 2)

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        strength = self.strength.abs() * (rates.ramp if self.given.relative else 1)
        jitter = (strength * self._load(system, 2).sqrt()).amax(1, keepdim=True)
        return rates.with_term(strength * self._load(system), self._shape, jitter)

    def graph_copies(self, system: System) -> float:
        corners = 0 if self.triangles is None else self.triangles.numel()
        return TRIANGLE_COPIES * (2 + corners / system.omega[..., 0].numel())


def _row(form: str, corners: Tensor | None, weight: Tensor | None, strength: Tensor) -> Row:
    """The symmetric form is Im[z_l·z_m·conj(z_n)²], and the other Im[z_l²·conj(z_m)·conj(z_n)]."""
    one = strength.new_ones(1, 1, 1, 1, 1)
    if form == "symmetric":  # whose sum has each pair twice
        row = Row(Series(2, one / 2), Triangles((Z, Z), corners, weight))
    else:
        row = Row(Series(1, one), Triangles((Series(2), Series(-1)), corners, weight))
    return row.times(strength[None])


def _as_triangles(given: Array) -> Tensor:
    try:
        numbers = as_tensor("triangles", given).detach()
    except TypeError:
        raise TypeError(
            f"triangles must be (T, 3) node numbers, got {given!r:.60}; net.labels.index(name) "
            "gives the number of a node"
        ) from None
    numbers = numbers if numbers.numel() else numbers.reshape(0, 3)
    if numbers.ndim != 2 or numbers.shape[1] != 3:
        raise ValueError(f"triangles must have shape (T, 3), got {tuple(numbers.shape)}")
    values = as_real("triangles", numbers)
    if len(unknown := ((values < 0) | (values != values.round())).any(1).nonzero()):
        raise ValueError(
            f"{_named(numbers, unknown)} has an unknown node: nodes are whole numbers from 0"
        )
    if len(flat := (numbers == numbers.roll(1, 1)).any(1).nonzero()):
        raise ValueError(f"{_named(numbers, flat)} has a repeated node; its three must differ")
    return numbers.long().clone()


def _warn_of_repeats(triangles: Tensor) -> bool:
    """Tell whether some triangle is listed twice, in any order of its nodes."""
    rows = in_rising_order(triangles)
    if count := int((rows[1:] == rows[:-1]).all(1).sum()):
        warn(
            "repeated_triangles",
            f"{count:,} of the triangles repeat an earlier one, in some order of its nodes, and "
            "each listing counts; a triangle that is listed once already acts on all three nodes",
            UserWarning,
        )
    return count > 0


def _named(triangles: Tensor, places: Tensor) -> str:
    """Name the first of some triangles."""
    place = int(places[0])
    return f"triangles[{place}] = {triangles[place].tolist()}"
