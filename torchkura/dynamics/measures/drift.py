"""How far the nodes move against each other in a window.

Groups that drift apart much more slowly than a window lasts leave |Z| almost constant, at a value
that says nothing about its mean. The nodes' own phases show it all the same.
"""

import torch
from torch import Tensor

from torchkura.linalg.krylov import TINY, dot

_STAKE = 0.003  # the change in r that is worth a longer window
_STEADY = 2  # a steady drift keeps its sign, and its speed within this factor, on every leg
_HORIZON = 10  # windows over which a slow rearrangement is taken to go on
_ROUNDING = {torch.float32: 1e-4, torch.float64: 1e-7}  # radians in a window that mean nothing


class Drift:
    """Each node's travel over the legs of a window, `(B, N, C)`."""

    travel: Tensor
    """In the flow's frame, in float64."""

    def __init__(self, weight: Tensor) -> None:
        self.weight, self.legs = weight, 0

    def add_leg(self, travel: Tensor, collective: Tensor, time: Tensor) -> None:
        """Take each node's travel on one leg, and that of Z's phase, `(B, 1, C)`."""
        # Z wavers with the fast nodes, so measure from the mean of those that stay near it.
        slip = (travel - collective).to(self.weight.dtype)
        nearness = self.weight / (1 + slip.square().square())
        slip -= (dot(nearness, slip) / nearness.sum(1, keepdim=True)).nan_to_num()
        speed = slip * (1 / time.clamp(min=TINY)).to(slip.dtype).nan_to_num()
        if self.legs == 0:
            self.travel, self.slip, self.slowest, self.fastest = travel, slip, speed, speed.clone()
        else:
            self.travel += travel
            self.slip += slip
            torch.minimum(self.slowest, speed, out=self.slowest)
            torch.maximum(self.fastest, speed, out=self.fastest)
        self.legs += 1

    def is_creeping(self, r: Tensor) -> Tensor:
        """Tell where enough nodes to change r drift steadily, and have not made one turn."""
        forwards = _STEADY * self.slowest > self.fastest
        backwards = _STEADY * self.fastest < self.slowest
        distance = self.slip.abs()
        slow = (distance > _ROUNDING[distance.dtype]) & (distance < 2 * torch.pi)
        return r * dot(self.weight, (forwards | backwards) & slow) > _STAKE

    def has_rearranged(self) -> Tensor:
        """Tell where the nodes have moved enough to change r, if they go on in the same way."""
        return dot(self.weight, (_HORIZON * self.slip).square().clamp(max=1)) > _STAKE
