"""Maps over the coupling and the conduction speed."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES: dict[str, dict[str, Any]] = {
    "r": {"cmap": "viridis", "vmin": 0, "vmax": 1},
    "metastability": {"cmap": "magma", "vmin": 0},
    "frequency": {"cmap": "cividis"},
    "correlation": {"cmap": "RdBu_r"},
}
_LONE_CELL = 1.5  # the ratio from the middle of a single cell to its edges


class Plane(NamedTuple):
    """The axes `(K,)` and `(V,)`, and what is marked on every map."""

    k: np.ndarray
    speed: np.ndarray
    threshold: np.ndarray
    drifting: np.ndarray
    best: tuple[int, int] | None


def maps_figure(
    plane: Plane, maps: Mapping[str, np.ndarray], labels: Mapping[str, str], title: str
) -> "Figure":
    """Draw maps `(V, K)` by name. `labels` has the text for each, and for "k" and "speed"."""
    from matplotlib.figure import Figure

    rows = 2 if len(maps) > 3 else 1
    columns = len(maps) // rows
    figure = Figure(figsize=(4.2 * columns, 3.2 * rows + 0.6), dpi=200, layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    x, y = _edges(plane.k), _edges(plane.speed)
    for axes, (name, values) in zip(grid.flat, maps.items(), strict=True):
        style = dict(_STYLES[name])
        if name == "correlation":
            reach = np.abs(np.nan_to_num(values)).max() or 1
            style |= {"vmin": -reach, "vmax": reach}
        figure.colorbar(axes.pcolormesh(x, y, values, **style), ax=axes)
        axes.set(xscale="log", yscale="log", xlim=x[[0, -1]], ylim=y[[0, -1]], facecolor="0.85")
        axes.set_title(labels[name], fontsize=10)
        axes.set(xlabel=labels["k"], ylabel=labels["speed"])
        axes.label_outer()
        _plain_ticks(axes, x, y)
        _mark(axes, plane)
    marks = grid[0, 0].get_legend_handles_labels()
    figure.legend(*marks, loc="outside lower center", ncols=3, fontsize=9, facecolor="0.75")
    figure.suptitle(title, fontsize=10, parse_math=False)
    return figure


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres * np.array([1 / _LONE_CELL, _LONE_CELL])
    inner = np.sqrt(centres[:-1] * centres[1:])
    return np.concatenate([centres[:1] ** 2 / inner[0], inner, centres[-1:] ** 2 / inner[-1]])


def _plain_ticks(axes: "Axes", x: np.ndarray, y: np.ndarray) -> None:
    from matplotlib.ticker import LogLocator

    for axis, edges in ((axes.xaxis, x), (axes.yaxis, y)):
        decades = np.log10(edges[-1] / edges[0])
        steps = (1,) if decades > 3 else (1, 2, 5) if decades > 1 else range(1, 10)
        axis.set_major_locator(LogLocator(subs=[*steps]))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def _mark(axes: "Axes", plane: Plane) -> None:
    from matplotlib.patheffects import withStroke

    outline = withStroke(linewidth=2.6, foreground="black")
    style: dict[str, Any] = {"color": "white", "path_effects": [outline]}
    if ((plane.threshold > 0) & np.isfinite(plane.threshold)).any():
        line: dict[str, Any] = {"marker": "o", "markersize": 2.5, "linewidth": 1.3} | style
        axes.plot(plane.threshold, plane.speed, label="predicted threshold", **line)
    if plane.drifting.any():
        rows, columns = plane.drifting.nonzero()
        crosses: dict[str, Any] = {"markersize": 3, "markeredgewidth": 0.6, "color": "white"}
        axes.plot(plane.k[columns], plane.speed[rows], "x", label="still drifting", **crosses)
    if plane.best is not None:
        where = plane.k[plane.best[1]], plane.speed[plane.best[0]]
        axes.plot(*where, "*", markersize=9, label="best fit to the target", **style)
