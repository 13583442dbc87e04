"""The steps of the schemes that torchdiffeq lacks, as tensor operations."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.flow import Flow, wrapped
from torchkura.dynamics.schemes.frozen_field import GAIN, LEAD

_TINY = 1e-30  # added to a denominator that may be 0; a normal number in float32


class RecurrenceStep:
    """A step of a three-term recurrence, in which each run has its own stages."""

    def __init__(self, rate: Callable[[None, Tensor], Tensor], stages: Tensor) -> None:
        self.rate = rate
        self.rows = [row.unbind() for row in stages.contiguous()]

    def __call__(self, theta: Tensor, dt: Tensor | float) -> Tensor:
        first_move = dt * self.rate(None, theta)
        earlier, latest = torch.zeros_like(theta), self.rows[0][2] * first_move
        for of_latest, of_earlier, of_move, of_first_move in self.rows[1:]:
            offset = (of_move * dt) * self.rate(None, theta + latest)
            offset = offset.addcmul(of_first_move, first_move).addcmul(of_latest, latest)
            earlier, latest = latest, offset.addcmul(of_earlier, earlier)
        return theta + latest


class FrozenFieldStep:
    """The step of `schemes.frozen_field`.

    `memory` is the spin, then the real and imaginary parts of the last field and of the one that
    is expected next, each as its own node sees it.
    """

    def __init__(self, flow: Flow, memory: tuple[Tensor, ...]) -> None:
        self.flow, self.memory = flow, memory

    def __call__(self, theta: Tensor, dt: Tensor | float) -> Tensor:
        spin, old_along, old_across, next_along, next_across = self.memory
        detuning, carried = self.flow.omega - spin, theta + spin * (dt / 2)
        midpoint = carried + _move(next_along, next_across, detuning, dt / 2)
        along, across = self.flow.field(midpoint, seen_from=carried)
        move = _move(along, across, detuning, dt)

        old_power = old_along * old_along + old_across * old_across
        power = along * along + across * across + old_power
        surprise = 2 * (across * old_along - along * old_across) / (power + _TINY)
        change = wrapped(spin * dt + GAIN * surprise) - spin * dt
        if self.flow.coupled is not None:
            change = change * self.flow.coupled

        # The first step of a run knows no earlier field to extrapolate from.
        ahead = LEAD * (old_power > 0).to(theta.dtype)
        next_along = along.addcmul(ahead, along - old_along)
        next_across = across.addcmul(ahead, across - old_across)

        before, self.memory = (
            self.memory,
            (spin + change / dt, along, across, next_along, next_across),
        )
        self.displace(move)
        if isinstance(dt, Tensor):  # a run that idles keeps what it had
            pairs = zip(self.memory, before, strict=True)
            self.memory = tuple(torch.where(dt > 0, new, old) for new, old in pairs)
        return theta + (spin * dt + move)

    def displace(self, move: Tensor) -> None:
        """Turn the fields that the nodes remember, when the nodes have moved against them."""
        (spin, *fields), cos, sin = self.memory, move.cos(), move.sin()
        self.memory = (spin,)
        for along, across in (fields[:2], fields[2:]):
            self.memory += (along * cos + across * sin, across * cos - along * sin)


def _move(along: Tensor, across: Tensor, detuning: Tensor, time: Tensor | float) -> Tensor:
    """Give the change of θ under θ' = detuning + Im(h·e^(−iθ)), from h·e^(−iθ) at the start."""
    half = time / 2
    along, across, detuning = half * along, half * across, half * detuning
    square = along * along + across * across - detuning * detuning
    # Their ratio is tanh(q)/q for q² = square, to order 12 (a Padé approximant).
    odd = 10395 + square * (1260 + 21 * square)
    even = 10395 + square * (4725 + square * (210 + square))
    return 2 * torch.atan2(odd * (detuning + across), even.addcmul(odd, along))


class InertialStep:
    """The step of `schemes.inertial`. The plain scheme steps the offsets, with `rate` as theirs."""

    def __init__(
        self,
        force: Callable[[None, Tensor], Tensor],
        velocity: Tensor,
        tables: tuple[Tensor, np.ndarray],
    ) -> None:
        self.force, self.velocity, self.places = force, velocity, iter(tables[1])
        self.tables = [[row.unbind() for row in table] for table in tables[0]]
        self.plain: Callable[[Tensor, Tensor | float], Tensor]

    def begin(self) -> None:
        """Go on to the next step, before its noise."""
        *self.rows, (self.inertia, self.to_phase, self.to_velocity, _) = self.tables[
            next(self.places)
        ]

    def kick(self, kick: Tensor) -> Tensor:
        """Give the velocity its share of the noise, and hand back that of the phase."""
        self.velocity = self.velocity.addcmul(self.to_velocity, kick)
        return self.to_phase * kick

    def __call__(self, theta: Tensor, dt: Tensor | float) -> Tensor:
        self.theta, self.dt, self.stage, self.change = theta, dt, 0, torch.zeros_like(theta)
        offset = self.plain(torch.zeros_like(theta), dt)
        change = self.change * (dt > 0) if isinstance(dt, Tensor) else self.change
        self.velocity = self.velocity + change
        return theta + offset.addcmul(self.inertia, change, value=-1)

    def rate(self, t: Tensor | None, offset: Tensor) -> Tensor:
        """Give the force at the next stage."""
        if self.stage == 0:
            force = self.force(None, self.theta)
            self.coasting, self.first_move = self.dt * self.velocity, self.dt * force
        else:
            of_offset, of_velocity, of_first_move, _ = self.rows[self.stage - 1]
            moved = (of_offset * offset).addcmul(of_velocity, self.coasting)
            force = self.force(None, self.theta + moved.addcmul(of_first_move, self.first_move))
        self.change = self.change.addcmul(self.rows[self.stage][3], force - self.velocity)
        self.stage += 1
        return force


def weighted_sum(factors: Sequence[float], terms: Sequence[Tensor]) -> Tensor:
    """Give Σ factor·term, without the work for a factor of 0."""
    used = [(factor, term) for factor, term in zip(factors, terms, strict=True) if factor]
    factor, total = used[0] if used else (0, terms[0])
    total = total if factor == 1 else factor * total
    for factor, term in used[1:]:
        total = total.add(term, alpha=factor)
    return total
