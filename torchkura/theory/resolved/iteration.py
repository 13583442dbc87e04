"""The damped iteration of m = F(m, Ω), in plain torch or in a CPU kernel."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchkura.linalg.iterated import suits_kernel
from torchkura.linalg.krylov import dot, peak
from torchkura.linalg.matrix import SparseMatrix
from torchkura.theory.resolved.equations import LEAST_COSINE, Equations, power
from torchkura.theory.resolved.response import FLOOR

if TYPE_CHECKING:
    from torchkura.kernels.relaxation import TheoryGraph

MIXING = 0.7  # of each round's new pattern. Below 1, so that two halves cannot swap for ever
_FREQUENCY_GAIN = 0.5
_BISECTIONS = 8  # in a round that solves for Ω


@dataclass(eq=False)
class Solution:
    """Tensors are `(B, N, C)` or `(B, 1, C)`."""

    m: Tensor
    frequency: Tensor
    residual: Tensor
    """The largest |F − m|."""
    mean_r: Tensor
    """The mean of |Σ w·m| over the later rounds: the estimate where no solution was found."""

    def select(self, columns: Tensor) -> "Solution":
        """Give some of the runs."""
        return Solution(*(x[..., columns] for x in vars(self).values()))

    def take(self, columns: Tensor | slice, other: "Solution", where: Tensor) -> None:
        """Replace some of the runs."""
        for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            mine[..., columns] = theirs.where(where, mine[..., columns])


def relax(
    equations: Equations, state: Solution, rounds: int, exact_frequency: bool = False
) -> tuple[Solution, Tensor]:
    """Take rounds of the iteration. Also give the residual's weighted root mean square."""
    is_plain = equations.noise is None and equations.drivers is None
    route = _relax_in_kernel if is_plain and suits_kernel(equations.matrix) else _relax_in_torch
    return route(equations, state, rounds, exact_frequency)


def _relax_in_torch(
    equations: Equations, state: Solution, rounds: int, exact_frequency: bool
) -> tuple[Solution, Tensor]:
    m, frequency, weight = state.m, state.frequency, equations.weight
    total_r = torch.zeros_like(frequency)
    for _ in range(rounds):
        field = equations.field(m)
        if exact_frequency:
            frequency = _frequency_without_turning(equations, m, field, frequency)
        image = equations.respond(field, frequency)
        change = image - m

        # The pattern turns from round to round unless Ω is right. Correct Ω, and undo the turn.
        turn = dot(weight * m.conj(), image).angle() * equations.is_free
        if not exact_frequency:
            frequency = frequency + _FREQUENCY_GAIN * equations.stiffness(field, image) * turn.sin()
        m = torch.addcmul((1 - MIXING) * m, MIXING * torch.exp(-1j * turn), image)
        total_r += dot(weight, m).abs()
    misfit = dot(weight, power(change)).sqrt()
    return Solution(m, frequency, peak(change), total_r / rounds), misfit


def _frequency_without_turning(
    equations: Equations, m: Tensor, field: Tensor, guess: Tensor
) -> Tensor:
    """Find the Ω near a guess at which the response to a field is not turned against m."""

    def turn(frequency: Tensor) -> Tensor:  # which falls as Ω rises
        return dot(equations.weight * m.conj(), equations.respond(field, frequency)).angle()

    reach = dot(equations.weight, field.abs()) / 2
    low, high = guess - reach, guess + reach
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_too_low = turn(middle) > 0
        low, high = middle.where(is_too_low, low), high.where(is_too_low, middle)
    at_low, at_high = turn(low), turn(high)
    return low.lerp(high, (at_low / (at_low - at_high)).nan_to_num().clamp(0, 1))


def graph_for_kernel(a: SparseMatrix, block: int, weight: Tensor) -> "TheoryGraph":
    """Give one network with the nodes' shares of Z, `(N, 1)`, in the dtype of those."""
    from torchkura.kernels.relaxation import TheoryGraph
    from torchkura.kernels.stepping import without_extras
    from torchkura.kernels.vector import VECTOR_BYTES
    from torchkura.linalg.layout import layout, shared_sums_of

    shares = weight[:, 0].detach().numpy()
    width, shared = VECTOR_BYTES // shares.itemsize, shared_sums_of(a, block)
    (slices,) = without_extras(layout(a, block, width, shares.dtype, shared=shared))
    return TheoryGraph(slices, shares)


def _relax_in_kernel(
    equations: Equations, state: Solution, rounds: int, exact_frequency: bool
) -> tuple[Solution, Tensor]:
    from torchkura.kernels import relaxation

    rules = relaxation.Rules(MIXING, _FREQUENCY_GAIN, _BISECTIONS, LEAST_COSINE, FLOOR)
    blocks, n, count = state.m.shape
    m, found = np.empty((blocks, n, count), complex), np.empty((4, blocks, 1, count))
    of_runs = equations.omega, equations.coupling, state.m, state.frequency
    for block in range(blocks):
        graph = graph_for_kernel(equations.matrix.sparse(), block, equations.weight[block])
        own = [x[block].detach().numpy() for x in of_runs]
        m[block], found[:, block, 0] = relaxation.relax(graph, own, rules, rounds, exact_frequency)
    frequency, peak_power, total_r, mean_power = torch.from_numpy(found)
    solution = Solution(torch.from_numpy(m), frequency, peak_power.sqrt(), total_r / rounds)
    return solution, mean_power.sqrt()
