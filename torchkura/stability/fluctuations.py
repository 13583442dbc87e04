"""How fast each phase diffuses under the pull of its finitely many neighbours."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_float, as_integer, needs_gradient
from torchkura.base.batch import Batch
from torchkura.base.errors import ConvergenceError, require_converged
from torchkura.base.memory import require_memory
from torchkura.base.result import Result
from torchkura.base.transforms import solver
from torchkura.linalg.implicit import reroute
from torchkura.linalg.krylov import gmres
from torchkura.linalg.matrix import SparseMatrix
from torchkura.linalg.pattern import coo
from torchkura.network import Network, as_node_values, batch_of, matrix_of
from torchkura.stability.settling import settle

TOLERANCE = 1e-11
MAX_ITER = 100_000


@dataclass(frozen=True, repr=False, eq=False)
class Diffusion(Result):
    """What `diffusion` gives: the diffusion coefficients of the phases in the incoherent state.

    Attributes:
        node: Each node's D_n ≥ 0, in rad² per unit of time, `(R, K, N)`.
        edge: Each edge's D_nm ≤ 0, as a sparse COO tensor `(R, K, N, N)`.
        k: The couplings.
        converged: Whether the solver met its tolerance, `(R, K)`.
        residual: The estimated error of D_nm, relative to k times the largest weight.
        settings: The options of the call.

    Example:
        >>> import torchkura as tk
        >>> tk.stability.diffusion(tk.generators.complete(2), [0, 1], 1.0).edge.values()
        tensor([-0.2500, -0.2500], dtype=torch.float64)
    """

    node: Tensor
    edge: Tensor
    k: Tensor
    converged: Tensor
    residual: Tensor
    settings: dict[str, Any]


@solver
def diffusion(
    net: Network,
    omega: Array,
    k: Array,
    *,
    initial: float = 1.0,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
    strict: bool = True,
) -> Diffusion:
    """Find how fast the phases diffuse in the incoherent state, where the coupling acts as noise.

        D_nm = −(k²/2)·A[n, m]²·X/(X² + (ω_n − ω_m)²),   with X = D_n + D_m − 2·D_nm

    Each node's coefficient is D_n = −Σ_m D_nm. The network must be undirected.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        initial: A factor on the first guess. The result does not depend on it.
        tol: The relative error at which the solver stops.
        max_iter: The most iterations that the solver may take.
        strict: Whether to raise `ConvergenceError` if the solver stops short. Otherwise the
            result's `converged` says where it did.

    Returns:
        A `Diffusion`, with the fields `node` and `edge`.

    Example:
        >>> import torchkura as tk
        >>> tk.stability.diffusion(tk.generators.complete(2), [0, 1], 1.0).node
        tensor([0.2500, 0.2500], dtype=torch.float64)
    """
    omega = as_node_values("omega", omega, net).double()
    batch, edges = batch_of(net, k, omega=omega), UndirectedEdges.of(net)
    tol, max_iter = as_float("tol", tol, sign="positive"), as_integer("max_iter", max_iter, 1)
    initial = as_float("initial", initial, sign="positive")
    size = 160 * edges.matrix.nnz * batch.columns
    require_memory(f"D_nm for {batch.columns} couplings", size, net.device)
    loss, error = edges.solve(batch.spread(omega), batch.k, initial, tol, max_iter)
    residual = batch.per_run(error)
    if strict:
        require_converged("the diffusion", residual <= tol, residual)
    settings = {"initial": initial, "tol": tol, "max_iter": max_iter}
    node, edge = batch.per_node(edges.per_node(loss)), edges.to_sparse(-loss, batch)
    return Diffusion(
        node, edge, batch.given_k.detach().clone(), residual <= tol, residual, settings
    )


class UndirectedEdges(NamedTuple):
    """Each undirected edge a–b once. Values on edges are `(C, E)`; the unknown is −D_ab."""

    matrix: SparseMatrix
    entries: Tensor
    a: Tensor
    b: Tensor

    @classmethod
    def of(cls, net: Network) -> "UndirectedEdges":
        """List the edges, or refuse a network that is not symmetric."""
        if net.directed:
            raise ValueError(
                "net must be undirected: the theory of the diffusion D_nm assumes a symmetric A"
            )
        matrix = matrix_of(net).sparse()
        entries = (matrix.pattern.rows < matrix.pattern.columns).nonzero()[:, 0]
        return cls(
            matrix,
            entries,
            matrix.pattern.rows[entries].long(),
            matrix.pattern.columns[entries].long(),
        )

    @property
    def nodes(self) -> int:
        """Of all the networks."""
        return self.matrix.pattern.size

    def per_node(self, values: Tensor) -> Tensor:
        """Sum over each node's edges, `(B, N, C)`."""
        return self._node_sums(values).T.unflatten(0, (self.matrix.blocks, -1))

    def _node_sums(self, values: Tensor) -> Tensor:
        total = values.new_zeros(len(values), self.matrix.pattern.size)
        for ends in (self.a, self.b):
            total.scatter_add_(1, ends.expand_as(values), values)
        return total

    def damping(self, loss: Tensor) -> Tensor:
        """Give X = D_a + D_b − 2·D_ab, a symmetric linear map of the unknown."""
        total = self._node_sums(loss)
        ends = total.gather(1, self.a.expand_as(loss)) + total.gather(1, self.b.expand_as(loss))
        return ends.add_(loss, alpha=2)

    def largest(self, values: Tensor) -> Tensor:
        """Give the maximum over each block's edges, `(C, B)`."""
        if self.matrix.blocks == 1:
            return values.amax(1, keepdim=True)
        block = (self.a // self.matrix.n).expand_as(values)
        return values.new_zeros(len(values), self.matrix.blocks).scatter_reduce(
            1, block, values, "amax"
        )

    def solve(
        self,
        omega: Tensor,
        k: Tensor,
        initial: float = 1.0,
        tol: float = TOLERANCE,
        max_iter: int = MAX_ITER,
    ) -> tuple[Tensor, Tensor]:
        """Give −D_ab for ω `(B, N, C)` and k `(B, 1, C)`, and its relative error `(B, 1, C)`."""
        weight, omega = self.matrix.values.double(), omega.flatten(0, 1).T
        square = weight * weight[self.matrix.pattern.transpose[1]]
        strength = k[:, 0].T[:, self.a // self.matrix.n] ** 2 * square[self.entries] / 2
        beat = (omega[:, self.a] - omega[:, self.b]) ** 2
        with torch.no_grad():
            loss, error = settle(self, strength, beat, initial, tol, max_iter)
        if needs_gradient(strength, beat):
            x = self.damping(loss)
            scale = torch.where(x * x + beat > 0, x * x + beat, 1)
            slope = (strength * (beat - x * x) / scale**2).detach()

            def adjoint(grad: Tensor) -> Tensor:
                y, done = gmres(
                    lambda y: y - self.damping(slope * y[0].T).T[None], grad.T[None], 1e-10, 20_000
                )
                if not bool(done.all()):
                    raise ConvergenceError("no gradient exists here: D_nm is at a bifurcation")
                return y[0].T

            loss = reroute(loss, strength * x / scale, adjoint)
        return loss, error.T[:, None]

    def to_sparse(self, values: Tensor, batch: Batch) -> Tensor:
        """Give values on both directions of each edge as a COO tensor `(R, K, N, N)`."""
        pattern, n = self.matrix.pattern, self.matrix.n
        edge = torch.empty(self.matrix.nnz, dtype=torch.long, device=values.device)
        edge[self.entries] = torch.arange(len(self.entries), device=values.device)
        edge[pattern.transpose[1][self.entries]] = edge[self.entries]
        ends = torch.stack([pattern.rows, pattern.columns]).long() % n
        axes, columns = len(batch.shape), batch.columns
        indices, pieces = ends.new_empty(axes + 2, columns * self.matrix.nnz), []
        for block, (start, stop) in enumerate(pairwise(pattern.offsets)):
            own = indices[:, columns * start : columns * stop].unflatten(1, (columns, -1))
            run = block * columns + torch.arange(columns, device=values.device)[:, None]
            leading = [run // batch.couplings, run % batch.couplings] if axes == 2 else [run][:axes]
            for row, index in zip(own, [*leading, *ends[:, start:stop]], strict=True):
                row.copy_(index)
            pieces.append(values.index_select(1, edge[start:stop]).flatten())
        return coo(indices, torch.cat(pieces), (*batch.shape, n, n))
