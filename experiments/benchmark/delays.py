"""Delays on a connectome, beside The Virtual Brain."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchkura as tk
from experiments.benchmark.harness import (
    Row,
    agree,
    case,
    in_other_python,
    medians,
    versus,
)
from experiments.networks import connectome

_SPEED, _DT, _STEPS = 10.0, 0.1, 10_000  # in millimetres and milliseconds
_CHECKED_STEPS = 1000  # after which the peer's first-order error has grown to 0.01 radians or so
_TIMED = [0, 15, 31]  # of the couplings, in the peer


@case
def delays(device: torch.device) -> Iterator[Row]:
    weights, lengths = connectome()
    net, g = tk.Network(weights).to(device), tk.Gaussian(math.tau / 1000, math.tau * 40 / 1000)
    omega, theta0 = g.sample(90, seed=0), tk.Uniform(math.pi).sample(90, seed=1)
    k = tk.critical_coupling(net, g).cpu() * torch.linspace(0.5, 4, 32)

    def ours(k: Tensor, steps: int = _STEPS) -> Tensor:
        times = {"transient": 0.0, "duration": steps * _DT, "dt": _DT}
        return tk.simulate(net, omega, k, theta0=theta0, delay=lengths / _SPEED, **times).theta  # type: ignore[arg-type]

    by_tvb = partial(in_other_python, "tvb_peer.py", "tvb.simulator", "TVB_PYTHON")
    problem = {"weights": weights, "lengths": lengths, "speed": _SPEED, "dt": _DT}
    problem |= {"omega": omega.double(), "theta0": theta0.double(), "k": k[_TIMED]}
    theirs = torch.from_numpy(by_tvb(problem | {"steps": _CHECKED_STEPS})["phases"])
    agree("e^(iθ)", torch.exp(1j * ours(k[_TIMED], _CHECKED_STEPS)), torch.exp(1j * theirs), 0.05)

    each = float(np.median(by_tvb(problem | {"steps": _STEPS})["seconds"]))
    sweep, one = medians(lambda: ours(k), lambda: ours(k[15]))
    name = f"tvb-library (extrapolated from {len(_TIMED)} couplings)"
    yield versus("delays, 90 regions, 32 couplings", sweep, name, 32 * each)
    yield versus("the same, one coupling", one, "tvb-library", each)
