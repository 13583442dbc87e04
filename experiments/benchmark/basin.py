"""Basin stability in the published setting, beside the same kicks taken to the end."""

from collections.abc import Iterator
from functools import partial

import torch

import torchkura as tk
from experiments.benchmark.harness import Row, agree, as_long_as, case, clock
from experiments.networks import random_grid

_NODES, _KICKS, _DURATION = 100, 40, 500
_SIMULATED = 4  # of each node's kicks


@case
def basin(device: torch.device) -> Iterator[Row]:
    weights, power = random_grid(_NODES)
    net, omega = tk.Network(weights).to(device), torch.from_numpy(10 * power).float()
    kick = partial(tk.stability.basin, net, omega, 90, inertia=10, seed=0)
    kick(kicks=1)  # loads the kernel
    ours, found = clock(lambda: kick(kicks=_KICKS))

    phase, velocity = (
        (torch.eye(_NODES, device=device)[:, None] * x[:, :_SIMULATED, None]).flatten(0, 1)
        for x in found.perturbations()
    )
    start = {"theta0": found.theta + phase, "velocity0": velocity, "dt": 0.0135}
    theirs, run = clock(
        lambda: tk.simulate(
            net, omega, 90, inertia=10, transient=_DURATION - 1, duration=1, **start
        )
    )
    is_locked = run.velocity.abs().amax(-1) < 0.1
    agree(
        "the share of equal fates",
        (is_locked == found.fate[:, :_SIMULATED].flatten()).float().mean(),
        1,
        0.01,
    )
    name = f"simulate (extrapolated from {_NODES * _SIMULATED} kicks)"
    yield as_long_as(
        f"{_NODES * _KICKS} kicks on {_NODES} nodes", ours, name, theirs * _KICKS / _SIMULATED
    )
    few, _ = clock(lambda: kick(kicks=_SIMULATED))
    yield as_long_as(f"{_NODES * _SIMULATED} kicks", few, "simulate", theirs)
