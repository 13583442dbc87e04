"""The threshold as N → ∞, and the exponent ν, by data collapse."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from torchkura.base.arguments import as_confidence, as_float, as_integer
from torchkura.base.errors import warn
from torchkura.base.files import PathLike
from torchkura.ensemble.collapse import EXPONENTS, Collapse, Points
from torchkura.ensemble.results import Ensemble
from torchkura.ensemble.sizes import Size, sizes_of
from torchkura.plot.collapse import SizeCurve, collapse_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EACH_SIDE = 2  # couplings of each size, at least, below the threshold and above it
_ROUNDS = 5  # of fitting, and centring the window on the fit
_POOR_FIT = 0.01  # a p-value


@dataclass(frozen=True, eq=False)
class Scaling:
    """What `scaling` gives: the best collapse of r = N^(−β/ν)·f((k/k_c − threshold)·N^(1/ν)).

    Attributes:
        threshold: The onset as N → ∞, in units of k_c.
        threshold_interval: Its bootstrap interval.
        nu: The exponent ν.
        nu_interval: Its bootstrap interval.
        misfit: χ² for each degree of freedom. Above 1, the curves lie further apart than their
            errors.
        p_value: The share of resamples of a perfect collapse that fit at least as badly.
        beta: The exponent β, which was held fixed.
        confidence: That of the two intervals.
        nodes: The sizes N that went in.

    Example:
        >>> import torchkura as tk
        >>> found = tk.ensemble.scaling(["n500", "n1000", "n2000"])  # doctest: +SKIP
        >>> found.plot().savefig("collapse.png")  # doctest: +SKIP
    """

    threshold: float
    threshold_interval: tuple[float, float]
    nu: float
    nu_interval: tuple[float, float]
    misfit: float
    p_value: float
    beta: float
    confidence: float
    nodes: tuple[int, ...]
    _curves: tuple[SizeCurve, ...] = field(repr=False)

    def plot(self, title: str | None = None) -> "Figure":
        """Draw the curves before and after the collapse.

        Args:
            title: The title of the figure.

        Returns:
            A Matplotlib figure.
        """
        return collapse_figure(self._curves, self.threshold, self.nu, self.beta, title)


def scaling(
    ensembles: Iterable[Ensemble | PathLike],
    *,
    beta: float = 0.5,
    window: float = 0.2,
    confidence: float = 0.95,
    resamples: int = 400,
) -> Scaling:
    """Find the onset as N → ∞, by collapsing the mean r of three or more sizes on one curve.

        r = N^(−β/ν)·f((k/k_c − threshold)·N^(1/ν))

    The intervals come from a seeded bootstrap over the realizations. They do not include
    corrections to scaling, of which a low `p_value` warns.

    Args:
        ensembles: Results of `run`, or their folders, one for each size.
        beta: The exponent β, which is held fixed.
        window: The fit takes the couplings that lie within this share of the threshold.
        confidence: That of the intervals.
        resamples: The size of the bootstrap.

    Returns:
        A `Scaling`, with the threshold and the exponent ν.

    Example:
        >>> import torchkura as tk
        >>> models = [tk.ensemble.Model("complete", nodes=n) for n in (500, 1000, 2000)]
        >>> runs = [tk.ensemble.run(m, tk.Gaussian(), 50, seed=0) for m in models]  # doctest: +SKIP
        >>> tk.ensemble.scaling(runs).threshold_interval  # doctest: +SKIP
    """
    beta, window = (
        as_float("beta", beta, sign="positive"),
        as_float("window", window, sign="positive"),
    )
    confidence, resamples = as_confidence(confidence), as_integer("resamples", resamples, 20)
    sizes = sizes_of(ensembles)
    nodes = np.concatenate([np.full(len(size.x), float(size.nodes)) for size in sizes])
    x, r, error = (
        np.concatenate([getattr(s, name) for s in sizes]) for name in ("x", "mean", "error")
    )
    everything = Points(x, nodes, error, beta)
    best, windows = _fit_near_threshold(everything, np.log(r), sizes, window)

    used = np.concatenate(windows)
    points = everything.select(used)
    fits = [
        points.refine(best.log_r + change[used], best.threshold, best.exponent)
        for change in _resampled_changes(sizes, resamples)
    ]
    count = min(len(size.r) for size in sizes)
    thresholds = _interval(best.threshold, [fit.threshold for fit in fits], confidence, count)
    nus = np.exp(
        -_interval(np.log(best.exponent), np.log([fit.exponent for fit in fits]), confidence, count)
    )
    misfit = float(best.chi_square / points.degrees_of_freedom)
    p_value = (1 + sum(fit.chi_square >= best.chi_square for fit in fits)) / (1 + resamples)
    if p_value <= max(_POOR_FIT, 1 / (1 + resamples)):
        warn(
            "poor_collapse",
            f"the curves do not collapse within their errors (χ²/dof = {misfit:.3g}), so the "
            "intervals are too narrow; drop the smallest size, or use a finer, narrower sweep",
        )
    curves = [
        SizeCurve(size.nodes, size.x, size.mean, size.error * size.mean, own)
        for size, own in zip(sizes, windows, strict=True)
    ]
    return Scaling(
        threshold=best.threshold,
        threshold_interval=(float(thresholds[0]), float(thresholds[1])),
        nu=1 / best.exponent,
        nu_interval=(float(nus[1]), float(nus[0])),
        misfit=misfit,
        p_value=float(p_value),
        beta=beta,
        confidence=confidence,
        nodes=tuple(size.nodes for size in sizes),
        _curves=tuple(curves),
    )


def _fit_near_threshold(
    everything: Points, log_r: np.ndarray, sizes: list[Size], window: float
) -> tuple[Collapse, list[np.ndarray]]:
    """Give the fit, and which couplings of each size it took."""
    windows = [np.ones(len(size.x), bool) for size in sizes]
    for done in range(_ROUNDS):
        used = np.concatenate(windows)
        if min(map(np.count_nonzero, windows)) < 2 * _EACH_SIDE and not done:
            raise ValueError("the sweep has too few couplings for a collapse; use more points")
        best = everything.select(used).search(log_r[used])
        centred = [_near(size, best.threshold, window) for size in sizes]
        if done == _ROUNDS - 1 or np.array_equal(np.concatenate(centred), used):
            break
        windows = centred
    for size in sizes:
        if min((size.x < best.threshold).sum(), (size.x > best.threshold).sum()) < _EACH_SIDE:
            raise ValueError(
                f"the sweep from {size.x[0]:.3g} to {size.x[-1]:.3g} k_c does not hold the "
                f"transition with {_EACH_SIDE} couplings on each side; widen it, or use more points"
            )
    if not EXPONENTS[0] < best.exponent < EXPONENTS[1]:
        raise ValueError(
            f"the curves collapse for no ν from {1 / EXPONENTS[1]:g} to {1 / EXPONENTS[0]:g}; "
            "the transition may be abrupt, or the sweep too coarse"
        )
    return best, windows


def _near(size: Size, threshold: float, window: float) -> np.ndarray:
    """Choose the couplings within the window, and at least a few on each side."""
    place, index = np.searchsorted(size.x, threshold), np.arange(len(size.x))
    is_next = (index >= place - _EACH_SIDE) & (index < place + _EACH_SIDE)
    return is_next | (np.abs(size.x - threshold) <= window * threshold)


def _resampled_changes(sizes: list[Size], resamples: int) -> list[np.ndarray]:
    """Give changes of log r at all the points, by Rubin's Bayesian bootstrap.

    A realization has one weight at every coupling and size, since with one seed they share draws.
    """
    count = max(size.numbers[-1] for size in sizes) + 1
    weights = np.random.default_rng(0).exponential(size=(resamples, count))
    return [np.concatenate([size.resampled_change(row) for size in sizes]) for row in weights]


def _interval(
    best: float, resampled: Iterable[float], confidence: float, realizations: int
) -> np.ndarray:
    """Give percentiles, moved out as Student's t is, since the scatter is itself estimated."""
    level = (1 + confidence) / 2
    from scipy import special  # slow to import

    widening = special.stdtrit(realizations - 1, level) / special.ndtri(level)
    # Weibull's positions keep the level however few the resamples are.
    ends = np.quantile([*resampled], [1 - level, level], method="weibull")
    return best + widening * (ends - best)
