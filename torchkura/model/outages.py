"""Lines that are out, and differ from run to run. The runs still share one network."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from torchkura.model.part import Term
from torchkura.model.rows import OwnEdges, Row
from torchkura.model.system import System


@dataclass(frozen=True, eq=False)
class Outages(Term):
    """It takes the pull of those lines away again."""

    keyword = "outages"

    @property
    def name(self) -> str:
        return "line outages"

    @classmethod
    def on(cls, system: System, ends: Tensor, weight: Tensor, is_out: Tensor) -> Self:
        """Take lines out of the sine coupling of one network, where `is_out`, `(L, C)`, says.

        `ends` is `(L, 2)`, and so is `weight`, with the entry of A that pulls each end.
        """
        most = max(int(is_out.sum(0).max()), 1)
        is_used, lines = is_out.byte().topk(most, 0)
        receivers, weights = (x[lines].mT.flatten(0, 1)[None] for x in (ends, weight))
        senders = ends.flip(1)[lines].mT.flatten(0, 1)[None]
        weights = (-weights * is_used.repeat_interleave(2, 0)).to(system.omega.dtype)
        assert system.sine is not None
        return cls(rows=(Row(system.sine, OwnEdges(receivers, senders, weights)),))

    def added_to(self, system: System) -> System:
        """Give the system with these outages."""
        return replace(system, parts=system.parts | {self.keyword: self})
