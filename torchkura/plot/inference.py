"""An inferred network, its coupling function, and its r beside the recorded one."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from torchkura.plot.canvas import GUIDE
from torchkura.plot.layout import layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _ORANGE = "#0072B2", "#D55E00"
_MOST_NAMED = 50
_CLEARANCE = 0.025  # of the picture, between an arrow and its nodes


def inference_figure(
    weights: np.ndarray,
    labels: Sequence[Hashable],
    function: np.ndarray,
    recorded: np.ndarray,
    simulated: np.ndarray,
    title: str | None,
) -> "Figure":
    """`function` has the angles, the values and their errors. The last two arrays hold r."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 5.6), dpi=200, layout="constrained")
    panels = figure.subplot_mosaic("NF;NR", width_ratios=(3, 2))
    _draw_network(panels["N"], weights, labels)

    axes, (angles, values, errors) = panels["F"], function
    axes.axhline(0, **GUIDE)
    if weights.any():
        axes.fill_between(angles, values - 2 * errors, values + 2 * errors, color=_BLUE, alpha=0.3)
        axes.plot(angles, values, color=_BLUE, linewidth=1)
    axes.set_xticks([-np.pi, 0, np.pi], ["−π", "0", "π"])
    axes.set(xlabel="the sender's phase less the receiver's", ylabel="pull for a weight of 1")
    axes.set_title("the coupling function, ± two errors", fontsize=10)

    axes, bins = panels["R"], np.linspace(0, 1, 26).tolist()
    axes.hist(recorded, bins, density=True, color="0.75", label="recorded")
    axes.hist(simulated, bins, density=True, histtype="step", color=_BLUE, label="the model")
    axes.set(xlabel="$r$ at each moment", ylabel="density", xlim=(0, 1))
    axes.legend(frameon=False, fontsize=9)
    for name in "FR":
        panels[name].spines[["top", "right"]].set_visible(False)
    if title:
        figure.suptitle(title, fontsize=10, parse_math=False)
    return figure


def _draw_network(axes: "Axes", weights: np.ndarray, labels: Sequence[Hashable]) -> None:
    places, (heads, tails) = layout(sparse.csr_array(weights)), weights.nonzero()
    if len(heads):
        own, along = weights[heads, tails], places[heads] - places[tails]
        margin = _CLEARANCE * np.ptp(places) * along / np.linalg.norm(along, axis=1, keepdims=True)
        axes.quiver(
            *(places[tails] + margin).T,
            *(along - 2 * margin).T,
            color=np.where(own > 0, _BLUE, _ORANGE),
            alpha=0.15 + 0.7 * np.abs(own) / np.abs(own).max(),
            angles="xy",
            scale_units="xy",
            scale=1,
            width=0.003,
            headwidth=5,
        )
    is_named = len(places) <= _MOST_NAMED
    axes.scatter(
        places[:, 0],
        places[:, 1],
        s=160 if is_named else 6,
        color="white",
        edgecolors="0.3",
        zorder=2,
    )
    for label, (x, y) in zip(labels, places, strict=True) if is_named else ():
        axes.text(x, y, str(label), fontsize=6, ha="center", va="center", parse_math=False)
    axes.set_title(f"{len(heads):,} edges, from driver to driven; orange ones repel", fontsize=10)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
