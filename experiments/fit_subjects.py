"""Fit the subjects of the Human Connectome Project that come with neurolib, and time the fits."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

import torchkura as tk
from torchkura.base.result import as_table
from torchkura.brain.scores import table_of


def array_in(folder: Path, pattern: str) -> np.ndarray:
    variables = loadmat(next(folder.glob(pattern)))
    return next(x for name, x in variables.items() if not name.startswith("_")).astype(float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subjects", type=Path, nargs="+", help="from data/datasets/hcp/subjects")
    parser.add_argument("--learn", default="k,noise")
    parser.add_argument("--delays", action="store_true", help="at 0.3 rad/s and 1 m/s")
    parser.add_argument("--shuffle", action="store_true", help="give each a wrong connectome")
    args = parser.parse_args()
    warnings.simplefilter("ignore", tk.ValidityWarning)
    for folder in args.subjects:
        weights, bold = array_in(folder, "structural/*CM.mat"), array_in(folder, "functional/*.mat")
        options: dict[str, Any] = {}
        if args.delays:
            options = {
                "lengths": array_in(folder, "structural/*LEN.mat"),
                "speed": 1e3,
                "omega": 0.3,
            }
        if args.shuffle:
            order = np.random.default_rng(int(folder.name)).permutation(len(weights))
            weights = weights[order][:, order]
        began = time.perf_counter()
        found = tk.fit(tk.Network(weights), bold, args.learn.split(","), seed=0, **options)
        seconds, upper = time.perf_counter() - began, np.triu_indices(len(weights), 1)
        limit = np.corrcoef([np.corrcoef(x)[upper] for x in np.split(bold, 2, 1)])[0, 1]
        print(f"{folder.name}: {seconds:.0f} s; the first half gives {limit:.3f}\n{found.verdict}")
        print(as_table(table_of(found.scores)), flush=True)


if __name__ == "__main__":
    main()
