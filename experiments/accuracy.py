"""Compare the default r with RK4 at a fine step, on generated networks or on your own files."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

import torchkura as tk
from experiments import networks

RATIOS = (1.2, 2, 4, 16)
STARTS = 8
ALLOWED, SIGMAS = 0.005, 3  # the difference may be this, plus so many of its standard errors
_TIMES: dict[str, Any] = {"transient": 100, "duration": 200, "seed": 0}
_FINEST = 0.1  # the reference's longest step
_FINER = 3  # times RK4's own step, for terms that only RK4 covers
_FASTEST_TURN = 1.0  # radians in a step of the reference, for the very fastest node

VARIANTS: dict[str, tuple[tk.FrequencyDistribution, dict[str, Any]]] = {
    "plain": (tk.Parabolic(), {}),
    "Lorentzian": (tk.Lorentzian(0.5), {}),
    "lag 0.5": (tk.Parabolic(), {"lag": 0.5}),
    "noise 0.2": (tk.Parabolic(), {"noise": 0.2}),
    "inertia 2": (tk.Parabolic(), {"inertia": 2}),
    "delays": (tk.Parabolic(mean=4), {"delay": 0.5}),  # the longest; they are uniform from 0
}


def generated() -> Iterator[tuple[str, tk.Network]]:
    """Give one network of each hard kind."""
    yield "hubs", tk.generators.barabasi_albert(400, 3, seed=0)
    yield "dense", tk.generators.regular(300, 60, seed=0)
    yield "communities", networks.communities(4, 80, inside=25, outside=1)
    yield "ego networks", networks.ego_networks(scale=8)
    yield "lattice", networks.lattice(7, 3)
    yield "directed", networks.directed(300, 8)
    yield "signed", networks.signed(300, 16, negative=0.2)


def compare(net: tk.Network, g: tk.FrequencyDistribution, terms: dict[str, Any]) -> list[str]:
    """Give, for each coupling, the scheme and the mean difference in r; a * marks one too large."""
    omega = g.sample(net.n_nodes, seed=0).expand(STARTS, -1)
    cells, finer = [], _FINER if {"delay", "inertia"} & set(terms) else 1
    if "delay" in terms:
        shares = tk.Uniform(0.5, 0.5).sample(len(net.adjacency.values()), seed=0)
        terms = terms | {"delay": terms["delay"] * shares}
    for k in tk.critical_coupling(net, g) * torch.tensor(RATIOS):
        own_step = tk.simulate(net, omega[0], k, method="rk4", transient=0, duration=20, **terms).dt
        dt = min(float(own_step) / finer, _FINEST, _FASTEST_TURN / float(omega.abs().max()))
        run, fine = (tk.simulate(net, omega, k, dt=x, **_TIMES, **terms) for x in (None, dt))
        difference = run.r - fine.r
        mean, error = float(difference.mean()), float(difference.std()) / STARTS**0.5
        mark = "*" if abs(mean) > ALLOWED + SIGMAS * error else ""
        cells.append(f"{run.method[0]} {mean:+.3f} ± {error:.3f}{mark}")
    return cells


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.accuracy", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=[*VARIANTS])
    args = parser.parse_args()
    files = args.files
    print("| Network | Model |", " | ".join(f"{ratio:g} k_c" for ratio in RATIOS), "|")
    print("|---" * (2 + len(RATIOS)) + "|")
    missed = False
    with warnings.catch_warnings(action="ignore", category=tk.ValidityWarning):
        for name, net in [(file.name, tk.read_network(file)) for file in files] or generated():
            for variant in args.variants:
                row = " | ".join([name, variant, *compare(net, *VARIANTS[variant])])
                missed |= row.endswith("*") or "* |" in row
                print(f"| {row} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
