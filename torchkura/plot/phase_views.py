"""The phases themselves: over time, and in pairs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchkura.base.arguments import Array
from torchkura.plot.canvas import as_numpy, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 100
_TURN_TICKS = {-np.pi: "−π", 0: "0", np.pi: "π"}


def phase_locking(
    matrix: Array, title: str | None = None, *, labels: Sequence[Any] | None = None
) -> "Figure":
    """Draw the phase-locking value of each pair, and their mean phase difference beside it.

    Args:
        matrix: One run's `Simulation.phase_locking`, `(N, N)`.
        title: The title of the figure.
        labels: The names of the nodes.

    Returns:
        A Matplotlib figure.

    Example:
        >>> import torchkura as tk
        >>> run = tk.simulate(tk.generators.complete(3), [0, 0.1, 0.2], 1, pairs=True, seed=0)
        >>> tk.plot.phase_locking(run.phase_locking).savefig("pairs.png")
    """
    from matplotlib.figure import Figure

    values = as_numpy("matrix", matrix)
    if values.ndim != 2 or len(values) != len(values.T):
        raise ValueError(f"matrix must be one run's, with shape (N, N), got {values.shape}")
    if labels is not None and len(labels) != len(values):
        raise ValueError(f"labels must name all {len(values)} nodes, got {len(labels)}")
    figure = Figure(figsize=(9.6, 4.2), dpi=200, layout="constrained")
    left, right = figure.subplots(1, 2)
    strength = np.abs(values).clip(max=1)
    figure.colorbar(left.imshow(strength, vmin=0, vmax=1), label="phase-locking value")
    # The angle means little where the locking is weak, so it fades there.
    image = right.imshow(np.angle(values), "hsv", vmin=-np.pi, vmax=np.pi, alpha=strength)
    bar = figure.colorbar(image, label=r"mean $\theta_n - \theta_m$")
    bar.set_ticks([*_TURN_TICKS], labels=[*_TURN_TICKS.values()])
    for axes in (left, right):
        axes.set(xlabel="node $m$", ylabel="node $n$")
        if labels is not None and len(labels) <= _MOST_LABELS:
            style: dict[str, Any] = {"fontsize": min(8, 220 / len(labels)), "parse_math": False}
            axes.set_xticks(range(len(labels)), [*map(str, labels)], rotation=90, **style)
            axes.set_yticks(range(len(labels)), [*map(str, labels)], **style)
    if title:
        figure.suptitle(title, fontsize=10, parse_math=False)
    return figure


def phases(t: Array, theta: Array, title: str | None = None, *, z: Array = None) -> "Figure":
    """Draw each phase against the mean phase over time, and |Z| below.

    Args:
        t: The times, `(T,)`.
        theta: One run of `trajectory`, `(T, N)`.
        title: The title of the figure.
        z: The run's `order_parameter`, `(T,)`. Without it, the nodes count equally.

    Returns:
        A Matplotlib figure.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> t = torch.linspace(0, 5, 20)
        >>> theta = tk.trajectory(tk.generators.complete(3), [0, 0.1, 0.2], 1, [0, 1, 2], t)
        >>> tk.plot.phases(t, theta).savefig("phases.png")
    """
    times, values = as_numpy("t", t), as_numpy("theta", theta).astype(float)
    if values.ndim != 2 or times.shape != values.shape[:1]:
        raise ValueError(
            f"theta must be one run's, with shape (T, N) for t of shape (T,); got {values.shape} "
            f"and {times.shape}"
        )
    order = np.exp(1j * values).mean(1) if z is None else as_numpy("z", z)
    if order.shape != times.shape or not np.iscomplexobj(order):
        raise ValueError(f"z must be complex, with shape {times.shape}; got {order.shape}")
    figure, (main, below) = panels(2, title, width=6.8)
    relative = np.angle(np.exp(1j * values) * order.conj()[:, None])
    nodes = np.arange(values.shape[1])
    mesh = main.pcolormesh(
        times, nodes, relative.T, cmap="twilight", vmin=-np.pi, vmax=np.pi, rasterized=True
    )
    bar = figure.colorbar(mesh, label=r"$\theta_n - \arg Z$")
    bar.set_ticks([*_TURN_TICKS], labels=[*_TURN_TICKS.values()])
    main.set_ylabel("node $n$")
    below.plot(times, np.abs(order), color="black", linewidth=1)
    below.set(xlabel="$t$", ylabel="$|Z|$" + ", equal weights" * (z is None), ylim=(0, 1.02))
    return figure
