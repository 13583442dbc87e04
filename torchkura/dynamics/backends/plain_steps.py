"""One step of each scheme, in plain torch."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkura.base.transforms import transforming
from torchkura.dynamics.backends.loop import Loop, StepFunction
from torchkura.dynamics.schemes import Scheme, hubs
from torchkura.dynamics.schemes.frozen_field import GAIN, LEAD, MEMORY
from torchkura.model.row_values import Held, Powers, across_of, along_of, switched_sums
from torchkura.model.system import System, wrapped

_TINY = 1e-30  # added to a denominator that may be 0; a normal number in float32


class Step:
    """A step of one of torchdiffeq's methods. The subclasses have those that it lacks."""

    def __init__(self, force: Callable[[Tensor | None, Tensor], Tensor]) -> None:
        self.force = force

    @property
    def memory(self) -> dict[str, Tensor]:
        """What it carries on to the next step."""
        return {}

    def rate(self, t: Tensor | None, theta: Tensor) -> Tensor:
        """Give what torchdiffeq is to integrate."""
        return self.force(t, theta)

    def connect(self, loop: Loop, method: str) -> None:
        """Take torchdiffeq's step for a method, which it looks up on first use."""
        self.loop, self.method = loop, method

    @cached_property
    def plain(self) -> StepFunction:
        """That step."""
        return self.loop.step_of(self.method)

    def begin(self) -> None:
        """Go on to the next step, before its noise."""

    def kick(self, kick: Tensor) -> Tensor:
        """Take a kick of noise, and hand back the share of the phase."""
        return kick

    def __call__(self, theta: Tensor, dt: Tensor | float) -> Tensor:
        return self.plain(theta, dt)


class RecurrenceStep(Step):
    """A step of a three-term recurrence, in which each run has its own stages."""

    def __init__(
        self,
        force: Callable[[Tensor | None, Tensor], Tensor],
        stages: Tensor,
        memory: dict[str, Tensor],
    ) -> None:
        """The `memory` may hold that of `schemes.hubs`."""
        super().__init__(force)
        self.rows = [row.unbind() for row in stages.contiguous()]
        self.spin, self.stable_step = map(memory.get, hubs.MEMORY)

    @property
    def memory(self) -> dict[str, Tensor]:
        return {} if self.spin is None else {"spin": self.spin}

    def rate(self, t: Tensor | None, theta: Tensor) -> Tensor:
        if self.spin is None:
            return self.force(t, theta)
        return self.spin.lerp(self.force(t, theta), self.gain)

    def __call__(self, theta: Tensor, dt: Tensor | float) -> Tensor:
        if self.stable_step is not None:
            self.gain = (self.stable_step / dt).where(self.stable_step < dt, 1)
        first_move = dt * self.rate(None, theta)
        earlier, latest = torch.zeros_like(theta), self.rows[0][2] * first_move
        for of_latest, of_earlier, of_move, of_first_move in self.rows[1:]:
            offset = (of_move * dt) * self.rate(None, theta + latest)
            offset = offset.addcmul(of_first_move, first_move).addcmul(of_latest, latest)
            earlier, latest = latest, offset.addcmul(of_earlier, earlier)
        if self.spin is not None:  # a run that idles keeps what it had
            spin = latest / dt
            self.spin = spin.where(dt > 0, self.spin) if isinstance(dt, Tensor) else spin
        return theta + latest


class FrozenFieldStep(Step):
    """The step of `schemes.frozen_field`."""

    def __init__(
        self, system: System, memory: dict[str, Tensor], networks: Callable[[], Sequence[Held]]
    ) -> None:
        """`networks` gives those of the present step, if the network switches."""
        assert system.sine is not None
        self.system, self.k = system, [x[0, 0] for x in system.sine.parts]
        self.fields = tuple(memory[name] for name in MEMORY)
        self.networks = networks

    @property
    def memory(self) -> dict[str, Tensor]:
        return dict(zip(MEMORY, self.fields, strict=True))

    def __call__(self, theta: Tensor, dt: Tensor | float) -> Tensor:
        spin, old_along, old_across, next_along, next_across = self.fields
        detuning, carried = self.system.omega - spin, theta + spin * (dt / 2)
        midpoint = carried + _move(next_along, next_across, detuning, dt / 2)
        along, across = self._field(midpoint, carried)
        move = _move(along, across, detuning, dt)

        old_power = old_along * old_along + old_across * old_across
        power = along * along + across * across + old_power
        surprise = 2 * (across * old_along - along * old_across) / (power + _TINY)
        change = wrapped(spin * dt + GAIN * surprise) - spin * dt
        if self.system.coupled is not None:
            change = change * self.system.coupled

        # The first step of a run knows no earlier field to extrapolate from.
        ahead = LEAD * (old_power > 0).to(theta.dtype)
        next_along = along.addcmul(ahead, along - old_along)
        next_across = across.addcmul(ahead, across - old_across)

        before, self.fields = (
            self.fields,
            (spin + change / dt, along, across, next_along, next_across),
        )
        self.kick(move)
        if isinstance(dt, Tensor):  # a run that idles keeps what it had
            pairs = zip(self.fields, before, strict=True)
            self.fields = tuple(torch.where(dt > 0, new, old) for new, old in pairs)
        return theta + (spin * dt + move)

    def _field(self, senders: Tensor, receivers: Tensor) -> tuple[Tensor, Tensor]:
        """Give the real and the imaginary part of k·Σ_m A[n, m]·e^(i(θ_m − θ_n − lag))."""
        sent, own = (Powers(x, self.system.coupled).of((1,)) for x in (senders, receivers))
        sums, (k_cos, *k_sin) = (
            switched_sums(self.networks() or [(self.system.matrix, None)], sent),
            self.k,
        )
        along, across = along_of(sums, own), across_of(sums, own)
        if not k_sin:
            return k_cos * along, k_cos * across
        return k_cos * along + k_sin[0] * across, k_cos * across - k_sin[0] * along

    def kick(self, kick: Tensor) -> Tensor:
        """Turn the fields that the nodes remember, when the nodes have moved against them."""
        (spin, *fields), cos, sin = self.fields, kick.cos(), kick.sin()
        self.fields = (spin,)
        for along, across in (fields[:2], fields[2:]):
            self.fields += (along * cos + across * sin, across * cos - along * sin)
        return kick


def _move(along: Tensor, across: Tensor, detuning: Tensor, time: Tensor | float) -> Tensor:
    """Give the change of θ under θ' = detuning + Im(h·e^(−iθ)), from h·e^(−iθ) at the start."""
    half = time / 2
    along, across, detuning = half * along, half * across, half * detuning
    square = along * along + across * across - detuning * detuning
    # Their ratio is tanh(q)/q for q² = square, to order 12 (a Padé approximant).
    odd = 10395 + square * (1260 + 21 * square)
    even = 10395 + square * (4725 + square * (210 + square))
    return 2 * torch.atan2(odd * (detuning + across), even.addcmul(odd, along))


class InertialStep(Step):
    """The step of `schemes.inertial`. The plain scheme steps the offsets, with `rate` as theirs."""

    def __init__(
        self,
        force: Callable[[Tensor | None, Tensor], Tensor],
        velocity: Tensor,
        tables: tuple[Tensor, np.ndarray],
    ) -> None:
        self.force, self.velocity, self.places = force, velocity, iter(tables[1])
        self.tables = [[row.unbind() for row in table] for table in tables[0]]

    @property
    def memory(self) -> dict[str, Tensor]:
        return {"velocity": self.velocity}

    def begin(self) -> None:
        *self.rows, (self.inertia, self.to_phase, self.to_velocity, _) = self.tables[
            next(self.places)
        ]

    def kick(self, kick: Tensor) -> Tensor:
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


class EvolvingStates:
    """States that go through the stages of a Runge–Kutta step together with the phases."""

    def __init__(self, states: dict[str, Tensor], scheme: Scheme) -> None:
        self.now, self.tableau = states, scheme.tableau(0) if states else []

    def begin(self, dt: Tensor | float) -> None:
        """Go on to the next step."""
        self.first, self.dt = self.now, dt
        self.rates: list[Sequence[Tensor]] = []

    def take(self, rates: Sequence[Tensor]) -> None:
        """Take their rates at one stage, and move `now` to the next stage or to the step's end."""
        self.rates.append(rates)
        shares, before, self.now = self.tableau[len(self.rates) - 1], self.now, {}
        for place, (name, state) in enumerate(self.first.items()):
            # These tensors are large, so each step makes only one, unless a derivative needs all.
            own, out = [rates[place] for rates in self.rates], None
            if not transforming() and not torch.is_grad_enabled():
                out = torch.empty_like(state) if before is self.first else before[name]
            for share, rate in zip(shares, own, strict=False):
                if isinstance(self.dt, Tensor):
                    state = torch.addcmul(state, self.dt, rate, value=share, out=out)
                else:
                    state = torch.add(state, rate, alpha=share * self.dt, out=out)
            self.now[name] = state
