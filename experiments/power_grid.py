"""Take a MATPOWER case to its locking coupling, and to its hysteresis loop."""

import argparse
from pathlib import Path

import numpy as np

import torchkura as tk


def main(case: Path, inertia: float, out: Path) -> dict[str, float]:
    net = tk.read_network(case)
    power = tk.read_frequencies(case, net)
    k_lock = float(tk.locking_coupling(net, power))

    up = k_lock * np.geomspace(0.25, 16, 37)
    loop = np.append(up, up[::-1])
    result = tk.onset(
        net, omega=power, k=loop, inertia=inertia, continuation=True, check=False, seed=0
    )
    out.mkdir(parents=True, exist_ok=True)
    result.plot(case.name).savefig(out / "power_grid.png")

    slip = result.simulation.node_frequency.std(-1)
    is_locked = (slip < 1e-3 * power.std()).numpy()
    return {
        "a locked state exists from": k_lock,
        "going up, it locks at": np.append(up[is_locked[: len(up)]], np.inf).min(),
        "going down, it holds until": np.append(up[::-1][is_locked[len(up) :]], np.inf).min(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m experiments.power_grid", description=__doc__)
    parser.add_argument("case", type=Path, help="such as MATPOWER's case14.m")
    parser.add_argument("--inertia", type=float, default=10.0, help="default: 10")
    parser.add_argument("--out", type=Path, default=Path("results"))
    for name, k in main(**vars(parser.parse_args())).items():
        print(f"{name} k = {k:.4g}")
