"""Fit r = N^(−β/ν)·f((x − x_c)·N^(1/ν)) to curves of several sizes, with f a spline."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

EXPONENTS = (0.1, 2.0)
"""The range of 1/ν that is searched."""

_DEGREE = 3
_POINTS_PER_PIECE, _MOST_PIECES = 5, 12  # of the spline
_CORE = 0.2  # of the smallest size's sweep, within which the spline's axis is linear
_GRID = 15  # starts along each of the two parameters
_TOLERANCE = 1e-6


class Collapse(NamedTuple):
    """x_c and 1/ν, the log r that they give at each point, and χ²."""

    threshold: float
    exponent: float
    log_r: np.ndarray
    chi_square: float


@dataclass(frozen=True, eq=False)
class Points:
    """The couplings of all sizes in one list, each with its N and the error of its log r."""

    x: np.ndarray
    nodes: np.ndarray
    error: np.ndarray
    beta: float

    def select(self, chosen: np.ndarray) -> "Points":
        """Give some of them."""
        return Points(self.x[chosen], self.nodes[chosen], self.error[chosen], self.beta)

    @property
    def degrees_of_freedom(self) -> int:
        """The points, less the spline's coefficients and the two parameters."""
        return len(self.x) - (self._pieces + _DEGREE) - 2

    def search(self, log_r: np.ndarray) -> Collapse:
        """Find the best collapse, from the best of a grid of starts."""
        thresholds = np.linspace(self.x.min(), self.x.max(), _GRID)
        starts = np.array([*product(thresholds, np.geomspace(*EXPONENTS, _GRID))])
        misses = [np.square(self._residuals(start, log_r)).sum() for start in starts]
        return self.refine(log_r, *starts[np.argmin(misses)])

    def refine(self, log_r: np.ndarray, threshold: float, exponent: float) -> Collapse:
        """Find the best collapse near some values."""
        from scipy.optimize import leastsq  # slow to import

        found, *_ = leastsq(
            self._residuals, [threshold, exponent], (log_r,), full_output=True, xtol=_TOLERANCE
        )
        residuals = self._residuals(found, log_r)
        exponent = float(np.clip(found[1], *EXPONENTS))
        return Collapse(
            float(found[0]), exponent, log_r - residuals * self.error, residuals @ residuals
        )

    @property
    def _pieces(self) -> int:
        return min(max(len(self.x) // _POINTS_PER_PIECE, 1), _MOST_PIECES)

    def _residuals(self, parameters: np.ndarray, log_r: np.ndarray) -> np.ndarray:
        """Give the misses, in units of their errors, of the best f for these x_c and 1/ν."""
        from scipy.interpolate import BSpline  # slow to import

        threshold, exponent = parameters[0], min(max(parameters[1], EXPONENTS[0]), EXPONENTS[1])
        stretch = (self.nodes / self.nodes.max()) ** exponent
        scaled_log_r = log_r + self.beta * np.log(stretch)
        # Away from the threshold f is a power, whose logarithm is a straight line against this.
        core = _CORE * np.ptp(self.x) * stretch.min()
        scaled_x = np.arcsinh((self.x - threshold) * stretch / core)

        # Each piece spans the same number of points, so the knots move smoothly with the points.
        ranks = np.linspace(0, len(scaled_x) - 1, self._pieces + 1)
        breaks = np.interp(ranks, np.arange(len(scaled_x)), np.sort(scaled_x))
        knots = np.concatenate([breaks[:1].repeat(_DEGREE), breaks, breaks[-1:].repeat(_DEGREE)])
        splines = BSpline.construct_fast(knots, np.eye(self._pieces + _DEGREE), _DEGREE)
        basis, target = splines(scaled_x) / self.error[:, None], scaled_log_r / self.error
        return target - basis @ np.linalg.lstsq(basis, target, rcond=None)[0]
