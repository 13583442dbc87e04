"""The time-averaged theory with inertia, in which each node is a pendulum."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real
from torchkura.base.batch import Batch
from torchkura.base.errors import collecting, warn
from torchkura.base.result import Result
from torchkura.base.transforms import solver
from torchkura.frequencies import FrequencyDistribution, Gaussian, as_distribution
from torchkura.frequencies.goodness import check_fit
from torchkura.linalg.krylov import dot
from torchkura.linalg.matrix import Matrix
from torchkura.linalg.statistics import median
from torchkura.model.assumptions import warn_if_signed
from torchkura.model.dynamics import Dynamics, as_dynamics, require_only, takes_keywords
from torchkura.model.inertia import INERTIA
from torchkura.model.parts import Parts
from torchkura.network import Network, as_network, as_node_values, batch_of, matrix_of, shares
from torchkura.network.workload import sparing_threads
from torchkura.stability.unequal_inertia import threshold_with_inertias
from torchkura.theory import pendulum
from torchkura.theory.prediction import (
    MAX_ITER,
    TOLERANCE,
    Prediction,
    predict,
    require_room,
    signed_order,
    solve,
)

COVERS = (INERTIA,)
"""The parts of the model that it allows for."""

_MATTERS = 0.05  # in r, and so also as a share of the weight
_PASSES, _ROUGH = 2, 1e-4  # that only find the running nodes, and their tolerance


@dataclass(frozen=True, repr=False, eq=False)
class Hysteresis(Result):
    """What `hysteresis` gives, in float64. Each branch is an order parameter, `(R, K)`.

    Attributes:
        rising: r while the coupling rises from 0. It is 0 up to `critical_coupling`.
        falling: r while the coupling falls.
        after_jump: The rising branch, continued below the threshold. A finite network leaves
            incoherence early, at a coupling that chance decides, and then follows this.
        critical_coupling: The threshold with inertia, `()` or `(R,)`. It is 0 without inertia, as
            the sample of ω then decides where r rises.
        k: The couplings.
        converged: Whether the solver met its tolerance on both branches, `(R, K)`.
        settings: The options of the call.

    Example:
        >>> import torchkura as tk
        >>> loop = tk.theory.hysteresis(tk.generators.complete(2), [-0.48, 0.48], 1.0)
        >>> round(float(loop.rising), 9), round(float(loop.falling), 9)
        (0.8, 0.8)
    """

    rising: Tensor
    falling: Tensor
    after_jump: Tensor
    critical_coupling: Tensor
    k: Tensor
    converged: Tensor
    settings: dict[str, Any]


@takes_keywords("inertia")
@solver
@sparing_threads
def hysteresis(
    net: Network,
    omega: Array,
    k: Array,
    *,
    dynamics: Dynamics | None = None,
    g: FrequencyDistribution | None = None,
    top: Array = None,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
    strict: bool = True,
    **keywords: Any,
) -> Hysteresis:
    """Predict both branches of the loop that inertia gives r, by the time-averaged theory.

        r_n = Σ_m A[n, m]·⟨cos θ_m⟩,   where   inertia_m·θ_m'' + θ_m' = ω_m − k·r_m·sin θ_m

    Some of these pendulums could either lock or run. They run while the coupling rises, and stay
    locked while it falls. Without inertia, both branches are those of `time_averaged`.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        g: The distribution of the natural frequencies, which places the threshold. If it is left
            out, a Gaussian is fitted to `omega`.
        top: The coupling at which the sweep turns back, one number or `(R,)`. Nodes that have not
            locked by then keep running. By default the falling branch starts with all locked.
        tol: The relative error at which the solver stops.
        max_iter: The most iterations that the solver may take.
        strict: Whether to raise `ConvergenceError` if the solver stops short. Otherwise the
            result's `converged` says where it did.
        dynamics: The rest of the model, as a `Dynamics`. It may have inertia, for all the nodes or
            for each.
        **keywords: Shorthand for its fields: `inertia`.

    Returns:
        A `Hysteresis`, whose branches have gradients to the weights, ω, k and the inertia. There is
        a warning where a finite network may have jumped already, and where the running nodes can
        form clusters of their own.

    Example:
        >>> import torchkura as tk
        >>> net, g = tk.generators.complete(500), tk.Gaussian()
        >>> k = 8 * tk.critical_coupling(net, g)
        >>> loop = tk.theory.hysteresis(net, g.sample(500, seed=0), k, inertia=5, g=g)
        >>> bool(0.9 < loop.rising < loop.falling)
        True
    """
    dynamics = as_dynamics(dynamics, keywords)
    require_only(dynamics, ("inertia",), "the theory of hysteresis")
    parts, omega = Parts.of(as_network(net), dynamics), as_node_values("omega", omega, net).double()
    inertia = parts["inertia"] if parts["inertia"].ndim else parts["inertia"].expand(net.n_nodes)
    warn_if_signed(net)
    limits = {"tol": tol, "max_iter": max_iter}

    nodes = _Pendulums(net, omega, inertia, k)
    rising, is_captured = nodes.rise(strict, limits)
    may_lock, is_doubtful = None, nodes.has_secondary_cluster(is_captured)
    threshold = _threshold(net, omega, inertia.detach(), g)
    is_above = nodes.batch.per_run(nodes.batch.k >= nodes.batch.spread(threshold[..., None]))
    if top is not None:
        at_top = _Pendulums(net, omega, inertia, as_real("top", top, net.device).reshape(-1, 1))
        with torch.no_grad():
            _, is_locked = at_top.rise(strict, limits)
        may_lock = is_captured | nodes.batch.spread(at_top.batch.per_node(is_locked))
        is_doubtful = is_doubtful | at_top.has_secondary_cluster(is_locked).any()
    falling, _ = nodes.solve(may_lock, None, strict, limits)

    _warn(~is_above & (rising.r > 2 * _MATTERS), is_doubtful & (rising.r > 2 * _MATTERS))
    return Hysteresis(
        rising=rising.r * is_above,
        falling=falling.r,
        after_jump=rising.r,
        critical_coupling=threshold,
        k=rising.k,
        converged=rising.converged & falling.converged,
        settings=parts.settings() | {"g": g, "top": top} | limits,
    )


class _Pendulums:
    """The nodes of all the runs. Tensors are `(B, N, C)`."""

    def __init__(self, net: Network, omega: Tensor, inertia: Tensor, k: Array) -> None:
        self.matrix: Matrix = matrix_of(net)
        self.batch: Batch = batch_of(net, k, omega=omega, inertia=inertia)
        require_room(self.batch, net.n_nodes)
        self.detuning = self.batch.spread(omega - median(omega)[..., None])
        self.inertia = self.batch.spread(inertia)
        self.degree = self.matrix.magnitudes().row_sums()

    def rise(self, strict: bool, limits: dict[str, Any]) -> tuple[Prediction, Tensor]:
        """Solve the rising branch, on which only a node that cannot keep running is locked.

        Running neighbours shake a node's field, and so let it be captured from further away, by
        the root mean square of that shaking. Each pass takes them from the one before.
        """
        shaking = torch.zeros_like(self.detuning)
        if not bool(self.inertia.any()):
            return self.solve(None, shaking, strict, limits)
        squares = self.matrix.with_values(self.matrix.values.detach() ** 2)
        for _ in range(_PASSES):
            with torch.no_grad():
                _, is_locked = self.solve(None, shaking, False, limits | {"tol": _ROUGH})
                shaking = self.batch.k * (squares @ (~is_locked / 2).double()).clamp(min=0).sqrt()
        return self.solve(None, shaking, strict, limits)

    def solve(
        self, may_lock: Tensor | None, shaking: Tensor | None, strict: bool, limits: dict[str, Any]
    ) -> tuple[Prediction, Tensor]:
        """Give the largest solution, and its locked nodes. Without `shaking`, all lock that can."""
        batch, matrix = self.batch, self.matrix
        is_locked = torch.ones_like(self.detuning, dtype=torch.bool)
        if may_lock is not None:
            is_locked &= may_lock

        def mean_cosine(r: Tensor, columns: Tensor | slice) -> tuple[Tensor, Tensor]:
            k, detuning, inertia = (x[..., columns] for x in (batch.k, self.detuning, self.inertia))
            field = (k * r).clamp(min=0)
            reach = field
            if shaking is not None:
                reach = field.minimum(
                    pendulum.capture_range(field, inertia) + shaking[..., columns]
                )
            # The fields fall from their bound. A node that has begun to run on that way stays so,
            # or one at the very edge could lock and unlock for ever.
            stays = is_locked[..., columns] & (detuning.abs() < reach)
            is_locked[..., columns] = stays
            value, slope = pendulum.mean_cosine(detuning, field, inertia, stays)
            return value, k * slope * (field > 0)

        start = self.degree.detach() * (batch.k > 0)
        is_heavy = bool(self.inertia.any())
        is_concave = not matrix.signed and not is_heavy
        found = solve(matrix, mean_cosine, start, is_concave, damped=is_heavy, **limits)
        local, r = found.x.clamp(min=0), signed_order(matrix, mean_cosine, found.x)
        name = "the theory of hysteresis"
        prediction = predict(name, batch, local, self.degree, found.error, strict, r, **limits)
        return prediction, is_locked & (local > 0)

    @torch.no_grad()
    def has_secondary_cluster(self, is_locked: Tensor) -> Tensor:
        """Tell where running nodes next to the cluster could capture each other.

        On each side, take those nearest to it that together hold a weight that matters. Their own
        field must be able to capture the whole range of their frequencies.
        """
        weight = shares(self.matrix).expand_as(self.detuning)
        full_field, inertia = self.batch.k * dot(weight, self.degree), dot(weight, self.inertia)
        reach = pendulum.capture_range(_MATTERS * full_field, inertia)
        found = torch.zeros_like(reach, dtype=torch.bool)
        for detuning in (self.detuning, -self.detuning):
            beyond = detuning.where((detuning > 0) & ~is_locked, torch.inf)
            is_near = beyond < beyond.amin(1, keepdim=True) + 2 * reach
            found |= dot(weight, is_near) > _MATTERS
        is_underdamped = pendulum.capture_range(full_field, inertia) < full_field
        return self.batch.per_run(found & is_underdamped)


@torch.no_grad()
def _threshold(
    net: Network, omega: Tensor, inertia: Tensor, g: FrequencyDistribution | None
) -> Tensor:
    """Give the coupling from which the rising branch leaves 0, `()` or `(R,)`."""
    g = g if g is None else as_distribution(g)
    if not bool(inertia.any()):
        return omega.new_zeros(())
    if g is None:
        g = Gaussian.fit(omega)
        check_fit(omega, g, "the start of the rising branch may be off; pass g")
    with collecting():  # of weights and of modes, which the branches have no use for
        return threshold_with_inertias(net, g, inertia)


def _warn(may_have_jumped: Tensor, has_secondary: Tensor) -> None:
    if count := int(may_have_jumped.sum()):
        warn(
            "early_jump",
            "the rising branch is 0 below the threshold with inertia, but in $count of $total runs "
            "a finite network may have jumped already; its r then follows the branch after a jump",
            theory="hysteresis",
            count=count,
            total=may_have_jumped.numel(),
        )
    if count := int(has_secondary.sum()):
        warn(
            "secondary_clusters",
            "the theory of hysteresis may be off in r by 0.05 or more in $count of $total runs, "
            "where the running nodes can form clusters of their own; r then oscillates, and "
            "depends on how the sweep is cut",
            theory="hysteresis",
            count=count,
            total=has_secondary.numel(),
        )
