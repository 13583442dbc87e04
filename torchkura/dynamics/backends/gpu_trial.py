"""The Triton kernel takes no real step on a device until it has matched the reference there."""

import math
import re
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkura.base.devices import upload
from torchkura.base.errors import warn
from torchkura.dynamics.backends import plain
from torchkura.dynamics.backends.interface import Backend, Outcome, State, Steps
from torchkura.dynamics.observe.coherence import Coherence
from torchkura.dynamics.schemes import CHEBYSHEV, FROZEN_FIELD
from torchkura.gpu.pieces import shape_for
from torchkura.linalg.entries import list_entries
from torchkura.model.dynamics import Dynamics
from torchkura.model.noise import Noise, noise_of
from torchkura.model.parts import Parts
from torchkura.model.problem import Problem
from torchkura.model.rows import Neighbours, Row, Series, Z
from torchkura.model.system import System
from torchkura.network import shares, wrap

_VERSIONS = (3, 2), (4, 0)  # from that of torch 2.6, and below
_NODES, _STEPS = 19, 2  # the first node is a hub where a slot is allowed one round
_WITHIN = {torch.float32: 2e-5, torch.float64: 1e-12}

_passed: set["Kind"] = set()
failures: dict[torch.device, str] = {}
"""Why the kernel is not used on a device."""


class Kind(NamedTuple):
    """All that decides which parts of the kernel a problem reaches."""

    device: torch.device
    dtype: torch.dtype
    width: int
    is_frozen: bool
    is_noisy: bool
    is_weighted: bool
    is_batch: bool
    is_trajectory: bool
    """Whether the runs share their steps, and keep their phases. Others are averaged."""

    @classmethod
    def of(cls, system: System, steps: Steps) -> "Kind":
        """Describe a call."""
        like, matrix = system.omega, system.matrix.sparse()
        shape = like.device, like.dtype, shape_for(like.shape[-1]).width
        terms = steps.scheme is FROZEN_FIELD, noise_of(system) is not None, matrix.weighted
        return cls(*shape, *terms, matrix.blocks > 1, steps.shared_sizes is not None)


class KernelError(ValueError):
    """The Triton backend was asked for, and cannot be used."""


def advance(system: System, state: State, steps: Steps, coherence: Coherence | None) -> Outcome:
    """Take the steps in the kernel, or raise."""
    if (failure := _failure(Kind.of(system, steps))) is not None:
        raise KernelError(f"backend 'triton' cannot be used on {system.omega.device}: {failure}")
    return _kernel().advance(system, state, steps, coherence)


def advance_or_fall_back(
    system: System, state: State, steps: Steps, coherence: Coherence | None
) -> Outcome:
    """Take the steps in the kernel, or else through torchdiffeq, with one warning for a device."""
    was_known = system.omega.device in failures
    if (failure := _failure(Kind.of(system, steps))) is None:
        return _kernel().advance(system, state, steps, coherence)
    if not was_known:
        warn(
            "no_triton",
            f"the Triton kernel is not used on {system.omega.device}, as {failure}. The "
            "work is done in plain torch, which is slower. Pass backend='torchdiffeq' to choose "
            "that without this warning",
            RuntimeWarning,
        )
    return plain.advance(system, state, steps, coherence)


def is_installed() -> bool:
    """Tell whether there is any Triton."""
    return find_spec("triton") is not None


def is_interpreted() -> bool:
    """Tell whether Triton is there, and runs its kernels on the CPU."""
    try:
        return type(_kernel().rounds.take_round).__name__ == "InterpretedFunction"
    except ImportError:
        return False


def _kernel() -> Any:
    try:
        import triton
    except ImportError:
        raise ImportError("Triton is not installed (it is torchkura's extra [triton])") from None
    version = tuple(map(int, re.findall(r"\d+", triton.__version__)[:2]))
    if not _VERSIONS[0] <= version < _VERSIONS[1]:
        raise ImportError(f"Triton {triton.__version__} is not 3.2 or a later 3.x")
    from torchkura.dynamics.backends import gpu

    return gpu


def _failure(kind: Kind) -> str | None:
    """Try a kind of problem once, and say why its device has failed, now or before."""
    if kind.device not in failures and kind not in _passed:
        try:
            if (gap := _gap(*_problem(kind))) <= _WITHIN[kind.dtype]:
                _passed.add(kind)
            else:
                failures[kind.device] = f"it differs from the reference by {gap:.1e} on a trial"
        except torch.OutOfMemoryError:
            raise
        except ImportError as error:
            failures[kind.device] = str(error)
        except Exception as error:  # a compiler or a driver may raise anything
            last_line = (str(error).strip() or "no reason given").splitlines()[-1]
            failures[kind.device] = f"it failed on a trial ({type(error).__name__}: {last_line})"
    return failures.get(kind.device)


@torch.no_grad()
def _gap(system: System, state: State, steps: Steps) -> float:
    """Give the largest difference in anything that the two backends hand back; NaN stays NaN."""

    def outcome(take: Backend) -> Tensor:
        start, no_prior = state.changed(Tensor.clone), system.k.new_zeros(2, *system.k.shape)
        sums = Coherence(shares(system.matrix), None, start.theta, no_prior)
        end, turns, phases = take(system, start, steps, None if steps.kept else sums)
        parts = [phases, sums.phasor, end.theta + math.tau * turns, *end.memory.values()]
        return torch.cat([part.flatten() for part in parts])

    in_kernel = outcome(partial(_kernel().advance, hub_rounds=1))
    return float((in_kernel - outcome(plain.advance)).abs().max())


def _problem(kind: Kind) -> tuple[System, State, Steps]:
    """Give runs with a hub, an empty row, a free node, a lag, and their own stages."""
    rng, blocks, columns = np.random.default_rng(0), 1 + kind.is_batch, max(kind.width - 1, 1)

    def drawn(low: float, high: float, rows: int) -> Tensor:
        return upload(rng.uniform(low, high, (blocks, rows, columns)), kind.device, kind.dtype)

    is_edge = rng.random((blocks, _NODES, _NODES)) < 0.2
    is_edge[:, 0], is_edge[:, 1] = True, False
    a = is_edge * (rng.uniform(0.5, 1.5, is_edge.shape) if kind.is_weighted else 1.0)
    omega, k_cos = drawn(-1, 1, _NODES), drawn(0.2, 0.4, 1)
    omega[:, 2] = 3
    noise = {"noise": Noise(omega, drawn(0, 0.3, _NODES)[None])} if kind.is_noisy else {}
    net = wrap(list_entries(upload(a, kind.device)).matrix(), batched=True)
    system = Problem.of(net, omega[..., 0], k_cos[:, 0], Parts.of(net, Dynamics())).system()
    response = Series(1, k_cos[None, None], drawn(0, 0.2, 1)[None, None])
    sine = replace(system.terms[0], rows=(Row(response, Neighbours(system.matrix, Z)),))
    parts = {"coupling": sine, **noise}
    system = replace(system, omega=omega, parts=parts, far=2 + 0 * k_cos)

    counters = upload(rng.integers(2**63, size=k_cos.shape), kind.device)
    scheme = FROZEN_FIELD if kind.is_frozen else CHEBYSHEV
    state = State.of(system, scheme, drawn(-math.pi, math.pi, _NODES), counters, {})
    if not (kind.is_frozen or kind.is_noisy or kind.is_trajectory):  # only then are hubs slowed
        state.memory.update(spin=drawn(-1, 1, _NODES), stable_step=drawn(0.1, 0.2, _NODES))
    counts = torch.ones_like(counters) if kind.is_frozen else 3 + counters % 2
    sizes = torch.stack([drawn(0.1, 0.2, 1) for _ in range(_STEPS)])
    if not kind.is_trajectory:
        sizes[-1, ..., 1:2] = 0  # a run that idles
        return system, state, Steps.of(scheme, counts, sizes)
    shared = sizes[:, :1, :, :1]
    steps = Steps.of(scheme, counts, shared.expand_as(sizes))
    return system, state, steps._replace(shared_sizes=shared.flatten().tolist(), kept=range(_STEPS))
