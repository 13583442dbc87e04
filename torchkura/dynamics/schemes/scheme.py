"""What every scheme tells the rest of the engine."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from torchkura.base.errors import warn
from torchkura.linalg.matrix import Matrix
from torchkura.model.rates import Rates
from torchkura.model.system import System

# A row of a recurrence. With M_j = dt·θ'(θ + d_j) and d_0 = 0, stage j gives the offset
#     d_(j+1) = row[0]·d_j + row[1]·d_(j−1) + row[2]·M_j + row[3]·M_0,
# and the last offset is the step. The first stage uses row[2] alone.
IDLE_STAGE = (1.0, 0.0, 0.0, 0.0)


class Scheme(ABC):
    """A way to take a step. Tensors are `(B, 1, C)`, with a value for each run."""

    name: str
    turn: float = 1.0
    """The angle through which the fastest nodes that it follows may turn in one step."""
    node_work: float = 30
    """The time that one node takes in a stage, where each entry of A takes 1."""

    @abstractmethod
    def stages(self, count: int) -> np.ndarray:
        """Give a row of coefficients for each of `count` stages."""

    @abstractmethod
    def stage_count(self, rates: Rates, dt: Tensor) -> Tensor:
        """Give the number of products in a step of this size."""

    @abstractmethod
    def longest_step(self, rates: Rates) -> Tensor:
        """Give the step that keeps r accurate."""

    def locked_step(self, rates: Rates) -> Tensor:
        """Give the step for a run in which all the nodes have locked, and only relax further."""
        return self.longest_step(rates)

    def followed(self, rates: Rates, dt: Tensor) -> Tensor:
        """Give the fastest rate that such a step follows closely."""
        return self.turn / dt

    @abstractmethod
    def unsafe_step(self, rates: Rates) -> Tensor:
        """Give a step beyond which the results are unreliable."""

    def times(self, count: int) -> list[float]:
        """Give the share of a step at which each of `count` stages reads the rate."""
        earlier, latest, times = 0.0, 0.0, []
        for row in self.stages(count).tolist():  # the recurrence, for a rate of 1
            times.append(latest)
            earlier, latest = latest, row[0] * latest + row[1] * earlier + row[2] + row[3]
        return times

    def tableau(self, count: int) -> list[list[float]]:
        """Give the offset after each stage in shares of the M_j so far, as Butcher's rows do."""
        rows = self.stages(count)
        moves = np.eye(len(rows))
        earlier, latest, table = 0 * moves[0], 0 * moves[0], []
        for row, move in zip(rows, moves, strict=True):
            offset = row[0] * latest + row[1] * earlier + row[2] * move + row[3] * moves[0]
            earlier, latest = latest, offset
            table.append(offset.tolist())
        return table

    def products_per_time(self, rates: Rates, dt: Tensor) -> Tensor:
        """Give the number of products in a unit of time."""
        return self.stage_count(rates, dt) / dt

    def stage_work(self, matrix: Matrix) -> Tensor:
        """Give the time for one product and what goes with it, `(B, 1, 1)`."""
        return matrix.entry_counts() + self.node_work * matrix.n

    def initial_memory(self, system: System) -> dict[str, Tensor]:
        """Give what it carries from step to step, at the start."""
        return {}

    def check_step(self, rates: Rates, dt: float) -> None:
        """Warn of a step that the caller chose too large."""
        if dt > float(self.unsafe_step(rates).min()):
            advice = float(self.longest_step(rates).min())
            warn(
                "large_step",
                f"dt = {dt:g} is too large for the hubs or the frequencies of this problem, and "
                f"the results are unreliable; leave dt out, or use at most {advice:.3g}",
            )

    def stages_for(self, counts: Tensor) -> Tensor:
        """Give each run's own stages, `(stages, row, B, 1, C)`, padded with stages that idle."""
        distinct, which = counts.unique(return_inverse=True)
        tables = [self.stages(count) for count in distinct.tolist()]
        padded = np.tile(IDLE_STAGE, (len(tables), len(tables[-1]), 1))
        for table, target in zip(tables, padded, strict=True):
            target[: len(table)] = table
        return torch.from_numpy(padded).to(counts.device)[which].permute(3, 4, 0, 1, 2)
