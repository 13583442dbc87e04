"""A fitted connectivity beside the measured one."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from torchkura.plot.canvas import GUIDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fit_figure(
    target: np.ndarray,
    simulated: np.ndarray,
    pairs: np.ndarray,
    history: np.ndarray,
    scores: Mapping[str, Mapping[str, float]],
    verdict: str,
    title: str | None,
) -> "Figure":
    """Draw the scores, both matrices on one scale, the `pairs` that count, and the loss."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.4, 9.4), dpi=200, layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=(2.7, 7))
    top, rest = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    top.suptitle(textwrap.fill(verdict, 100), fontsize=10)
    _draw_scores(top.subplots(1, 2, sharex=True, sharey=True), scores)
    matrices, (points, losses) = rest.subplots(2, 2)
    both = np.concatenate([target[pairs], simulated[pairs]])
    low, high = both.min(), both.max()
    shown = {"the target": target, "the model, with fresh noise": simulated}
    for axes, (name, matrix) in zip(matrices, shown.items(), strict=True):
        image = axes.imshow(np.where(pairs | pairs.T, matrix, np.nan), vmin=low, vmax=high)
        axes.set(xlabel="region", ylabel="region", facecolor="0.85")
        axes.set_title(name, fontsize=10)
    rest.colorbar(image, ax=matrices, label="connectivity", shrink=0.9)

    opacity = min(1, 15 / pairs.sum() ** 0.5)
    points.scatter(target[pairs], simulated[pairs], 6, "#0072B2", alpha=opacity, linewidths=0)
    points.plot([low, high], [low, high], **GUIDE)
    points.set(xlabel="a pair in the target", ylabel="the same pair in the model")
    points.set_title("the pairs that were fitted", fontsize=10)
    losses.plot(np.arange(1, len(history) + 1), history, color="black", linewidth=0.8)
    losses.set(xlabel="round", ylabel="loss")
    losses.set_title("the loss while fitting", fontsize=10)
    for axes in (points, losses):
        axes.spines[["top", "right"]].set_visible(False)
    if title:
        figure.suptitle(title, fontsize=10, parse_math=False)
    return figure


def _draw_scores(panels: "Sequence[Axes]", scores: Mapping[str, Mapping[str, float]]) -> None:
    """Draw a bar for each predictor, of which the first is the model."""
    is_held_back = not np.isnan(next(iter(scores.values()))["held_out"])
    titles = {"held_out": "held-back data"} if is_held_back else {"fitted": "the fitted data"}
    titles["beyond_strengths"] = "the same, without each region's mean"
    colours = ["#0072B2", *["0.65"] * (len(scores) - 1)]
    for axes, (measure, title) in zip(panels, titles.items(), strict=True):
        values, errors = np.nan_to_num(
            [(x[measure], x[f"{measure}_error"]) for x in scores.values()]
        ).T
        bars = axes.barh([*scores], values, xerr=errors, color=colours)
        axes.bar_label(bars, [f"{x:.2f}" if x else "" for x in values], padding=3, fontsize=8)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(xlabel="correlation", ylim=(len(scores) - 0.5, -0.5))
        axes.set_xmargin(0.15)
        axes.set_title(title, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
