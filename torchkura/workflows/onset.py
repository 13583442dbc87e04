"""The main job: thresholds, a simulation and the theories, side by side over a sweep."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base import seeds
from torchkura.base.arguments import Array, as_choice, as_real
from torchkura.base.choices import SWEEP, TOLERANCE
from torchkura.base.errors import Note, collecting, pass_on, warn
from torchkura.base.progress import log_stage
from torchkura.base.transforms import solver
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.solve.doubts import warn_if_unsettled
from torchkura.frequencies import FrequencyDistribution, Gaussian, Lorentzian, as_distribution
from torchkura.frequencies.goodness import check_fit
from torchkura.linalg.matrix import SparseMatrix
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    takes_keywords,
)
from torchkura.model.parts import Parts
from torchkura.model.problem import Problem
from torchkura.model.triads import TRIADS
from torchkura.network import Network, as_network, as_node_values, matrix_of
from torchkura.spectral import leading_eigenpair
from torchkura.stability.threshold import COVERS as THRESHOLD_COVERS
from torchkura.theory.clusters import from_resolved as clusters_of
from torchkura.theory.hysteresis import COVERS as HYSTERESIS_COVERS
from torchkura.theory.ott_antonsen import COVERS as OA_COVERS
from torchkura.theory.phase_resolved import COVERS as PRT_COVERS
from torchkura.workflows import curves
from torchkura.workflows.diagnose import Diagnosis, diagnose
from torchkura.workflows.evidence import predicted_onset
from torchkura.workflows.onset_result import Onset
from torchkura.workflows.stages import Stages, harmonics_of
from torchkura.workflows.starts import from_equal_phases
from torchkura.workflows.thresholds import first_of_sweep, sparse_threshold, thresholds

CURVES = ("simulation", "tat", "fda", "pt", "mf", "prt")
"""Every `Onset` has these. It has others only where they apply."""


@dataclass(frozen=True, eq=False)
class Study:
    """What is to be done with a network and its frequencies."""

    sweep: Tensor
    """The couplings in float64: `(K,)` in units of k_c or, if `absolute`, as `simulate` takes k."""
    absolute: bool
    follow: bool
    """Whether larger couplings are added until r has risen."""
    parts: Parts
    settings: Settings
    fluctuations: bool
    both_starts: bool = False
    """Whether runs from equal phases are added where they differ."""
    has_all_theories: bool = False
    """Whether those of hysteresis and of clusters are added. An ensemble's folder has no room."""

    @classmethod
    def of(
        cls,
        sweep: Array,
        k: Array,
        parts: Parts,
        settings: Settings,
        fluctuations: bool,
    ) -> "Study":
        """Convert and check what the caller passed."""
        if sweep is not None and k is not None:
            raise ValueError("give either sweep, in units of k_c, or k, and not both")
        if follow := isinstance(sweep, str):
            as_choice("a sweep given by name", sweep, ["auto"])
        if k is None:
            couplings = as_real("sweep", np.linspace(*SWEEP) if sweep is None or follow else sweep)
            if couplings.ndim > 1:
                raise ValueError(f"sweep must have shape (K,), got {tuple(couplings.shape)}")
        else:
            couplings = as_real("k", k)
        couplings = torch.atleast_1d(couplings.detach().double())
        return cls(couplings, k is not None, follow, parts.detach(), settings, fluctuations)

    def couplings(self, k_c: Tensor, notes: list[Note]) -> Tensor:
        """Give k itself. The last of the `notes` says why k_c is infinite, if it is."""
        sweep = self.sweep.to(k_c.device)
        if self.absolute:
            return sweep
        if not bool((k_c.isfinite() & (k_c > 0)).all()):
            cause = "k_c is 0" if bool((k_c == 0).any()) else notes[-1]
            raise ValueError(f"{cause}, so a sweep needs absolute couplings: pass k=")
        return k_c[..., None] * sweep


@takes_keywords()
@solver
def onset(
    net: Network,
    g: FrequencyDistribution | None = None,
    *,
    dynamics: Dynamics | None = None,
    omega: Array = None,
    sweep: Array = None,
    k: Array = None,
    fluctuations: bool = False,
    continuation: bool = False,
    both_starts: bool = False,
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
    **keywords: Any,
) -> Onset:
    """Find the threshold k_c = k0/λ, then simulate and predict r on both sides of it.

    The model is that of `simulate`. A theory that does not cover some part of the model is left
    out, with a warning. With `Harmonics`, the simulation also measures the order parameter of each
    higher harmonic. With inertia there is the loop of `theory.hysteresis`, and where `diagnose`
    finds communities there is `theory.clusters`.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        g: The distribution of the natural frequencies. If it is left out, a Gaussian is fitted to
            `omega`.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`. By default
            they are drawn from `g`.
        sweep: The couplings in units of k_c, `(K,)`. By default they are 32 from 0.6 to 1.84.
            "auto" adds larger ones until r passes 0.9 or levels off, and more where r begins to
            rise if those do not yet test the threshold. With inertia it also begins lower, so that
            it covers the loop.
        k: The couplings themselves, `(K,)`, in the place of `sweep`.
        fluctuations: Whether to add the growth rate, and the threshold that allows for diffusion.
        continuation: Whether each coupling starts from the final phases of the one before it.
        both_starts: Whether to add a sweep from equal phases, if that leads to other states than
            random phases do.
        transient: The time that is discarded first. By default each run finds its own.
        duration: The time that is averaged over. By default each run goes on until its results have
            settled.
        dt: The time step. By default each run chooses its own, and checks the error that it makes.
        tolerance: The error of r to aim for, from the averaging and from the step.
        max_duration: The longest time that a run without a `duration` may average over.
        method: The scheme: "rk4", "chebyshev" or "frozen_field". "auto" gives each run the cheapest
            that is accurate, or RK4 if there is a `dt`.
        backend: What does the work: "torchdiffeq" (plain torch), "fused" (the CPU kernel) or
            "triton" (the GPU kernel). "auto" takes a kernel wherever one covers the call.
        dtype: The dtype in which the frequencies are drawn, and so that of the simulation. By
            default it is float32.
        check: Whether to run `diagnose`, and to warn of what it finds.
        seed: An integer from which all the random numbers follow. `(seed, i)` starts at realization
            i. By default one is drawn from torch's global generator.
        progress: Whether to show a progress bar. By default it is shown on a terminal.
        dynamics: The rest of the model, as a `Dynamics`. By default it is the plain sine.
        **keywords: Shorthand for its fields: `noise`, `lag`, `delay`, `past`, `inertia`,
            `velocity0`, `drive`, `terms`, `coupling`, `ramp`, `plasticity` and `switching`.

    Returns:
        An `Onset`, with the thresholds, the curves and the `answer`. Nothing in it
        carries a gradient.

    Example:
        >>> import torchkura as tk
        >>> result = tk.onset(tk.generators.complete(101), tk.Gaussian(), sweep=[0.5, 3], seed=0)
        >>> round(float(result.critical_coupling), 5)
        0.01596
    """
    parts = Parts.of(as_network(net), as_dynamics(dynamics, keywords))
    settings = Settings(
        transient, duration, dt, tolerance, max_duration, continuation, method, backend
    )
    study = Study.of(sweep, k, parts, settings, fluctuations)
    if both_starts and continuation:
        raise ValueError("both_starts needs independent runs; with continuation, sweep up and down")
    study = replace(study, both_starts=bool(both_starts), has_all_theories=True)
    device, seed = as_network(net).device, seeds.resolve(seed)
    with torch.no_grad():
        if omega is None:
            shape = (net.n_nodes,) if net.realizations is None else (len(net), net.n_nodes)
            g = as_distribution(g)
            omega = g.sample(shape, seed, dtype or torch.float32, device)
            return carry_out(study, net, g, omega, seed, progress, check, check_omega=False)
        omega = as_node_values("omega", omega, net).to(dtype=dtype)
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
    covered = not study.parts.names  # by the paper's theories
    if study.fluctuations and covered and net.directed:
        raise ValueError(
            "the theory of the fluctuations assumes a symmetric A, and net is directed"
        )
    with torch.no_grad(), collecting() as notes:
        if check_omega:
            check_fit(omega, g)
        eigenvalue = leading_eigenpair(net).value
        k_c, k_mf, first_harmonic = thresholds(net, g, study.parts)
        if study.follow:
            sweep = np.linspace(first_of_sweep(net, g, study.parts), *SWEEP[1:])
            study = replace(study, sweep=torch.from_numpy(sweep))
        problem = Problem.of(net, omega, study.couplings(k_c, notes), study.parts)
        _warn_of_hysteresis(study)
        if check:
            log_stage("checking the theory's assumptions")
        diagnosis = diagnose(net, g) if check else None
        notes += diagnosis.problems.values() if diagnosis else []

        with collecting():  # the diagnosis says the same
            k_sparse = sparse_threshold(net, g, study.parts)
        is_one_network = len(problem.batch.shape) == 1
        may_refine = study.follow and is_one_network and not study.settings.continuation
        may_refine &= not study.parts.beyond((*THRESHOLD_COVERS, TRIADS))
        predicted = predicted_onset(k_c, k_sparse) if may_refine else None

        stages = Stages(study.parts, study.settings, g, seed, progress)
        run, ending = stages.sweep(problem, study.follow, predicted)
        whole = Problem.of(net, omega, run.k, study.parts)
        problem = Problem.of(net, omega, run.k, study.parts.covered_by(PRT_COVERS))
        uncovered = study.parts.beyond(PRT_COVERS)
        resolved = (
            None
            if uncovered
            else curves.whole_phase_resolved(problem, stages.resolved, stages.order)
        )
        r: dict[str, Tensor | None] = dict.fromkeys(CURVES) | {
            "simulation": run.r,
            "prt": None if resolved is None else resolved.r,
        }
        growth = corrected = equal = loop = groups = None
        if study.has_all_theories and study.parts.names == [*HYSTERESIS_COVERS]:
            loop = curves.hysteresis(whole, g, study.settings.continuation)
            r |= {"rising": loop.rising, "falling": loop.falling}
        if study.has_all_theories and covered and _suits_clusters(net, diagnosis):
            assert resolved is not None
            log_stage("following the communities")
            groups = clusters_of(net, omega, resolved, seed)
            r["clusters"] = groups.r
        if has_oa := _suits_ott_antonsen(study, g):
            r["oa"] = curves.ott_antonsen(whole, g).expand_as(run.r)
        if covered:
            r |= {
                name: x.expand_as(run.r)
                for name, x in curves.papers_curves(stages.papers, stages.order).items()
            }
        elif uncovered:
            which = "the other theories" if has_oa or loop else "the theories"
            warn(
                "theory_left_out",
                f"{which} of r do not cover {' or '.join(uncovered)}, and are left out",
                theory="all",
            )
        else:
            warn(
                "theory_left_out",
                "the paper's four theories (TAT, FDA, PT and MF) and its fluctuations cover no "
                "noise or lag, and are left out",
                theory="the paper's",
            )
        if study.fluctuations and covered:
            log_stage("solving the theory of the fluctuations")
            growth, corrected = curves.fluctuations(problem, g)
        if study.both_starts:
            expected = r["prt"] if groups is None else groups.r
            equal = from_equal_phases(whole, study.settings, run, expected, seed, progress)
        if equal is not None:
            with collecting() as unsettled:
                warn_if_unsettled(equal, study.settings)
            notes += [note.reworded(f"from equal phases, {note}") for note in unsettled]
    pass_on(kept := tuple(note for note in dict.fromkeys(notes) if note.code != "past_the_peak"))
    return Onset(
        eigenvalue=eigenvalue,
        critical_coupling=k_c,
        mean_field_critical_coupling=k_mf,
        k=run.k,
        r=r,
        simulation=run,
        growth_rate=growth,
        corrected_critical_coupling=corrected,
        omega=omega,
        g=g,
        diagnosis=diagnosis,
        notes=kept,
        settings=run.settings
        | {"seed": seed, "fluctuations": study.fluctuations, "absolute": study.absolute}
        | {"both_starts": study.both_starts},
        net=net,
        phase_resolved=resolved,
        ending=ending,
        first_harmonic=first_harmonic,
        sparse_critical_coupling=k_sparse,
        from_equal_phases=equal,
        loop=loop,
        clusters=groups,
        _parts=tuple(study.parts.names),
    )


def _suits_clusters(net: Network, diagnosis: Diagnosis | None) -> bool:
    """A long-range ring has distant regions but no communities, and too many edges to list."""
    is_listed = isinstance(matrix_of(net), SparseMatrix)
    return is_listed and diagnosis is not None and "communities" in diagnosis.problems


def _suits_ott_antonsen(study: Study, g: FrequencyDistribution) -> bool:
    """Without a lag or delays, its stationary r is that of FDA. It starts each run afresh."""
    is_covered = isinstance(g, Lorentzian) and not study.parts.beyond(OA_COVERS)
    return is_covered and bool(study.parts.names) and not study.settings.continuation


def _warn_of_hysteresis(study: Study) -> None:
    goes_down = study.settings.continuation and bool((study.sweep.diff() < 0).any())
    causes = [TRIADS] * (TRIADS in study.parts.names)
    causes += ["several harmonics"] * (len(harmonics_of(study.parts)) > 1)
    if causes and not goes_down:
        warn(
            "possible_hysteresis",
            f"with {' and '.join(causes)}, synchrony may set in abruptly and persist below k_c, "
            "which this sweep cannot show; to find that, sweep up and down with continuation",
        )
