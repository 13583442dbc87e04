"""Eigenvalues in the complex plane."""

from typing import TYPE_CHECKING

import numpy as np

from torchkura.base.arguments import Array
from torchkura.plot.canvas import GUIDE, as_numpy, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def spectrum(eigenvalues: Array, title: str | None = None) -> "Figure":
    """Draw eigenvalues in the complex plane.

    Args:
        eigenvalues: The result of `stability.spectrum`, `(N,)` or `(K, N)`.
        title: The title of the figure.

    Returns:
        A Matplotlib figure.

    Example:
        >>> import torchkura as tk
        >>> eigenvalues = tk.stability.spectrum(tk.generators.complete(3), [0, 1, 2], 1)
        >>> tk.plot.spectrum(eigenvalues).savefig("spectrum.png")
    """
    values = as_numpy("eigenvalues", eigenvalues)
    if values.ndim not in (1, 2):
        raise ValueError(f"eigenvalues must have shape (N,) or (K, N), got {values.shape}")
    figure, (axes,) = panels(1, title)
    for row in np.atleast_2d(values):
        points = axes.scatter(row.real, row.imag, s=6, linewidths=0)
        top = row[row.real.argmax()]
        edge, label = points.get_facecolor(), f"largest Re $s$ = {top.real:.3g}"
        axes.scatter(top.real, top.imag, s=60, facecolors="none", edgecolors=edge, label=label)
    axes.axvline(0, **GUIDE)
    axes.set(xlabel="Re $s$", ylabel="Im $s$")
    figure.legend(frameon=False, loc="outside lower center", ncols=2, fontsize=9)
    return figure
