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

    def sweep(
        self, problem: Problem, follow: bool, predicted: float | None
    ) -> tuple[Simulation, str | None]:
        """Give the runs of the whole sweep and, if it is to `follow` the rise, why it ended.

        Couplings are added between the others until they test any `predicted` onset.
        """
        has_prt, has_papers = not self.parts.beyond(PRT_COVERS), not self.parts.names
        extras = Extras(harmonics=tuple(p for p in harmonics_of(self.parts) if p > 1))
        resolved: list[Callable[[], Any]] = []
        papers: list[Callable[[], Any]] = []

        def take(stage: Problem) -> Simulation:
            if has_prt:
                resolved.append(start(partial(self._resolve_phases, stage, not resolved)))
            if has_papers:
                papers.append(start(partial(curves.papers_theories, stage, self.g)))
            return run_problem(stage, self.settings, extras, self.seed, self.progress)

        # A simulation in plain torch needs torch's own threads, so the theories then wait for it.
        overlaps = has_prt and self.settings.backend != "torchdiffeq"
        work = problem.batch.columns * work_of(problem.net) if overlaps else math.inf
        count = threads.allowed()
        with (
            threads.one_if_small(problem.net.device, work),
            threads.side_jobs(min(count - 1, 2), count // 2) as start,
        ):
            outcome = self._simulate(problem, follow, predicted, take)
            self.resolved = [finish() for finish in resolved]
            self.papers = [finish() for finish in papers]
        return outcome

    def _simulate(
        self,
        problem: Problem,
        follow: bool,
        predicted: float | None,
        take: Callable[[Problem], Simulation],
    ) -> tuple[Simulation, str | None]:
        def further(k: Tensor, latest: Simulation) -> Simulation:
            if not self.settings.continuation:
                return take(Problem.of(problem.net, problem.omega, k, self.parts))
            assert latest.time is not None
            states = {x: getattr(latest, x)[..., -1, :] for x in self.parts.states}
            end = self.parts.resumed(states), latest.theta[..., -1, :], latest.time[..., -1:]
            return take(Problem.of(problem.net, problem.omega, k, *end))

        log_stage(f"simulating {problem.batch.couplings} couplings")
        run, ending = take(problem), None
        if follow:
            run, ending = follow_rise(problem, run, further)
        while predicted is not None and (
            lacking := Evidence.of(problem.net, run, *run.k.sort(), predicted).lacking()
        ):
            log_stage(f"adding {len(lacking)} couplings where r begins to rise")
            run = merging.joined(run, further(run.k.new_tensor(lacking), run))
            self.order = run.k.argsort()
        if self.order is not None:
            run = merging.in_order(run, self.order)
        warn_if_unsettled(run, self.settings)
        return run, ending

    @staticmethod
    def _resolve_phases(problem: Problem, is_first: bool) -> tuple[PhaseResolved, list[Note]]:
        if is_first:
            log_stage("solving the theories")
        return curves.phase_resolved(problem)


def harmonics_of(parts: Parts) -> tuple[int, ...]:
    """Give the harmonics of the coupling, if it is a Fourier series."""
    return () if parts.series is None else tuple(filter(None, parts.series.orders)) or (1,)
