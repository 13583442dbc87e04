"""A fitted connectivity beside the measured one."""

from typing import TYPE_CHECKING

import numpy as np

from torchkura.plot.canvas import GUIDE

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit_figure(
    target: np.ndarray,
    simulated: np.ndarray,
    pairs: np.ndarray,
    history: np.ndarray,
    *,
    verdict: str,
    title: str | None,
) -> "Figure":
    """Draw both matrices on one scale, the `pairs` that count as points, and the loss."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.4, 7), dpi=200, layout="constrained")
    matrices, (points, losses) = figure.subplots(2, 2)
    both = np.concatenate([target[pairs], simulated[pairs]])
    low, high = both.min(), both.max()
    shown = {"the target": target, "the model, with fresh noise": simulated}
    for axes, (name, matrix) in zip(matrices, shown.items(), strict=True):
        image = axes.imshow(np.where(pairs | pairs.T, matrix, np.nan), vmin=low, vmax=high)
        axes.set(xlabel="region", ylabel="region", facecolor="0.85")
        axes.set_title(name, fontsize=10)
    figure.colorbar(image, ax=matrices, label="connectivity", shrink=0.9)

    opacity = min(1, 15 / pairs.sum() ** 0.5)
    points.scatter(target[pairs], simulated[pairs], 6, "#0072B2", alpha=opacity, linewidths=0)
    points.plot([low, high], [low, high], **GUIDE)
    points.set(xlabel="a pair in the target", ylabel="the same pair in the model")
    points.set_title(verdict, fontsize=10)
    losses.plot(np.arange(1, len(history) + 1), history, color="black", linewidth=0.8)
    losses.set(xlabel="round", ylabel="loss")
    losses.set_title("the loss while fitting", fontsize=10)
    for axes in (points, losses):
        axes.spines[["top", "right"]].set_visible(False)
    if title:
        figure.suptitle(title, fontsize=10, parse_math=False)
    return figure
