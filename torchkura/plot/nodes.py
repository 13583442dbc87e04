"""The nodes' mean frequencies, merging as the coupling grows."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchkura.base.arguments import Array
from torchkura.plot.canvas import GUIDE, as_numpy, conditions, coupling_axis, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 400
_SHOWN = (0.02, 0.98)  # quantiles of the frequencies, so that a far tail does not flatten the rest
_MARGIN = 0.15


def nodes_figure(
    table: Mapping[str, Array], settings: Mapping[str, Any], title: str | None
) -> "Figure":
    """Draw `frequency` `(K, N)` against the coupling, coloured by `degree`."""
    from matplotlib.collections import LineCollection

    columns = {name: as_numpy(name, x) for name, x in table.items()}
    frequency, degree = columns["frequency"], columns["degree"]
    figure, (axes,) = panels(1, ", ".join(filter(None, [title, *conditions(settings)])), width=6.2)
    x, threshold = coupling_axis(axes, columns, settings)

    # Take nodes evenly by degree, and draw the hubs last.
    places = np.unique(np.linspace(0, len(degree) - 1, _MOST_LINES).round().astype(int))
    shown = np.argsort(degree, kind="stable")[places]
    lines = LineCollection(
        [np.column_stack([x, frequency[:, node]]) for node in shown],
        array=degree[shown],
        norm="log" if degree.min() > 0 and degree.max() > 10 * degree.min() else None,
        linewidths=0.6,
        alpha=0.7,
    )
    axes.add_collection(lines)
    axes.autoscale_view()
    low, high = np.quantile(frequency, _SHOWN, axis=1)
    if margin := _MARGIN * (high.max() - low.min()):
        axes.set_ylim(low.min() - margin, high.max() + margin)
    if 0 < threshold < np.inf:
        axes.axvline(threshold, **GUIDE)
    some = f" ({len(shown)} of {len(degree):,} nodes)" if len(shown) < len(degree) else ""
    axes.set_ylabel(f"mean frequency{some}")
    figure.colorbar(lines, label="degree")
    return figure
