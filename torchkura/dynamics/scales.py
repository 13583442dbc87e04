"""The time scales of each run, which set its step, its sampling and its length."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.base.arguments import double
from torchkura.base.errors import warn
from torchkura.dynamics.flow import Problem
from torchkura.dynamics.order_parameter import shares
from torchkura.linalg.krylov import TINY, dot
from torchkura.linalg.statistics import weighted_quantiles
from torchkura.network import matrix_of


class Scales(NamedTuple):
    """Times for each run, `(B, 1, C)`. None of them depends on the other runs of the batch."""

    step: Tensor
    sampling: Tensor
    """The longest gap between samples over which the collective phase can still be unwrapped."""
    unit: Tensor
    """The time in which the population dephases or, under strong coupling, locks."""
    unsafe_step: Tensor
    """A step beyond which the results are certainly wrong."""

    def select(self, columns: Tensor) -> "Scales":
        """Give the scales of some of the runs."""
        return Scales(*(part[..., columns] for part in self))


@torch.no_grad()
def scales_of(problem: Problem) -> Scales:
    """Estimate the rates of each run, and turn them into times."""
    batch, matrix = problem.batch, matrix_of(problem.net).magnitudes()
    k, weight, degree = batch.k.abs(), shares(matrix), matrix.row_sums()
    squares = matrix.with_values(matrix.values.double() ** 2).row_sums()
    typical, hub = k * dot(weight, degree), k * degree.amax(1, keepdim=True)

    # Nodes count by their weight in Z: a far outlier is left unresolved, unless it is a hub.
    omega, _ = problem.detuning()
    low, high = weighted_quantiles(omega, weight[..., 0], [0.25, 0.75])
    most, every = weighted_quantiles(omega.abs(), weight[..., 0], [0.9, 1.0])
    spread, most, every = (batch.spread(x[:, None]) for x in (high - low, most, every))
    lagging = typical * double(problem.lag, k.device).sin().abs()
    bulk = torch.minimum(every, 1.5 * most) + lagging
    turning = torch.minimum(every, 1.5 * most + 0.1 * typical) + lagging  # outliers drag the rest
    noise = batch.spread(problem.noise.amax(-1, keepdim=True))
    mean_noise = batch.spread(problem.noise.mean(-1, keepdim=True))

    stable = hub / 1.25  # the Jacobian's norm is at most 2·k·d_max, and RK4 is stable to 2.78
    jitter = k * squares.amax(1, keepdim=True).sqrt()  # the pull of incoherent neighbours
    beating = torch.maximum(bulk + 3 * jitter, 7 * jitter)
    splitting = 12 * (noise * typical).sqrt()  # keeps the bias in r, D·k·d·dt²/6, near 0.001
    rate = torch.stack([stable, beating, splitting, noise]).amax(0)
    slow = torch.maximum(spread + mean_noise, typical / 4)
    slow = torch.where(slow > 0, slow, torch.where(rate > 0, rate, 1))
    stiffest = k * (degree + squares / degree.clamp(min=TINY)).amax(1, keepdim=True)
    unsafe = torch.minimum(2.78 / stiffest, 2 / bulk)
    return Scales(1 / torch.maximum(rate, slow), 3 / (turning + noise), 1 / slow, unsafe)


def check_step(dt: float, scales: Scales) -> None:
    """Warn of a step that the caller chose too large."""
    if dt > float(scales.unsafe_step.min()):
        warn(
            f"dt = {dt:g} is too large for the hubs or the frequencies of this problem, and the "
            f"results are unreliable; leave dt out, or use at most {float(scales.step.min()):.3g}"
        )
