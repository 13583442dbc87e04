"""Scan a generated connectome for the point at which its target was simulated."""

import argparse
import math
from pathlib import Path

import numpy as np
from scipy.io import savemat

import torchkura as tk
from experiments.networks import connectome
from torchkura import cli

COUPLING, SPEED = 8, 8  # of the target: in units of the k_c without delays, and in m/s


def main(out: Path) -> int:
    out.mkdir(parents=True, exist_ok=True)
    weights, lengths = connectome()
    savemat(out / "brain.mat", {"C": weights, "D": lengths})
    net, g = tk.Network(weights), tk.Gaussian(math.tau, 40 * math.tau)
    k, delay = COUPLING * tk.critical_coupling(net, g), lengths / 1000 / SPEED
    run = tk.simulate(net, g.sample(90, seed=0), k, delay=delay, pairs=True, seed=1)
    assert run.phase_locking is not None
    np.savetxt(out / "fc.txt", run.phase_locking.abs())
    options = "--variable C --lengths D --hertz --mean 40 --distribution gaussian".split()  # noqa: SIM905
    files = ["--target", str(out / "fc.txt"), "--out", str(out)]
    return cli.main(["scan", str(out / "brain.mat"), *options, *files])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m experiments.connectome", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    raise SystemExit(main(parser.parse_args().out))
