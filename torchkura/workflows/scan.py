"""Coupling against conduction speed, on a network with fibre lengths."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchkura.base import seeds
from torchkura.base.errors import ConvergenceError, warn
from torchkura.base.progress import log_stage
from torchkura.dynamics.observe.averages import Extras
from torchkura.dynamics.simulate import run_problem
from torchkura.dynamics.solve.doubts import warn_if_unsettled
from torchkura.frequencies import FrequencyDistribution
from torchkura.model.problem import Problem
from torchkura.network import Network
from torchkura.workflows.onset import Study, thresholds

MAPS = ("r", "r_error", "stationary", "metastability", "frequency")
_JUDGED = ("r", "r_error", "stationary", "_doubts")
_FLAT = 1e-4  # pairs that differ by less, as when all lock, have no pattern to correlate


@dataclass(frozen=True, eq=False)
class Target:
    """A symmetric matrix `(N, N)`. Its diagonal and its NaN do not count."""

    values: np.ndarray
    comparison: str

    def __post_init__(self) -> None:
        if not len(known := self.values[self.pairs]) or not np.ptp(known):
            raise ValueError("the target is the same for all pairs, so nothing correlates with it")

    @property
    def pairs(self) -> np.ndarray:
        """Those that count."""
        return np.triu(np.isfinite(self.values), 1)

    def correlation(self, phase_locking: Tensor) -> np.ndarray:
        """Give Pearson's coefficient for each of `(K, N, N)`."""
        part = phase_locking.abs() if self.comparison == "plv" else phase_locking.real
        simulated = part.cpu().double().numpy()[:, self.pairs]
        wanted = self.values[self.pairs]
        return np.array(
            [np.corrcoef(row, wanted)[0, 1] if row.std() > _FLAT else np.nan for row in simulated]
        )


@dataclass(frozen=True, eq=False)
class Scan:
    """Each speed's critical coupling `(V,)`, and `maps` `(V, K)` by name."""

    threshold: np.ndarray
    maps: dict[str, np.ndarray]

    @property
    def best(self) -> tuple[int, int] | None:
        """The place of the highest correlation with a target, if there is any."""
        found = self.maps.get("correlation")
        if found is None or np.isnan(found).all():
            return None
        return divmod(int(np.nanargmax(found)), found.shape[1])


@torch.no_grad()
def scan(
    study: Study,
    net: Network,
    g: FrequencyDistribution,
    omega: Tensor,
    speeds: np.ndarray,
    target: Target | None,
    seed: seeds.Seed,
) -> Scan:
    """Run a study's absolute couplings at each speed. Its delays are those at a speed of 1."""
    onsets, runs, correlations = [], [], []
    for index, speed in enumerate(speeds):
        log_stage(f"speed {index + 1} of {len(speeds)}")
        parts = study.parts.with_values(delay=study.parts["delay"] / speed).to(net.device)
        try:
            onsets.append(float(thresholds(net, g, parts)[0]))
        except ConvergenceError as reason:
            warn(f"the threshold is left out at a speed of {speed:g}: {reason}")
            onsets.append(np.nan)
        problem = Problem.of(net, omega, study.sweep, parts)
        run = run_problem(problem, study.settings, Extras(pairs=target is not None), seed, None)
        if target is not None and run.phase_locking is not None:
            correlations.append(target.correlation(run.phase_locking))
        runs.append(replace(run, phase_locking=None, past=None))

    maps = {name: torch.stack([getattr(run, name) for run in runs]).cpu() for name in MAPS}
    judged = {name: torch.stack([getattr(run, name) for run in runs]) for name in _JUDGED}
    warn_if_unsettled(replace(runs[0], **judged), study.settings)  # type: ignore[arg-type]
    extra = {} if target is None else {"correlation": np.stack(correlations)}
    return Scan(np.array(onsets), {name: x.numpy() for name, x in maps.items()} | extra)
