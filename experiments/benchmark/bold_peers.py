"""Time neurolib or cuBNM on the problem in a folder, and save the answer there.

It runs as a script, in any Python that has the package. Its arguments are the folder and the
package's name.
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np


def with_neurolib(problem: dict[str, np.ndarray]) -> dict[str, Any]:
    """Its release has no Kuramoto model, so its Hopf oscillators stand in for the time."""
    from neurolib.models.bold.timeIntegration import simulateBOLD
    from neurolib.models.hopf import HopfModel

    model = HopfModel(Cmat=problem["weights"] / problem["weights"].max(), Dmat=problem["lengths"])
    model.params.update(w=problem["omega"].mean() / 1000, K_gl=0.01, sigma_ou=0.01)
    model.params.update(signalV=float(problem["speed"]), duration=2000)
    model.run(bold=True)  # which compiles it
    model.params["duration"] = 1000 * float(problem["duration"])
    start = time.perf_counter()
    model.run(bold=True)
    seconds, activity = time.perf_counter() - start, problem["activity"].T
    at_rest = {name: np.full(len(activity), float(name != "X")) for name in "XFQV"}
    bold = simulateBOLD(activity, float(problem["sample"]), None, **at_rest)[0]
    return {"seconds": seconds, "bold": bold.T}


def with_cubnm(problem: dict[str, np.ndarray]) -> dict[str, Any]:
    """Its Kuramoto model on all the cores, with its default steps."""
    from cubnm import sim

    group = sim.KuramotoSimGroup(
        duration=float(problem["duration"]),
        TR=float(problem["tr"]),
        sc=problem["weights"],
        sc_dist=problem["lengths"],
        do_fc=False,
        do_fcd=False,
        gof_terms=[],
        bold_remove_s=0,
        force_cpu=True,
    )
    group.N = runs = len(problem["k"])
    group.param_lists["G"], group.param_lists["v"] = problem["k"], np.full(runs, problem["speed"])
    group.param_lists["omega"] = np.tile(problem["omega"], (runs, 1))
    group.param_lists["sigma"] = np.full((runs, len(problem["omega"])), 0.17)
    start = time.perf_counter()
    group.run()
    return {"seconds": time.perf_counter() - start}


if __name__ == "__main__":
    folder, run = Path(sys.argv[1]), {"neurolib": with_neurolib, "cubnm": with_cubnm}[sys.argv[2]]
    np.savez(folder / "answer.npz", **run(dict(np.load(folder / "problem.npz"))))
