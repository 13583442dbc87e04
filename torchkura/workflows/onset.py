"""The main job: thresholds, a simulation and the theories, side by side over a sweep."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkura import stability, theory
from torchkura.base import seeds
from torchkura.base.arguments import Array, as_real
from torchkura.base.errors import ConvergenceError, collecting, warn
from torchkura.dynamics.model import Model, Terms
from torchkura.dynamics.settings import TOLERANCE, Settings
from torchkura.dynamics.simulate import run_model
from torchkura.frequencies import FrequencyDistribution, Gaussian, as_distribution
from torchkura.network import Network, as_network
from torchkura.spectral import leading_eigenpair
from torchkura.stability.threshold import critical_coupling
from torchkura.theory.prediction import PAST_THE_PEAK
from torchkura.workflows.diagnose import diagnose
from torchkura.workflows.onset_result import Onset

SWEEP = (0.6, 1.84, 32)
"""The default couplings, in units of k_c: the first, the last, and how many."""

CURVES = ("simulation", "tat", "fda", "pt", "mf")


@dataclass(frozen=True, eq=False)
class Study:
    """What is to be done with a network and its frequencies."""

    sweep: Tensor
    """The couplings in float64: `(K,)` in units of k_c or, if `absolute`, as `simulate` takes k."""
    absolute: bool
    terms: Terms
    settings: Settings
    fluctuations: bool

    @classmethod
    def of(
        cls, sweep: Array, k: Array, terms: Terms, settings: Settings, fluctuations: bool
    ) -> "Study":
        """Convert and check what the caller passed."""
        if k is None:
            couplings = as_real("sweep", np.linspace(*SWEEP) if sweep is None else sweep)
            if couplings.ndim > 1:
                raise ValueError(f"sweep must have shape (K,), got {tuple(couplings.shape)}")
        elif sweep is None:
            couplings = as_real("k", k)
        else:
            raise ValueError("give either sweep, in units of k_c, or k, and not both")
        couplings = torch.atleast_1d(couplings.detach().double())
        return cls(couplings, k is not None, terms.detach(), settings, fluctuations)

    def couplings(self, k_c: Tensor) -> Tensor:
        """Give k itself."""
        sweep = self.sweep.to(k_c.device)
        return sweep if self.absolute else k_c[..., None] * sweep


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
    max_duration: float | None = None,
    method: str = "auto",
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
    settings = Settings(
        transient, duration, dt, tolerance, max_duration, continuation, method, backend
    )
    study = Study.of(sweep, k, Terms.of(noise, lag), settings, fluctuations)
    device, seed = as_network(net).device, seeds.resolve(seed)
    with torch.no_grad():
        if omega is None:
            shape = (net.n_nodes,) if net.realizations is None else (len(net), net.n_nodes)
            g = as_distribution(g)
            omega = g.sample(shape, seed, dtype or torch.float32, device)
            return carry_out(study, net, g, omega, seed, progress, check, check_omega=False)
        omega = as_real("omega", omega, device).to(dtype=dtype)
        g = Gaussian.fit(omega) if g is None else as_distribution(g)
        return carry_out(study, net, g, omega, seed, progress, check, check_omega=check)


def carry_out(
    study: Study,
    net: Network,
    g: FrequencyDistribution,
    omega: Tensor,
    seed: seeds.Seed,
    progress: bool | None,
    check: bool,
    check_omega: bool,
) -> Onset:
    """Do what `onset` does, for inputs that are already checked."""
    covered = not study.terms.present()
    if study.fluctuations and covered and net.directed:
        raise ValueError(
            "the theory of the fluctuations assumes a symmetric A, and net is directed"
        )
    with torch.no_grad(), collecting() as notes:
        if check_omega:
            check_fit(omega, g)
        eigenvalue, (k_c, k_mf) = leading_eigenpair(net).value, thresholds(net, g, study.terms)
        if not bool((k_c.isfinite() & (k_c > 0)).all()):
            raise ValueError(
                notes[-1] if notes else "k_c is 0, so there is no onset to sweep across"
            )
        k = study.couplings(k_c)
        diagnosis = diagnose(net, g) if check else None
        notes += diagnosis.problems.values() if diagnosis else []

        run = run_model(Model.of(net, omega, k, study.terms), study.settings, None, seed, progress)
        r: dict[str, Tensor | None] = dict.fromkeys(CURVES) | {"simulation": run.r}
        growth = corrected = None
        if covered:
            r |= {name: x.expand_as(run.r) for name, x in _theories(net, g, omega, k).items()}
        else:
            warn("TAT, FDA, PT, MF and the fluctuations cover no noise or lag, and are left out")
        if study.fluctuations and covered:
            growth, corrected = _fluctuations(net, g, omega, k)
    kept = tuple(note for note in dict.fromkeys(notes) if note != PAST_THE_PEAK)
    for note in kept:
        warn(note)
    return Onset(
        eigenvalue=eigenvalue,
        critical_coupling=k_c,
        mean_field_critical_coupling=k_mf,
        k=k,
        r=r,
        simulation=run,
        growth_rate=growth,
        corrected_critical_coupling=corrected,
        omega=omega,
        g=g,
        diagnosis=diagnosis,
        notes=kept,
        settings=run.settings | {"seed": seed, "fluctuations": study.fluctuations},
    )


def thresholds(net: Network, g: FrequencyDistribution, terms: Terms) -> tuple[Tensor, Tensor]:
    """Give k_c and k_mf. Noise and lag change k0, and so both in the same way."""
    if bool(terms.noise.min() != terms.noise.max()):
        warn("the noise differs between nodes, so k_c is approximate: it takes the mean noise")
    k_c = critical_coupling(net, g, noise=float(terms.noise.mean()), lag=float(terms.lag))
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
