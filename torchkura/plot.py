"""Figures. Each function gives a Matplotlib `Figure` and changes no global state."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchkura.base.arguments import Array, as_tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["spectrum"]

_THEORIES: dict[str, dict[str, Any]] = {  # colours that stay apart for colour-blind readers
    "tat": {"color": "#0072B2", "linestyle": "-"},
    "fda": {"color": "#D55E00", "linestyle": (0, (5, 1.5))},
    "pt": {"color": "#009E73", "linestyle": (0, (1, 1.2))},
    "mf": {"color": "#CC79A7", "linestyle": (0, (5, 1.5, 1, 1.5))},
}
_LABELS = {"susceptibility": r"susceptibility $\chi$", "growth_rate": "growth rate Re $s$"}
_GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.7, "zorder": 0}


def spectrum(eigenvalues: Array, title: str | None = None) -> "Figure":
    """Draw the result of `stability.spectrum`, `(N,)` or `(K, N)`, in the complex plane."""
    values = _numpy(as_tensor("eigenvalues", eigenvalues))
    if values.ndim not in (1, 2):
        raise ValueError(f"eigenvalues must have shape (N,) or (K, N), got {values.shape}")
    figure, (axes,) = _panels(1, title)
    for row in np.atleast_2d(values):
        points = axes.scatter(row.real, row.imag, s=6, linewidths=0)
        top = row[row.real.argmax()]
        edge, label = points.get_facecolor(), f"largest Re $s$ = {top.real:.3g}"
        axes.scatter(top.real, top.imag, s=60, facecolors="none", edgecolors=edge, label=label)
    axes.axvline(0, **_GUIDE)
    axes.set(xlabel="Re $s$", ylabel="Im $s$")
    axes.legend(frameon=False, loc="upper right")
    return figure


def sweep_figure(
    table: Mapping[str, Array], extras: list[str], title: str | None, axes: "Axes | None"
) -> "Figure":
    """Draw r² from the named columns of a sweep, and a panel for each of its `extras`."""
    columns = {name: _numpy(as_tensor(name, x)) for name, x in table.items() if x is not None}
    extras = [name for name in extras if name in columns and axes is None]
    figure, panels = _panels(1 + len(extras), title, axes)
    x = _draw_sweep(panels[0], columns)
    for panel, name in zip(panels[1:], extras, strict=True):
        _draw_band(panel, x, columns[name], color="black")
        panel.axhline(0, **_GUIDE)
        panel.set_ylabel(_LABELS[name])
    for panel in panels:
        panel.axvline(1, **_GUIDE)
        if "corrected_critical_coupling" in columns:
            ratio = np.mean(columns["corrected_critical_coupling"] / columns["critical_coupling"])
            style: dict[str, Any] = _GUIDE | {"color": "0.2", "linestyle": "--"}
            panel.axvline(ratio, label="corrected $k_c$", **style)
    rising = columns["r_simulation"][..., x.argmin()].mean() < 0.5
    panels[0].legend(frameon=False, loc="upper left" if rising else "lower right", fontsize=9)
    panels[-1].set_xlabel("$k/k_c$")
    return figure


def _numpy(x: Tensor) -> np.ndarray:
    return x.detach().cpu().resolve_conj().numpy()


def _panels(count: int, title: str | None, given: Any = None) -> tuple["Figure", list["Axes"]]:
    from matplotlib.figure import Figure

    if given is None:
        figure = Figure(figsize=(5.2, 2.4 + 1.4 * count), dpi=200, layout="constrained")
        heights = [2.2] + [1] * (count - 1)
        given = figure.subplots(count, 1, sharex=True, height_ratios=heights)
    panels = list(np.atleast_1d(given))
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    if title:
        panels[0].set_title(title, fontsize=10, parse_math=False)
    return panels[0].figure, panels


def _draw_sweep(axes: "Axes", columns: dict[str, np.ndarray]) -> np.ndarray:
    """Draw r² with the standard error of one run, or the standard deviation over many."""
    x, r = np.atleast_2d(columns["k_over_kc"]).mean(0), np.atleast_2d(columns["r_simulation"])
    for name, style in _THEORIES.items():
        if f"r_{name}" in columns:
            _draw_band(axes, x, columns[f"r_{name}"] ** 2, label=name.upper(), **style)
    many = len(r) > 1
    error = (r**2).std(0, ddof=1) if many else 2 * r[0] * columns["r_error"].ravel()
    label = f"simulation\n± s.d. of {len(r)}" if many else "simulation"
    y = (r**2).mean(0)
    marks: dict[str, Any] = {"color": "black", "markersize": 3.5, "zorder": 3}
    axes.errorbar(
        x,
        y,
        np.nan_to_num(error, posinf=0),
        fmt="o",
        elinewidth=0.8,
        capsize=1.5,
        label=label,
        **marks,
    )
    if not many and (drifting := ~columns["stationary"].ravel().astype(bool)).any():
        axes.plot(x[drifting], y[drifting], "o", mfc="white", label="still drifting", **marks)
    axes.set_ylabel("$r^2$")
    return x


def _draw_band(axes: "Axes", x: np.ndarray, rows: np.ndarray, **style: Any) -> None:
    rows = np.atleast_2d(rows)
    mean = rows.mean(0)
    axes.plot(x, mean, linewidth=1.4, **style)
    if len(rows) > 1:
        spread = rows.std(0, ddof=1)
        axes.fill_between(
            x, mean - spread, mean + spread, color=style["color"], alpha=0.15, linewidth=0
        )
