"""Fig. 2: λ and ⟨d²⟩/⟨d⟩ against γ, for N = 5000 and d ≥ 20."""

from typing import Any

import torch

import torchkura as tk
from experiments.paper.common import Outcome, Setup, panels, spread


def both_estimates(setup: Setup, n: int, gamma: float, realizations: int) -> dict[str, Any]:
    """Give λ, ⟨d²⟩/⟨d⟩ and their ratio over networks with p(d) ∝ d^−γ from d = 20."""
    model, rows = tk.ensemble.Model("power-law", n, gamma=gamma, d_min=20, d_max=n), []
    for i in range(realizations):
        net = model.draw((0, i)).to(setup.device)
        d, eigenvalue = net.degree, tk.leading_eigenpair(net).value
        rows.append(torch.stack([eigenvalue, d @ d / d.sum(), eigenvalue * d.sum() / (d @ d)]))
    return dict(
        zip(("eigenvalue", "moments", "ratio"), map(spread, torch.stack(rows).T), strict=True)
    )


def draw(axes: Any, x: list[Any], found: list[dict[str, Any]]) -> None:
    """Draw both estimates, with their standard deviations."""
    for name, marker, label in (("eigenvalue", "D", "λ"), ("moments", "*", "⟨d²⟩/⟨d⟩")):
        mean, std = ([float(row[name][key] or 0) for row in found] for key in ("mean", "std"))
        axes.errorbar(
            x, mean, std, marker=marker, markersize=5, linewidth=0.8, capsize=2, label=label
        )
    axes.legend(frameon=False)


def run(setup: Setup) -> Outcome:
    gammas = [2 + i / 4 for i in range(0, 11, setup.size(1, 5))]
    found = [
        both_estimates(setup, setup.size(5000, 300), gamma, setup.size(10, 2)) for gamma in gammas
    ]
    figure, (axes,) = panels()
    draw(axes, gammas, found)
    axes.set(xlabel="γ")
    return figure, dict(zip(map(str, gammas), found, strict=True))
