"""The simulations behind the limits of `diagnose` and of PT's warning about hubs.

Each family breaks one assumption by degrees. Prints the tables of limits in docs/validity.md.
"""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch

import torchkura as tk

N, REALIZATIONS = 2000, 4
G = tk.Parabolic()
SWEEP = torch.tensor([1.2, 1.3, 1.5, 1.7])


def blocks(sizes: list[int], chance: list[list[float]], seed: int) -> tk.Network:
    """Join nodes with a probability that depends on their two groups."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    draws = np.random.default_rng(seed).random((len(group), len(group)))
    upper = np.triu(draws < np.array(chance)[group][:, group], 1)
    return tk.Network(upper | upper.T)


def clique(size: float, seed: int) -> tk.Network:
    """A random graph of mean degree 40, in which `size` nodes are all joined."""
    p = 40 / N
    return blocks([int(size), N - int(size)], [[1, p], [p, p]], seed)


def communities(share: float, seed: int) -> tk.Network:
    """Ten equal communities of mean degree 50, with a `share` of the edges between them."""
    chance = np.full((10, 10), 50 * share / (0.9 * N))
    np.fill_diagonal(chance, 50 * (1 - share) / (0.1 * N))
    return blocks([N // 10] * 10, chance.tolist(), seed)


def power_law(gamma: float, seed: int) -> tk.Network:
    """The paper's networks with hubs."""
    degrees = tk.generators.power_law_degrees(N, gamma, 50, N, seed=seed)
    return tk.generators.configuration_model(degrees, seed=seed)


def measures(net: tk.Network) -> dict[str, torch.Tensor]:
    """What `diagnose` sees, and how wrong the theories are."""
    seen, u = tk.diagnose(net, G), tk.leading_eigenpair(net).vector
    k_c, omega = seen.critical_coupling[:, None], G.sample((len(net), N), seed=0)
    r = tk.simulate(net, omega, k_c * SWEEP, seed=0).r
    fda, mf = (
        f(net, G, k_c * SWEEP).r for f in (tk.theory.frequency_distribution, tk.theory.mean_field)
    )
    near = [
        f(net, G, 1.2 * k_c).r[:, 0]
        for f in (tk.theory.perturbation, tk.theory.frequency_distribution)
    ]
    return {
        "mean degree": seen.effective_degree,
        "participation": seen.participation,
        "community strength": seen.community_strength,
        "1 − k_mf/k_c": 1 - seen.mean_field_critical_coupling / seen.critical_coupling,
        "⟨u⁴⟩/⟨u²⟩²": (u**4).mean(1) / (u**2).mean(1) ** 2,
        "r at 1.3 k_c": r[:, 1],
        "TAT − simulation": (tk.theory.time_averaged(net, omega, k_c * SWEEP).r - r).amax(1),
        "MF − FDA": (mf - fda).abs().amax(1),
        "1 − PT/FDA at 1.2 k_c": 1 - near[0] / near[1],
    }


def table(
    name: str, values: Sequence[float], make: Callable[[float, int], tk.Network], *columns: str
) -> None:
    """Print the means over the realizations, with a column for each value of the parameter."""
    found = [measures(tk.Network.stack([make(v, i) for i in range(REALIZATIONS)])) for v in values]
    print(
        f"\n| {name} | " + " | ".join(map(str, values)) + " |\n" + "|---" * (len(values) + 1) + "|"
    )
    for column in columns:
        print(
            f"| {column} | " + " | ".join(f"{row[column].mean():.3f}" for row in found) + " |",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", tk.ValidityWarning)
    gap = "TAT − simulation"
    table(
        "degree", [5, 10, 15, 20, 30, 50], lambda d, i: tk.generators.erdos_renyi(N, d, seed=i), gap
    )
    table("clique", [20, 30, 35, 40, 50, 70], clique, "participation", "r at 1.3 k_c", gap)
    table(
        "share between", [0.02, 0.05, 0.1, 0.15, 0.2, 0.4], communities, "community strength", gap
    )
    table(
        "γ",
        [2, 2.5, 3, 4, 5, 7],
        power_law,
        "participation",
        gap,
        "1 − k_mf/k_c",
        "MF − FDA",
        "⟨u⁴⟩/⟨u²⟩²",
        "1 − PT/FDA at 1.2 k_c",
    )
