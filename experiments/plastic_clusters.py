"""Plasticity splits equal oscillators into clusters that turn at different frequencies."""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import torchkura as tk

NODES = 50
LAG, RATE, SHIFT = 0.3 * math.pi, 0.01, -0.53 * math.pi
_SAME_FREQUENCY = 0.01


def main(out: Path, seed: int = 0) -> list[tuple[int, float, float]]:
    """Give each cluster's size, its frequency, and the frequency that it would have alone."""
    net = tk.generators.complete(NODES)
    start = tk.Uniform().sample(NODES * (NODES - 1), seed=seed)
    rule = tk.Plasticity(RATE, SHIFT, start)
    run = tk.simulate(
        net,
        torch.zeros(NODES),
        1 / NODES,
        lag=LAG,
        plasticity=rule,
        transient=6000,
        duration=2000,
        seed=seed,
    )
    assert run.weight is not None
    frequency, order = run.node_frequency.sort()
    labels = torch.cat([torch.zeros(1), frequency.diff() > _SAME_FREQUENCY]).cumsum(0)
    order = order[(labels + run.theta[order] / 7).argsort()]  # by cluster, and then by phase
    weights = net.reweighted(run.weight).adjacency.to_dense()[order][:, order]

    figure = Figure(figsize=(7, 3), dpi=200, layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(left.imshow(weights, cmap="RdBu_r", vmin=-1, vmax=1), label="weight w")
    left.set(xlabel="sender", ylabel="receiver")
    right.plot(run.node_frequency[order], "k.")
    right.set(xlabel="node", ylabel="mean frequency")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "plastic_clusters.png")

    # Nodes that are in phase or opposite add up to this, for each other node of their cluster.
    each = math.sin(LAG) * math.sin(SHIFT) / NODES
    clusters = [frequency[labels == label] for label in np.unique(labels)]
    return [(len(x), float(x.mean()), each * (len(x) - 1)) for x in clusters]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m experiments.plastic_clusters", description=__doc__
    )
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--seed", type=int, default=0)
    for size, frequency, alone in main(**vars(parser.parse_args())):
        print(f"{size} nodes turn at {frequency:.3f}; alone they would turn at {alone:.3f}")
