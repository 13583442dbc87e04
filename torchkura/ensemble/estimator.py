"""The threshold that a simulated sweep shows."""

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real
from torchkura.workflows.passages import way_up

_FLOOR, _CEILING = 0.05, 0.4  # in r²: above the finite-size background, and below saturation


def observed_threshold(k: Array, r: Array) -> Tensor:
    """Estimate the onset from a simulated sweep, by extrapolating to r = 0.

    1/k is fitted as a straight line in r², over the last rise of r² from 0.05 to 0.4. That is exact
    for a Lorentzian. If fewer than two points lie there, the rise is a jump, and its middle is
    taken.

    Args:
        k: The couplings, `(K,)` or `(R, K)`.
        r: The order parameter at each of them.

    Returns:
        The coupling, `()` or `(R,)`. It is NaN if r² does not start below 0.05 and end above it.

    Example:
        >>> import torchkura as tk
        >>> k, r = [0.5, 1.25, 1.6], [0, 0.2**0.5, 0.375**0.5]
        >>> round(float(tk.ensemble.observed_threshold(k, r)), 9)
        1.0
    """
    r = as_real("r", r)
    k = as_real("k", k, r.device)
    if r.ndim not in (1, 2) or k.shape not in (r.shape, r.shape[-1:]):
        raise ValueError(
            f"k and r must be (K,) or (R, K), got {tuple(k.shape)} and {tuple(r.shape)}"
        )
    rows = (np.atleast_2d(x.detach().cpu().double().numpy()) for x in (k.expand_as(r), r))
    values = [_estimate(*row) for row in zip(*rows, strict=True)]
    return torch.tensor(values, dtype=torch.float64, device=r.device).reshape(r.shape[:-1])


def threshold_of_sweep(k: Tensor, r: Tensor, continuation: bool) -> Tensor:
    """Do that for `(R, K)`. Of a sweep that carries its phases up and down, take the way up."""
    way = way_up(k, continuation) or slice(None)
    return observed_threshold(k[:, way], r[:, way])


def _estimate(k: np.ndarray, r: np.ndarray) -> float:
    k, square = np.sort(k), r[np.argsort(k)] ** 2
    low = np.flatnonzero(square < _FLOOR)
    if not len(low) or low[-1] == len(k) - 1:
        return np.nan
    rise = np.flatnonzero((k > max(k[low[-1]], 0)) & (square <= _CEILING))
    if len(rise) >= 2 and np.ptp(square[rise]) > 0:
        slope, intercept = np.polyfit(square[rise], 1 / k[rise], 1)
        if slope < 0:
            return float(1 / intercept)
    return float(k[low[-1] : low[-1] + 2].mean())


def resolution(k: np.ndarray, estimate: float) -> float:
    """Give half the gap between the two couplings around an estimate; NaN if that is NaN."""
    couplings = np.unique(k)
    if np.isnan(estimate) or len(couplings) < 2:
        return np.nan
    place = np.clip(np.searchsorted(couplings, estimate), 1, len(couplings) - 1)
    return float(couplings[place] - couplings[place - 1]) / 2
