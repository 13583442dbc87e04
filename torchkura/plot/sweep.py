"""r along a sweep: the simulation beside the theories."""

import itertools
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchkura.base.arguments import Array
from torchkura.plot.canvas import GUIDE, as_numpy, conditions, coupling_axis, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_THEORIES = {  # the words, a colour that stays apart for colour-blind readers, and the dashes
    "clusters": ("theory of clusters", "#7B3294", "-"),
    "prt": ("phase-resolved theory", "#E69F00", "-"),
    "tat": ("time-averaged theory", "#0072B2", "-"),
    "fda": ("frequency distribution\napproximation", "#D55E00", (0, (5, 1.5))),
    "pt": ("perturbation theory", "#009E73", (0, (1, 1.2))),
    "mf": ("mean field", "#CC79A7", (0, (5, 1.5, 1, 1.5))),
    "oa": ("Ott–Antonsen theory", "#56B4E9", "-"),
    "rising": ("theory, rising", "#D55E00", "-"),
    "after_jump": ("theory, after an\nearly jump", "#D55E00", (0, (1, 1.2))),
    "falling": ("theory, falling", "#0072B2", "-"),
}
_BEST: dict[str, Any] = {"linewidth": 3, "zorder": 1.5}
_OTHERS: dict[str, Any] = {"linewidth": 1, "alpha": 0.75}
_THRESHOLDS = {
    "sparse_critical_coupling": ("onset at finite degrees", ":"),
    "corrected_critical_coupling": ("corrected $k_c$", "--"),
}
_LABELS = {
    "susceptibility": r"susceptibility $\chi$",
    "growth_rate": "growth rate Re $s$",
    "metastability": "metastability",
}
_RANGES = {"susceptibility": (0, np.inf), "growth_rate": (-np.inf, np.inf), "metastability": (0, 1)}
_PT_UP_TO = 2  # times k_c: an expansion about the onset says nothing further out
_WIDTH = 7.2  # inches, with the legend beside the axes


def sweep_figure(
    table: Mapping[str, Array],
    settings: Mapping[str, Any],
    extras: list[str],
    title: str | None,
    axes: "Axes | None",
    squared: bool | None,
    best: str | None,
) -> "Figure":
    """Draw r from the named columns of a sweep, and a panel for each of its `extras`.

    The `best` theory stands out. Unless `squared` says, it is r² on the caller's own axes.
    """
    columns = {name: as_numpy(name, x) for name, x in table.items() if x is not None}
    extras = [name for name in extras if name in columns and axes is None]
    figure, (main, *others) = panels(1 + len(extras), title, axes, _WIDTH)
    x, threshold = coupling_axis([main, *others][-1], columns, settings)
    if squared := (axes is not None if squared is None else squared):
        error = 2 * columns["r_simulation"] * columns["r_error"]
        columns |= {name: r**2 for name, r in columns.items() if name.startswith("r_")}
        columns["r_error"] = error

    _draw_simulation(main, x, columns, settings["continuation"])
    if "r_from_equal_phases" in columns:
        y = np.atleast_2d(columns["r_from_equal_phases"]).mean(0)
        is_settled = np.atleast_2d(columns["stationary_from_equal_phases"]).all(0)
        squares: dict[str, Any] = {"color": "#009E73", "markersize": 3.5, "zorder": 2.5}
        main.plot(x[is_settled], y[is_settled], "s", label="from equal phases", **squares)
        main.plot(x[~is_settled], y[~is_settled], "s", markerfacecolor="white", **squares)
    harmonics = [name for name in columns if name.startswith("r_harmonic_")]
    for name, (_, color, dashes) in zip(harmonics, itertools.cycle(_THEORIES.values())):
        label = f"harmonic {name.removeprefix('r_harmonic_')}"
        _draw_band(main, x, columns[name], label=label, marker=".", color=color, linestyle=dashes)
    _draw_theories(main, x, columns, best)
    main.set_ylabel("$r^2$" if squared else "order parameter $r$")
    for panel, name in zip(others, extras, strict=True):
        _draw_band(panel, x, columns[name], _RANGES[name], color="black")
        panel.axhline(0, **GUIDE)
        panel.set_ylabel(_LABELS[name])
    for panel in (main, *others):
        _mark_thresholds(panel, threshold, columns)

    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if axes is None else {}
    heading = "\n".join(conditions(settings))
    size = 9 if axes is None else 6.5  # as it then lies among the curves
    main.legend(
        frameon=False, fontsize=size, title=heading, title_fontsize=size, alignment="left", **place
    )
    return figure


def _draw_theories(
    axes: "Axes", x: np.ndarray, columns: Mapping[str, np.ndarray], best: str | None
) -> None:
    """Draw the best one first, so that it leads them in the legend."""
    names = [name for name in _THEORIES if f"r_{name}" in columns]
    for name in sorted(names, key=lambda name: name != best):
        (label, color, dashes), r = _THEORIES[name], columns[f"r_{name}"]
        style: dict[str, Any] = {"label": label, "color": color, "linestyle": dashes}
        if name == best:
            style |= _BEST | {"label": f"{label}\n(closest)"}
        elif best in names:
            style |= _OTHERS
        if name == "pt":
            r = np.where(columns["k_over_kc"] <= _PT_UP_TO, r, np.nan)
        if name == "prt":
            _draw_phase_resolved(axes, x, r, columns["prt_converged"], style)
        else:
            _draw_band(axes, x, r, **style)


def _mark_thresholds(axes: "Axes", threshold: float, columns: Mapping[str, np.ndarray]) -> None:
    if not 0 < threshold < np.inf:
        return
    axes.axvline(threshold, **GUIDE)
    for name, (label, dashes) in _THRESHOLDS.items():
        ratios = np.ravel(columns.get(name, np.nan) / columns["critical_coupling"])
        if len(ratios := ratios[np.isfinite(ratios)]):
            style: dict[str, Any] = GUIDE | {"color": "0.2", "linestyle": dashes}
            axes.axvline(threshold * ratios.mean(), label=label, **style)


def _draw_simulation(
    axes: "Axes", x: np.ndarray, columns: Mapping[str, np.ndarray], continuation: bool
) -> None:
    """Draw r with the standard error of one run, or the standard deviation over many."""
    r = np.atleast_2d(columns["r_simulation"])
    y, many = r.mean(0), len(r) > 1
    error = r.std(0, ddof=1) if many else np.nan_to_num(columns["r_error"].ravel(), posinf=0)
    drifting = np.zeros(len(x), bool) if many else ~columns["stationary"].ravel().astype(bool)

    ways = [("simulation", "o", "black", np.ones(len(x), bool))]
    if continuation and len(x) > 1:
        is_down = np.append(x[1] < x[0], np.diff(x) <= 0)
        ways = [
            ("simulation, up", "^", "black", ~is_down),
            ("simulation, down", "v", "0.5", is_down),
        ]
    for label, marker, color, chosen in ways:
        if chosen.any():
            style: dict[str, Any] = {"color": color, "markersize": 4, "zorder": 3}
            bars = np.minimum(error, y)[chosen], np.minimum(error, (1 - y).clip(min=0))[chosen]
            axes.errorbar(
                x[chosen], y[chosen], bars, fmt="none", elinewidth=0.8, capsize=1.5, **style
            )
            label += f"\n± s.d. of {len(r)}" if many else ""
            axes.plot(x[chosen & ~drifting], y[chosen & ~drifting], marker, label=label, **style)
            if (hollow := chosen & drifting).any():
                style |= {"markerfacecolor": "white", "zorder": 4}
                axes.plot(x[hollow], y[hollow], marker, label="still drifting", **style)


def _draw_phase_resolved(
    axes: "Axes", x: np.ndarray, rows: np.ndarray, converged: np.ndarray, style: dict[str, Any]
) -> None:
    """Draw solutions in full, and faintly where most realizations have only an estimate."""
    converged = np.atleast_2d(converged)
    solved = (converged == 1).sum(0) > (converged == 0).sum(0)
    if solved.any():
        _draw_band(axes, x, np.where(solved, rows, np.nan), **style)
    if not solved.all():
        touching = ~solved | np.append(~solved[1:], False) | np.append(False, ~solved[:-1])
        label = (
            "its estimate, where\nit has no solution"
            if solved.any()
            else f"{style['label']},\nestimated"
        )
        faint: dict[str, Any] = style | {"alpha": 0.6, "linestyle": (0, (1, 0.7)), "label": label}
        _draw_band(axes, x, np.where(touching, rows, np.nan), **faint)


def _draw_band(
    axes: "Axes",
    x: np.ndarray,
    rows: np.ndarray,
    limits: tuple[float, float] = (0, 1),
    **style: Any,
) -> None:
    """Draw the mean ± one standard deviation, cut off where the quantity cannot be."""
    rows = np.atleast_2d(rows)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a gap is all NaN
        mean, spread = np.nanmean(rows, 0), np.nanstd(rows, 0, ddof=1)
    style.setdefault("linewidth", 1.4)
    axes.plot(x, mean, **style)
    if len(rows) > 1:
        low = np.maximum(mean - spread, limits[0])
        high = np.minimum(mean + spread, np.maximum(mean, limits[1]))  # an expansion may pass 1
        axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
