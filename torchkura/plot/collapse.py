"""Curves of several sizes, before and after they are scaled onto one."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchkura.plot.canvas import GUIDE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS = "os^Dv<>"


class SizeCurve(NamedTuple):
    """The mean r of one size and its standard error, and where they went into the fit."""

    nodes: int
    x: np.ndarray
    r: np.ndarray
    error: np.ndarray
    used: np.ndarray


def collapse_figure(
    curves: Sequence[SizeCurve], threshold: float, nu: float, beta: float, title: str | None
) -> "Figure":
    """Draw r against k/k_c, and beside it the points of the fit in scaled variables."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.4, 3.6), dpi=200, layout="constrained")
    before, after = figure.subplots(1, 2)
    colours = colormaps["viridis"](np.linspace(0.85, 0, len(curves)))
    for i, (nodes, x, r, error, used) in enumerate(curves):
        marker = _MARKERS[i % len(_MARKERS)]
        style: dict[str, Any] = {"color": colours[i], "markersize": 3.5, "linewidth": 0.8}
        before.errorbar(x, r, error, marker=marker, label=f"N = {nodes:,}", **style)
        height = nodes ** (beta / nu)
        scaled_x = (x[used] - threshold) * nodes ** (1 / nu)
        after.errorbar(scaled_x, height * r[used], height * error[used], fmt=marker, **style)

    fitted = np.concatenate([curve.x[curve.used] for curve in curves])
    before.axvspan(fitted.min(), fitted.max(), color="0.94", zorder=-1, label="fitted")
    before.axvline(threshold, **GUIDE)
    after.axvline(0, **GUIDE)
    before.set(xlabel="$k/k_c$", ylabel="mean $r$ ± standard error", ylim=(0, None))
    after.set(
        xlabel=rf"$(k/k_c - {threshold:.3f})\,N^{{1/\nu}}$, with $\nu = {nu:.2f}$",
        ylabel=rf"$r\,N^{{\beta/\nu}}$, with $\beta = {beta:g}$",
        ylim=(0, None),
    )
    before.legend(fontsize=8, loc="upper left", framealpha=1)
    for axes in (before, after):
        axes.spines[["top", "right"]].set_visible(False)
    if title:
        figure.suptitle(title, fontsize=10, parse_math=False)
    return figure
