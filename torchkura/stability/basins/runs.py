"""Kick a locked network many times. A run that is over gives its column to the next."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkura.base import devices, seeds
from torchkura.dynamics.backends.interface import State, Steps
from torchkura.dynamics.plan.routes import plan
from torchkura.dynamics.schemes import RK4
from torchkura.dynamics.settings import Request
from torchkura.dynamics.solve.driver import advance
from torchkura.dynamics.solve.schedule import steps_between
from torchkura.jobs.chunk import Chunk
from torchkura.jobs.describe import identity_of
from torchkura.jobs.runner import Job
from torchkura.model import noise
from torchkura.model.part import Times
from torchkura.model.problem import Problem
from torchkura.model.system import wrapped
from torchkura.network import matrix_of
from torchkura.stability.basins.fates import INTERVALS, Judge
from torchkura.stability.basins.setting import Setting

# A batch has about this many entries and nodes over all its columns.
_HOST_VALUES, _DEVICE_VALUES = 2**16, 2**24
_FEWEST_COLUMNS, _MOST_HOST_COLUMNS = 16, 512
_HOST_PHASES, _DEVICE_PHASES = 2**21, 2**26  # that are looked at together
_CPU_CHUNK, _GPU_CHUNK = 2048, 2**18  # runs that are stored together

BY_CLOCKS = "judged_by_clocks"
"""Marks the kicks whose fate allows for a forcing. An older folder may hold others."""


def draw_kicks(seed: int, nodes: Sequence[int], first: int, count: int) -> np.ndarray:
    """Give three numbers in [−1, 1) for some kicks at each node, `(nodes, count, 3)`.

    They are its share of the range of phases, that of the velocities, and the key of its noise.
    """
    drawn = []
    for node in nodes:
        (rng,) = seeds.streams((seed, node), "kicks", None)
        rng.bit_generator.advance(3 * first)  # type: ignore[attr-defined]
        drawn.append(rng.uniform(-1, 1, (count, 3)))
    return np.stack(drawn)


class Kicks(NamedTuple):
    """A list of kicks."""

    nodes: Tensor
    phase: Tensor
    velocity: Tensor
    counters: Tensor


@dataclass(frozen=True, eq=False)
class BasinJob(Job):
    """All that decides the fate of a kick, besides its number."""

    title, pieces = "basin", "kicks"

    problem: Problem
    options: dict[str, Any]
    settings: list[Setting]
    """What those two lead to, for each realization and coupling."""
    nodes: list[int]
    phase: float
    backend: str
    seed: int

    def identity(self) -> dict[str, Any]:
        problem = self.problem
        own: dict[str, Any] = {
            "net": problem.net,
            "omega": problem.omega,
            "k": problem.batch.given_k,
        }
        own |= self.options | identity_of(problem.parts, problem.net, self.settings[0].duration)
        return own | {"kind": "basin", "nodes": self.nodes, "phase": self.phase, "seed": self.seed}

    def chunk_size(self) -> int:
        runs = _CPU_CHUNK if self.problem.net.device.type == "cpu" else _GPU_CHUNK
        return max(runs // len(self.nodes), 1)

    @torch.no_grad()
    def compute(self, start: int, stop: int) -> Chunk:
        """Run the kicks with some numbers at every node. Results are `(kicks, settings, nodes)`."""
        device, count = self.problem.net.device, stop - start
        drawn = torch.from_numpy(draw_kicks(self.seed, self.nodes, start, count)).to(device)
        nodes = torch.tensor(self.nodes, device=device).repeat_interleave(count)
        phase, velocity, key = drawn.flatten(0, 1).T
        results = []
        for setting in self.settings:
            kicks = Kicks(
                nodes, self.phase * phase, setting.velocity * velocity, (key * 2**62).long()
            )
            results.append(_Batch(setting, len(nodes), self.backend).run(kicks))
        fate, survived = (
            torch.stack(results).view(-1, 2, len(self.nodes), count).permute(1, 3, 0, 2)
        )
        data = {"fate": fate.cpu().numpy(), "survived": survived.cpu().numpy()}
        if any(setting.clocks for setting in self.settings):
            data[BY_CLOCKS] = np.ones(count)
        return Chunk(start, stop, data)


def steps_of(setting: Setting) -> tuple[int, int, float]:
    """Give the intervals in a run, the steps in an interval, and their size."""
    intervals = math.ceil(INTERVALS * setting.duration / setting.usual_duration - 1e-9)
    length = setting.duration / intervals
    steps = int(steps_between(np.array([0, length]), setting.dt)[0])
    return intervals, steps, length / steps


class _Batch:
    """Columns of runs, which take one interval at a time."""

    def __init__(self, setting: Setting, runs: int, backend: str) -> None:
        net, (intervals, self.steps, self.dt) = setting.net, steps_of(setting)
        is_host, values = devices.is_host(net.device), matrix_of(net).nnz + net.n_nodes
        columns = (
            min(_HOST_VALUES // values, _MOST_HOST_COLUMNS) if is_host else _DEVICE_VALUES // values
        )
        columns = min(max(columns // _FEWEST_COLUMNS, 1) * _FEWEST_COLUMNS, runs)

        theta = wrapped(setting.theta).expand(columns, -1)
        problem = Problem.of(net, setting.omega, setting.k, setting.parts, theta)
        centre = theta.new_full((1, 1), setting.frequency)
        system = problem.system(setting.duration, centre).select(slice(None))
        if system.needs_one_step:
            system = system.with_step(torch.full_like(system.k, self.dt))
        system.require_memory(columns, columns)
        self.system, self.plan = system, plan(system, Request("averages", "rk4", self.dt, backend))
        self.judge = Judge(setting, system, self.dt, intervals)

        theta = problem.batch.spread(theta).to(system.omega.dtype).contiguous()
        counters = torch.zeros_like(system.k, dtype=torch.long)
        self.locked = State.of(system, RK4, theta, counters, system.initial_states())
        self.state = self.locked.changed(Tensor.clone)

    def run(self, kicks: Kicks) -> Tensor:
        """Give each kick's fate, and whether it survived, `(2, kicks)`."""
        count, columns = len(kicks.nodes), self.state.theta.shape[-1]
        results = kicks.nodes.new_zeros(2, count, dtype=torch.int8)
        owner, begun = kicks.nodes.new_full((columns,), -1), 0  # each column's kick, if it has one
        while True:
            free = (owner < 0).nonzero()[: count - begun, 0]
            owner[free] = torch.arange(begun, begun + len(free), device=owner.device)
            if len(free):
                self._start(free, Kicks(*(x[owner[free]] for x in kicks)))
            begun += len(free)
            if not len(busy := (owner >= 0).nonzero()[:, 0]):
                return results
            if len(busy) < len(owner):  # no kick is left for the other columns
                owner = owner[busy]
                self._keep(busy)
            travel = self._take_interval()
            fate, is_over = self.judge.fates(self.state, travel)
            outcome = torch.stack([fate, self.judge.has_survived.long()])
            results[:, owner[is_over]] = outcome[:, is_over].to(results.dtype)
            owner[is_over] = -1

    def _keep(self, columns: Tensor) -> None:
        self.system, self.state = self.system.select(columns), self.state.select(columns)
        self.judge.keep(columns)

    def _start(self, columns: Tensor, kicks: Kicks) -> None:
        for own, locked in zip(self.state.tensors, self.locked.tensors, strict=True):
            own[..., columns] = locked[..., columns]
        theta, place = self.state.theta, (0, kicks.nodes, columns)
        theta[place] = wrapped(theta[place] + kicks.phase).to(theta.dtype)
        if (velocity := self.state.memory.get("velocity")) is not None:
            velocity[place] += kicks.velocity.to(velocity.dtype)
        self.state.counters[0, 0, columns] = kicks.counters
        self.judge.restart(columns)

    def _take_interval(self) -> Tensor:
        """Advance the columns, and give how far each phase goes, `(N, C)`."""
        before, speeds = self.state.theta.double().clone(), self.judge.speeds
        speeds.begin(before)
        state, winding = advance(self.plan, self.system, self.state, self._chunks(), [speeds])
        counters = noise.advanced(state.counters, self.steps, self.system.matrix.n)
        self.state = state._replace(counters=counters)
        return (state.theta + winding - before)[0]

    def _chunks(self) -> Iterator[Steps]:
        # Runs that read the time never end early, so they all have the same age.
        first = self.steps * int(self.judge.age[0])
        size = torch.full_like(self.system.k, self.dt).to(self.system.omega.dtype)[None]
        steps = Steps.of(RK4, RK4.stage_count(None, size[0]))  # type: ignore[arg-type]
        room = _HOST_PHASES if devices.is_host(size.device) else _DEVICE_PHASES
        chunk = max(room // self.state.theta.numel(), 1)
        for done in range(0, self.steps, chunk):
            index = torch.arange(done, min(done + chunk, self.steps), device=size.device)
            begins = self.dt * (first + index).double()
            if (
                self.system.timing.intervals
            ):  # a part with samples averages them over each run's steps
                begins = begins[:, None, None, None]
            times = Times(begins, torch.full_like(begins, self.dt), RK4.times(0))
            sizes = size.expand(len(index), -1, -1, -1)
            shared = [self.dt] * len(index)
            yield steps._replace(
                sizes=sizes, shared_sizes=shared, times=times, kept=range(len(index))
            )
