"""What the theories of hysteresis and of clusters predict for one sweep, in plain words."""

from typing import TYPE_CHECKING

from torch import Tensor

from torchkura.base.result import listed
from torchkura.network import matrix_of, shares
from torchkura.theory import Clusters, Hysteresis
from torchkura.workflows.passages import LEVELS
from torchkura.workflows.structure import SIZEABLE
from torchkura.workflows.verdict import quoted

if TYPE_CHECKING:
    from torchkura.workflows.onset_result import Onset

_NAMED = 3  # communities at most, in one sentence


def predictions(result: "Onset") -> list[str]:
    """Give the sentences for whichever of the two theories applies."""
    if result.loop is not None:
        return _of_the_loop(result, result.loop)
    return [] if result.clusters is None else _of_the_communities(result, result.clusters)


def _of_the_loop(result: "Onset", loop: Hysteresis) -> list[str]:
    holds = result.k[(loop.falling >= LEVELS[0]) & (loop.rising < LEVELS[0])]
    if not len(holds):
        return []
    lowest = quoted(holds.min(), result.critical_coupling)
    reach = f"at least {lowest}" if holds.min() == result.k.min() else lowest
    return [
        f"In theory, a falling sweep keeps r above {LEVELS[0]:g} down to {reach}. A finite network "
        "may jump up anywhere between there and the threshold."
    ]


def _of_the_communities(result: "Onset", found: Clusters) -> list[str]:
    """Say which communities lock first, and when they merge. Each is named by its largest hub."""
    weight, k_c = shares(matrix_of(result.net))[0, :, 0].cpu(), result.critical_coupling
    label, merging = found.community.cpu(), found.merging_coupling.cpu()
    sizes, share, locking = label.bincount(), label.bincount(weight), merging.diagonal()

    def named(chosen: Tensor) -> str:
        numbers = chosen.nonzero()[:, 0].tolist()
        hubs = [int((weight * (label == x)).argmax()) for x in numbers[:_NAMED]]
        names = [f"{result.net.labels[x]} ({sizes[label[x]]} nodes)" for x in hubs]
        more = [f"{len(numbers) - _NAMED} more"] * (len(numbers) > _NAMED)
        return f"{'those' if len(numbers) > 1 else 'that'} of node {listed(names + more)}"

    # The smallest communities are left out, as chance decides when a few nodes lock.
    is_large = share >= min(SIZEABLE, float(share.mean()))
    if not bool((has_locked := is_large & locking.isfinite()).any()):
        return ["By the theory of clusters, no large community locks within this sweep."]
    first, count = locking[has_locked].min(), int(is_large.sum())
    are_first = has_locked & (locking == first)
    lines = [
        f"By the theory of clusters, the first of {count} large communities to lock, by "
        f"{quoted(first, k_c)}, {'are' if are_first.sum() > 1 else 'is'} {named(are_first)}."
    ]
    pairs = merging.where(is_large[:, None] & is_large & ~is_large.diag(), 0)
    if count > 1 and bool((merges := pairs > 0).any()):
        earliest = pairs[merges].min()
        whole = (
            "They do not all become one cluster within this sweep."
            if bool(pairs.isnan().any())
            else f"All are one cluster from {quoted(pairs.max(), k_c)}."
        )
        lines.append(
            f"The first to merge, by {quoted(earliest, k_c)}, are "
            f"{named((pairs == earliest).any(1))}. {whole}"
        )
    elif count > 1:
        lines.append("No two of them merge within this sweep.")
    return lines
