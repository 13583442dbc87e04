"""The backward pass of a Runge–Kutta scheme, as tensor operations on any device.

It gives what autograd gives through the reference backend, with fewer operations and no graph.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkura.dynamics import noise
from torchkura.dynamics.backends.seam import Retrace, Steps
from torchkura.dynamics.backends.tensor_steps import weighted_sum
from torchkura.dynamics.flow import Flow, wrapped


class _Stage(NamedTuple):
    """The phases that a stage saw, and the field Σ_m A[n, m]·e^(i(θ_m − θ_n)) of each."""

    sin: Tensor
    cos: Tensor
    along: Tensor
    across: Tensor


def retreat(flow: Flow, steps: Steps, retrace: Retrace) -> dict[str, Tensor]:
    """Take each stretch between two checkpoints again, last first, and undo its steps."""
    way, of_theta = _WayBack(flow, steps, retrace), retrace.of_end
    count = len(steps.sizes)
    for first in reversed(range(0, count, retrace.interval)):
        stretch = range(first, min(first + retrace.interval, count))
        theta, tape = wrapped(retrace.checkpoints[first // retrace.interval]), []
        for step in stretch:
            theta, stages = way.redo(step, theta)
            tape.append(stages)
        for step in reversed(stretch):
            if retrace.slots[step] >= 0:
                of_theta = of_theta + retrace.of_phases[retrace.slots[step]]
            of_theta = way.undo(step, tape.pop(), of_theta)
    return way.totals() | {"theta": of_theta}


class _WayBack:
    """One step forwards or backwards, and the gradients so far."""

    def __init__(self, flow: Flow, steps: Steps, retrace: Retrace) -> None:
        assert steps.shared_sizes is not None
        self.flow, self.sizes, self.drive_rows = flow, steps.shared_sizes, steps.drive_rows
        self.counters, self.wanted = retrace.counters, retrace.wanted
        self.rows = steps.scheme.stages(0).tolist()
        self.sums: dict[str, Any] = defaultdict(float)
        if flow.drive is not None:
            self.sums["drive"] = flow.drive.new_zeros(flow.drive.shape)

    def redo(self, step: int, theta: Tensor) -> tuple[Tensor, list[_Stage]]:
        """Give the phases after a step, and its stages."""
        flow, dt, stages = self.flow, self.sizes[step], []
        before, after = self._kicks(step)
        theta = theta + before
        latest = earlier = first_move = torch.zeros_like(theta)
        for index, row in enumerate(self.rows):
            sin, cos = flow.sin_and_cos(theta + latest)
            sum_sin, sum_cos = flow.neighbour_sums(sin, cos)
            along = torch.addcmul(sum_cos * cos, sum_sin, sin)
            across = torch.addcmul(sum_sin * cos, sum_cos, sin, value=-1)
            stages.append(_Stage(sin, cos, along, across))

            rate = torch.addcmul(flow.omega, flow.k_cos, across)
            if flow.k_sin is not None:
                rate = rate.addcmul(flow.k_sin, along, value=-1)
            if flow.drive is not None and self.drive_rows is not None:
                rate = rate + flow.drive[self.drive_rows[step, index]]
            move = dt * rate
            first_move = first_move if index else move
            earlier, latest = latest, weighted_sum(row, (latest, earlier, move, first_move))
        return wrapped(theta + latest + after), stages

    def undo(self, step: int, stages: list[_Stage], of_end: Tensor) -> Tensor:
        """Give the gradient of the phases before a step, from that of the phases after it."""
        of_theta = of_offset = of_end
        of_earlier = of_first_move = torch.zeros_like(of_end)
        for index in reversed(range(len(stages))):
            row, dt = self.rows[index], self.sizes[step]
            of_rate = weighted_sum((dt * row[2], 0 if index else dt), (of_offset, of_first_move))
            of_stage = self._undo_rate(stages[index], of_rate)
            if "drive" in self.wanted and self.drive_rows is not None:
                of_drive = self.sums["drive"][self.drive_rows[step, index]]
                of_drive += of_rate.sum_to_size(of_drive.shape)

            of_theta = of_theta + of_stage
            of_first_move = weighted_sum((1, row[3]), (of_first_move, of_offset))
            of_latest = weighted_sum((1, 1, row[0]), (of_stage, of_earlier, of_offset))
            of_offset, of_earlier = of_latest, row[1] * of_offset
        if "noise" in self.wanted:
            before, after = self._kicks(step)
            self.sums["noise"] += of_theta * before + of_end * after
        return of_theta

    def totals(self) -> dict[str, Tensor]:
        """Give the gradients of the flow's inputs, in their shapes and dtypes."""
        flow, totals = self.flow, {}
        if flow.noise is not None:  # a kick grows as the root of the noise
            self.sums["noise"] /= 2 * flow.noise.where(flow.noise > 0, 1)
        for name, x in flow.inputs.items():
            if name in self.wanted:
                totals[name] = self.sums[name].sum_to_size(x.shape).to(x.dtype)
        return totals

    def _undo_rate(self, stage: _Stage, of_rate: Tensor) -> Tensor:
        """Give the gradient of a stage's phases, and add to those of ω, k and the weights."""
        flow, (sin, cos, along, across) = self.flow, stage
        of_across = flow.k_cos * of_rate
        of_sum_sin, of_sum_cos, own = of_across * cos, -of_across * sin, -of_across * along
        if flow.k_sin is not None:
            of_along = -flow.k_sin * of_rate
            of_sum_sin = of_sum_sin.addcmul(of_along, sin)
            of_sum_cos = of_sum_cos.addcmul(of_along, cos)
            own = own.addcmul(of_along, across)
        of_sums = torch.cat([of_sum_sin, of_sum_cos], -1)
        of_sin, of_cos = flow.matrix.transposed_product(of_sums).chunk(2, -1)

        if "omega" in self.wanted:
            self.sums["omega"] += of_rate
        if "k_cos" in self.wanted:
            self.sums["k_cos"] += of_rate * across
        if "k_sin" in self.wanted:
            self.sums["k_sin"] -= of_rate * along
        if "values" in self.wanted:
            self.sums["values"] += flow.matrix.sparse().sample(of_sums, torch.cat([sin, cos], -1))
        return own.addcmul(of_sin, cos).addcmul(of_cos, sin, value=-1)

    def _kicks(self, step: int) -> tuple[Tensor | float, Tensor | float]:
        if self.flow.noise is None:
            return 0.0, 0.0
        counters = noise.advanced(self.counters, step, self.flow.matrix.n)
        return noise.kicks(counters, self.flow.noise, self.sizes[step])
