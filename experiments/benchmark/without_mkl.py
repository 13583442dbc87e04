"""Print the seconds that some calls take in this Python, for the case `without-mkl`."""

import json
from collections.abc import Callable

import numpy as np

import torchkura as tk
from experiments.benchmark.harness import G, medians, papers_network, sweep

if __name__ == "__main__":
    net, t = papers_network(), np.linspace(0, 10, 11)
    omega, k, theta0 = sweep(net, 8)
    calls: dict[str, Callable[[], object]] = {
        "a default trajectory": lambda: tk.trajectory(net, omega, k[-1], theta0, t),
        "the same in float64": lambda: tk.trajectory(net, omega.double(), k[-1], theta0, t),
        "the same for 8 couplings": lambda: tk.trajectory(net, omega, k, theta0, t),
        "k_c": lambda: tk.critical_coupling(tk.Network(net.adjacency), G),
    }
    print(json.dumps(dict(zip(calls, medians(*calls.values(), repeats=3), strict=True))))
