"""A dense layer, forward plus backward, beside a loop of two matrix products."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

import torchkura as tk
from experiments.benchmark.harness import Row, agree, as_long_as, case, medians

SAMPLES, STEPS, DT = 64, 10, 0.1


def _by_hand(method: str, theta: Tensor, weight: Tensor, omega: Tensor, k: Tensor) -> Tensor:
    def rate(theta: Tensor) -> Tensor:
        sin, cos = theta.sin(), theta.cos()
        return omega + k * (cos * (sin @ weight.T) - sin * (cos @ weight.T))

    for _ in range(STEPS):
        first = rate(theta)
        if method == "euler":
            theta = theta + DT * first
            continue
        second = rate(theta + DT / 2 * first)
        third = rate(theta + DT / 2 * second)
        theta = theta + DT / 6 * (first + 2 * (second + third) + rate(theta + DT * third))
    return theta


def _peak_bytes(job: Callable[[], object], device: torch.device) -> int:
    """Give the most that the job's own tensors hold at one time."""
    with torch.profiler.profile(profile_memory=True) as profile:
        job()
    assert profile.profiler is not None and profile.profiler.kineto_results is not None
    events = [x for x in profile.profiler.kineto_results.events() if x.name() == "[memory]"]
    own = [x for x in events if x.device_type().name.lower() == device.type]
    changes = [x.nbytes() for x in sorted(own, key=lambda x: x.start_ns())]
    return int(torch.tensor(changes).cumsum(0).max())


@case
def dense_layer(device: torch.device) -> Iterator[Row]:
    for n in (1024, 4096):
        torch.manual_seed(0)
        weight, omega = torch.randn(n, n, device=device) / n**0.5, torch.randn(n, device=device)
        theta0 = torch.pi * (2 * torch.rand(SAMPLES, n, device=device) - 1)
        for method in ("euler", "rk4"):
            layer = tk.nn.Kuramoto(weight, omega, 1.0, learn_weights=True, method=method, dt=DT)
            learned: list[Tensor] = [layer.get_parameter("weight"), layer.omega, layer.k]

            def gradients(end: Callable[[], Tensor], of: list[Tensor]) -> tuple[Tensor, ...]:
                return torch.autograd.grad(end().sin().sum(), of)

            ours = partial(gradients, partial(layer, theta0), learned)
            theirs = partial(gradients, partial(_by_hand, method, theta0, *learned), learned)
            for one, other in zip(ours(), theirs(), strict=True):
                agree("a gradient", one, other, 0.002 * float(other.abs().max()))
            own_time, other_time = medians(ours, theirs, repeats=15 if n < 2000 else 3)
            memory = _peak_bytes(ours, device) / _peak_bytes(theirs, device)
            name = f"N = {n}, {method}, in {memory:.2f} of the memory"
            yield as_long_as(name, own_time, "by hand", other_time)
