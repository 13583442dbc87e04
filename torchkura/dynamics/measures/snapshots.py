"""The trajectory itself."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass
class Snapshots:
    """The phases after chosen steps, with the whole turns that they made since the first step."""

    after: list[int]
    """The steps, counted from 0 and rising."""
    phases: list[Tensor] = field(default_factory=list)
    """Pieces `(T, B, N, C)`, in the flow's frame."""
