"""The phase-resolved theory (PRT): TAT with a phase for each field. It goes past the paper."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_float, as_integer
from torchkura.base.batch import Batch
from torchkura.base.errors import warn
from torchkura.base.transforms import solver
from torchkura.linalg.components import main_component
from torchkura.linalg.implicit import first_order
from torchkura.linalg.krylov import dot, peak
from torchkura.linalg.statistics import weighted_median
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    require_only,
    takes_keywords,
)
from torchkura.model.lag import LAG
from torchkura.model.noise import NOISE
from torchkura.model.parts import Parts
from torchkura.network import Network, as_network, as_node_values, batch_of, matrix_of, shares
from torchkura.network.workload import sparing_threads
from torchkura.theory.prediction import Prediction
from torchkura.theory.resolved import response
from torchkura.theory.resolved.doubts import is_saddle, lost_to_fluctuations
from torchkura.theory.resolved.equations import Equations, power
from torchkura.theory.resolved.gradients import with_gradients
from torchkura.theory.resolved.iteration import Solution
from torchkura.theory.resolved.starts import search, wrongly_incoherent

COVERS = (NOISE, LAG)
"""The parts of the model that it allows for."""

TOLERANCE = 1e-12
MAX_ITER = 320

_DOUBTS = {
    "no_single_frequency": "PRT, the phase-resolved theory, found no solution with one frequency "
    "in $count of $total runs, as happens near onset and where parts drift apart; its r there is "
    "an estimate, and .converged is false",
    "unstable_solution": "the state that the phase-resolved theory (PRT) found is unstable in "
    "$count of $total runs; trust only a simulation there (see converged)",
    "regional_fluctuations": "PRT, the phase-resolved theory, gives too high an r in $count of "
    "$total runs, as it leaves out the fluctuations of whole regions, which noise makes large on "
    "rings, on lattices and between modules; trust only a simulation there (see converged)",
}

_MOST_LOST = 0.05  # of r, to fluctuations that the theory leaves out
_STRAY = 0.01  # the weight in Z that may lie outside the main component, and count as incoherent


@dataclass(frozen=True, repr=False, eq=False)
class PhaseResolved(Prediction):
    """What `phase_resolved` gives: a `Prediction` with phases.

    Attributes:
        theory: The name of the theory.
        r: The order parameter, `(R, K)`. Where no solution was found, it is the mean over the later
            iterations.
        local: The strength r_n of the field at each node, `(R, K, N)`.
        k: The couplings.
        converged: Whether the state can be believed, `(R, K)`.
        residual: The error that is left in the equations, `(R, K)`.
        settings: The options of the call.
        phase: Each node's mean phase against that of Z, `(R, K, N)`.
        locked: Whether each node is locked, which means |ω_n − Ω| ≤ k·r_n, `(R, K, N)`.
        frequency: The frequency Ω of the cluster, `(R, K)`. Where r = 0 there is no cluster, and it
            is the weighted median of ω.

    Example:
        >>> import torchkura as tk
        >>> tk.theory.phase_resolved(tk.generators.complete(2), [1.0, 1.5], 1.0).locked.tolist()
        [True, True]
    """

    phase: Tensor
    locked: Tensor
    frequency: Tensor


@takes_keywords("noise", "lag")
@solver
@sparing_threads
def phase_resolved(
    net: Network,
    omega: Array,
    k: Array,
    *,
    dynamics: Dynamics | None = None,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
    **keywords: Any,
) -> PhaseResolved:
    """Predict r and each node's phase, by the phase-resolved theory (PRT).

        m_n = (z_n/|z_n|)·c((ω_n − Ω)/(k|z_n|)),   with z_n = e^(−i·lag)·Σ_m A[n, m]·m_m

    Here m_n is node n's mean e^(iθ) in the frame that turns at the frequency Ω of the cluster, and
    c(x) = √(1 − x²) + ix for a locked node. Then r = |Σ w_n m_n|/Σ w_n estimates |⟨Z⟩| on the
    branch that is reached from strong coupling. It needs neither large degrees nor one common
    phase.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        tol: The relative error at which the solver stops.
        max_iter: The most iterations that the solver may take.
        dynamics: The rest of the model, as a `Dynamics`. It may have noise, and one lag for all the
            edges.
        **keywords: Shorthand for its fields: `noise` and `lag`.

    Returns:
        A `PhaseResolved`. Its `converged` is false, with a warning, where no solution has one
        frequency, where the solution is unstable, and where noise destroys the order by moving
        whole regions.

    Example:
        >>> import torchkura as tk
        >>> theory = tk.theory.phase_resolved(tk.generators.complete(2), [1.0, 1.96], 0.5)
        >>> round(float(theory.r), 9), round(float(theory.frequency), 9)
        (0.8, 1.48)
    """
    dynamics = as_dynamics(dynamics, keywords)
    require_only(dynamics, ("noise", "lag"), "PRT")
    parts = Parts.of(as_network(net), dynamics)
    if parts["lag"].ndim:
        raise ValueError("the theories of r cover neither delays nor a lag for each edge")
    omega = as_node_values("omega", omega, net).double()
    batch = batch_of(
        net, k, omega=omega, **({"noise": parts["noise"]} if parts["noise"].ndim else {})
    )
    tol, max_iter = as_float("tol", tol, sign="positive"), as_integer("max_iter", max_iter, 1)
    batch.require_memory(f"a theory of {net.n_nodes:,} nodes", 96 * net.n_nodes)

    equations, centre, unit = _equations(net, batch, omega, parts)
    inside = main_component(equations.matrix)
    with torch.no_grad():
        solution, equations = search(equations, inside, tol, max_iter)
    is_whole = dot(equations.weight, ~inside) <= _STRAY
    alive = peak(solution.m) > 0
    solved = (solution.residual <= tol) & (is_whole | ~alive)
    m, frequency = with_gradients(equations, solution, solved & alive)
    converged = _believable(equations, solution, solved)

    z = dot(equations.weight, m)
    r = z.detach().abs().where(solution.residual <= tol, solution.mean_r)
    field, detuning = equations.field(m), equations.omega - frequency
    locked = (power(field) >= detuning**2) & (m != 0)
    return PhaseResolved(
        theory="PRT",
        r=batch.per_run(first_order(r, z.abs())),
        local=batch.per_node((equations.matrix @ m).abs()),
        k=batch.given_k.detach().clone(),
        converged=batch.per_run(converged),
        residual=batch.per_run(solution.residual),
        settings=parts.settings() | {"tol": tol, "max_iter": max_iter},
        phase=batch.per_node((m * z.conj()).angle()),
        locked=batch.per_node(locked),
        frequency=batch.per_run(centre + unit * frequency * alive),
    )


@torch.no_grad()
def _believable(equations: Equations, solution: Solution, solved: Tensor) -> Tensor:
    """Tell where a solution describes the model, and warn of each reason why others do not."""
    is_unstable, is_destroyed = wrongly_incoherent(equations, solution), torch.zeros_like(solved)
    if equations.matrix.signed and equations.matrix.symmetric:
        is_unstable |= solved & is_saddle(equations, solution.m)
    if equations.noise is not None and bool(solution.m.any()):
        is_destroyed = lost_to_fluctuations(equations, solution.m) > _MOST_LOST
    for (code, text), runs in zip(
        _DOUBTS.items(), (~solved, is_unstable, is_destroyed), strict=True
    ):
        if count := int(runs.sum()):
            warn(code, text, theory="prt", count=count, total=runs.numel())
    return solved & ~is_unstable & ~is_destroyed


def _equations(
    net: Network, batch: Batch, omega: Tensor, parts: Parts
) -> tuple[Equations, Tensor, Tensor]:
    """Give the equations in each run's own frame and unit of frequency, and those two."""
    matrix, omega = matrix_of(net), omega.reshape(-1, net.n_nodes)
    weight = shares(matrix)
    with torch.no_grad():
        centre = batch.spread(weighted_median(omega, weight[..., 0]))
        unit = batch.k.abs() * peak(matrix.magnitudes().row_sums())
        unit = unit.where(unit > 0, 1)
    noise = None
    if NOISE in parts.names:
        noise = (
            batch.spread(
                parts["noise"].expand(net.n_nodes) if parts["noise"].ndim == 0 else parts["noise"]
            )
            / unit
        )
    coupling = batch.k / unit * torch.exp(-1j * parts["lag"])
    harmonics = response.harmonics_for(noise)
    detuning = (batch.spread(omega) - centre) / unit
    return Equations(matrix, weight, detuning, coupling, noise, harmonics), centre, unit
