"""A network that gives way to others at given times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_float, as_real, needs_gradient
from torchkura.base.devices import upload
from torchkura.base.transforms import outside
from torchkura.linalg.listed_matrix import under_transforms
from torchkura.linalg.matrix import Matrix, SparseMatrix
from torchkura.linalg.pattern import Pattern
from torchkura.model.built_in import BuiltIn
from torchkura.model.part import Part, Times
from torchkura.model.rates import Rates
from torchkura.model.row_values import Held
from torchkura.model.system import System
from torchkura.model.timetable import Timetable
from torchkura.network import Network, as_network, labels_of, matrix_of
from torchkura.network.matching import on_the_nodes_of

SWITCHING = "a switching network"

_PERIODS_IN_A_UNIT = 0.32  # so each of the 32 blocks of a window of 100 units has whole periods


class Switching(BuiltIn):
    """Networks that take turns: the call's own holds until `times[0]`, then `nets[0]`, and so on.

    Pass it as `switching=`. The steps land on the switches, and r keeps the weights of the call's
    own network. Only the coupling switches: a term that is given the network sees the call's own.

    Args:
        times: The rising times of the switches, `(S,)`, on the clock of the call.
        nets: The network that holds from each of them on, or None for one without edges. Each is a
            single network, or a batch like the call's own. Nodes with labels are matched by them.
        period: The time after which it all repeats. The times must then lie in [0, period).

    Gradients reach the weights of all the networks.

    Example:
        >>> import torchkura as tk
        >>> cut = tk.Switching([1.0], [None])
        >>> pair, t = tk.generators.complete(2), [0, 1, 5]
        >>> tk.trajectory(pair, [0, 0], 0.5, [0, 1], t, switching=cut).diff().T.round(decimals=3)
        tensor([[1.0000, 0.3970, 0.3970]], dtype=torch.float64)
    """

    keyword, arguments = "switching", ("times", "nets", "period")

    def __init__(
        self, times: Array, nets: Sequence[Network | None], period: float | None = None
    ) -> None:
        super().__init__()
        if needs_gradient(times, period):
            raise ValueError("there is no gradient with respect to the times of the switches")
        if isinstance(nets, Network) and nets.realizations is None:
            raise TypeError("nets must be a list of networks, with one for each time")
        self.times = torch.atleast_1d(as_real("times", times)).double().cpu().clone()
        self.nets = tuple(None if x is None else as_network(x, "each of nets") for x in nets)
        self.period = None if period is None else as_float("period", period, sign="positive")
        if self.times.shape != (len(self.nets),) or not self.nets:
            raise ValueError(
                f"Switching needs one time for each network, and at least one; got times of the "
                f"shape {tuple(self.times.shape)} and {len(self.nets)} network(s)"
            )
        if bool((self.times.diff() <= 0).any()):
            raise ValueError("the times of the switches must rise")
        if self.period is not None and not 0 <= self.times[0] <= self.times[-1] < self.period:
            raise ValueError(
                f"with a period of {self.period:g}, the times of the switches must be at least 0 "
                f"and below it; they run from {self.times[0]:g} to {self.times[-1]:g}"
            )
        if len(sizes := {net.n_nodes for net in filter(None, self.nets)}) > 1:
            raise ValueError(f"nets must all have the same number of nodes, got {sorted(sizes)}")

        # A network that returns is laid out only once. The number 0 is that of the call's own.
        numbers = {net: number for number, net in enumerate(dict.fromkeys(self.nets), 1)}
        self._distinct = tuple(numbers)
        order = np.array([0, *(numbers[net] for net in self.nets)])
        self._timetable = Timetable(np.array(self.times.tolist()), self.period, order)
        self._measured: dict[Any, tuple[Matrix, ...]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_measured": {}}

    def __repr__(self) -> str:
        period = "" if self.period is None else f", period={self.period:g}"
        first, last = self.times[[0, -1]].tolist()
        return f"Switching({len(self.nets):,} switch(es) from {first:g} to {last:g}{period})"


@dataclass(frozen=True, eq=False)
class Switches(Part):
    """The backends read it: they are told for each step which of the `System.matrices` holds."""

    keyword, differentiable = "switching", ("matrices",)

    given: Switching
    matrices: tuple[Matrix, ...]
    """Those of the distinct networks. Before it is spread, it lacks the one without edges."""
    timetable: Timetable

    @classmethod
    def of(cls, net: Network | None, switching: Any = None, **_: Any) -> Self | None:
        if switching is None:
            return None
        if not isinstance(switching, Switching):
            raise TypeError(f"switching must be a tk.Switching, got {switching!r:.60}")
        matrices = tuple(map(matrix_of, filter(None, switching._distinct)))
        return cls(switching, matrices, switching._timetable)

    @property
    def name(self) -> str:
        return SWITCHING

    def spread(self, system: System) -> Self:
        for keyword in ("lag", "delay", "plasticity"):
            part: Any = system.parts.get(keyword)
            if part and part.name and getattr(part, "is_for_each_edge", True):
                raise ValueError(
                    f"switching does not cover {part.name}, as the edges that they belong to change"
                )
        if system.unfolded is not None:
            raise ValueError("switching does not cover a k for each graph of a batch")
        given = iter(self.matrices)
        matrices: list[Matrix] = []
        for net in self.given._distinct:
            if net is None:
                matrices.append(_without_edges(system.matrix))
            else:
                matrices.append(on_the_nodes_of(system.net, net, next(given), "Switching")[0])
        return replace(self, matrices=tuple(map(under_transforms, matrices)))

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        """The steps are those of the strongest network, and windows last for whole periods."""
        lengths = np.diff(self.timetable.ends)
        often = torch.full_like(rates.k, 1 / np.median(lengths) if len(lengths) else 0)
        rates = replace(rates, others=self.measured(system), switching=often)
        if self.timetable.period is None:
            return rates
        least = _PERIODS_IN_A_UNIT * self.timetable.period
        return replace(rates, slowest=least * (rates.unit / least).log2().ceil().clamp(0).exp2())

    def measured(self, system: System) -> tuple[Matrix, ...]:
        """Give the matrices without gradient, joined into one batch so that measuring is quick."""
        key, known = (system.matrix.device, labels_of(system.net)), self.given._measured
        if key not in known:
            with outside(), torch.inference_mode(False):
                matrices = [x.plain() for x in self.matrices]
                listed = [x for x in matrices if isinstance(x, SparseMatrix)]
                others = [x for x in matrices if not isinstance(x, SparseMatrix)]
                known[key] = (*([SparseMatrix.join(listed)] if listed else []), *others)
        return known[key]

    def held_in(self, times: Times, start: Tensor | float) -> np.ndarray:
        """Give the network of each step, `(S, B, C)` with 1 where the runs share it."""
        with outside():
            middles = times.begins + times.sizes / 2
            middles = (middles.view(-1, 1, 1, 1) if middles.ndim == 1 else middles) + start
            return self.timetable.held(middles[:, :, 0].cpu().numpy())


def networks_held(system: System, numbers: np.ndarray) -> list[Held]:
    """Give the networks that the runs have in one step, from their numbers `(B, C)`."""
    first, *others = np.unique(numbers).tolist()
    held: list[Held] = [(system.matrices[first], None)]
    for number in others:
        runs = upload((numbers == number)[:, None], system.matrix.device)
        held.append((system.matrices[number], runs))
    return held


def _without_edges(like: Matrix) -> SparseMatrix:
    """Give a matrix of zeros. It lists one of them, as not every product takes an empty matrix."""
    with outside():
        pointers = torch.arange(like.n + 1, device=like.device).clamp(max=1)
        zero = torch.zeros(1, dtype=like.values.dtype, device=like.device)
        return SparseMatrix(Pattern(pointers, pointers[1:2], 1), zero)
