"""An observer is shown the phases chunk by chunk, and keeps a state of its own in between."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.model.system import System


class Phases(NamedTuple):
    """The phases of some runs after some steps."""

    system: System
    in_frame: Tensor
    """`(S, B, N, C)`, as they were stepped."""
    winding: Tensor
    """The whole turns that are missing from them, in radians."""
    elapsed: Tensor
    """The time since the start, `(S, B, 1, C)` in float64, in which B and C may be 1."""
    sizes: Tensor
    """The step that led to each. It is 0 for a run that stood still, whose phases mean nothing."""

    def in_laboratory(self) -> Tensor:
        """Give the phases as the caller sees them, in float64."""
        return self.in_frame + (self.winding + self.system.rotation * self.elapsed)


class Observer(ABC):
    """It follows some runs across one trajectory, or one window."""

    @abstractmethod
    def observe(self, phases: Phases) -> None:
        """Take the next chunk."""

    @abstractmethod
    def result(self) -> Tensor:
        """Give what it has found, `(..., B, X, C)`."""


class Snapshots(Observer):
    """The trajectory itself."""

    def __init__(self, system: System, theta: Tensor) -> None:
        self.dtype = system.omega.dtype
        self.chunks = [theta[None].to(self.dtype)]

    def observe(self, phases: Phases) -> None:
        self.chunks.append(phases.in_laboratory().to(self.dtype))

    def result(self) -> Tensor:
        return torch.cat(self.chunks)
