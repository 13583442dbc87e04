"""One leg of fixed steps, with the cheapest backward pass that covers it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import needs_gradient
from torchkura.base.devices import upload
from torchkura.base.transforms import is_mapped, transforming
from torchkura.dynamics import backends
from torchkura.dynamics.backends import Retrace, State, Steps
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.measures.snapshots import Snapshots
from torchkura.dynamics.paths import budget
from torchkura.dynamics.paths.replay import gradients_by_replay, replayed
from torchkura.dynamics.schemes import Scheme
from torchkura.dynamics.schemes.runge_kutta import RungeKutta
from torchkura.linalg.matrix import SparseMatrix


def is_reversible(flow: Flow, scheme: Scheme, backend: str) -> bool:
    """Tell whether a backward pass of our own is to stand in for autograd's."""
    has_entries = isinstance(flow.matrix, SparseMatrix) or not needs_gradient(flow.matrix.values)
    is_covered = isinstance(scheme, RungeKutta) and not flow.needs_rk4
    return is_covered and has_entries and backend != "torchdiffeq"


@dataclass(frozen=True, eq=False)
class Passage:
    """All that a leg needs, but for the state at its start."""

    flow: Flow
    counters: Tensor
    steps: Steps
    after: list[int]
    backend: str

    def take(self, *state: Tensor) -> tuple[Tensor, ...]:
        """Give the phases that are wanted, the whole turns, and the state at the end.

        A state is the phases, followed by the scheme's memory.
        """
        inputs = (*state, *self.flow.inputs.values())
        if transforming() or not needs_gradient(*inputs):
            return self._run(self.flow, self.after, state, for_gradients=False)
        if is_reversible(self.flow, self.steps.scheme, self.backend):
            return _Reversible.apply(self, *inputs)
        backends.choose(self.backend, self.flow, "gradients of this method, term or network")
        return replayed(self.run, inputs)

    def run(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        """Do as `take` does, without checkpoints, for a state followed by the flow's inputs."""
        carried = len(inputs) - len(self.flow.inputs)
        return self._run(self.flow.tracking(inputs[carried:]), self.after, inputs[:carried])

    def run_with_checkpoints(self, theta: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
        """Give what `take` gives, without gradients, and the checkpoints for `gradients`."""
        count = len(self.steps.sizes)
        interval = budget.checkpoint_interval(count)
        marks = np.arange(interval - 1, count - 1, interval)
        kept = np.union1d(marks, np.array(self.after, int))
        phases, *rest = self._run(self.flow, kept.tolist(), (theta,))
        wanted, checkpoints = (_rows(phases, np.searchsorted(kept, x)) for x in (self.after, marks))
        return (wanted, *rest), torch.cat([theta[None], checkpoints])

    def gradients(
        self, checkpoints: Tensor, of_phases: Tensor, of_end: Tensor, wanted: set[str]
    ) -> dict[str, Tensor]:
        """Give the `wanted` gradients, among "theta" and the names of the flow's inputs."""
        count = len(self.steps.sizes)
        slots = np.full(count, -1)
        slots[self.after] = np.arange(len(self.after))
        interval = budget.checkpoint_interval(count)
        retrace = Retrace(self.counters, interval, checkpoints, slots, of_phases, of_end, wanted)
        found = backends.choose_backward(self.backend, self.flow, wanted)(
            self.flow, self.steps, retrace
        )
        return {name: found[name] for name in wanted}

    def _run(
        self, flow: Flow, after: list[int], state: tuple[Tensor, ...], for_gradients: bool = True
    ) -> tuple[Tensor, ...]:
        if transforming():
            _, advance = backends.choose(self.backend, flow, "torch.func or forward mode")
        elif needs_gradient(*state, *flow.inputs.values()):
            _, advance = backends.choose("torchdiffeq", flow)
        else:
            _, advance = backends.choose(self.backend, flow, for_gradients=for_gradients)
            state = tuple(x.detach().clone() for x in state)  # a backend may write to its state
        snapshots = Snapshots(after)
        end, turns = advance(flow, State(state[0], self.counters, state[1:]), self.steps, snapshots)
        pieces = snapshots.phases or [end.theta[None][:0]]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces), turns, end.theta, *end.memory


def _rows(x: Tensor, index: np.ndarray) -> Tensor:
    return x.index_select(0, upload(index, x.device))


class _Reversible(torch.autograd.Function):
    """Steps whose first derivatives come from a backend's own backward pass."""

    @staticmethod
    def forward(ctx: Any, passage: Passage, *inputs: Tensor) -> tuple[Tensor, ...]:
        outputs, checkpoints = passage.run_with_checkpoints(inputs[0])
        ctx.passage = passage
        ctx.save_for_backward(checkpoints, *inputs)
        ctx.mark_non_differentiable(outputs[1])
        return outputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        passage, (checkpoints, *inputs) = ctx.passage, ctx.saved_tensors
        if torch.is_grad_enabled() or transforming() or any(map(is_mapped, grads)):
            stages = len(passage.steps.scheme.stages(0))
            with torch.enable_grad():
                budget.require_graph(passage.flow, len(passage.steps.sizes), stages, *inputs)
            by_autograd = replace(passage, backend="torchdiffeq")
            return None, *gradients_by_replay(by_autograd.run, inputs, grads)
        names = ["theta", *passage.flow.inputs]
        wanted = {name for name, need in zip(names, ctx.needs_input_grad[1:], strict=True) if need}
        of_phases, _, of_end = grads
        found = passage.gradients(checkpoints, of_phases, of_end, wanted)
        return None, *(found.get(name) for name in names)
