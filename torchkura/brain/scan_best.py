"""The best point of a scan, and the other points that its errors do not rule out."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base import seeds
from torchkura.base.errors import warn
from torchkura.base.progress import log_stage
from torchkura.brain.linear import scanned_linear_rival
from torchkura.brain.scan_result import Scan
from torchkura.brain.scan_rows import LAST_MATRIX, ScanJob
from torchkura.brain.scan_score import UNKNOWN
from torchkura.brain.scores import Scores, scores_of

_FRESH_SEEDS = 4  # with which the best point is run again
_SHUFFLES = 8
_MOST_FOR_LINEAR = 1000  # nodes, as its time grows with their cube
_SIGMAS = 2.5  # the 95 % point of Student's t, for an error from eight blocks in two halves


def judged(result: Scan, grid: ScanJob, by_seed: dict[str, Tensor]) -> Scan:
    """Add the best point to a scan that has a target, and warn of points that show nothing."""
    assert result.correlation_error is not None
    if hidden := int((result.correlation_error == UNKNOWN).sum()):
        warn(
            "hidden_pattern",
            f"at {hidden} of {result.r.numel()} points sampling noise hides any pattern of the "
            "pairs, so their correlation says nothing; a longer duration may show one",
        )
    if (place := _best_place(result)) is None:
        warn("no_pattern", "no point has a pattern of phase locking to compare with the target")
        return result
    return _with_best(result, grid, by_seed, place)


def mean_correlation(by_seed: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Average over the seeds, or over those that show a pattern if any do.

    The error is the scatter between them, and at least their sampling noise.
    """
    values, errors = by_seed["correlation"], by_seed["correlation_error"]
    is_hidden = (errors == UNKNOWN).all(0)
    is_seen = (errors != UNKNOWN) | is_hidden
    count = is_seen.sum(0)
    mean = values.where(is_seen, 0).sum(0) / count
    between = (values - mean).where(is_seen, 0).square().sum(0) / (count - 1)
    within = errors.where(is_seen, 0).square().sum(0) / count
    error = (torch.fmax(between, within) / count).sqrt()
    return mean.clamp(-1, 1), error.masked_fill(is_hidden, UNKNOWN)


def _best_place(result: Scan) -> tuple[int, ...] | None:
    """Give the point with the highest score. Of several that reach 1, take the most certain."""
    assert result.score is not None and result.correlation_error is not None
    if bool(result.score.isnan().all()):
        return None
    score, error = result.score.nan_to_num(-torch.inf), result.correlation_error.nan_to_num()
    best = error.where(score == score.max(), torch.inf).argmin()
    return tuple(int(i) for i in np.unravel_index(int(best), score.shape))


def _with_best(
    result: Scan, grid: ScanJob, by_seed: dict[str, Tensor], place: tuple[int, ...]
) -> Scan:
    """Describe the best point. It was chosen for being high, so fresh seeds judge it anew."""
    best: dict[str, Any] = {name: x[place].item() for name, x in result.columns().items()}
    log_stage(f"running the best point with {_FRESH_SEEDS} fresh seeds")
    count, first = len(by_seed["r"]), 0 if grid.settings.continuation else place[-1]
    alone = replace(grid, k=grid.k[first : place[-1] + 1])
    found = alone.compared(best["noise"], best["speed"], count, _FRESH_SEEDS)
    names = found.keys() & {"correlation", "correlation_error", "distance"}
    fresh = {name: found[name][:, -1] for name in names}
    best["fresh_correlation"], best["fresh_correlation_error"] = map(float, mean_correlation(fresh))

    # Seeds also differ in their frequencies and their starts, which no single run can tell.
    known = {name: torch.cat([by_seed[name].movedim(0, -1)[place], x]) for name, x in fresh.items()}
    own = known["correlation"] - known.get("distance", 0)
    sampling = known["correlation_error"][own.isfinite()].square().nanmean().nan_to_num()
    between = 0.0
    if len(own := own[own.isfinite()]) > 1:
        between = math.sqrt(max(float(own.var() - sampling), 0) / count)
    assert result.score is not None and result.correlation_error is not None
    error = result.correlation_error.nan_to_num()
    error = error.clamp(min=between) if count > 1 else (error**2 + between**2).sqrt()
    best["correlation_error"] = float(error[place])

    is_rival = result.score >= result.score[place] - _SIGMAS * error.hypot(error[place])
    for name in ("k", "speed", "noise"):
        rivals = result.columns()[name][is_rival]
        best[f"{name}_range"] = (float(rivals.min()), float(rivals.max()))
    scores = _beside_rivals(grid, found[LAST_MATRIX])
    scores["model"] |= {
        "fitted": best["fresh_correlation"],
        "fitted_error": best["fresh_correlation_error"],
    }
    return replace(result, best=best, _place=place, scores=scores)


def _beside_rivals(grid: ScanJob, runs: Tensor) -> Scores:
    """The regions have no parameters of their own, so shuffling them only relabels the runs."""
    assert grid.target is not None
    net, (rng,) = grid.net, seeds.streams(grid.seed, "shuffles", None)
    linear = scanned_linear_rival(net, grid.target) if net.n_nodes <= _MOST_FOR_LINEAR else []
    orders = (
        torch.from_numpy(rng.permutation(net.n_nodes)).to(net.device) for _ in range(_SHUFFLES)
    )
    shuffled = [runs[:, order][:, :, order] for order in orders]
    return scores_of(net, grid.target, None, runs, linear, shuffled, grid.seed)
