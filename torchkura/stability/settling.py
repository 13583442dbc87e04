"""The iteration for the diffusion on the edges. Values on edges are `(C, E)`.

Near the solution the map's slopes are real, and lie between −1 and 1. Plain iteration cycles at
the one end and crawls at the other, so it takes half steps at first, and then gathers momentum.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura import kernels
from torchkura.base import devices
from torchkura.linalg.krylov import TINY

_ROUND = 10  # iterations between two tests of convergence
_ROUNDING = 1e-15
_KERNEL_FROM = 2000  # edges, below which loading Numba would cost more than it saves
_HOST_VALUES = 2**20  # that are iterated together


class _Rule(NamedTuple):
    relaxation: float
    momentum: float
    most_fall: float = 0.75
    """The share of itself that a value may lose in one iteration, which keeps it positive."""

    @property
    def haste(self) -> float:
        """How many times faster than under half steps a slow error fades."""
        return 2 * self.relaxation / (1 - self.momentum)


_CAUTIOUS, _HASTY = _Rule(0.5, 0.0), _Rule(1.2, 0.45)
_CAUTIOUS_ROUNDS, _MOST_STALLS = 1, 3  # rounds at the start; and without progress, before giving up


class EdgeSums(Protocol):
    """What the iteration needs of `fluctuations.UndirectedEdges`."""

    @property
    def a(self) -> Tensor: ...
    @property
    def b(self) -> Tensor: ...
    @property
    def nodes(self) -> int: ...
    def damping(self, loss: Tensor) -> Tensor: ...
    def largest(self, values: Tensor) -> Tensor: ...


# Iterates the losses and their last moves in place, from strengths and beats; gives the residuals.
_Iterate: TypeAlias = Callable[[EdgeSums, list[Tensor], int, _Rule], Tensor]


def settle(
    edges: EdgeSums, strength: Tensor, beat: Tensor, initial: float, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Give −D_ab, and its estimated relative error `(C, B)`."""
    size, iterate = len(beat), _in_tensors
    if devices.is_host(beat.device):
        size = max(_HOST_VALUES // beat.shape[1], torch.get_num_threads())
        iterate = (
            _in_kernel if beat.shape[1] >= _KERNEL_FROM and kernels.are_usable() else _in_tensors
        )
    parts = zip(strength.split(size), beat.split(size), strict=True)
    solved = [_settle(edges, iterate, *part, initial, tol, max_iter) for part in parts]
    loss, error = (torch.cat(part) for part in zip(*solved, strict=True))
    return loss, error


def _settle(
    edges: EdgeSums,
    iterate: _Iterate,
    strength: Tensor,
    beat: Tensor,
    initial: float,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, Tensor]:
    loss = initial * (strength / edges.damping(torch.ones_like(strength[:1]))).sqrt()
    scale = (2 * edges.largest(strength)).sqrt().clamp(min=TINY)
    state = [x.contiguous() for x in (strength, beat.clamp(min=TINY), loss, torch.zeros_like(loss))]
    result, error = torch.empty_like(loss), torch.full_like(scale, torch.inf)
    live, previous, stalls = torch.arange(len(loss), device=loss.device), 0 * scale, 0
    for index, done in enumerate(range(0, max_iter, _ROUND)):
        rule = _CAUTIOUS if index < _CAUTIOUS_ROUNDS or stalls >= _MOST_STALLS else _HASTY
        size = (
            edges.largest(iterate(edges, state, min(_ROUND, max_iter - done), rule).abs_()) / scale
        )
        rate = (size / previous) ** (1 / _ROUND)
        estimate = torch.where(rate < 1, rule.haste * size / (1 - rate), torch.inf)
        error[live] = torch.where(size <= _ROUNDING, size, estimate)
        going = (error[live] > tol).any(1)
        stalls += rule is _HASTY and bool(((rate >= 1) & (error[live] > tol)).any())
        previous = size
        if not bool(going.all()):
            result[live[~going]] = state[2][~going]
            live, scale, previous, *state = (x[going] for x in (live, scale, previous, *state))
        if not len(live):
            break
    result[live] = state[2]
    return result, error


def _in_tensors(edges: EdgeSums, state: list[Tensor], count: int, rule: _Rule) -> Tensor:
    strength, beat, loss, move = state
    for _ in range(count):
        x = edges.damping(loss)
        miss = (strength * x).div_(torch.addcmul(beat, x, x)).sub_(loss)
        move.mul_(rule.momentum).add_(miss, alpha=rule.relaxation)
        loss.add_(move.clamp_(min=-rule.most_fall * loss))
    return miss


def _in_kernel(edges: EdgeSums, state: list[Tensor], count: int, rule: _Rule) -> Tensor:
    from torchkura.kernels import diffusion  # Numba is slow to load

    miss = torch.empty_like(state[0])
    a, b = (x.numpy().view(np.uint64) for x in (edges.a, edges.b))

    def one(column: int) -> None:
        rows = (x.detach().numpy()[column] for x in (*state, miss))
        diffusion.settle(a, b, *rows, edges.nodes, count, tuple(rule))

    with ThreadPoolExecutor(torch.get_num_threads()) as threads:
        list(threads.map(one, range(len(miss))))
    return miss
