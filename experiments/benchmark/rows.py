"""Models beyond the sine and their gradients: beside the sine, a loop in JAX, and tvboptim."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchkura as tk
from experiments.benchmark.harness import (
    Row,
    agree,
    as_long_as,
    case,
    in_other_python,
    medians,
    sweep,
    versus,
)

NODES, SAMPLES, DT, STEPS, DELAYED_STEPS = 84, 32, 0.02, 200, 1000
REPEATS = 15

_IS_EDGE = ~torch.eye(NODES, dtype=torch.bool)
_EDGES = _IS_EDGE.nonzero().T.flip(0)


@case
def winfree(device: torch.device) -> Iterator[Row]:
    pulses = tk.PulseCoupling(lambda x: -x.sin(), lambda x: 1 + x.cos())
    for nodes, degree, count in ((2000, 100, 32), (1000, 10, 8)):
        net = tk.generators.regular(nodes, degree, seed=0).to(device)
        omega, k, theta0 = sweep(net, count)
        sine = partial(tk.trajectory, net, 1 + omega / 10, k / 10, theta0, [0, 25], dt=0.05)
        ours, plain = medians(partial(sine, coupling=pulses), sine, repeats=REPEATS)
        yield as_long_as(
            f"Winfree, N = {nodes}, degree {degree}, K = {count}", ours, "the sine", plain
        )


def _problem(samples: int, steps: int, **others: Any) -> dict[str, Any]:
    """Give a densely connected network and its runs, with dense matrices as the peers take them."""
    rng = torch.Generator().manual_seed(0)
    weight = _IS_EDGE * torch.rand(NODES, NODES, generator=rng) / NODES
    theta0 = 6 * torch.rand(samples, NODES, generator=rng)
    numbers = {"omega": torch.randn(NODES, generator=rng), "k": 1.0, "weight": weight} | others
    numbers = {name: torch.as_tensor(x) for name, x in numbers.items()}
    return numbers | {"theta0": theta0, "steps": steps, "dt": DT}


def _gradient(
    problem: dict[str, Any], device: torch.device, dt: float = DT, backward: bool = True
) -> Any:
    """Differentiate with respect to all the parameters, and give the gradient of ω."""
    given = {name: x.to(device) for name, x in problem.items() if isinstance(x, Tensor)}
    given |= {name: given[name][_IS_EDGE] for name in ("weight", "delay") if name in given}
    learned = given.keys() - {"theta0"} - ({"delay"} if not problem.get("learns_delays") else set())
    given |= {name: given[name].clone().requires_grad_(backward) for name in learned}
    model: dict[str, Any] = {name: given[name] for name in ("inertia", "delay") if name in given}
    if "delay" in given:
        model["past"] = "constant"
    if "harmonics" in given:
        model["coupling"] = tk.Harmonics(given["harmonics"])
    if "forcing" in given:
        model["terms"] = [tk.Forcing(given["forcing"], frequency=1.0)]
    inputs = given["theta0"], _EDGES.to(device), given["omega"], given["k"], given["weight"]
    phases = tk.nn.kuramoto(*inputs, duration=problem["steps"] * DT, dt=dt, **model)
    if backward:
        phases.sin().sum().backward()
    return given["omega"].grad


_MODELS: dict[str, dict[str, Any]] = {
    "two harmonics and a forcing": {"harmonics": [1, 0.3], "forcing": 0.3},
    "inertia": {"inertia": 0.5},
}


def _delayed(**others: Any) -> dict[str, Any]:
    delay = _IS_EDGE * (
        0.1 + 2 * torch.rand(NODES, NODES, generator=torch.Generator().manual_seed(1))
    )
    return _problem(1, DELAYED_STEPS, delay=delay, **others)


@case
def term_gradients(device: torch.device) -> Iterator[Row]:
    sine = partial(_gradient, _problem(SAMPLES, STEPS), device)
    for name, model in _MODELS.items():
        work = partial(_gradient, _problem(SAMPLES, STEPS, **model), device)
        ours, plain = medians(work, sine, repeats=REPEATS)
        yield as_long_as(f"a gradient with {name}", ours, "the sine's", plain)

    forward, forced, gradient = medians(
        partial(_gradient, _delayed(), device, backward=False),
        partial(_gradient, _delayed(forcing=0.3), device, backward=False),
        partial(_gradient, _delayed() | {"learns_delays": True}, device),
        repeats=REPEATS,
    )
    yield as_long_as("delays with a forcing", forced, "delays alone", forward)
    yield as_long_as("a gradient with delays, their own included", gradient, "forward", forward)


@case
def jax(device: torch.device) -> Iterator[Row]:
    for name, model in [("the sine", dict[str, Any]()), *_MODELS.items()]:
        problem = _problem(SAMPLES, STEPS, **model)
        theirs = in_other_python("jax_peers.py", "jax", "JAX_PYTHON", problem)
        found = _gradient(problem, device)
        agree("the gradient", found, theirs["omega"], 1e-3 * float(found.abs().max()))
        (ours,) = medians(partial(_gradient, problem, device), repeats=REPEATS)
        yield versus(f"a gradient with {name}", ours, "JAX by hand", float(theirs["seconds"]))


@case
def tvboptim(device: torch.device) -> Iterator[Row]:
    """We take the longest of a few steps at which our gradient is as close to the exact one."""
    for learns_delays in (False, True):
        problem = _delayed() | {"learns_delays": learns_delays}
        theirs = in_other_python("jax_peers.py", "tvboptim", "JAX_PYTHON", problem)
        in_double = {
            name: x.double() if isinstance(x, Tensor) else x for name, x in problem.items()
        }
        exact = _gradient(in_double, device, DT / 8).cpu()
        error = float((torch.as_tensor(theirs["omega"]) - exact).abs().max())
        agree("their gradient", error, 0, 0.1 * float(exact.abs().max()))
        steps = (DT * factor for factor in (8, 4, 2, 1))
        dt = next(
            x for x in steps if (_gradient(problem, device, x).cpu() - exact).abs().max() <= error
        )
        name = "a gradient with delays" + ", their own included" * learns_delays
        times = medians(
            *(partial(_gradient, problem, device, x) for x in (dt, DT)), repeats=REPEATS
        )
        for how, ours in zip(("equal accuracy", "equal steps"), times, strict=True):
            yield versus(f"{name}, at {how}", ours, "tvboptim", float(theirs["seconds"]))
