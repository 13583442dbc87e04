"""How far the nodes move against each other in a window.

Groups that drift apart much more slowly than a window lasts leave |Z| almost constant, at a value
that says nothing about its mean. The nodes' own phases show it all the same.
"""

import torch
from torch import Tensor

from torchkura.dynamics.rates import Rates
from torchkura.linalg.krylov import TINY, dot
from torchkura.linalg.statistics import weighted_quantiles

_STAKE = 0.003  # the change in r that is worth a longer window
_HORIZON = 10  # windows over which a slow rearrangement is taken to go on

_STEADY = 2  # a steady drift keeps its sign, and its speed within this factor, on every leg
_ROUNDING = {torch.float32: 1e-4, torch.float64: 1e-7}  # radians in a window that mean nothing

_SMOOTHINGS, _MIXING = 6, 0.75  # averages over neighbours, which leave what whole groups do
_GROUP_HORIZON = 300  # such motion is surer, so less of it counts
_RELAXATIONS = 4  # of a mode, that a window must hold
_TIGHT = 40  # times 1/(k·d): where a window is shorter, the coupling forms no groups in it
_BRIEF = 10  # units of time: a shorter window is too short for any motion of groups


class Drift:
    """Each node's travel over the legs of a window, `(B, N, C)`."""

    travel: Tensor
    """In the flow's frame, in float64."""
    slip: Tensor
    """Against the main cluster."""

    def __init__(self, weight: Tensor) -> None:
        self.weight, self.legs = weight, 0

    def add_leg(self, travel: Tensor, collective: Tensor, time: Tensor) -> None:
        """Take each node's travel on one leg, and that of Z's phase, `(B, 1, C)`."""
        # Z wavers with the fast nodes, so measure from the mean of those that stay near it.
        slip = (travel - collective).to(self.weight.dtype)
        weight = self.weight * _nearness(slip)
        slip -= (dot(weight, slip) / weight.sum(1, keepdim=True)).nan_to_num()
        speed = slip * (1 / time.clamp(min=TINY)).to(slip.dtype).nan_to_num()
        if self.legs == 0:
            self.travel, self.slip, self.slowest, self.fastest = travel, slip, speed, speed.clone()
        else:
            self.travel += travel
            self.slip += slip
            torch.minimum(self.slowest, speed, out=self.slowest)
            torch.maximum(self.fastest, speed, out=self.fastest)
        self.legs += 1

    def has_rearranged(self) -> Tensor:
        """Tell where the nodes have moved enough to change r, if they go on in the same way."""
        return self._weight_moved(_HORIZON * self.slip) > _STAKE

    def is_creeping(self, r: Tensor) -> Tensor:
        """Tell where enough nodes to change r drift steadily, and have not made one turn."""
        forwards = _STEADY * self.slowest > self.fastest
        backwards = _STEADY * self.fastest < self.slowest
        distance = self.slip.abs()
        slow = (distance > _ROUNDING[distance.dtype]) & (distance < 2 * torch.pi)
        return r * dot(self.weight, (forwards | backwards) & slow) > _STAKE

    def is_loose(self, r: Tensor, rates: Rates, time: Tensor) -> Tensor:
        """Tell where groups have moved in a way that their edges cannot undo within a window.

        This finds them also when noise moves them, in no steady direction.
        """
        a, slip = rates.matrix.magnitudes(), self.slip * _nearness(self.slip)
        degree = a.row_sums().to(slip.dtype)
        for _ in range(_SMOOTHINGS):
            slip = slip + _MIXING * ((a @ slip) / degree - slip).nan_to_num()
        slip = slip - weighted_quantiles(slip.mT, self.weight.mT, [0.5])[0][:, None]

        # The Laplacian's Rayleigh quotient is the rate at which this pattern would relax.
        restoring = dot(self.weight * slip, degree * slip - a @ slip).abs()
        is_slow = rates.k.abs() * time * restoring < _RELAXATIONS * dot(self.weight * slip, slip)
        too_short = (is_slow & (rates.pull * time > _TIGHT)) | (time < _BRIEF * rates.unit)
        return too_short & (r * self._weight_moved(_GROUP_HORIZON * slip) > _STAKE)

    def _weight_moved(self, slip: Tensor) -> Tensor:
        return dot(self.weight, slip.square().clamp(max=1))


def _nearness(slip: Tensor) -> Tensor:
    """Give about 1 for a slip below a radian, and about 0 for whole turns."""
    return 1 / (1 + slip.square().square())
