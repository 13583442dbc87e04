"""A network coloured by basin stability, and the plane of one node's kicks."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from torchkura.base.arguments import Array
from torchkura.plot.canvas import panels
from torchkura.plot.layout import places_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMED = 5  # of the weakest nodes
_COLOURS = ("#0072B2", "#D55E00", "0.4")


def network_figure(
    edges: sparse.sparray,
    stability: np.ndarray,
    labels: Sequence[Hashable],
    positions: Array,
    title: str | None,
) -> "Figure":
    """Draw the nodes by their `stability` `(N,)`, which is NaN for those that were not kicked."""
    from matplotlib.collections import LineCollection
    from matplotlib.patheffects import withStroke

    places = places_of(edges, positions)
    figure, (axes,) = panels(1, title, width=6.2)
    figure.set_figheight(5)
    lines = places[np.column_stack(edges.tocoo().coords)]
    axes.add_collection(LineCollection([*lines], colors="0.7", linewidths=0.6, zorder=0))
    x, y = places.T
    size, is_known = np.clip(6000 / len(places), 6, 90), np.isfinite(stability)
    axes.scatter(x[~is_known], y[~is_known], s=size / 3, c="0.7", linewidths=0)
    order = np.flatnonzero(is_known)[np.argsort(-stability[is_known])]  # the weakest on top
    lowest = min(stability[is_known].min(initial=1), 0.9)
    points = axes.scatter(
        x[order],
        y[order],
        s=size,
        c=stability[order],
        cmap="plasma",
        vmin=lowest,
        vmax=1,
        edgecolors="black",
        linewidths=0.3,
    )
    for node in order[stability[order] < 1][-_NAMED:]:
        axes.annotate(
            str(labels[node]),
            places[node],
            (5, 5),
            textcoords="offset points",
            fontsize=8,
            parse_math=False,
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
    figure.colorbar(points, label="basin stability", shrink=0.8)
    return figure


def kicks_figure(
    phase: np.ndarray, velocity: np.ndarray, fates: Mapping[str, np.ndarray], title: str
) -> "Figure":
    """Draw each kick as a point. `fates` has a mask for each of three outcomes."""
    figure, (axes,) = panels(1, title, width=6.2)
    height = velocity if velocity.any() else np.arange(len(phase))
    size = np.clip(8000 / len(phase), 1, 20)
    for (name, chosen), colour in zip(fates.items(), _COLOURS, strict=True):
        if chosen.any():
            axes.scatter(phase[chosen], height[chosen], size, colour, label=name, linewidths=0)
    axes.set_xlabel("kick in the phase")
    axes.set_ylabel("kick in the velocity" if velocity.any() else "number of the kick")
    axes.legend(
        frameon=False, loc="upper left", bbox_to_anchor=(1, 1), markerscale=(20 / size) ** 0.5
    )
    return figure
