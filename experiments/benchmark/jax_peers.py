"""Time a gradient in JAX on the problem in a folder, and save its answer there.

It runs as a script, in any Python that has `jax`, or `tvboptim` for delays. Compiling is not timed.
"""

import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Problem = dict[str, np.ndarray]


def by_hand(problem: Problem) -> tuple[Callable[[Any], Any], Any]:
    """Give the final phases as a function of the parameters, by the 3/8 rule in a `scan`."""
    dt, theta0, has_inertia = float(problem["dt"]), problem["theta0"], "inertia" in problem

    def force(p: Any, t: Any, theta: Any) -> Any:
        total = p["omega"]
        for order, size in enumerate(p.get("harmonics", [1.0]), 1):
            sin, cos = jnp.sin(order * theta), jnp.cos(order * theta)
            total = total + p["k"] * size * (
                cos * (sin @ p["weight"].T) - sin * (cos @ p["weight"].T)
            )
        return total + p["forcing"] * jnp.sin(t - theta) if "forcing" in p else total

    def rate(p: Any, t: Any, y: Any) -> Any:
        if not has_inertia:
            return force(p, t, y)
        return jnp.stack([y[1], (force(p, t, y[0]) - y[1]) / p["inertia"]])

    def final_phases(p: Any) -> Any:
        def step(y: Any, t: Any) -> tuple[Any, None]:
            first = rate(p, t, y)
            second = rate(p, t + dt / 3, y + dt * first / 3)
            third = rate(p, t + 2 * dt / 3, y + dt * (second - first / 3))
            fourth = rate(p, t + dt, y + dt * (first - second + third))
            return y + dt * (first + 3 * (second + third) + fourth) / 8, None

        start = jnp.stack([theta0, 0 * theta0 + p["omega"]]) if has_inertia else theta0
        end, _ = jax.lax.scan(step, start, dt * jnp.arange(int(problem["steps"])))
        return end[0] if has_inertia else end

    names = ("omega", "k", "weight", "harmonics", "forcing", "inertia")
    return final_phases, {name: jnp.asarray(problem[name]) for name in names if name in problem}


def with_tvboptim(problem: Problem) -> tuple[Callable[[Any], Any], Any]:
    """Do the same for delays, in tvboptim's Heun steps and from a constant past."""
    from tvboptim.experimental.network_dynamics import Network, coupling, graph, prepare, solvers
    from tvboptim.experimental.network_dynamics.dynamics.tvb import Kuramoto
    from tvboptim.experimental.network_dynamics.result import NativeSolution

    dt, longest = float(problem["dt"]), float(problem["delay"].max())
    times = np.linspace(-2 * longest, 0, 3)
    past = NativeSolution(
        times, np.tile(problem["theta0"], (len(times), 1, 1)), longest, ("theta",)
    )
    learns_delays = bool(problem["learns_delays"])
    pull = coupling.DelayedKuramotoCoupling(
        incoming_states="theta",
        local_states="theta",
        G=float(problem["k"]),
        history_interpolation="linear" if learns_delays else None,
    )
    edges = graph.DenseDelayGraph(problem["weight"], problem["delay"])
    network = Network(Kuramoto(omega=problem["omega"]), {"delayed": pull}, edges, history=past)
    solve, config = prepare(network, solvers.Heun(), t1=dt * int(problem["steps"]), dt=dt)

    def final_phases(p: Any) -> Any:
        own = jax.tree.map(lambda x: x, config)
        own.dynamics.omega, own.coupling.delayed.G = p["omega"], p["k"]
        own.graph.weights = p["weight"]
        if learns_delays:
            own.graph.delays = p["delay"]
        return solve(own).ys[-1, 0]

    names = ("omega", "k", "weight", *["delay"] * learns_delays)
    return final_phases, {name: jnp.asarray(problem[name]) for name in names}


if __name__ == "__main__":
    folder, module = Path(sys.argv[1]), sys.argv[2]
    given = dict(np.load(folder / "problem.npz"))
    phases, parameters = (with_tvboptim if module == "tvboptim" else by_hand)(given)
    gradient, seconds = jax.jit(jax.grad(lambda p: jnp.sin(phases(p)).sum())), []
    for _ in range(10):
        start = time.perf_counter()
        found = jax.block_until_ready(gradient(parameters))
        seconds.append(time.perf_counter() - start)
    np.savez(folder / "answer.npz", seconds=statistics.median(seconds[1:]), omega=found["omega"])
