"""Collapse the all-to-all model, whose threshold is 1 k_c and whose ν is 5/2 in theory.

The theory is that of Hong, Chaté, Tang and Park, for frequencies that are drawn at random.
"""

import argparse
from pathlib import Path

import numpy as np

import torchkura as tk

SIZES, SWEEP = (250, 500, 1000, 2000), np.linspace(0.8, 1.2, 9)


def main(out: Path, realizations: int) -> None:
    ensembles = [
        tk.ensemble.run(
            tk.ensemble.Model("complete", nodes),
            tk.Gaussian(),
            realizations,
            seed=0,
            out=out / f"all-to-all-{nodes}",
            sweep=SWEEP,
            transient=100,
            duration=100,
            chunk_size=16,
        )
        for nodes in SIZES
    ]
    whole = tk.ensemble.scaling(ensembles)
    whole.plot("all-to-all, Gaussian frequencies").savefig(out / "finite_size.png", dpi=110)
    print("| Sizes | Threshold (theory: 1) | ν (theory: 2.5) | χ²/dof | p |\n" + "|---" * 5 + "|")
    for found in (whole, tk.ensemble.scaling(ensembles[1:])):
        threshold = "{:.3f} ({:.3f} to {:.3f})".format(found.threshold, *found.threshold_interval)
        nu = "{:.2f} ({:.2f} to {:.2f})".format(found.nu, *found.nu_interval)
        sizes = f"{found.nodes[0]} to {found.nodes[-1]}"
        print(f"| {sizes} | {threshold} | {nu} | {found.misfit:.2f} | {found.p_value:.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    parser.add_argument("--realizations", type=int, default=192, metavar="R")
    main(**vars(parser.parse_args()))
