"""The step of a trajectory: check the caller's, or choose one that follows every node."""

import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from torchkura.base.arguments import plain
from torchkura.base.errors import warn
from torchkura.base.transforms import outside, stand_in
from torchkura.dynamics.flow import Flow, detuning
from torchkura.dynamics.model import Model
from torchkura.dynamics.paths.course import Course
from torchkura.dynamics.rates import rates_of
from torchkura.dynamics.schemes import CHEBYSHEV, RK4, Scheme
from torchkura.dynamics.schemes.runge_kutta import ALIASING, RungeKutta
from torchkura.linalg.krylov import TINY
from torchkura.network import batch_of, wrap
from torchkura.terms import Terms

_TURN_PER_STEP = 0.2  # radians at most, for any node, in the default step of RK4
_DELAYED_TURN_PER_STEP = 0.05  # as the kink at the start lowers the order to 2


def step_and_stages(
    course: Course, scheme: Scheme, dt: float | None, model: Model | None
) -> tuple[float, Tensor]:
    """Give the step, and each run's stages in it. Without its `model`, the flow stands for it."""
    flow, stiff = course.flow, stiffness(course.flow)
    known: Callable[[], Model] = cache(lambda: model or _model_of(flow))
    if isinstance(scheme, RungeKutta):
        stages = torch.full(flow.k_cos.shape, len(scheme.stages(0)), device=flow.k_cos.device)
        beating = 2 * largest(flow.omega) + (stiff / 2 if flow.k_sin is not None else 0)
        if dt is not None and not flow.needs_rk4 and scheme.is_surely_safe(dt, stiff, beating):
            return dt, stages  # the full estimate of the rates would cost more than a short run
    with outside():
        rates = rates_of(known())
        if dt is not None:
            scheme.check_step(rates, dt)
        else:
            pull = largest(rates.softened(torch.full_like(rates.k, stiff)))
            speed = largest(detuning(known())[0]) + _largest_sample(course, scheme) + pull
            turn = _TURN_PER_STEP if flow.delay is None else _DELAYED_TURN_PER_STEP
            dt = min(turn / (speed + largest(rates.start)), float(RK4.longest_step(rates).min()))
        stages = scheme.stage_count(rates, torch.full_like(rates.pull, dt))
        if course.drive is not None and scheme is CHEBYSHEV:  # so that the runs share their times
            stages = stages.max().expand_as(stages)
    return dt, stages


class DriveCheck:
    """Tables of a drive, which are judged together at the end: each look would stall a GPU."""

    def __init__(self) -> None:
        self.spread: Tensor | None = None
        self.dt = 0.0

    def add(self, table: Tensor, dt: float) -> None:
        """Take a table `(S, B, N, C)`, and the longest step under it."""
        values = stand_in(table)
        with outside():
            spread = (values.amax(2) - values.amin(2)).max() / 2
            self.spread = spread if self.spread is None else torch.maximum(self.spread, spread)
        self.dt = max(self.dt, dt)

    def conclude(self) -> None:
        """Refuse NaN, and warn if some nodes turn against others faster than steps can follow."""
        spread = 0 if self.spread is None else plain(self.spread)
        if not math.isfinite(spread):
            raise ValueError("drive must be finite, got NaN or infinite value(s)")
        if spread * self.dt > ALIASING:
            warn(
                f"dt = {self.dt:g} is too large for a drive of this size, and the results are "
                f"unreliable; use at most {1 / spread:.3g}"
            )


def stiffness(flow: Flow) -> float:
    """Give 2·k·d_max, which no eigenvalue of any run's Jacobian exceeds in size."""
    k = flow.k_cos.abs() if flow.k_sin is None else torch.hypot(flow.k_cos, flow.k_sin)
    return 2 * largest(k.detach() * flow.matrix.strengths().amax(1, keepdim=True)) + TINY


def largest(x: Tensor) -> float:
    """Give the largest size of any entry."""
    return plain(x.detach().abs().max())


def _largest_sample(course: Course, scheme: Scheme) -> float:
    """Give the size of the drive, where a default step exists."""
    if scheme is not RK4:
        raise ValueError(f"method {scheme.name!r} needs a step: pass dt")
    if course.drive is None:
        return 0.0
    if course.drive.samples is None:
        raise ValueError("fixed steps cannot know how fast a drive function varies: pass dt")
    return largest(stand_in(course.drive.samples))


def _model_of(flow: Flow) -> Model:
    """Give a model with the rates of a flow, in plain tensors."""
    k_cos = stand_in(flow.k_cos).double()
    k_sin = torch.zeros_like(k_cos) if flow.k_sin is None else stand_in(flow.k_sin).double()
    is_batch = flow.matrix.blocks > 1

    def by_realization(x: Tensor) -> Tensor:
        return stand_in(x)[..., 0] if is_batch else stand_in(x)[0].T

    net, omega = wrap(flow.matrix.plain(), is_batch), by_realization(flow.omega)
    nothing = k_cos.new_zeros(())
    noise = nothing if flow.noise is None else by_realization(flow.noise).double()
    batch = batch_of(net, torch.hypot(k_cos, k_sin).reshape(len(omega), -1), omega=omega)
    lag = torch.atan2(k_sin, k_cos) if flow.links is None else nothing + math.pi / 2
    return Model(net, omega, batch, Terms(noise, lag, nothing, nothing), None)
