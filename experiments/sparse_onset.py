"""Set the threshold at finite degrees beside k_c, the paper's correction and simulated onsets."""

import argparse
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import stats

import torchkura as tk
from experiments import networks

_RISE = 0.12, 0.5  # the r between which r² is fitted by a straight line in k
_RATIOS = 0.95 + 0.57 * np.linspace(0, 1, 16) ** 2  # of the predicted onset

FAMILIES: dict[str, Callable[[int, int], tk.Network]] = {
    "regular": lambda n, d: tk.generators.regular(n, d, seed=0),
    "Erdős–Rényi": lambda n, d: tk.generators.erdos_renyi(n, d, seed=0),
    "weighted": lambda n, d: networks.weighted(
        FAMILIES["Erdős–Rényi"](n, d), stats.uniform(0.5, 1)
    ),
    "directed": networks.directed,
    "widely weighted": lambda n, d: networks.weighted(
        FAMILIES["Erdős–Rényi"](n, d), stats.gamma(2.5)
    ),
}
SHAPES = {
    "Gaussian": (tk.Gaussian(), stats.norm()),
    "parabolic": (tk.Parabolic(), stats.beta(2, 2, -1, 2)),
    "Lorentzian": (tk.Lorentzian(), stats.cauchy()),
}


class Onsets(NamedTuple):
    """In units of k_c."""

    simulated: float
    predicted: float


def frequencies(shape: str, n: int) -> torch.Tensor:
    """Give the quantiles in a random order, which have less scatter than a sample."""
    quantiles = SHAPES[shape][1].ppf((np.arange(n) + 0.5) / n)
    return torch.from_numpy(np.random.default_rng(0).permutation(quantiles)).float()


def onsets(net: tk.Network, shape: str, noise: float = 0.0) -> Onsets:
    """Simulate across the onset, and extrapolate r² to 0."""
    g = SHAPES[shape][0]
    k_c = float(tk.critical_coupling(net, g, noise=noise))
    predicted = float(tk.theory.sparse_critical_coupling(net, g, noise=noise))
    k = (2 * k_c if math.isnan(predicted) else predicted) * _RATIOS
    omega = frequencies(shape, net.n_nodes)
    r = tk.simulate(net, omega, k, noise=noise, transient=250, duration=100, seed=0).r.numpy()
    is_rising = (r > _RISE[0]) & (r < _RISE[1])
    if is_rising.sum() < 2:  # r jumps, so take the middle of the jump
        place = int(np.argmax(r > _RISE[0]))
        return Onsets(k[place - 1 : place + 1].mean() / k_c if place else math.nan, predicted / k_c)
    slope, intercept = np.polyfit(k[is_rising], r[is_rising] ** 2, 1)
    return Onsets(-intercept / slope / k_c, predicted / k_c)


def draw(found: dict[str, dict[int, Onsets]], shape: str, out: Path) -> None:
    """Draw one distribution's onsets over the degree."""
    figure = Figure(figsize=(6, 3.8), dpi=200, layout="constrained")
    axes = figure.subplots()
    for index, (family, by_degree) in enumerate(found.items()):
        simulated, predicted = zip(*by_degree.values(), strict=True)
        axes.plot([*by_degree], predicted, color=f"C{index}", linewidth=1.2)
        axes.plot([*by_degree], simulated, "o", color=f"C{index}", markersize=4, label=family)

    degrees, g = [*next(iter(found.values()))], SHAPES[shape][0]
    nets, omega = [FAMILIES["regular"](2000, d) for d in degrees], frequencies(shape, 2000)
    corrected = [
        tk.stability.corrected_critical_coupling(net, omega, g) / tk.critical_coupling(net, g)
        for net in nets
    ]
    axes.plot(degrees, corrected, "k--", linewidth=1, label="the paper's correction, regular")
    axes.axhline(1, color="0.6", linewidth=0.7, label="$k_c$")
    axes.set(xscale="log", xlabel="mean degree", ylabel="onset / $k_c$")
    axes.set_xticks(degrees, [*map(str, degrees)])
    axes.set_xticks([], minor=True)
    axes.set_title(f"{shape} frequencies: simulated (points) and predicted (lines)", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize=9)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / f"sparse_onset_{shape.lower()}.png")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.sparse_onset", description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=[*FAMILIES])
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=[*SHAPES])
    parser.add_argument("--degrees", nargs="+", type=int, default=[5, 7, 10, 20])
    parser.add_argument("--nodes", type=int, default=50_000)
    parser.add_argument("--noise", type=float, default=0.0)
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    warnings.simplefilter("ignore", tk.ValidityWarning)  # runs at the onset never settle

    print("| g | Network | Degree | Simulated | Predicted | Error |\n" + "|---" * 6 + "|")
    for shape in args.shapes:
        found: dict[str, dict[int, Onsets]] = {family: {} for family in args.families}
        for family, by_degree in found.items():
            for degree in args.degrees:
                own = by_degree[degree] = onsets(
                    FAMILIES[family](args.nodes, degree), shape, args.noise
                )
                error = own.predicted / own.simulated - 1
                cells = f"{own.simulated:.3f} | {own.predicted:.3f} | {error:+.1%}"
                print(f"| {shape} | {family} | {degree} | {cells} |", flush=True)
        if not args.noise:
            draw(found, shape, args.out)


if __name__ == "__main__":
    main()
