"""Time The Virtual Brain's simulator on the problem in a folder, and save its answer there.

It runs as a script, in any Python that has `tvb-library`.
"""

import sys
import time
from pathlib import Path

import numpy as np
from tvb.simulator.lab import connectivity, coupling, integrators, models, monitors, simulator


def run(problem: dict[str, np.ndarray], k: float) -> tuple[float, np.ndarray]:
    """Give the seconds that the steps take, and the final phases. Times are in milliseconds."""
    n, dt, speed = len(problem["omega"]), float(problem["dt"]), float(problem["speed"])
    brain = connectivity.Connectivity(
        weights=problem["weights"],
        tract_lengths=problem["lengths"],
        speed=np.array([speed]),
        region_labels=np.arange(n).astype(str),
        centres=np.zeros((n, 3)),
    )
    brain.configure()
    brain.set_idelays(dt)
    times = dt * np.arange(1 - brain.horizon, 1)
    past = problem["theta0"] + times[:, None] * problem["omega"]
    model = simulator.Simulator(
        model=models.Kuramoto(omega=problem["omega"]),
        connectivity=brain,
        conduction_speed=speed,
        coupling=coupling.Kuramoto(a=np.array([k])),
        integrator=integrators.HeunDeterministic(dt=dt),
        monitors=[monitors.TemporalAverage(period=100 * dt)],
        initial_conditions=past[:, None, :, None],
    ).configure()
    start = time.perf_counter()
    model.run(n_steps=int(problem["steps"]))
    return time.perf_counter() - start, model.current_state.ravel()


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    given = dict(np.load(folder / "problem.npz"))
    seconds, phases = zip(*(run(given, k) for k in given["k"]), strict=True)
    np.savez(folder / "answer.npz", seconds=seconds, phases=phases)
