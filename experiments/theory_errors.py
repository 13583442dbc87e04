"""Compare TAT, PRT and the theory of clusters with the simulation, also on your own files.

Prints the last table of docs/validity.md.
"""

import argparse
import warnings
from pathlib import Path

import torch

import torchkura as tk
from experiments.accuracy import generated

G = tk.Parabolic()
RATIOS = torch.tensor([1.2, 1.5, 2, 3, 4, 6, 8, 12, 16])
RISEN = 0.5


def errors(net: tk.Network) -> list[str]:
    """Give the cells of one network's row, over the couplings at which r has risen."""
    omega, k = G.sample(net.n_nodes, seed=0), tk.critical_coupling(net, G) * RATIOS
    r = tk.simulate(net, omega, k, seed=0).r
    tat, prt = tk.theory.time_averaged(net, omega, k), tk.theory.phase_resolved(net, omega, k)
    clusters, risen = tk.theory.clusters(net, omega, k, seed=0), r >= RISEN
    solved = risen & prt.converged
    cells = [
        f"{float((predicted - r)[where].abs().max()):.3f}" if where.any() else "–"
        for predicted, where in (
            (clusters.r, risen),
            (tat.r, risen),
            (prt.r, risen),
            (prt.r, solved),
        )
    ]
    return [*cells, f"{int(solved.sum())} of {int(risen.sum())}"]


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.theory_errors", description=__doc__
    )
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE")
    files = parser.parse_args().files
    print(
        "| Network | Clusters | TAT | PRT | PRT where converged | Converged |\n" + "|---" * 6 + "|"
    )
    with warnings.catch_warnings(action="ignore", category=tk.ValidityWarning):
        for name, net in [(file.name, tk.read_network(file)) for file in files] or generated():
            print("|", " | ".join([name, *errors(net)]), "|", flush=True)


if __name__ == "__main__":
    main()
