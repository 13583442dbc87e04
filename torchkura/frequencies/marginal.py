"""The k·λ at which incoherence first loses its stability."""

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import double, needs_gradient, plain
from torchkura.base.errors import ConvergenceError
from torchkura.frequencies.distribution import FrequencyDistribution
from torchkura.frequencies.families import Identical
from torchkura.linalg.implicit import first_order
from torchkura.linalg.roots import falling_root

_FAR = 1e13  # in units of the width plus the noise: beyond every crossing
_LEVELS = 256  # quantiles of g at which crossings are looked for
_SLOPE_STEP, _TOLERANCE = 1e-6, 1e-7


def marginal_coupling(g: FrequencyDistribution, noise: Tensor, lag: Tensor) -> Tensor:
    """Give the least 2/|R(ν)| where e^(−i·lag)·R(ν) is positive, for R = ⟨1/(D + iν − iω)⟩."""
    is_regular = g.symmetric and g.unimodal
    if is_regular and not (plain(noise) or plain(lag) or needs_gradient(noise, lag)):
        return double(g.k0, noise.device)
    if isinstance(g, Identical):
        return 2 * noise / lag.cos()
    scale = plain(g.width) + plain(noise)

    def response(nu: Tensor) -> Tensor:
        return g._resolvent(torch.complex(noise.expand_as(nu), scale * nu))

    def mismatch(nu: Tensor) -> Tensor:
        return response(nu).angle() - torch.atan2(lag.sin(), lag.cos())

    with torch.no_grad():
        # The mismatch falls from π/2 − lag to −π/2 − lag, and may cross 0 at each peak of g. Where
        # it rises through 0 a mode turns stable again, which cannot come first.
        inner = [] if is_regular else landmarks(g) * plain(g.width) / scale
        grid = torch.tensor([-_FAR, *inner, _FAR], dtype=torch.float64, device=noise.device)
        is_above = mismatch(grid) > 0
        falls = (is_above[:-1] & ~is_above[1:]).nonzero()[:, 0]
        crossings, _ = falling_root(mismatch, grid[falls], grid[falls + 1])
        nu = crossings[response(crossings).abs().argmax()]
        slope = (mismatch(nu + _SLOPE_STEP) - mismatch(nu - _SLOPE_STEP)) / (2 * _SLOPE_STEP)
        if not (miss := abs(float(mismatch(nu)))) < _TOLERANCE:
            raise ConvergenceError(
                "the frequency at which the cluster first forms was not found for this "
                f"distribution, so there is no threshold to give (residual {miss:.1e})",
                miss,
            )
    return 2 / response(first_order(nu, -mismatch(nu) / slope)).abs()


def landmarks(g: FrequencyDistribution) -> np.ndarray:
    """Give frequencies that crowd where g does, and also span its gaps, in units of its width."""
    quantiles = g._quantile((np.arange(_LEVELS) + 0.5) / _LEVELS)
    return np.union1d(quantiles, np.linspace(quantiles[0], quantiles[-1], _LEVELS // 4))
