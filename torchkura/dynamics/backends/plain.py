"""Fixed steps in plain torch, through torchdiffeq: for any system, on any device, with autograd."""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.dynamics.backends.interface import Outcome, State, Steps, steps_together
from torchkura.dynamics.backends.loop import Loop, steer
from torchkura.dynamics.backends.plain_delays import DelayedSums
from torchkura.dynamics.backends.plain_steps import (
    EvolvingStates,
    FrozenFieldStep,
    InertialStep,
    RecurrenceStep,
    Step,
)
from torchkura.dynamics.observe.coherence import Coherence
from torchkura.dynamics.schemes import CHEBYSHEV, FROZEN_FIELD
from torchkura.model import noise
from torchkura.model.delay import Delay
from torchkura.model.inertia import inertia_of
from torchkura.model.part import Stage
from torchkura.model.row_values import Held
from torchkura.model.switching import networks_held
from torchkura.model.system import System, whole_turns

_WRAP_EVERY = 8  # steps, in which no phase grows enough to lose more than a few bits
_DRAWING_COPIES = 8  # of the phases, that drawing the noise of a step holds at one time


def advance(system: System, state: State, steps: Steps, coherence: Coherence | None) -> Outcome:
    """Take the steps. All the runs step together, and one that has finished waits with dt = 0."""
    return _Stepper(system, state, steps, coherence).run()


def advance_with_tangents(
    system: System, state: State, steps: Steps, coherence: Coherence | None
) -> Outcome:
    """Take the steps, and carry the state's "tangents" along.

    They are `(V, B, D, C)`: V vectors, each of the phases and then of the parts' states.
    """
    names = [*system.stateful]
    own = [state.theta, *(state.memory[name] for name in names)]
    vectors = state.memory["tangents"].split([x.shape[1] for x in own], 2)
    theta, *others = (torch.cat([x[None], v]) for x, v in zip(own, vectors, strict=True))
    start = State(theta, state.counters, dict(zip(names, others, strict=True)))
    end, turns, phases = _TangentStepper(system, start, steps, None).run()
    memory = {name: end.memory[name][0] for name in names}
    memory["tangents"] = torch.cat([end.theta, *end.memory.values()], 2)[1:]
    return Outcome(State(end.theta[0], state.counters, memory), turns[0], phases[:, 0])


class _Stepper:
    """One call's way through its steps."""

    def __init__(
        self, system: System, state: State, steps: Steps, coherence: Coherence | None
    ) -> None:
        self.system, self.state, self.steps, self.coherence = system, state, steps, coherence
        self.turns, self.stage_numbers = torch.zeros_like(state.theta), itertools.count()
        self.wanted, self.noise = set(steps.kept), noise.noise_of(system)
        self.kept: list[Tensor] = []
        self.unmeasured: list[Tensor] = []
        self.networks: list[Held] = []
        self.delayed = None if system.find(Delay) is None else DelayedSums(system, state, steps)
        evolving = {name: state.memory[name] for name in system.evolving}
        self.states, self.step = EvolvingStates(evolving, steps.scheme), self._step()

    def _step(self) -> Step:
        scheme, memory = self.steps.scheme, self.state.memory
        if scheme is FROZEN_FIELD:
            return FrozenFieldStep(self.system, memory, lambda: self.networks)
        if scheme is CHEBYSHEV:
            return RecurrenceStep(self.rate, self.steps.stages(self.state.theta.dtype), memory)
        if (inertia := inertia_of(self.system)) is not None:
            tables = self.steps.inertial_tables(inertia, self.system.cache)
            return InertialStep(self.rate, memory["velocity"], tables)
        return Step(self.rate)

    def run(self) -> Outcome:
        """Take all the steps."""
        theta = steer(self.step.rate, self.state.theta, self._steer)
        memory = self.state.memory | self.step.memory | self.states.now
        if self.delayed is not None:
            memory["past"] = self.delayed.history
        phases = torch.stack(self.kept) if self.kept else theta[None][:0]
        return Outcome(State(theta, self.state.counters, memory), self.turns, phases)

    def rate(self, t: Tensor | None, theta: Tensor) -> Tensor:
        """Give dθ/dt for the next stage."""
        received = None if self.delayed is None else self.delayed(theta)
        stage = Stage(next(self.stage_numbers), received, self.networks, self.states.now)
        rate, *others = self._rates(theta, stage)
        if others:
            self.states.take(others)
        return rate

    def _rates(self, theta: Tensor, stage: Stage) -> list[Tensor]:
        return self.system.rates(theta, stage)

    def _steer(self, loop: Loop, _: Tensor) -> Tensor:
        """Give the phases before and after all the steps."""
        step, theta, last = self.step, loop.y0, len(self.steps.sizes) - 1
        step.connect(loop, self.steps.scheme.name)
        kicks = self._kicks()
        for index, dt in enumerate(self._sizes()):
            if self.delayed is not None:
                self.delayed.begin_step(theta)
            if self.steps.held is not None:
                self.networks = networks_held(self.system, self.steps.held[index])
            step.begin()
            self.states.begin(dt)
            if self.noise is None:
                theta = step(theta, dt)
            else:  # half the noise, the drift, then the other half: Strang splitting
                before, after = next(kicks)
                theta = step(theta + step.kick(before), dt)
                theta = theta + step.kick(after)
            if index % _WRAP_EVERY == _WRAP_EVERY - 1 or index == last:
                extra = self._whole_turns(theta)
                theta, self.turns = theta - math.tau * extra, self.turns + extra
            self._keep(theta, index, last)
        return torch.stack([loop.y0, theta])

    def _sizes(self) -> Sequence[Tensor | float]:
        """Give the steps; as numbers, which multiply faster, if all the runs share them."""
        if self.steps.shared_sizes is not None:
            return self.steps.shared_sizes
        sizes = self.steps.sizes
        first = sizes[:, :1, :, :1]
        are_shared = devices.is_host(sizes.device) and bool((sizes == first).all())
        return first.flatten().tolist() if are_shared else list(sizes)

    def _kicks(self) -> Iterator[Sequence[Tensor]]:
        """Give the two kicks of each step. Drawing many at once spares a device its launches."""
        assert self.noise is not None
        together, n = steps_together(self.state.theta, _DRAWING_COPIES), self.system.matrix.n
        for first in range(0, len(self.steps.sizes), together):
            sizes = self.steps.sizes[first : first + together]
            numbers = torch.arange(first, first + len(sizes), device=sizes.device)
            counters = noise.advanced(self.state.counters, numbers[:, None, None, None], n)
            strength = self.noise if len(self.noise) == 1 else self.noise[first : first + together]
            yield from zip(*noise.kicks(counters, strength, sizes), strict=True)

    def _whole_turns(self, theta: Tensor) -> Tensor:
        return whole_turns(theta)

    def _keep(self, theta: Tensor, index: int, last: int) -> None:
        if index in self.wanted:
            self.kept.append(theta.add(self.turns, alpha=math.tau))
        if self.coherence is not None:
            self.unmeasured.append(theta)
            if len(self.unmeasured) == steps_together(theta) or index == last:
                sizes = self.steps.sizes[index + 1 - len(self.unmeasured) : index + 1]
                self.coherence.measure(torch.stack(self.unmeasured), sizes)
                self.unmeasured = []


class _TangentStepper(_Stepper):
    """Its tensors have a first axis: the state, and then the vectors, which feel no noise."""

    def _rates(self, theta: Tensor, stage: Stage) -> list[Tensor]:
        vectors = [x[1:] for x in (theta, *stage.states.values())]
        stage = stage._replace(states={name: x[0] for name, x in stage.states.items()})
        changes = self.system.derivatives(theta[0], stage, vectors)
        rates = self.system.rates(theta[0], stage)  # last, as each evaluation overwrites a state's
        return [torch.cat([x[None], v]) for x, v in zip(rates, changes, strict=True)]

    def _kicks(self) -> Iterator[Sequence[Tensor]]:
        for pair in super()._kicks():
            yield [self._for_the_state(kick) for kick in pair]

    def _whole_turns(self, theta: Tensor) -> Tensor:
        return self._for_the_state(whole_turns(theta[0]))

    def _for_the_state(self, x: Tensor) -> Tensor:
        return torch.cat([x[None], torch.zeros_like(self.state.theta[1:])])
