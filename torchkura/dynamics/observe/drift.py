"""How far the nodes move against each other in a window.

Groups that drift apart much more slowly than a window lasts leave |Z| almost constant, at a value
that says nothing about its mean. The nodes' own phases show it all the same.
"""

import torch
from torch import Tensor

from torchkura.dynamics.order_parameter import Groups
from torchkura.linalg.krylov import TINY, dot
from torchkura.linalg.statistics import weighted_quantiles
from torchkura.model.rates import Rates

_STAKE = 0.003  # the change in r that is worth a longer window
_HORIZON = 10  # windows over which a slow rearrangement is taken to go on

_STEADY = 2  # a steady drift keeps its sign, and its speed within this factor, on every quarter
_ROUNDING = {torch.float32: 1e-4, torch.float64: 1e-7}  # radians in a window that mean nothing

_SMOOTHINGS, _MIXING = 6, 0.75  # averages over neighbours, which leave what whole groups do
_GROUP_HORIZON = 300  # such motion is surer, so less of it counts
_RELAXATIONS = 4  # of a mode, that a window must hold
_TIGHT = 40  # times 1/(k·d): where a window is shorter, the coupling forms no groups in it
_BRIEF = 10  # units of time: a shorter window is too short for any motion of groups


class Drift:
    """Each node's travel over the quarters of a window, `(B, N, C)`."""

    travel: Tensor
    """In the flow's frame, in float64."""
    slip: Tensor
    """Against the main cluster."""

    def __init__(self, weight: Tensor, groups: Groups | None = None) -> None:
        """With `groups`, each node slips against its own group, and has its weight in that."""
        self.weight, self.groups, self.quarters = weight, groups, 0
        self.time = torch.zeros_like(weight[:, :1], dtype=torch.float64)

    def add_quarter(self, travel: Tensor, collective: Tensor, time: Tensor) -> None:
        """Take how far each node has turned in one quarter, and how far Z, or each group's Z."""
        # On a large network fresh memory takes longer than the arithmetic, so `spare` is reused.
        # Z wavers with the fast nodes, so measure from the mean of those that stay near it.
        spare = travel - self._for_each_node(collective)
        slip = spare.to(self.weight.dtype, copy=True)
        weight = _nearness(slip).mul_(self.weight)
        total = self._total(weight)
        slip -= self._for_each_node((self._total(weight.mul_(slip)) / total).nan_to_num())
        speed = torch.mul(slip, (1 / time.clamp(min=TINY)).to(slip.dtype).nan_to_num(), out=weight)
        if self.quarters == 0:
            self.travel, self.slip = spare.copy_(travel), slip
            self.slowest, self.fastest = speed, speed.clone()
            self.squares = torch.zeros_like(slip)
        else:
            self.slip += slip
            torch.minimum(self.slowest, speed, out=self.slowest)
            torch.maximum(self.fastest, speed, out=self.fastest)

            # The weighted sum of squares about the mean frequency, updated as Welford does.
            surprise = torch.div(travel, time.clamp(min=TINY), out=spare)
            surprise.addcdiv_(self.travel, self.time.clamp(min=TINY), value=-1)
            surprise.square_().mul_(time * self.time / (time + self.time).clamp(min=TINY))
            self.squares += slip.copy_(surprise)
            self.travel += travel
        self.time, self.quarters = self.time + time, self.quarters + 1

    def frequency_error(self) -> Tensor:
        """Give the standard error of each node's mean frequency, from the window's quarters."""
        return (self.squares / (max(self.quarters - 1, 1) * self.time.clamp(min=TINY))).sqrt()

    def has_rearranged(self) -> Tensor:
        """Tell where the nodes have moved enough to change r, if they go on in the same way."""
        return self._weight_moved(_HORIZON * self.slip) > _STAKE

    def creeping(self, r: Tensor) -> Tensor:
        """Give the part of r that nodes hold which drift steadily, and have not made one turn."""
        forwards = _STEADY * self.slowest > self.fastest
        backwards = _STEADY * self.fastest < self.slowest
        distance = self.slip.abs()
        slow = (distance > _ROUNDING[distance.dtype]) & (distance < 2 * torch.pi)
        return r * self._total(self.weight * ((forwards | backwards) & slow))

    def is_creeping(self, r: Tensor) -> Tensor:
        """Tell where enough nodes do that to change r."""
        return self.creeping(r) > _STAKE

    def is_loose(self, r: Tensor, rates: Rates, time: Tensor) -> Tensor:
        """Tell where groups have moved in a way that their edges cannot undo within a window.

        This finds them also when noise moves them, in no steady direction.
        """
        is_brief, is_tight = time < _BRIEF * rates.unit, rates.pull * time > _TIGHT
        if not bool((may_be_loose := (is_brief | is_tight) & (r > _STAKE)).any()):
            return may_be_loose
        a, slip = rates.matrix.magnitudes(), self.slip * _nearness(self.slip)
        degree = a.row_sums().to(slip.dtype)
        for _ in range(_SMOOTHINGS):
            slip = slip.add_((a @ slip).div_(degree).sub_(slip).nan_to_num_(), alpha=_MIXING)
        slip = slip - weighted_quantiles(slip.mT, self.weight.mT, [0.5])[0][:, None]

        # The Laplacian's Rayleigh quotient is the rate at which this pattern would relax.
        restoring = dot(self.weight * slip, degree * slip - a @ slip).abs()
        is_slow = rates.k.abs() * time * restoring < _RELAXATIONS * dot(self.weight * slip, slip)
        too_short = (is_slow & is_tight) | is_brief
        return too_short & (r * self._weight_moved(_GROUP_HORIZON * slip) > _STAKE)

    def _total(self, x: Tensor) -> Tensor:
        return x.sum(1, keepdim=True) if self.groups is None else self.groups.total(x)

    def _for_each_node(self, x: Tensor) -> Tensor:
        return x if self.groups is None else x[:, self.groups.labels]

    def _weight_moved(self, slip: Tensor) -> Tensor:
        return dot(self.weight, slip.square().clamp_(max=1))


def _nearness(slip: Tensor) -> Tensor:
    """Give about 1 for a slip below a radian, and about 0 for whole turns."""
    return slip.square().square_().add_(1).reciprocal_()
