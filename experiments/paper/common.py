"""The paper's set-up, and the runs that several experiments share."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

import torchkura as tk

Outcome: TypeAlias = tuple[Figure, dict[str, Any]]

G = tk.Parabolic()
GAMMAS = (2.0, 2.5, 3.0, 4.0)
THEORIES = ("tat", "fda", "mf", "pt")


@dataclass(frozen=True)
class Setup:
    """The size of the experiments, and where they run."""

    quick: bool
    device: str

    def size(self, full: Any, quick: Any) -> Any:
        """Choose between the paper's value and a small one."""
        return quick if self.quick else full

    @property
    def options(self) -> dict[str, Any]:
        """The sweep, the seed and, for a quick run, short times."""
        times = {"transient": 50, "duration": 50} if self.quick else {}
        return {"sweep": np.linspace(0.6, 1.7, self.size(23, 12)), "seed": 0, **times}

    def model(self, gamma: float | None) -> tk.ensemble.Model:
        """Give network (i), with uniform degrees, or (ii), with a power law."""
        n, least = self.size((2000, 50), (200, 15))
        if gamma is None:
            return tk.ensemble.Model("uniform", n, d_min=least, d_max=3 * least - 1)
        return tk.ensemble.Model("power-law", n, gamma=gamma, d_min=least, d_max=n)


def name_of(gamma: float | None) -> str:
    """Name a network."""
    return "uniform degrees" if gamma is None else f"γ = {gamma:g}"


@cache
def papers_run(setup: Setup, gamma: float | None) -> tk.Onset:
    """Sweep one realization upward, carrying the phases from each coupling to the next."""
    return tk.onset(
        setup.model(gamma).draw(0).to(setup.device), G, continuation=True, **setup.options
    )


def panels(rows: int = 1, columns: int = 1, **shared: Any) -> tuple[Figure, list[Any]]:
    """Give a figure and its axes."""
    figure = Figure(figsize=(0.8 + 3.9 * columns, 0.4 + 3.1 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def spread(values: Tensor) -> dict[str, Any]:
    """Summarize values over the realizations, which are the first axis."""
    values = values.double().cpu()
    return {
        "mean": values.mean(0),
        "std": values.std(0) if len(values) > 1 else None,
        "count": len(values),
    }


def agreement(ratio: Tensor, predicted: Tensor, simulated: Tensor) -> Tensor:
    """Give the last k/k_c up to which a theory stays within 0.05 of the simulated r², from 1.2 on.

    Closer to onset the sample of frequencies decides. 1 means that it misses at 1.2 already.
    """
    judged = ratio >= 1.2 - 1e-9
    holds = (((predicted**2 - simulated**2).abs() <= 0.05) | ~judged).cumprod(-1)
    return (ratio * holds * judged).amax(-1).clamp(min=1)


def plain(value: Any) -> Any:
    """Turn tensors into lists, and NaN into None."""
    if isinstance(value, Tensor | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
