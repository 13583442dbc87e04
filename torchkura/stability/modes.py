"""The eigenvalues of M(k) = (k/2)·A − diag(D − iω), which are the growth rates of small modes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_choice, as_float, as_integer, needs_gradient
from torchkura.base.batch import Batch
from torchkura.base.errors import ConvergenceError, require_converged
from torchkura.base.memory import chunks, require_memory
from torchkura.base.result import Result
from torchkura.base.transforms import solver
from torchkura.linalg.dense import eig, eigenvalues
from torchkura.linalg.eigen import norm_bound
from torchkura.linalg.far_shifts import rightmost_vector
from torchkura.linalg.implicit import first_order
from torchkura.linalg.krylov import TINY, dot, peak
from torchkura.linalg.matrix import Matrix
from torchkura.linalg.rightmost import BASIS, eigenvalue
from torchkura.network import Network, as_network, as_node_values, batch_of, matrix_of
from torchkura.stability import fluctuations

DENSE_LIMIT = 5000
"""The most nodes for which M is formed as a dense matrix."""

_DENSE_PREFERRED = 600
TOLERANCE = 1e-8
MAX_ITER = 200_000


@dataclass(frozen=True, repr=False, eq=False)
class Mode(Result):
    """What `leading_mode` gives: the eigenpair of M(k) with the largest real part.

    Attributes:
        value: The complex eigenvalue s, `(R, K)`.
        vector: Its unit eigenvector, `(R, K, N)`, with the largest entry real. It carries no
            gradient.
        k: The couplings.
        converged: Whether the solver met its tolerance, `(R, K)`.
        residual: ‖Mu − su‖, relative to the norm of M.
        settings: The options of the call.

    Example:
        >>> import torchkura as tk
        >>> tk.stability.leading_mode(tk.generators.complete(3), [0, 1, 2], [1, 2]).vector.shape
        torch.Size([2, 3])
    """

    value: Tensor
    vector: Tensor
    k: Tensor
    converged: Tensor
    residual: Tensor
    settings: dict[str, Any]


@solver
def spectrum(net: Network, omega: Array, k: Array, *, diffusion: bool = True) -> Tensor:
    """Give all the eigenvalues of M(k) = (k/2)·A − diag(D_n − iω_n).

    The work is dense, and is refused above 5000 nodes.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        diffusion: Whether M(k) includes the diffusion D_n. Otherwise D_n is 0.

    Returns:
        The complex eigenvalues by falling real part, `(R, K, N)`.

    Example:
        >>> import torchkura as tk
        >>> tk.stability.spectrum(tk.generators.complete(2), [0, 0], 1.0, diffusion=False).real
        tensor([ 0.5000, -0.5000], dtype=torch.float64)
    """
    _require_small(net)
    batch, m, known = _linearize(net, omega, k, diffusion)
    require_converged("the diffusion", batch.per_run(known == 0), batch.per_run(known), "")
    values = torch.cat([eigenvalues(part) for _, part in m.dense()])
    values = values.gather(1, values.real.argsort(1, descending=True))
    return values.reshape(*batch.shape, -1)


@solver
def growth_rate(
    net: Network,
    omega: Array,
    k: Array,
    *,
    diffusion: bool = True,
    method: str = "auto",
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
) -> Tensor:
    """Give the largest real part of the eigenvalues of M(k) = (k/2)·A − diag(D_n − iω_n).

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        diffusion: Whether M(k) includes the diffusion D_n. Otherwise D_n is 0.
        method: "dense" finds all the eigenvalues, and "sparse" forms nothing of size N × N. "auto"
            chooses by the number of nodes.
        tol: The relative error at which the solver stops.
        max_iter: The most iterations that the solver may take.

    Returns:
        The growth rate per unit of time, `(R, K)`, with gradients to ω, k and the weights.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(3)
        >>> round(float(tk.stability.growth_rate(net, [0, 0, 0], 1, diffusion=False)), 9)
        1.0
    """
    mode = leading_mode(
        net, omega, k, diffusion=diffusion, method=method, tol=tol, max_iter=max_iter
    )
    return mode.value.real.contiguous()


@solver
def leading_mode(
    net: Network,
    omega: Array,
    k: Array,
    *,
    diffusion: bool = True,
    method: str = "auto",
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
    strict: bool = True,
) -> Mode:
    """Solve M(k)·u = s·u for the s with the largest real part.

        M(k) = (k/2)·A − diag(D_n − iω_n)

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        diffusion: Whether M(k) includes the diffusion D_n. Otherwise D_n is 0.
        method: "dense" finds all the eigenvalues, and "sparse" forms nothing of size N × N. "auto"
            chooses by the number of nodes.
        tol: The relative error at which the solver stops.
        max_iter: The most iterations that the solver may take.
        strict: Whether to raise `ConvergenceError` if the solver stops short. Otherwise the
            result's `converged` says where it did.

    Returns:
        A `Mode`. Its eigenvalue is differentiable in ω, k and the weights.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(3)
        >>> mode = tk.stability.leading_mode(net, [2, 2, 2], 1, diffusion=False)
        >>> round(float(mode.value.real), 9), round(float(mode.value.imag), 9)
        (1.0, 2.0)
    """
    as_choice("method", method, ("auto", "dense", "sparse"))
    tol, max_iter = as_float("tol", tol, sign="positive"), as_integer("max_iter", max_iter, 1)
    if method == "dense":
        _require_small(net)
    batch, m, known = _linearize(net, omega, k, diffusion)
    with torch.no_grad():
        u, settled = m.rightmost(method, tol, max_iter)
        s, miss = eigenvalue(*m, u)
        size = (m.scale.abs() * norm_bound(m.matrix) + peak(m.shift - m.shift.mean(1, True))).clamp(
            min=TINY
        )
        error = torch.maximum(miss / size, known)
    residual, converged = (
        batch.per_run(error),
        batch.per_run(settled & (error <= tol) & (known == 0)),
    )
    if strict:
        advice = "Call leading_mode with a larger max_iter, method='dense' or strict=False."
        require_converged("the growth rate", converged, residual, advice)
    if needs_gradient(m.matrix.values, m.scale, m.shift):
        w = u
        if net.directed:
            with torch.no_grad():
                flipped = m._replace(matrix=m.matrix.sparse().transpose())
                w, found = flipped.rightmost(method, tol, max_iter)
                if not bool(
                    (found & ((eigenvalue(*flipped, w)[0] - s).abs() <= 1e-6 * size)).all()
                ):
                    raise ConvergenceError("the growth rate has no gradient: two modes tie")
        s = first_order(s, dot(w, m.scale * (m.matrix @ u) + m.shift * u) / dot(w, u))
    u = u * u.gather(1, u.abs().argmax(1, keepdim=True)).sgn().conj()
    settings = {"diffusion": diffusion, "method": method, "tol": tol, "max_iter": max_iter}
    k = batch.given_k.detach().clone()
    return Mode(batch.per_run(s), batch.per_node(u), k, converged, residual, settings)


class _Linearization(NamedTuple):
    """M = scale·A + diag(shift), for every run."""

    matrix: Matrix
    scale: Tensor
    shift: Tensor

    def dense(self) -> Iterator[tuple[slice, Tensor]]:
        """Give the runs' dense matrices, in chunks that fit the workspace."""
        listed, (blocks, n, columns) = self.matrix.sparse(), self.shift.shape
        scale, shift = self.scale.flatten(), self.shift.mT.flatten(0, 1)
        for part in chunks(blocks * columns, 80 * n * n):
            owner = torch.arange(part.start, part.stop, device=scale.device) // columns
            first, last = part.start // columns, (part.stop - 1) // columns + 1
            entries = slice(listed.pattern.offsets[first], listed.pattern.offsets[last])
            rows, others = listed.pattern.rows[entries], listed.pattern.columns[entries]
            a = scale.new_zeros((last - first) * n, n)
            a[rows - first * n, others % n] = listed.values[entries].double()
            coupling = scale[part, None, None] * a.view(-1, n, n)[owner - first]
            yield part, coupling + torch.diag_embed(shift[part])

    def rightmost(self, method: str, tol: float, max_iter: int) -> tuple[Tensor, Tensor]:
        """Give each run's eigenvector, and where it is known to be the right one."""
        blocks, n, columns = self.shift.shape
        if method == "sparse" or (method == "auto" and n > _DENSE_PREFERRED):
            each = 16 * blocks * n * (2 * BASIS + 8)
            require_memory("the sparse growth rate", each, self.scale.device)
            bound, parts = self.scale.abs() * norm_bound(self.matrix), []
            for c in chunks(columns, each):
                scale, shift = self.scale[..., c], self.shift[..., c]
                parts.append(
                    rightmost_vector(self.matrix, scale, shift, bound[..., c], tol, max_iter)
                )
            u, settled = (torch.cat(part, -1) for part in zip(*parts, strict=True))
            if method == "auto" and n <= DENSE_LIMIT and not bool(settled.all()):
                left = (~settled).any(0)[0]
                rest = _Linearization(self.matrix, self.scale[..., left], self.shift[..., left])
                u[..., left], settled[..., left] = rest.rightmost("dense", tol, max_iter)
            return u, settled
        u = self.shift.new_empty(blocks * columns, n)
        for part, dense in self.dense():
            values, vectors = eig(dense)
            u[part] = vectors.gather(2, values.real.argmax(1)[:, None, None].expand(-1, n, 1))[
                ..., 0
            ]
        return u.view(blocks, columns, n).mT, torch.ones_like(self.scale, dtype=torch.bool)


def _linearize(
    net: Network, omega: Array, k: Array, diffusion: bool
) -> tuple[Batch, _Linearization, Tensor]:
    """Build M. The last result is the diffusion's residual where it did not converge, else 0."""
    omega = as_node_values("omega", omega, net).double()
    batch = batch_of(net, k, omega=omega)
    batch.require_memory(f"the modes of {net.n_nodes:,} nodes", 64 * net.n_nodes)
    omega = batch.spread(omega)
    damping, error = torch.zeros_like(omega), torch.zeros_like(batch.k)
    if diffusion:
        if net.directed:
            raise ValueError("the diffusion assumes a symmetric A; pass diffusion=False")
        edges, parts = fluctuations.UndirectedEdges.of(net), []
        for c in chunks(batch.columns, 40 * edges.matrix.nnz):
            loss, error[..., c] = edges.solve(omega[..., c], batch.k[..., c])
            parts.append(edges.per_node(loss))
        damping = torch.cat(parts, -1)
    m = _Linearization(matrix_of(net), batch.k / 2, torch.complex(-damping, omega).contiguous())
    return batch, m, error.masked_fill(error <= fluctuations.TOLERANCE, 0)


def _require_small(net: Network) -> None:
    if as_network(net).n_nodes > DENSE_LIMIT:
        raise ValueError(
            f"the dense spectrum is limited to {DENSE_LIMIT} nodes, and net has {net.n_nodes}; "
            "growth_rate has a sparse route for any size"
        )
