"""One row of a scan: all its couplings, at one speed, with one noise and one seed."""

import math
from dataclasses import asdict, dataclass, fields
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchkura import signals
from torchkura.base.errors import ConvergenceError, warn
from torchkura.brain.scan_score import Measure, blocks_of, connectivity_in, correlation_and_error
from torchkura.brain.target import Target, dynamics_of
from torchkura.dynamics.observe.averages import Extras
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.simulate import run_problem
from torchkura.frequencies import FrequencyDistribution
from torchkura.jobs.chunk import Chunk
from torchkura.jobs.describe import identity_of
from torchkura.jobs.runner import Job
from torchkura.linalg.krylov import TINY
from torchkura.model.dynamics import Dynamics
from torchkura.model.parts import Parts
from torchkura.model.probing import hold_of, possible_holders
from torchkura.model.problem import Problem
from torchkura.model.system import System
from torchkura.network import Network
from torchkura.workflows.thresholds import thresholds

_MAPS = ("r", "r_error", "stationary", "metastability", "frequency", "r_unweighted")
_SCORE = ("correlation", "correlation_error")

LAST_MATRIX = "matrix"
"""Among the results, that of the pairs at the last coupling. It is not stored."""

_BOLD_SECONDS = 300.0  # stand for the length of a recording, if there is none
_BOLD_LENGTHS = 2  # of the recording: each half of a run is then as long as that
_SHARED_STEP = 4  # the factor in k within which runs of BOLD take their steps together


@dataclass(frozen=True, eq=False)
class ScanJob(Job):
    """All that decides a row's results, besides its number."""

    title, pieces = "scan", "rows"

    net: Network
    g: FrequencyDistribution
    omega: Tensor | None
    k: Tensor
    speeds: list[float]
    noises: list[float]
    parts: Parts
    """With the delays at a speed of 1."""
    settings: Settings
    target: Target | None
    signal: str
    tr: float | None
    dtype: torch.dtype
    seed: int

    def identity(self) -> dict[str, Any]:
        names = ("net", "g", "omega", "k", "signal", "tr", "dtype", "seed", "noises")
        own = {name: getattr(self, name) for name in names} | {"speeds": [*map(repr, self.speeds)]}
        if self.target is not None:
            own |= {f"target's {x.name}": getattr(self.target, x.name) for x in fields(self.target)}
        model = identity_of(self.parts, self.net, self.settings.span)
        return {"kind": "scan"} | model | asdict(self.settings) | own

    @torch.no_grad()
    def compute(self, start: int, stop: int) -> Chunk:
        """The rows run through the speeds fastest, then the noises, and then the seeds."""
        seed, rest = divmod(start, len(self.speeds) * len(self.noises))
        noise, speed = self.noises[rest // len(self.speeds)], self.speeds[rest % len(self.speeds)]
        k_c = math.nan if seed else self.threshold(noise, speed)  # which the seeds share
        found = self.simulated(noise, speed, seed, 1)
        if self.signal == "bold":
            found |= self.of_bold(noise, speed, seed, 1)
        found.pop(LAST_MATRIX, None)
        return Chunk.of(start, stop, found | {"critical_coupling": self.k.new_full((1,), k_c)})

    def __post_init__(self) -> None:
        """Refuse a recording that has no dynamic connectivity, before anything is simulated."""
        if self.signal != "bold":
            return
        assert self.target is not None and self.tr is not None
        if self.settings.continuation:
            raise ValueError("signal='bold' starts each run afresh, so it takes no continuation")
        if self.target.recording is not None:
            recorded = dynamics_of(self.target.recording, self.tr)
            signals.ks_distance(recorded, recorded)

    def parts_at(self, noise: float, speed: float) -> Parts:
        """Give the model of one row."""
        level = torch.tensor(noise, dtype=torch.float64, device=self.net.device)
        return self.parts.with_values(noise=level, delay=self.parts["delay"] / speed)

    def frequencies(self, first: int, count: int) -> Tensor:
        """Give those of some seeds, `(count, N)`."""
        if self.omega is not None:
            return self.omega.to(self.dtype).expand(count, -1)
        shape = (count, self.net.n_nodes)
        return self.g.sample(shape, (self.seed, first), self.dtype, self.net.device)

    def simulated(self, noise: float, speed: float, first: int, count: int) -> dict[str, Tensor]:
        """Give the results `(count, K)` of `simulate` for some seeds."""
        parts = self.parts_at(noise, speed)
        problem, extras = (
            Problem.of(self.net, self.frequencies(first, count), self.k, parts),
            Extras(),
        )
        measure: Measure = "modulus" if self.signal == "plv" else "real part"
        if self.target is not None and self.signal != "bold":
            extras = Extras(pairs=True, pair_blocks="phasors")
            # Phases that turn make ⟨cos(θ_n − θ_m)⟩ the correlation of their sines.
            if self.signal == "correlation" and _may_stand_still(
                problem.system(self.settings.span)
            ):
                extras, measure = Extras(pairs=True, pair_blocks="sines"), "correlation"
        run = run_problem(problem, self.settings, extras, (self.seed, first), False, briefly=True)
        found: dict[str, Any] = {name: getattr(run, name) for name in _MAPS}
        found["doubts"] = run._doubts
        if self.target is not None and extras.pairs:
            by_run = run._observed["pair_blocks"].flatten(2, 3).unbind(2)
            scores = [correlation_and_error(self.target, blocks, measure) for blocks in by_run]
            found |= zip(_SCORE, torch.stack(scores, 1).view(2, count, -1), strict=True)
            last = by_run[len(self.k) - 1 :: len(self.k)]
            found[LAST_MATRIX] = torch.stack([connectivity_in(blocks, measure) for blocks in last])
        return found

    def of_bold(self, noise: float, speed: float, first: int, count: int) -> dict[str, Tensor]:
        """Give the score of BOLD `(count, K)` and, beside a recording, the distance."""
        target, settings, tr = self.target, self.settings, self.tr
        assert target is not None and tr is not None
        duration = _BOLD_SECONDS if target.recording is None else len(target.recording) * tr
        options: dict[str, Any] = {
            "dynamics": Dynamics(**self.parts_at(noise, speed).arguments()),
            "tr": tr,
            "duration": settings.duration or _BOLD_LENGTHS * duration,
            "transient": settings.transient,
            "dt": settings.dt,
            "backend": settings.backend,
            "seed": (self.seed, first),
            "progress": False,
        }
        blank = self.k.new_full((count, len(self.k)), torch.nan, device=self.net.device)
        names = _SCORE if target.recording is None else (*_SCORE, "distance")
        found = {name: blank.clone() for name in names}
        sizes = (self.k.abs().clamp(min=TINY).log() / math.log(_SHARED_STEP)).floor()
        omega, matrices = self.frequencies(first, count), []
        recorded = None if target.recording is None else dynamics_of(target.recording, tr)
        for size in sizes.unique():
            (places,) = (sizes == size).nonzero(as_tuple=True)
            bold = signals.bold(self.net, omega, self.k[places], **options)
            for seed, (index, place) in product(range(count), enumerate(places.tolist())):
                signal = bold[:, seed, index]
                blocks = blocks_of(signal)
                own = [*correlation_and_error(target, blocks, "correlation")]
                if recorded is not None and bool(own[0].isfinite()):
                    like_recording = signal[: None if settings.duration else round(duration / tr)]
                    own.append(signals.ks_distance(dynamics_of(like_recording, tr), recorded))
                for name, value in zip(names, own, strict=False):
                    found[name][seed, place] = value
                if place == len(self.k) - 1:
                    matrices.append(connectivity_in(blocks, "correlation"))
        return found | {LAST_MATRIX: torch.stack(matrices)}

    def compared(self, noise: float, speed: float, first: int, count: int) -> dict[str, Tensor]:
        """Give at least how some seeds compare with the target, `(count, K)`."""
        measure = self.of_bold if self.signal == "bold" else self.simulated
        return measure(noise, speed, first, count)

    def threshold(self, noise: float, speed: float) -> float:
        """Give the k_c of one row."""
        try:
            return float(thresholds(self.net, self.g, self.parts_at(noise, speed))[0])
        except ConvergenceError as reason:
            warn(
                "threshold_left_out", f"the threshold is left out at a speed of {speed:g}: {reason}"
            )
            return math.nan


def _may_stand_still(system: System) -> bool:
    """Tell whether some term could hold the phases at rest."""
    terms = (x for x in possible_holders(system) if not x.clock)
    return any(x.timing.may_pulse or hold_of(x, system, system.k.new_zeros(1)) for x in terms)
