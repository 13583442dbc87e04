"""RK4 steps of the phases and of their tangent vectors, through torchdiffeq on any device."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from torchkura.dynamics.backends.loop import Loop, Step, steer
from torchkura.dynamics.backends.seam import Steps
from torchkura.dynamics.backends.tensor_steps import InertialStep
from torchkura.dynamics.flow import Flow, wrapped

TangentBackend: TypeAlias = Callable[[Flow, Tensor, Steps], Tensor]
"""Steps a bundle `(P, B, N, C, 1 + V)`: each run's state, and then its V tangent vectors.

The first axis has the phases and, with inertia, the velocities. Each run keeps to one size of step.
"""


def advance(flow: Flow, bundle: Tensor, steps: Steps) -> Tensor:
    """Take the steps."""
    width = bundle.shape[-1]
    start, sizes = bundle.flatten(-2), steps.sizes.repeat_interleave(width, -1)
    force, inertial = partial(_force, flow), None
    if flow.inertia is not None:
        tables, places = steps.inertial_tables(flow.inertia)
        inertial = InertialStep(force, start[1], (tables.repeat_interleave(width, -1), places))

    def walk(loop: Loop, _: Tensor) -> Tensor:
        step: Step = loop.step_of("rk4")
        if inertial is not None:
            inertial.plain, step = step, inertial
        state = loop.y0
        for dt in sizes:
            if inertial is not None:
                inertial.begin()
            state = step(state, dt)
            state[..., ::width] = wrapped(state[..., ::width])
        return state[None]

    end = steer(force if inertial is None else inertial.rate, start[0], walk)
    return torch.stack([end] if inertial is None else [end, inertial.velocity]).view(bundle.shape)


def _force(flow: Flow, t: Tensor | None, state: Tensor) -> Tensor:
    """Give θ' and its derivative along each vector. Those of sin θ and cos θ join the product."""
    state = state.unflatten(-1, (flow.omega.shape[-1], -1))
    theta, vectors = state[..., :1], state[..., 1:]
    sin, cos = theta.sin(), theta.cos()
    table = torch.cat([sin, cos * vectors], -1), torch.cat([cos, -sin * vectors], -1)
    sums = flow.neighbour_sums(*(x.flatten(-2) for x in table))
    sum_sin, sum_cos = (x.view(state.shape) for x in sums)
    along, across = sum_cos * cos + sum_sin * sin, sum_sin * cos - sum_cos * sin
    k_cos, k_sin, _ = flow.constants()[..., None]
    pull = k_cos * across - k_sin * along
    hold = k_cos * along[..., :1] + k_sin * across[..., :1]
    return (pull + torch.cat([flow.omega[..., None], -hold * vectors], -1)).flatten(-2)
