"""Take a sweep in stages. The theories follow each stage while the simulation goes on.

The CPU kernel holds no lock of Python's, so the two share the cores better than two theories do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor

from torchkura.base import seeds, threads
from torchkura.base.errors import Note
from torchkura.base.progress import log_stage
from torchkura.dynamics.observe.averages import Extras
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.simulate import run_problem
from torchkura.dynamics.simulation import Simulation
from torchkura.dynamics.solve.doubts import warn_if_unsettled
from torchkura.frequencies import FrequencyDistribution
from torchkura.model.parts import Parts
from torchkura.model.problem import Problem
from torchkura.network.workload import work_of
from torchkura.theory import PhaseResolved
from torchkura.theory.phase_resolved import COVERS as PRT_COVERS
from torchkura.workflows import curves, merging
from torchkura.workflows.evidence import Evidence
from torchkura.workflows.rise import follow_rise

_THEORY_JOBS = 2  # the phase-resolved theory, and those of the paper


@dataclass(eq=False)
class Stages:
    """What the stages share, and what the theories that cover the model have found for each."""

    parts: Parts
    settings: Settings
    g: FrequencyDistribution
    seed: seeds.Seed
    progress: bool | None
    resolved: list[tuple[PhaseResolved, list[Note]]] = field(default_factory=list)
    papers: list[dict[str, curves.Curve]] = field(default_factory=list)
    order: Tensor | None = None
    """Which sorts the couplings of all the stages, if some were put between earlier ones."""
    _unfinished: list[tuple[list[Any], Callable[[], Any]]] = field(default_factory=list)
    """The theories of the latest stage, each with the list that is to take its result."""

    def sweep(
        self, problem: Problem, follow: bool, predicted: float | None
    ) -> tuple[Simulation, str | None]:
        """Give the runs of the whole sweep and, if it is to `follow` the rise, why it ended.

        Couplings are added between the others until they test any `predicted` onset.
        """
        # A simulation in plain torch needs torch's own threads, so the theories then wait for it.
        overlaps = not self.parts.beyond(PRT_COVERS) and self.settings.backend != "torchdiffeq"
        work = problem.batch.columns * work_of(problem.net) if overlaps else math.inf
        count = threads.allowed()
        with (
            threads.one_if_small(problem.net.device, work),
            threads.side_jobs(min(count - 1, _THEORY_JOBS), count // 2) as start,
        ):
            further = partial(self._further, start, problem)
            log_stage(f"simulating {problem.batch.couplings} couplings")
            run, ending = self._take(start, problem), None
            if follow:
                run, ending = follow_rise(problem, run, further)
            while predicted is not None and (
                lacking := Evidence.of(problem.net, run, *run.k.sort(), predicted).lacking()
            ):
                log_stage(f"adding {len(lacking)} couplings where r begins to rise")
                run = merging.joined(run, further(run.k.new_tensor(lacking), run))
                self.order = run.k.argsort()
            self._finish_theories()
        if self.order is not None:
            run = merging.in_order(run, self.order)
        warn_if_unsettled(run, self.settings)
        return run, ending

    def _further(
        self, start: threads.Starter, first: Problem, k: Tensor, latest: Simulation
    ) -> Simulation:
        if not self.settings.continuation:
            return self._take(start, Problem.of(first.net, first.omega, k, self.parts))
        assert latest.time is not None
        states = {x: getattr(latest, x)[..., -1, :] for x in self.parts.states}
        end = self.parts.resumed(states), latest.theta[..., -1, :], latest.time[..., -1:]
        return self._take(start, Problem.of(first.net, first.omega, k, *end))

    def _take(self, start: threads.Starter, problem: Problem) -> Simulation:
        """Simulate one stage. Its theories have until the end of the next one."""
        started: list[tuple[list[Any], Callable[[], Any]]] = []
        if not self.parts.beyond(PRT_COVERS):
            job = partial(_resolve_phases, problem, is_first=not self._unfinished)
            started.append((self.resolved, start(job)))
        if not self.parts.names:
            started.append((self.papers, start(partial(curves.papers_theories, problem, self.g))))
        extras = Extras(harmonics=tuple(p for p in harmonics_of(self.parts) if p > 1))
        run = run_problem(problem, self.settings, extras, self.seed, self.progress)
        self._finish_theories()
        self._unfinished = started
        return run

    def _finish_theories(self) -> None:
        for results, finish in self._unfinished:
            results.append(finish())


def _resolve_phases(problem: Problem, is_first: bool) -> tuple[PhaseResolved, list[Note]]:
    if is_first:
        log_stage("solving the theories")
    return curves.phase_resolved(problem)


def harmonics_of(parts: Parts) -> tuple[int, ...]:
    """Give the harmonics of the coupling, if it is a Fourier series."""
    return () if parts.series is None else tuple(filter(None, parts.series.orders)) or (1,)
