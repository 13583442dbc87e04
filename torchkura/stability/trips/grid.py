"""A locked grid, and what is left of its locked state when some lines are out."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchkura.linalg.matrix import SparseMatrix
from torchkura.locking.balance import Balance, Shift
from torchkura.locking.continuation import Guess, NeverLocks, follow, guesses_from, settle
from torchkura.network import Network, matrix_of
from torchkura.network.lines import Lines
from torchkura.stability.basins.setting import Setting


@dataclass(frozen=True, eq=False)
class PowerGrid:
    """The caller's network, with its lines. Values for each node are `(N,)` in float64."""

    net: Network
    lines: Lines
    power: Tensor
    damping: Tensor
    setting: Setting

    @cached_property
    def ends(self) -> Tensor:
        """The two nodes of each line, `(L, 2)`."""
        return torch.from_numpy(self.lines.ends).to(self.net.device)

    @cached_property
    def weight(self) -> Tensor:
        """That of each line."""
        return torch.from_numpy(self.lines.weight).to(self.net.device)

    @cached_property
    def angles(self) -> Tensor:
        """The difference of the locked phases across each line."""
        return self.setting.theta[self.ends[:, 0]] - self.setting.theta[self.ends[:, 1]]

    @property
    def flows(self) -> Tensor:
        """The power that each line carries from its first node to its second."""
        return self.setting.k * self.weight * self.angles.sin()

    def without(self, is_out: np.ndarray) -> "Remainder":
        """Give what is left when some lines are out."""
        matrix, n = matrix_of(self.net).sparse(), self.net.n_nodes
        weight = self.lines.weight * ~is_out
        left = sparse.csr_array((weight, tuple(self.lines.ends.T)), (n, n))
        rows, columns = (
            x.long().cpu().numpy().copy() for x in (matrix.pattern.rows, matrix.pattern.columns)
        )
        values = torch.from_numpy((left + left.T)[rows, columns]).to(matrix.device)
        return Remainder(self, Balance(SparseMatrix(matrix.pattern, values, symmetric=True)))

    @cached_property
    def whole(self) -> "Remainder":
        """The grid with all its lines."""
        return self.without(np.zeros(len(self.ends), bool))

    @cached_property
    def guesses(self) -> list[Guess]:
        """Locked states near the end of locking. Most lines hardly change them."""
        return guesses_from(self.whole.balance, self.whole.surplus)


@dataclass(frozen=True, eq=False)
class Remainder:
    """Each of its islands turns at a frequency of its own: its power over its damping."""

    grid: PowerGrid
    balance: Balance

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of nodes in each island."""
        return np.bincount(self.balance.roots)

    @cached_property
    def frequency(self) -> Tensor:
        """That of each node's island."""
        grid, island = self.grid, self.balance.roots
        power, damping = (np.bincount(island, x.cpu().numpy()) for x in (grid.power, grid.damping))
        return torch.from_numpy((power / damping)[island]).to(grid.power.device)

    @cached_property
    def surplus(self) -> Tensor:
        """The power that each node's lines must carry away, `(1, N, 1)`."""
        return (self.grid.power - self.grid.damping * self.frequency)[None, :, None]

    def cut_off(self) -> int:
        """Count the nodes that have lost touch with the largest piece of their former island."""
        before, largest = self.grid.whole.balance.roots, np.zeros(len(self.grid.whole.sizes), int)
        np.maximum.at(largest, before, self.sizes[self.balance.roots])
        return len(before) - int(largest.sum())

    def locking_coupling(self) -> float:
        """Give the least coupling at which each island locks within itself."""
        try:
            return 1 / follow(self.balance, self.surplus, guesses=self.grid.guesses)[0]
        except NeverLocks:
            return math.inf

    def can_lock(self, theta: Tensor) -> bool:
        """Tell whether it has a locked state: one near some phases, or else the usual one."""
        load = 1 / self.grid.setting.k
        near = Shift(theta.double()[None, :, None], self.surplus.new_zeros(()))
        if settle(self.balance, self.surplus, load, near) is not None:
            return True
        with suppress(NeverLocks):
            return follow(self.balance, self.surplus, load)[0] >= load
        return False
