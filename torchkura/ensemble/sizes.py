"""Ensembles of several sizes, checked for a comparison between them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from torchkura.base.errors import warn
from torchkura.base.files import PathLike
from torchkura.ensemble.results import FALLING, Ensemble, load
from torchkura.model.dynamics import DEFAULTS

FEWEST_SIZES = 3
"""Two curves can nearly always be laid on each other, so they test nothing."""

FEWEST_REALIZATIONS = 4

_LEAST_ERROR = 1e-4  # of log r, where the realizations happen to agree

# r falls as N^−1/2 below the transition and not at all above it. A sweep has crossed it if the
# exponents at its ends differ by this much, and by this many standard errors.
_LEAST_CONTRAST, _SIGNIFICANCE = 0.1, 3


@dataclass(frozen=True, eq=False)
class Size:
    """One ensemble's simulated r, `(R, K)`, at rising x = k/k_c."""

    nodes: int
    x: np.ndarray
    r: np.ndarray
    numbers: np.ndarray
    """Of its realizations."""

    @classmethod
    def of(cls, ensemble: Ensemble) -> "Size":
        """Take the realizations that have results."""
        numbers = np.array(ensemble.succeeded)
        nodes = np.unique(ensemble.data["nodes"][numbers])
        if len(nodes) > 1:
            raise ValueError(f"an ensemble mixes networks of {nodes[0]:g} to {nodes[-1]:g} nodes")
        name = f"the ensemble of {nodes[0]:g} nodes"
        if len(numbers) < FEWEST_REALIZATIONS:
            raise ValueError(
                f"scaling needs at least {FEWEST_REALIZATIONS} realizations of each size for its "
                f"intervals, and {name} has {len(numbers)}"
            )
        x = ensemble.data["k_over_kc"][numbers].mean(0)
        if not np.isfinite(x).all() or len(np.unique(x)) < len(x):
            raise ValueError(f"{name} must have a finite, positive k_c, and each coupling once")
        order = np.argsort(x)
        return cls(
            int(nodes[0]), x[order], ensemble.data["r_simulation"][numbers][:, order], numbers
        )

    @property
    def mean(self) -> np.ndarray:
        """The mean r."""
        return self.r.mean(0)

    @property
    def error(self) -> np.ndarray:
        """The standard error of its logarithm."""
        return (self.r.std(0, ddof=1) / len(self.r) ** 0.5 / self.mean).clip(min=_LEAST_ERROR)

    def resampled_change(self, weights: np.ndarray) -> np.ndarray:
        """Give the change of log r when each realization counts by the weight for its number."""
        own, count = weights[self.numbers], len(self.r)
        change = np.log(own @ self.r / own.sum() / self.mean)
        return change * ((count + 1) / (count - 1)) ** 0.5  # which undoes the bias of few samples


def sizes_of(ensembles: Iterable[Ensemble | PathLike]) -> list[Size]:
    """Give the curves by rising N, or say why they cannot be compared."""
    if isinstance(ensembles, Ensemble | str) or not isinstance(ensembles, Iterable):
        raise TypeError("ensembles must be a list of ensembles, or of their folders")
    opened = [item if isinstance(item, Ensemble) else load(item) for item in ensembles]
    for name in ("g", *DEFAULTS):  # values for each node or edge differ with the size
        values = [ensemble.settings.get(name) for ensemble in opened]
        is_common = name == "g" or all(isinstance(x, float | None) for x in values)
        if is_common and len(found := {*map(str, values)}) > 1:
            raise ValueError(f"the ensembles must share {name}, got {' and '.join(sorted(found))}")
    if any(ensemble._only_falls for ensemble in opened):
        warn("falling_sweep", FALLING)
    sizes = sorted(map(Size.of, opened), key=lambda size: size.nodes)
    require_enough([size.nodes for size in sizes])
    _require_transition(sizes[0], sizes[-1])
    return sizes


def require_enough(nodes: list[int]) -> None:
    """Refuse too few sizes, or one that comes twice."""
    if len(set(nodes)) < max(len(nodes), FEWEST_SIZES):
        raise ValueError(
            f"scaling needs at least {FEWEST_SIZES} sizes, each once; got N = {sorted(nodes)}"
        )


def _require_transition(smallest: Size, largest: Size) -> None:
    ends = max(smallest.x[0], largest.x[0]), min(smallest.x[-1], largest.x[-1])
    small, large = (np.interp(ends, s.x, np.log(s.mean)) for s in (smallest, largest))
    error = np.linalg.norm([np.interp(ends, s.x, s.error) for s in (smallest, largest)])
    span = np.log(largest.nodes / smallest.nodes)
    first, last = (small - large) / span
    if ends[0] >= ends[1] or first - last < max(_LEAST_CONTRAST, _SIGNIFICANCE * error / span):
        raise ValueError(
            f"the sweep from {ends[0]:.3g} to {ends[1]:.3g} k_c shows no transition: r should go "
            f"as N^-0.5 at its start and N^0 at its end, and goes as N^{-first:.2f} and "
            f"N^{-last:.2f} (± {error / span:.2f}); widen it, or add realizations or larger sizes"
        )
