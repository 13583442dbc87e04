"""The main job: thresholds, a simulation and the theories, side by side over a sweep."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchkura import stability, theory
from torchkura.base import seeds
from torchkura.base.arguments import Array, as_float, as_real
from torchkura.base.errors import ConvergenceError, collecting, warn
from torchkura.base.files import PathLike, write_csv
from torchkura.base.result import Result
from torchkura.dynamics import Simulation, simulate
from torchkura.dynamics.simulate import TOLERANCE
from torchkura.frequencies import FrequencyDistribution, Gaussian, as_distribution
from torchkura.network import Network, as_network
from torchkura.spectral import leading_eigenpair
from torchkura.stability.threshold import critical_coupling
from torchkura.theory.prediction import PAST_THE_PEAK
from torchkura.workflows.diagnose import Diagnosis, diagnose

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SWEEP = (0.6, 1.84, 32)
"""The default couplings, in units of k_c: the first, the last, and how many."""

CURVES = ("simulation", "tat", "fda", "pt", "mf")


@dataclass(frozen=True, repr=False, eq=False)
class Onset(Result):
    """The thresholds, `()` or `(R,)`, and r over the sweep, `(K,)` or `(R, K)`."""

    eigenvalue: Tensor
    critical_coupling: Tensor
    mean_field_critical_coupling: Tensor
    k: Tensor
    r: dict[str, Tensor | None]
    """By "simulation", "tat", "fda", "pt" and "mf"; None where a theory does not apply."""
    simulation: Simulation
    growth_rate: Tensor | None
    corrected_critical_coupling: Tensor | None
    omega: Tensor
    g: FrequencyDistribution
    diagnosis: Diagnosis | None
    notes: tuple[str, ...] = field(repr=False)
    """The warnings that were given."""
    settings: dict[str, Any] = field(repr=False)

    def plot(self, title: str | None = None, *, axes: "Axes | None" = None) -> "Figure":
        """Draw r² against k/k_c; for a batch, the mean and its spread. `axes` takes r² alone."""
        from torchkura.plot import onset_figure

        return onset_figure(self, title, axes)

    def columns(self) -> dict[str, Tensor | None]:
        """Give everything that varies along the sweep, by name, each with the shape of r."""
        run = self.simulation
        table = {"k": self.k, "k_over_kc": self.k / self.critical_coupling[..., None]}
        curves = {f"r_{name}": r for name, r in self.r.items()}
        extras = {
            "r_error": run.r_error,
            "stationary": run.stationary,
            "susceptibility": run.susceptibility,
        }
        growth = {} if self.growth_rate is None else {"growth_rate": self.growth_rate}
        every = {**table, **curves, **extras, **growth}
        return {name: None if x is None else x.expand_as(run.r) for name, x in every.items()}

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each coupling, and for each realization of a batch."""
        shape, columns = self.simulation.r.shape, self.columns()
        count = shape.numel()
        cells = {
            name: [None] * count if x is None else x.flatten().tolist()
            for name, x in columns.items()
        }
        if len(shape) == 2:
            cells = {"realization": [i // shape[1] for i in range(count)], **cells}
        write_csv(path, list(cells), zip(*cells.values(), strict=True))


@torch.no_grad()
def onset(
    net: Network,
    g: FrequencyDistribution | None = None,
    *,
    omega: Array = None,
    sweep: Array = None,
    k: Array = None,
    noise: Array = 0.0,
    lag: float = 0.0,
    fluctuations: bool = False,
    continuation: bool = False,
    transient: float | None = None,
    duration: float | None = None,
    dt: float | None = None,
    tolerance: float = TOLERANCE,
    backend: str = "auto",
    dtype: torch.dtype | None = None,
    check: bool = True,
    seed: seeds.Seed = None,
    progress: bool | None = None,
) -> Onset:
    """Find k_c = k0/λ, then simulate and predict r on both sides of it.

    ω is drawn from `g` in `dtype` (float32 by default) unless it is given; without `g`, a Gaussian
    is fitted to it. The couplings are `sweep`, in units of k_c, or `k` itself. `fluctuations` adds
    the growth rate and the corrected threshold, and `check` runs `diagnose` and warns of what it
    finds. The other keywords go to `simulate`. No result carries a gradient.
    """
    device, seed, lag = as_network(net).device, seeds.resolve(seed), as_float("lag", lag)
    with collecting() as notes:
        if omega is None:
            shape = (net.n_nodes,) if net.realizations is None else (len(net), net.n_nodes)
            g = as_distribution(g)
            omega = g.sample(shape, seed, dtype or torch.float32, device)
        else:
            omega = as_real("omega", omega, device).to(dtype=dtype)
            g = Gaussian.fit(omega) if g is None else as_distribution(g)
            if check:
                check_fit(omega, g)
        levels = as_real("noise", noise, device).double()
        if bool(levels.min() != levels.max()):
            warn("the noise differs between nodes, so k_c is approximate: it takes the mean noise")
        eigenvalue = leading_eigenpair(net).value
        k_c, k_mf = thresholds(net, g, float(levels.mean()), lag)
        couplings = _couplings(k_c, sweep, k, notes)
        covered = not lag and not bool(levels.any())
        if fluctuations and covered and net.directed:
            raise ValueError(
                "the theory of the fluctuations assumes a symmetric A, and net is directed"
            )
        diagnosis = diagnose(net, g) if check else None
        notes += diagnosis.problems.values() if diagnosis else []

        run = simulate(
            net,
            omega,
            couplings,
            transient=transient,
            duration=duration,
            dt=dt,
            continuation=continuation,
            noise=noise,
            lag=lag,
            tolerance=tolerance,
            backend=backend,
            seed=seed,
            progress=progress,
        )
        if drifting := int((~run.stationary).sum()):
            warn(f"{drifting} of {run.r.numel()} runs were still drifting; try a longer duration")
        r: dict[str, Tensor | None] = dict.fromkeys(CURVES) | {"simulation": run.r}
        growth = corrected = None
        if covered:
            r |= {
                name: x.expand_as(run.r) for name, x in _theories(net, g, omega, couplings).items()
            }
        else:
            warn("TAT, FDA, PT, MF and the fluctuations cover no noise or lag, and are left out")
        if fluctuations and covered:
            growth, corrected = _fluctuations(net, g, omega, couplings)
    kept = tuple(note for note in dict.fromkeys(notes) if note != PAST_THE_PEAK)
    for note in kept:
        warn(note)
    settings = run.settings | {"seed": seed, "fluctuations": fluctuations}
    return Onset(
        eigenvalue,
        k_c,
        k_mf,
        couplings,
        r,
        run,
        growth,
        corrected,
        omega,
        g,
        diagnosis,
        kept,
        settings,
    )


def thresholds(
    net: Network, g: FrequencyDistribution, noise: float, lag: float
) -> tuple[Tensor, Tensor]:
    """Give k_c and k_mf. Noise and lag change k0, and so both in the same way."""
    k_c = critical_coupling(net, g, noise=noise, lag=lag)
    unit = Gaussian()
    k_mf = theory.mean_field_critical_coupling(net, unit)
    return k_c, torch.where(
        k_c.isfinite(), k_mf / unit.k0 * k_c * leading_eigenpair(net).value, torch.inf
    )


def check_fit(omega: Tensor, g: FrequencyDistribution) -> None:
    """Warn where given frequencies are unlikely to have come from g."""
    from scipy import stats  # slow to import

    sample = omega.reshape(-1, omega.shape[-1])[0].cpu().double().numpy()
    reference = g.sample(20_000, seed=0, dtype=omega.dtype).double().numpy()
    if (chance := stats.ks_2samp(sample, reference, method="asymp").pvalue) < 1e-3:
        warn(
            f"the frequencies do not follow {g} (Kolmogorov–Smirnov p = {chance:.0e}), so k_c, "
            "FDA, PT and MF may be off; the simulation and TAT use the frequencies themselves"
        )


def _couplings(k_c: Tensor, sweep: Array, k: Array, notes: list[str]) -> Tensor:
    if not bool((k_c.isfinite() & (k_c > 0)).all()):
        raise ValueError(notes[-1] if notes else "k_c is 0, so there is no onset to sweep across")
    if k is not None:
        if sweep is not None:
            raise ValueError("give either sweep, in units of k_c, or k, and not both")
        return torch.atleast_1d(as_real("k", k, k_c.device).double())
    sweep = as_real("sweep", np.linspace(*SWEEP) if sweep is None else sweep, k_c.device).double()
    if sweep.ndim > 1:
        raise ValueError(f"sweep must have shape (K,), got {tuple(sweep.shape)}")
    return k_c[..., None] * sweep


def _theories(
    net: Network, g: FrequencyDistribution, omega: Tensor, k: Tensor
) -> dict[str, Tensor]:
    """A theory that fails costs only its own points, never the simulation."""
    solved = {
        "tat": theory.time_averaged(net, omega, k, strict=False),
        "fda": theory.frequency_distribution(net, g, k, strict=False),
        "mf": theory.mean_field(net, g, k, strict=False),
    }
    try:
        solved["pt"] = theory.perturbation(net, g, k)
    except ValueError as reason:
        warn(f"PT is left out: {reason}")
    return {name: _where_converged(p.theory, p.r, p.converged) for name, p in solved.items()}


def _fluctuations(
    net: Network, g: FrequencyDistribution, omega: Tensor, k: Tensor
) -> tuple[Tensor, Tensor | None]:
    mode = stability.leading_mode(net, omega, k, strict=False)
    growth = _where_converged("the growth rate", mode.value.real, mode.converged)
    try:
        return growth, stability.corrected_critical_coupling(net, omega, g)
    except (ConvergenceError, ValueError) as reason:
        warn(f"the corrected threshold is left out: {reason}")
        return growth, None


def _where_converged(what: str, value: Tensor, converged: Tensor) -> Tensor:
    if failed := int((~converged).sum()):
        warn(f"{what} did not converge at {failed} coupling(s), and is NaN there")
    return value.masked_fill(~converged, torch.nan)
