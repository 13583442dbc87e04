"""Harmonics, a forcing, a ramp, triads and plasticity, each beside the model without it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchkura as tk
from experiments.benchmark.harness import (
    Row,
    Skipped,
    agree,
    as_long_as,
    case,
    clock,
    medians,
    sweep,
    versus,
)

NODES, DEGREE, TRIANGLES, COUPLINGS = 2000, 60, 20_000, 32
STEPS, DT = 400, 0.1
TRIAD_STRENGTH = 0.005
RATE, SHIFT = 0.1, -1.0
_XGI_STEPS = 3


def _network(device: torch.device) -> tk.Network:
    return tk.generators.regular(NODES, DEGREE, seed=0).to(device)


def _triangles() -> np.ndarray:
    drawn = np.sort(np.random.default_rng(0).integers(NODES, size=(2 * TRIANGLES, 3)))
    distinct = np.unique(drawn[np.diff(drawn).all(1)], axis=0)
    return np.random.default_rng(1).permutation(distinct)[:TRIANGLES]


@case
def parts(device: torch.device) -> Iterator[Row]:
    net, triangles = _network(device), _triangles()
    omega, k, theta0 = sweep(net, COUPLINGS)
    models: dict[str, dict[str, Any]] = {
        "two harmonics": {"coupling": tk.Harmonics([1, 0.5])},
        "a forcing": {"terms": [tk.Forcing(0.3, 0.5)]},
        "a ramp": {"ramp": lambda t: t / (STEPS * DT)},
        "20,000 triangles, symmetric": {"terms": [tk.Triads(triangles, TRIAD_STRENGTH)]},
        "the same, asymmetric": {
            "terms": [tk.Triads(triangles, TRIAD_STRENGTH, form="asymmetric")]
        },
    }
    run = partial(tk.simulate, net, omega, k, theta0=theta0, transient=0, dt=DT)
    for name, model in models.items():
        fast, slow = (run(duration=2, backend=x, **model).theta for x in ("auto", "torchdiffeq"))
        agree("the phases", fast.sin(), slow.sin(), 1e-4)
        plain = partial(run, duration=STEPS * DT)
        ours, without = medians(partial(plain, **model), plain, repeats=7)
        yield as_long_as(name, ours, "none", without)


@case
def xgi_triads(device: torch.device) -> Iterator[Row]:
    try:
        import xgi
    except ImportError:
        raise Skipped("xgi is not installed") from None
    net, triangles = _network(device), _triangles()
    omega, k, theta0 = sweep(net, COUPLINGS)
    ends = net.adjacency.indices().cpu()
    hypergraph = xgi.Hypergraph()
    hypergraph.add_nodes_from(range(NODES))
    hypergraph.add_edges_from([*ends[:, ends[0] < ends[1]].T.tolist(), *triangles.tolist()])

    def theirs(steps: int) -> np.ndarray:  # whose first row is the start
        start = omega.double().cpu().numpy(), theta0.double().cpu().numpy()
        return xgi.simulate_kuramoto(hypergraph, float(k[-1]), TRIAD_STRENGTH, *start, steps, DT)[0]

    terms = [tk.Triads(triangles, TRIAD_STRENGTH, form="asymmetric")]
    euler = partial(tk.trajectory, dt=DT, method="euler", terms=terms)
    theirs(1)  # loads what XGI needs
    (setup, _), (whole, phases) = (clock(partial(theirs, x)) for x in (1, 1 + _XGI_STEPS))
    own = euler(net, omega.double(), k[-1], theta0, [0, _XGI_STEPS * DT])[-1]
    agree("the phases", own, phases[-1], 1e-12)
    (ours,) = medians(partial(euler, net, omega, k, theta0, [0, STEPS * DT]))
    extrapolated = (whole - setup) / _XGI_STEPS * STEPS * COUPLINGS
    name = f"XGI (float64; extrapolated from {_XGI_STEPS} steps)"
    yield versus("those asymmetric triads, equal Euler steps", ours, name, extrapolated)


def _plastic_by_hand(
    net: tk.Network, omega: Tensor, k: Tensor, theta0: Tensor, steps: int
) -> Tensor:
    """Take the 3/8 rule on a list of edges, with any runs as columns."""
    rows, columns = net.adjacency.indices()
    if len(k) > 1:
        omega, theta0 = omega[:, None], theta0[:, None].repeat(1, len(k))
    state = theta0, theta0.new_ones(len(rows), *theta0.shape[1:])

    def rates(theta: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        difference = theta.index_select(0, columns) - theta.index_select(0, rows)
        pull = torch.zeros_like(theta).index_add(0, rows, w * difference.sin())
        return omega + k * pull, -RATE * (w + (SHIFT - difference).sin())

    for _ in range(steps):
        a = rates(*state)
        b = rates(*(state[i] + DT / 3 * a[i] for i in (0, 1)))
        c = rates(*(state[i] + DT * (b[i] - a[i] / 3) for i in (0, 1)))
        d = rates(*(state[i] + DT * (a[i] - b[i] + c[i]) for i in (0, 1)))
        theta, w = (state[i] + DT / 8 * (a[i] + 3 * (b[i] + c[i]) + d[i]) for i in (0, 1))
        state = theta, w
    return state[1].view(len(rows), -1).T


@case
def plasticity(device: torch.device) -> Iterator[Row]:
    net, rule = _network(device), tk.Plasticity(RATE, SHIFT)
    for count, steps in ((1, STEPS), (COUPLINGS, 20)):
        omega, k, theta0 = sweep(net, count)
        by_hand = partial(_plastic_by_hand, net, omega, k.float(), theta0, steps)
        times: dict[str, Any] = {"transient": 0, "duration": steps * DT, "dt": DT}
        run = partial(tk.simulate, net, omega, k, theta0=theta0, plasticity=rule, **times)
        agree("the weights", run().weight, by_hand(), 0.01)
        ours, theirs = medians(run, by_hand)
        yield as_long_as(f"plasticity, {steps} steps, K = {count}", ours, "by hand", theirs)
