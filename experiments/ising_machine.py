"""An Ising machine: oscillators that repel each other find the maximum cut of a graph.

A forcing at twice the frequency leaves each phase two places, 0 and π, which are the two sides of
the cut. The coupling is ramped up against the noise, as in annealing.
"""

import argparse
import warnings

import torch
from torch import Tensor

import torchkura as tk

NODES, DEGREE, RUNS, DURATION = 20, 5, 16, 40.0


def cut_sizes(net: tk.Network, sides: Tensor) -> Tensor:
    """Count the edges between the two sides, for each row of booleans."""
    tail, head = net.adjacency.indices()
    return (sides[:, tail] != sides[:, head]).sum(-1) // 2


def main(seed: int = 0) -> dict[str, int]:
    """Give the exact cut, the best that was found, and how often it was."""
    net = tk.generators.regular(NODES, DEGREE, seed=seed)
    run = tk.simulate(
        net,
        torch.zeros(RUNS, NODES),
        -1.0,
        ramp=lambda t: 3 * (t / DURATION).clamp(max=1),
        terms=[tk.Forcing(lambda t: 3 * (t / DURATION).clamp(max=1) ** 2, harmonic=2)],
        noise=0.1,
        transient=DURATION,
        duration=10,
        seed=seed,
    )
    found = cut_sizes(net, run.theta.cos() > 0)

    every_cut = (torch.arange(2 ** (NODES - 1))[:, None] >> torch.arange(NODES)) % 2 == 1
    exact = int(max(cut_sizes(net, sides).max() for sides in every_cut.split(2**15)))
    return {
        "the maximum cut, by trying them all": exact,
        "the best cut of the oscillators": int(found.max()),
        f"runs that found it, of {RUNS}": int((found == exact).sum()),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m experiments.ising_machine", description=__doc__
    )
    parser.add_argument("--seed", type=int, default=0, help="of the graph and the noise")
    warnings.simplefilter("ignore", tk.ValidityWarning)  # about r, which is not wanted here
    for name, count in main(parser.parse_args().seed).items():
        print(f"{name}: {count}")
