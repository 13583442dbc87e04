"""Communities that lock within themselves, drift against each other, and merge as k grows."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchkura.base import seeds, threads
from torchkura.base.arguments import Array
from torchkura.base.batch import Batch
from torchkura.base.errors import collecting, warn
from torchkura.base.memory import chunks
from torchkura.base.result import Result
from torchkura.base.transforms import solver
from torchkura.linalg.krylov import dot
from torchkura.linalg.matrix import Matrix
from torchkura.model.assumptions import warn_if_signed
from torchkura.model.dynamics import Dynamics, as_dynamics, takes_keywords
from torchkura.network import Network, as_node_values, batch_of, matrix_of, shares
from torchkura.network.communities import Communities, find_communities, ranks
from torchkura.network.workload import sparing_threads, work_of
from torchkura.theory.phase_resolved import PhaseResolved, phase_resolved
from torchkura.theory.prediction import require_plain_sine
from torchkura.theory.resolved import drift

_MOST_COMMUNITIES = 256  # each run keeps a matrix of so many rows
_LOCKED = 0.5  # of its weight: a community with more locked nodes has locked within itself
_MATTERS = 0.05  # in r, and so also as a share of the weight
_STRAY = 0.01  # the weight of communities that one frequency may leave out
_QUICK_ROUNDS = 40  # in which the phase-resolved theory finds a plain solution, if there is one
_BYTES = 100  # for each node of a run that is under way


@dataclass(frozen=True, repr=False, eq=False)
class Clusters(Result):
    """What `clusters` gives. A cluster is a set of nodes that turn at one frequency.

    Attributes:
        r: The order parameter, averaged over the drift of the clusters, `(R, K)`.
        r_error: The standard error of that average. It says nothing of the theory's own error.
        cluster: The cluster of each node, `(R, K, N)`. They are numbered from 0 in the order of
            falling weight, and a node that belongs to none has −1.
        frequency: The mean frequency of each node, `(R, K, N)`.
        community: The community of each node, `(N,)`, or `(R, N)` for a batch of networks. The G
            communities are numbered from 0, in the order of falling weight.
        merging_coupling: The least coupling of the sweep from which two communities stay in one
            cluster, `(R, G, G)`, or NaN. On the diagonal, it is that from which at least half of a
            community's weight stays locked.
        k: The couplings.
        settings: The options of the call, with the seed that was used.

    Example:
        >>> import torchkura as tk
        >>> found = tk.theory.clusters(tk.generators.complete(3), [0.0, 0.1, 9.0], 1.0, seed=0)
        >>> found.cluster.tolist()
        [0, 0, -1]
    """

    r: Tensor
    r_error: Tensor
    cluster: Tensor
    frequency: Tensor
    community: Tensor
    merging_coupling: Tensor
    k: Tensor
    settings: dict[str, Any]


@takes_keywords("noise", "lag")
@solver
@torch.no_grad()
@sparing_threads
def clusters(
    net: Network,
    omega: Array,
    k: Array,
    *,
    dynamics: Dynamics | None = None,
    seed: seeds.Seed = None,
    **keywords: Any,
) -> Clusters:
    """Predict which communities lock, their frequencies, the couplings at which they merge, and r.

    This is `phase_resolved` with a frequency for each community. Where one frequency describes the
    whole network, the two agree. Both give the state that is reached from equal phases.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        seed: An integer from which all the random numbers follow. `(seed, i)` starts at realization
            i. By default one is drawn from torch's global generator.
        dynamics: It must be the plain sine. `phase_resolved` also covers noise and a lag.
        **keywords: Shorthand for its fields: `noise` and `lag`.

    Returns:
        A `Clusters`, in which nothing carries a gradient. The seed decides which of several good
        splits into communities is found.

    Example:
        >>> import torchkura as tk
        >>> pairs = tk.Network([[0, 1, 0, 0], [1, 0, 0.01, 0], [0, 0.01, 0, 1], [0, 0, 1, 0]])
        >>> found = tk.theory.clusters(pairs, [0, 0.1, 1, 1.1], [2, 200], seed=0)
        >>> found.cluster.amax(-1).tolist(), found.merging_coupling[0, 1].item()
        ([1, 0], 200.0)
    """
    require_plain_sine("the theory of clusters", as_dynamics(dynamics, keywords))
    omega = as_node_values("omega", omega, net).double()
    warn_if_signed(net)
    with collecting():  # that there is no single frequency is what this theory is for
        resolved = phase_resolved(net, omega, k, max_iter=_QUICK_ROUNDS)
    return from_resolved(net, omega, resolved, seed)


def from_resolved(
    net: Network, omega: Tensor, resolved: PhaseResolved, seed: seeds.Seed
) -> Clusters:
    """Do what `clusters` does, for a sweep that the phase-resolved theory has already solved."""
    omega, seed, matrix = omega.double(), seeds.resolve(seed), matrix_of(net)
    batch = batch_of(net, resolved.k, omega=omega)
    single, omega = _with_one_frequency(batch, omega, resolved), batch.spread(omega)
    is_solved = batch.spread(resolved.converged.reshape(batch.realizations, -1, 1))
    splits, blocks = [], []
    with threads.one_if_small(net.device, batch.columns * work_of(net)):
        for b, rng in enumerate(seeds.streams(seed, "communities", batch.blocks)):
            block, own = matrix.block(b), _Predicted(*(x[b] for x in single))
            splits.append(find_communities(block, _MOST_COMMUNITIES, rng))
            blocks.append(_solve(block, splits[-1], omega[b], batch.k[b], own, is_solved[b]))
    runs = _Predicted(*map(torch.stack, zip(*(runs for runs, _ in blocks), strict=True)))
    _warn(matrix, splits, runs.r_error)

    labels = torch.from_numpy(np.stack([split.label for split in splits])).to(net.device)
    return Clusters(
        r=batch.per_run(runs.r),
        r_error=batch.per_run(runs.r_error),
        cluster=batch.per_node(runs.cluster),
        frequency=batch.per_node(runs.frequency),
        community=labels if net.realizations else labels[0],
        merging_coupling=_merging_coupling(batch, [joined for _, joined in blocks]),
        k=resolved.k,
        settings={"seed": seed},
    )


class _Predicted(NamedTuple):
    """Results with the nodes, or a 1, along the second axis from the end and the runs last."""

    r: Tensor
    r_error: Tensor
    cluster: Tensor
    frequency: Tensor


def _with_one_frequency(batch: Batch, omega: Tensor, resolved: PhaseResolved) -> _Predicted:
    def spread(x: Tensor) -> Tensor:
        return batch.spread(x.reshape(batch.realizations, batch.couplings, -1))

    r, common, field = spread(resolved.r), spread(resolved.frequency), spread(resolved.local)
    frequency = common + drift.slip(batch.spread(omega) - common, (batch.k * field) ** 2)[0]
    return _Predicted(r, torch.zeros_like(r), spread(resolved.locked).long() - 1, frequency)


def _solve(
    matrix: Matrix,
    split: Communities,
    omega: Tensor,
    k: Tensor,
    single: _Predicted,
    is_solved: Tensor,
) -> tuple[_Predicted, Tensor]:
    """Give the runs of one network, and the cluster that each community has locked to, `(G, C)`.

    A solution with a `single` frequency stands, unless the communities turn out to have several.
    """
    label, weight = torch.from_numpy(split.label).to(k.device), shares(matrix)[0]

    def total(x: Tensor) -> Tensor:
        return x.new_zeros(len(split.links), x.shape[1]).index_add(0, label, x)

    def has_locked(is_locked: Tensor) -> Tensor:
        return total(weight * is_locked) > _LOCKED * total(weight)

    runs = _Predicted(*(x.clone() for x in single))
    joined = has_locked(single.cluster == 0).long() - 1
    left_out = (total(weight) * (joined < 0)).sum(0, keepdim=True)
    needed = (~is_solved | (left_out > _STRAY))[0].nonzero()[:, 0]
    for part in chunks(len(needed), _BYTES * (matrix.n + len(split.links) ** 2)):
        columns = needed[part]
        found = _drift(matrix, split, omega[:, columns], k[:, columns])
        is_locked = found.locked > _LOCKED
        locked_weight = total(weight * is_locked)
        group = _groups(split.links, found.travel, locked_weight)
        own_joined = group.where(has_locked(is_locked), -1)

        # Those that keep together share one frequency, which is the mean over their locked nodes.
        zeros = torch.zeros_like(locked_weight)
        moment = zeros.scatter_add(0, group, locked_weight * found.frequency)
        common = (moment / zeros.scatter_add(0, group, locked_weight)).gather(0, group)[label]
        frequency = common.where(is_locked & common.isfinite(), found.node_frequency)
        own = _Predicted(found.r, found.r_error, group[label].where(is_locked, -1), frequency)

        is_taken = ~is_solved[:, columns] | (own_joined.amax(0, keepdim=True) > 0)
        for whole, new in zip((*runs, joined), (*own, own_joined), strict=True):
            whole[:, columns] = new.where(is_taken, whole[:, columns])
    return runs, joined


def _drift(matrix: Matrix, split: Communities, omega: Tensor, k: Tensor) -> drift.TimeMeans:
    """Give the averages in float64, and in the caller's frame and unit of frequency."""
    centre = omega.sort(0).values[len(omega) // 2]
    unit = k.abs() * matrix.magnitudes().row_sums().max()
    unit = unit.where(unit > 0, 1)
    found = drift.average(matrix, split, ((omega - centre) / unit).float(), (k / unit).float())
    found = drift.TimeMeans(*(x.double() for x in found))
    rates = {name: centre + unit * getattr(found, name) for name in ("frequency", "node_frequency")}
    return found._replace(**rates)


def _groups(links: np.ndarray, travel: Tensor, locked_weight: Tensor) -> Tensor:
    """Number the sets of linked communities that have not slipped apart, heaviest first."""
    numbers = []
    for angle, weight in zip(travel.T.cpu().numpy(), locked_weight.T.cpu().numpy(), strict=True):
        is_tied = (np.abs(angle[:, None] - angle) < math.pi) & (
            links * np.outer(weight, weight) > 0
        )
        _, group = connected_components(sparse.csr_array(is_tied), directed=False)
        numbers.append(ranks(np.bincount(group, weight))[group])
    return torch.from_numpy(np.stack(numbers, 1)).to(travel.device)


def _merging_coupling(batch: Batch, joined: list[Tensor]) -> Tensor:
    """Give the least coupling above all those at which two communities are apart."""
    count = max(map(len, joined))
    padded = [torch.nn.functional.pad(x, (0, 0, 0, count - len(x)), value=-1) for x in joined]
    group = torch.stack(padded).mT.reshape(batch.realizations, batch.couplings, count)
    k = batch.k.mT.reshape(batch.realizations, batch.couplings, 1, 1)
    is_together = (group[..., None] == group[..., None, :]) & (group[..., None] >= 0)
    last_apart = k.where(~is_together, -torch.inf).amax(1, keepdim=True)
    least = k.where(k > last_apart, torch.inf).amin(1)
    has_rows = len(batch.shape) > min(batch.given_k.ndim, 1)
    return least.where(least.isfinite(), torch.nan).reshape(*batch.shape[:has_rows], count, count)


def _warn(matrix: Matrix, splits: list[Communities], r_error: Tensor) -> None:
    doubts = {}
    if count := int((r_error > _MATTERS).sum()):
        doubts["slow_drift"] = (
            f"has only a rough r in {count} of {r_error.numel()} runs, where some clusters pass "
            "each other very slowly; see r_error"
        )
    if (pooled := max(split.pooled for split in splits)) > _MATTERS:
        doubts["many_communities"] = (
            f"follows only {_MOST_COMMUNITIES} communities, and gives all the others, which hold "
            f"{pooled:.0%} of the weight, one frequency"
        )
    has_no_inputs = matrix.magnitudes().row_sums() == 0
    if (driving := float(dot(shares(matrix), has_no_inputs).max())) > _MATTERS:
        doubts["many_drivers"] = (
            f"may be off in r by 0.1 or more, as nodes without inputs hold {driving:.0%} of the "
            "weight, and each of them pulls at its own frequency"
        )
    for code, text in doubts.items():
        warn(code, f"the theory of clusters {text}", theory="clusters")
