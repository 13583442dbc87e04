"""Compare the predicted loop with a simulated one, which is swept up to 12 k_c and down again.

Prints the table of docs/inertia.md. Couplings are in units of the threshold without inertia.
"""

import argparse
import warnings

import numpy as np
import torch

import torchkura as tk

G = tk.Gaussian()
RATIOS = torch.tensor(np.r_[np.arange(0.8, 2, 0.05), np.arange(2, 4, 0.2), np.arange(4, 12.1, 0.5)])
RISEN, AWAY = 0.4, 1.1  # the r that marks a jump, and the factor in k that counts as away from one


def errors(net: tk.Network, inertia: float) -> list[str]:
    """Give the cells of one row."""
    omega, k_c = G.sample(net.n_nodes, seed=0), tk.critical_coupling(net, G)
    k = k_c * RATIOS
    both = torch.cat([k, k.flip(0)])
    r = tk.simulate(
        net, omega, both, inertia=inertia, continuation=True, transient=100, duration=100, seed=0
    ).r
    up, down = r[: len(k)], r[len(k) :].flip(0)
    loop = tk.theory.hysteresis(net, omega, k, inertia=inertia, g=G, top=k[-1])
    jump, fall, predicted_fall = (RATIOS[x > RISEN].min() for x in (up, down, loop.falling))
    threshold = loop.critical_coupling / k_c

    def worst(gap: torch.Tensor, start: torch.Tensor) -> str:
        return f"{gap[AWAY * start < RATIOS].abs().max():.3f}"

    return [
        f"{jump:.2f}, {threshold:.2f}",
        f"{fall:.2f}, {predicted_fall:.2f}",
        worst(loop.rising - up, threshold.maximum(jump)),
        worst(loop.after_jump - up, jump),
        worst(loop.falling - down, fall),
    ]


def main() -> None:
    argparse.ArgumentParser(
        prog="python -m experiments.hysteresis", description=__doc__
    ).parse_args()
    warnings.simplefilter("ignore", tk.ValidityWarning)
    nets = {
        "regular, degree 60": tk.generators.regular(1000, 60, seed=0),
        "Erdős–Rényi, degree 25": tk.generators.erdos_renyi(1000, 25, seed=0),
        "Barabási–Albert, m = 20": tk.generators.barabasi_albert(1000, 20, seed=0),
    }
    print("| Network | Inertia | Jump | Fall | `rising` | `after_jump` | `falling` |")
    print("|---" * 7 + "|")
    for name, net in nets.items():
        for inertia in (0.5, 2, 5):
            print("|", " | ".join([name, f"{inertia:g}", *errors(net, inertia)]), "|", flush=True)


if __name__ == "__main__":
    main()
