"""Maps over the coupling and one other axis, or curves where that has a single value."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchkura.plot.canvas import GUIDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES: dict[str, dict[str, Any]] = {
    "r": {"cmap": "viridis", "vmin": 0, "vmax": 1},
    "metastability": {"cmap": "magma", "vmin": 0},
    "frequency": {"cmap": "cividis"},
    "correlation": {"cmap": "RdBu_r"},
    "distance": {"cmap": "viridis_r", "vmin": 0, "vmax": 1},
}
_LONE_CELL = 1.5  # the ratio from the middle of a single cell to its edges
_MOST_TICKS = 10
_RIVAL_COLOURS = ("#009E73", "#CC79A7", "#E69F00", "#0072B2")


class Plane(NamedTuple):
    """The couplings `(K,)`, the value of each row `(V,)`, and what is marked on every map."""

    k: np.ndarray
    rows: np.ndarray
    threshold: np.ndarray
    drifting: np.ndarray
    is_best: np.ndarray
    rivals: Mapping[str, float]
    """The correlations of other predictors, by their names."""
    error: np.ndarray | None
    """Of the correlation."""


def maps_figure(
    plane: Plane, maps: Mapping[str, np.ndarray], labels: Mapping[str, str], title: str | None
) -> "Figure":
    """Draw maps `(V, K)` by name. `labels` has the text for each, and for "k" and "rows"."""
    from matplotlib.figure import Figure

    rows = 2 if len(maps) > 3 else 1
    columns = math.ceil(len(maps) / rows)
    figure = Figure(figsize=(4.2 * columns, 3.2 * rows + 0.6), dpi=200, layout="constrained")
    order = np.argsort(plane.k, kind="stable")
    plane = plane._replace(
        k=plane.k[order], drifting=plane.drifting[:, order], is_best=plane.is_best[:, order]
    )
    if plane.error is not None:
        plane = plane._replace(error=plane.error[:, order])
    marks: dict[str, Any] = {}
    for place, (name, values) in enumerate(maps.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.set_title(labels[name], fontsize=10)
        if len(plane.rows) > 1:
            _draw_map(axes, plane, name, values[:, order])
            axes.set_ylabel(labels["rows"])
        else:
            _draw_curve(axes, plane, name, values[0, order])
        _coupling_axis(axes, plane.k, labels["k"])
    for axes in figure.axes:
        marks |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    if marks:
        style: dict[str, Any] = {
            "fontsize": 9,
            "facecolor": "0.75" if len(plane.rows) > 1 else "white",
        }
        style |= {"loc": "outside lower center", "ncols": 4}
        figure.legend(marks.values(), marks, **style)
    if title:
        figure.suptitle(title, fontsize=10, parse_math=False)
    return figure


def _edges(k: np.ndarray) -> np.ndarray:
    if k[0] <= 0:
        gaps = np.diff(k) if len(k) > 1 else np.ones(1)
        return np.concatenate([k[:1] - gaps[0] / 2, (k[:-1] + k[1:]) / 2, k[-1:] + gaps[-1] / 2])
    if len(k) == 1:
        return k * np.array([1 / _LONE_CELL, _LONE_CELL])
    inner = np.sqrt(k[:-1] * k[1:])
    return np.concatenate([k[:1] ** 2 / inner[0], inner, k[-1:] ** 2 / inner[-1]])


def _coupling_axis(axes: "Axes", k: np.ndarray, label: str) -> None:
    from matplotlib.ticker import LogLocator

    first, *_, last = _edges(k)
    if k[0] > 0:
        axes.set_xscale("log")
        decades = np.log10(last / first)
        is_short = k[0] >= 0.1 and k[-1] < 1000  # such numbers are written with few digits
        steps = (1,) if decades > 2 + is_short else (1, 2, 5) if decades > 0.7 else range(1, 10)
        axes.xaxis.set_major_locator(LogLocator(subs=[*steps]))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    axes.set(xlim=(first, last), xlabel=label)


def _draw_map(axes: "Axes", plane: Plane, name: str, values: np.ndarray) -> None:
    from matplotlib.patheffects import withStroke

    style, y = dict(_STYLES[name]), np.arange(len(plane.rows))
    if name == "correlation":
        reach = np.abs(np.nan_to_num([*values.flat, *plane.rivals.values()])).max() or 1
        style |= {"vmin": -reach, "vmax": reach}
    mesh = axes.pcolormesh(_edges(plane.k), np.append(y, len(y)) - 0.5, values, **style)
    bar = axes.figure.colorbar(mesh, ax=axes)
    if name == "correlation":
        _mark_rivals(bar.ax, plane)
    ticks = y[::-1][:: math.ceil(len(y) / _MOST_TICKS)]
    axes.set_yticks(ticks, [f"{x:.3g}" if x < math.inf else "no delays" for x in plane.rows[ticks]])
    axes.set_facecolor("0.85")

    style = {"color": "white", "path_effects": [withStroke(linewidth=2.6, foreground="black")]}
    if ((plane.threshold > 0) & np.isfinite(plane.threshold)).any():
        line: dict[str, Any] = {"marker": "o", "markersize": 2.5, "linewidth": 1.3} | style
        axes.plot(plane.threshold, y, label="predicted threshold", **line)
    if plane.drifting.any():
        rows, columns = plane.drifting.nonzero()
        crosses: dict[str, Any] = {"markersize": 3, "markeredgewidth": 0.6, "color": "white"}
        axes.plot(plane.k[columns], rows, "x", label="still drifting", **crosses)
    if plane.is_best.any():
        rows, columns = plane.is_best.nonzero()
        axes.plot(
            plane.k[columns], rows, "*", markersize=9, label="best fit to the target", **style
        )


def _mark_rivals(axes: "Axes", plane: Plane) -> None:
    for (label, level), colour in zip(plane.rivals.items(), _RIVAL_COLOURS, strict=False):
        if not math.isnan(level):
            axes.axhline(level, color=colour, linestyle="--", label=label)


def _draw_curve(axes: "Axes", plane: Plane, name: str, values: np.ndarray) -> None:
    axes.plot(plane.k, values, "o-", color="black", markersize=4, linewidth=1)
    if 0 < plane.threshold[0] < math.inf:
        axes.axvline(plane.threshold[0], label="predicted threshold", **GUIDE)
    if name == "correlation" and plane.error is not None:
        low, high = np.clip([values - plane.error[0], values + plane.error[0]], -1, 1)
        axes.vlines(plane.k, low, high, "black", linewidth=0.8)
    if name == "correlation":
        _mark_rivals(axes, plane)
    marks: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "still drifting": (plane.drifting[0], {"marker": "o", "s": 16, "color": "white"}),
        "best fit to the target": (plane.is_best[0], {"marker": "*", "s": 120, "color": "#E69F00"}),
    }
    for label, (chosen, style) in marks.items():
        if chosen.any():
            axes.scatter(
                plane.k[chosen], values[chosen], edgecolors="black", label=label, zorder=3, **style
            )
