"""exp(tM) for M = scale·A + diag(shift), as one fixed polynomial, which keeps M's eigenvectors.

The spectrum lies near the imaginary axis, where Chebyshev's series takes little more than one
product for each unit of t·‖M‖:

    exp(τ·z) = J_0(τ) + 2·Σ_j J_j(τ)·P_j(z),    P_0 = 1,  P_1 = z,  P_(j+1) = 2z·P_j + P_(j−1)
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkura import kernels
from torchkura.base import devices
from torchkura.linalg.krylov import TINY, peak
from torchkura.linalg.matrix import Matrix, SparseMatrix

_OVERHANG = 1.1  # of the series' range over the spectrum's: near its ends, the terms grow fastest
# The e-folds by which a term could exceed the sum, at the very worst. They multiply the rounding.
_LEAST_CANCELLATION, _MOST_CANCELLATION, _ROUNDING = 4.0, 12.0, 1e-14
_LONGEST = 200.0  # τ
_TRUNCATION = 1e-7  # of the result, for any one eigenvector
_PROBED_ORDER, _LEAST_PART = 64, 0.03  # of a typical mode's part in a random vector
_KERNEL_FROM = 4000  # entries, below which loading Numba would cost more than it saves


class Propagator(NamedTuple):
    """`scale` and `shift` give z, which is M over the half-length of the series' range."""

    matrix: Matrix
    scale: Tensor
    shift: Tensor
    time: Tensor
    """t, `(B, 1, C)`."""
    shares: Tensor
    """Of each P_j, `(J, B, 1, C)`. A run's last ones may be 0."""

    @classmethod
    def of(
        cls,
        matrix: Matrix,
        scale: Tensor,
        shift: Tensor,
        coupling_norm: Tensor,
        probe: Tensor,
        tol: float,
    ) -> "Propagator":
        """Choose t and the terms. `shift` is centred on 0, and `probe` is a random unit vector."""
        from scipy.special import jv  # slow to import

        # No eigenvalue lies outside the rectangle with this corner.
        across = coupling_norm + peak(shift.real)
        up = peak(shift.imag) + coupling_norm * (not matrix.symmetric)
        length = torch.maximum(_OVERHANG * up, across).clamp(min=TINY)
        series = cls(matrix, scale / length, shift / length, 0 * length, length[None])
        at_corner = torch.complex(up / length, across / length).acosh().real
        rise = torch.minimum(at_corner, series._observed_rise(probe))

        cancellation = min(max(math.log(tol / _ROUNDING), _LEAST_CANCELLATION), _MOST_CANCELLATION)
        angle = (cancellation / rise.sinh()).clamp(max=_LONGEST)
        orders = np.arange(math.ceil(math.e * _LONGEST))[:, None, None, None]
        shares = devices.upload((1 + (orders > 0)) * jv(orders, angle.cpu().numpy()), scale.device)
        sizes = shares.abs().log() + devices.upload(orders, scale.device) * rise
        return series._replace(time=angle / length, shares=_cut(shares, sizes.exp() > _TRUNCATION))

    def _observed_rise(self, probe: Tensor) -> Tensor:
        """Bound what log |P_j| gains with each j, even for a mode that the probe barely holds."""
        shares = self.time.new_zeros(_PROBED_ORDER + 1, *self.time.shape)
        shares[-1] = 1
        grown = torch.linalg.vector_norm(self._replace(shares=shares)(probe), dim=1, keepdim=True)
        least_part = _LEAST_PART / math.sqrt(self.matrix.n)
        return (grown.clamp(min=1) / least_part).log() / _PROBED_ORDER

    def select(self, columns: Tensor) -> "Propagator":
        """Give the series of some of the runs."""
        scale, shift, time, shares = (x[..., columns] for x in self[1:])  # type: ignore[index]
        return Propagator(self.matrix, scale, shift, time, _cut(shares, shares != 0))

    def __call__(self, x: Tensor) -> Tensor:
        is_listed = isinstance(self.matrix, SparseMatrix) and self.matrix.nnz >= _KERNEL_FROM
        if is_listed and devices.is_host(x.device) and kernels.are_usable():
            return self._in_kernel(x)
        total = torch.zeros_like(x)
        for term in self._terms(x):
            total += term
        return total

    def _terms(self, x: Tensor) -> Iterator[Tensor]:
        earlier, latest = torch.zeros_like(x), x
        yield self.shares[0] * x
        for order, share in enumerate(self.shares[1:], 1):
            image = (self.matrix @ latest).mul_(self.scale).addcmul_(self.shift, latest)
            earlier, latest = latest, earlier.add(image, alpha=min(order, 2))
            yield share * latest

    def _in_kernel(self, x: Tensor) -> Tensor:
        from torchkura.kernels import chebyshev, lanes, tiles  # Numba is slow to load
        from torchkura.linalg.layout import layout

        matrix, n, dtype = self.matrix.sparse(), self.matrix.n, np.dtype(float)
        total, shares = self.shares[0] * x, self.shares.numpy()[:, :, 0]
        counts, threads = len(shares) - (shares != 0)[::-1].argmax(0), torch.get_num_threads()
        sources = {chebyshev.LATEST: x, chebyshev.TOTAL: total, chebyshev.SHIFT: self.shift}

        def take(tile: tiles.Tile) -> None:
            block, runs, vector = tile.block, tile.filled(tile.width), tile.vector(dtype)
            work = lanes.workspace(chebyshev.ROWS, n, 2 * tile.width, dtype)
            by_run = lanes.by_run(work.view(complex), n, tile.width)
            for row, source in sources.items():
                by_run[row] = source.numpy()[block][:, runs]
            own = shares[: counts[block, runs].max(), block].take(vector, -1)
            entries, scale = (
                layout(matrix, block, tile.width, dtype),
                self.scale.numpy()[block, 0],
            )
            chebyshev.add_series(entries, work, scale.take(vector), own, n, tile.width)
            total.numpy()[block][:, tile.runs] = by_run[chebyshev.TOTAL, :, : len(tile.runs)]

        planned, _ = tiles.plan(counts, np.diff(matrix.pattern.offsets), n, 8, threads, teams=False)
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(take, planned))
        return total


def _cut(shares: Tensor, matters: Tensor) -> Tensor:
    """End each run's series with its last term that matters."""
    orders = torch.arange(len(shares), device=shares.device)[:, None, None, None]
    last = (orders * matters).amax(0).clamp(min=1)
    return (shares * (orders <= last))[: int(last.max()) + 1]
