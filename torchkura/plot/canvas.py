"""What all the figures share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchkura.base.arguments import Array, as_tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.7, "zorder": 0}
_TERMS = {"noise": "node", "lag": "edge", "delay": "edge", "inertia": "node"}
_OTHER_PARTS = {
    "coupling": "not the plain sine",
    "ramp": "with a ramp",
    "drive": "with a drive",
    "terms": "with added terms",
    "plasticity": "with plastic edges",
    "switching": "with switching",
}
_WIDE_RANGE = 8  # the ratio of couplings from which their axis is logarithmic
_MANY_DECADES = 1000  # and from which only powers of ten are labelled


def as_numpy(name: str, x: Array) -> np.ndarray:
    """Give a copy on the CPU."""
    return as_tensor(name, x).detach().cpu().resolve_conj().numpy()


def panels(
    count: int, title: str | None, given: Any = None, width: float = 5.2
) -> tuple["Figure", list["Axes"]]:
    """Give a figure of panels that share their x axis, or the axes that were `given`."""
    from matplotlib.figure import Figure

    if given is None:
        figure = Figure(figsize=(width, 2.4 + 1.4 * count), dpi=200, layout="constrained")
        heights = [2.2] + [1] * (count - 1)
        given = figure.subplots(count, 1, sharex=True, height_ratios=heights)
    found = list(np.atleast_1d(given))
    for axes in found:
        axes.spines[["top", "right"]].set_visible(False)
    if title:
        found[0].set_title(title, fontsize=10, parse_math=False)
    return found[0].figure, found


def coupling_axis(
    axes: "Axes", columns: Mapping[str, np.ndarray], settings: Mapping[str, Any]
) -> tuple[np.ndarray, float]:
    """Label the x axis with k/k_c, or with k if that was given. Give x, and k_c's place on it."""
    from matplotlib.ticker import LogLocator

    k, ratio = (np.atleast_2d(columns[name]).mean(0) for name in ("k", "k_over_kc"))
    is_absolute = settings.get("absolute", False)
    x = k if is_absolute else ratio
    axes.set_xlabel("$k$" if is_absolute else "$k/k_c$")
    if x.min() > 0 and x.max() > _WIDE_RANGE * x.min():
        axes.set_xscale("log")
        few_decades = x.max() < _MANY_DECADES * x.min()
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if few_decades else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    with np.errstate(all="ignore"):
        return x, float(k.max() / ratio.max()) if is_absolute else 1.0


def conditions(settings: Mapping[str, Any]) -> list[str]:
    """Name the extra terms of the model."""
    found = []
    for name, holder in _TERMS.items():
        value = settings.get(name, 0)  # a stored ensemble describes a long list in words
        if isinstance(value, str) and name == "noise" and "values" not in value:
            found.append("changing noise")
        elif isinstance(value, str) or as_numpy(name, value).ndim:
            found.append(f"{name} by {holder}")
        elif value:
            found.append(f"{name} {value:g}")
    return found + [label for name, label in _OTHER_PARTS.items() if name in settings]
