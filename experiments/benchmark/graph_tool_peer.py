"""Run by the system's Python, which has graph-tool: reads a problem, and prints times and r."""

import json
import sys
import time

import numpy as np

if __name__ == "__main__":
    from graph_tool import Graph
    from graph_tool.dynamics import KuramotoState

    problem, graph = np.load(sys.argv[1]), Graph(directed=False)
    graph.add_edge_list(problem["edges"])
    degree, half = graph.get_out_degrees(graph.get_vertices()), float(problem["half"])
    omega, theta0 = (graph.new_vp("double", vals=problem[name]) for name in ("omega", "theta0"))
    times, r = [], []
    for k in problem["k"]:
        state, start = KuramotoState(graph, omega=omega, w=float(k), s=theta0), time.perf_counter()
        path = state.solve(
            2 * half, t_eval=np.linspace(half, 2 * half, 65)[1:], rtol=float(problem["rtol"])
        )
        times.append(time.perf_counter() - start)
        r.append(np.abs(degree @ np.exp(1j * path.y)).mean() / degree.sum())
    print(json.dumps({"seconds": times, "r": r}))
