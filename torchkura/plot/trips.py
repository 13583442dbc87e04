"""A grid whose lines are coloured by what their trips do, beside a ranking of the worst."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from torchkura.base.arguments import Array
from torchkura.plot.layout import places_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RANKED, _NAMED = 15, 5  # of the worst lines
_OUTCOMES = {
    "recovers": "0.6",
    "splits, and each island locks": "#0072B2",
    "recovers, but more lines trip": "#E69F00",
    "does not recover": "#D55E00",
}


def trips_figure(
    edges: sparse.sparray,
    ends: np.ndarray,
    table: Mapping[str, list[Any]],
    couplings: tuple[float, float],
    positions: Array,
    title: str | None,
) -> "Figure":
    """Draw lines that come worst first. `couplings` is k, and what the whole grid needs."""
    from matplotlib.figure import Figure

    columns = {name: np.array(values) for name, values in table.items()}
    has_cascade = columns["failed"] > 0 if "failed" in columns else False
    outcome = np.select([~columns["recovers"], has_cascade, columns["islands"]], [3, 2, 1], 0)
    figure = Figure(figsize=(9.5, 5), dpi=200, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    _draw_grid(left, edges, places_of(edges, positions), ends, outcome, table["line"])
    _draw_ranking(right, {x: y[:_RANKED] for x, y in columns.items()}, outcome, couplings)
    figure.legend(
        *left.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    if title:
        figure.suptitle(title, fontsize=10, parse_math=False)
    return figure


def _draw_grid(
    axes: "Axes",
    edges: sparse.sparray,
    places: np.ndarray,
    ends: np.ndarray,
    outcome: np.ndarray,
    names: list[str],
) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.patheffects import withStroke

    width = float(np.clip(15 / len(places) ** 0.5, 0.5, 1.5))
    untried = places[np.column_stack(edges.tocoo().coords)]
    axes.add_collection(LineCollection([*untried], colors="0.88", linewidths=width))
    for kind, (label, colour) in enumerate(_OUTCOMES.items()):
        if count := (outcome == kind).sum():
            own = LineCollection([*places[ends[outcome == kind]]], colors=colour)
            own.set(label=f"{label} ({count:,})", linewidth=width * (1 + (kind > 1)))
            axes.add_collection(own)
    axes.scatter(places[:, 0], places[:, 1], s=4 * width**2, c="black", linewidths=0, zorder=3)
    for name, pair in zip(names[:_NAMED], ends, strict=False):
        halo = [withStroke(linewidth=2, foreground="white")]
        axes.annotate(name, places[pair].mean(0), fontsize=7, parse_math=False, path_effects=halo)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()


def _draw_ranking(
    axes: "Axes",
    columns: Mapping[str, np.ndarray],
    outcome: np.ndarray,
    couplings: tuple[float, float],
) -> None:
    """Show the size of each cascade if there is any, and else the coupling that is needed."""
    count = len(columns["line"])
    if "failed" in columns and columns["failed"].any():
        sizes = columns["failed"].astype(float)
        axes.set_xlabel("further lines that trip")
        axes.locator_params("x", integer=True)
    else:
        sizes = columns["locking_coupling"]
        axes.set_xlabel("coupling needed without the line")
        axes.axvline(couplings[0], color="black", linewidth=1, label="the grid's coupling")
        axes.axvline(couplings[1], color="black", linestyle=":", label="needed with all lines")
        axes.legend(frameon=False, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    colours = np.array([*_OUTCOMES.values()])[outcome[:count]]
    axes.barh(range(count), np.nan_to_num(sizes, posinf=0), color=colours)
    for place in np.flatnonzero(~np.isfinite(sizes)).tolist():
        is_split = columns["islands"][place]
        text = f" cuts off {columns['cut_off'][place]:,} node(s)" if is_split else " none will do"
        axes.text(0, place, text, color=colours[place], fontsize=8, va="center")
    axes.set_yticks(range(count), columns["line"], fontsize=8, parse_math=False)
    axes.set_ylim(count - 0.4, -0.6)
    axes.set_xlim(left=0)
    axes.set_ylabel("tripped line, worst first")
    axes.spines[["top", "right"]].set_visible(False)
