"""The one loop that takes a system through fixed steps, for every call that integrates."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchkura.base import threads
from torchkura.base.devices import upload
from torchkura.base.transforms import transforming
from torchkura.dynamics.backends.interface import Outcome, State, Steps
from torchkura.dynamics.observe.coherence import Coherence
from torchkura.dynamics.observe.observer import Observer, Phases
from torchkura.dynamics.plan.routes import Plan
from torchkura.dynamics.solve.gradients import with_gradients
from torchkura.model import noise
from torchkura.model.system import System


def advance(
    plan: Plan,
    system: System,
    state: State,
    chunks: Iterable[Steps],
    observers: Sequence[Observer] = (),
    *,
    coherence: Coherence | None = None,
    winding: Tensor | None = None,
    is_long: bool = False,
) -> tuple[State, Tensor]:
    """Take the steps, a chunk at a time, and show the observers the phases that are kept.

    Gives the final state, with its first counters, and `winding` plus the whole turns in radians.
    `is_long` says that autograd should not hold all that the caller's functions compute, but call
    them again on the way back.
    """
    counters, done = state.counters, 0
    winding = state.theta.new_zeros((), dtype=torch.float64) if winding is None else winding
    forgets = is_long and system.has_functions and torch.is_grad_enabled() and not transforming()
    for steps in chunks:
        threads.stop_if_cancelled()
        if system.is_random:
            state = state._replace(counters=noise.advanced(counters, done, system.matrix.n))
        if forgets:
            outcome = checkpoint(_take, plan, system, steps, None, *state, use_reentrant=False)
        else:
            outcome = _take(plan, system, steps, coherence, *state)
        if observers and steps.kept:
            phases = Phases(system, outcome.phases, winding, *_times_of_kept(steps))
            for observer in observers:
                observer.observe(phases)
        state, done = outcome.state, done + len(steps.sizes)
        winding = winding.add(outcome.turns.double(), alpha=math.tau)
    system.check_outcome(state.theta)
    return state._replace(counters=counters), winding


def _take(
    plan: Plan, system: System, steps: Steps, coherence: Coherence | None, *start: Any
) -> Outcome:
    state = State(*start)
    if system.timing.reads_time:
        assert steps.times is not None
        system = system.at(steps.times)
    if system.switches is not None:
        assert steps.times is not None
        steps = steps._replace(held=system.switches.held_in(steps.times, system.start))
    if plan.gradients == "none":
        return plan.advance(system, state, steps, coherence)
    return with_gradients(plan, system, state, steps)


def _times_of_kept(steps: Steps) -> tuple[Tensor, Tensor]:
    """Give when each kept step ends, and its size, with the four axes of `Phases`."""
    assert steps.times is not None
    ends, sizes = steps.times.begins + steps.times.sizes, steps.times.sizes
    if len(steps.kept) < len(ends):
        kept = upload(np.array(steps.kept), ends.device)
        ends, sizes = ends[kept], sizes[kept]
    if ends.ndim == 1:
        return ends[:, None, None, None], sizes[:, None, None, None]
    return ends, sizes
