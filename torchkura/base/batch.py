"""The one place where realizations (R) and couplings (K) are broadcast.

Inside the library a run is a column of a block: tensors are `(B, N, C)` per node and `(B, 1, C)`
per run. With R networks, B = R and C = K. With one network, B = 1 and C = R·K, so that all its
runs share each sparse product.
"""

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real
from torchkura.base.memory import require_memory

_FOR_EACH_RUN = ("theta0", "z0", "velocity0", "drive", "ramp", "the plasticity's start")


class Batch:
    """The axes of one call, and the way between the caller's shapes and the internal ones."""

    def __init__(
        self, networks: int | None, n: int, device: torch.device, k: Array, **per_node: Tensor
    ) -> None:
        """Broadcast `networks` (None if there is no such axis), `k` and per-node inputs."""
        self.given_k = k = as_real("k", k, device)
        if k.ndim > 2 or k.numel() == 0:
            raise ValueError(f"k must be a scalar, (K,) or (R, K), got shape {tuple(k.shape)}")
        rows = {} if networks is None else {"the network": networks}
        columns = {"k": k.shape[-1]} if k.ndim else {}
        if k.ndim == 2:
            rows["k"] = len(k)
        for name, value in per_node.items():
            per_run = name in _FOR_EACH_RUN
            if not 1 <= value.ndim <= 2 + per_run or value.shape[-1] != n or not value.numel():
                shapes = "(N,), (R, N) or (R, K, N)" if per_run else "(N,) or (R, N)"
                raise ValueError(
                    f"{name} must have shape {shapes} with N = {n} nodes, got {tuple(value.shape)}"
                )
            if value.ndim > 1:
                rows[name] = len(value)
            if value.ndim > 2:
                columns[name] = value.shape[1]
        self.realizations = _common_size("realizations", rows)
        self.couplings = _common_size("couplings", columns)
        self.shape = (self.realizations,) * bool(rows) + (self.couplings,) * bool(columns)
        self.blocks = networks or 1
        self.columns = self.realizations * self.couplings // self.blocks
        runs = self.realizations * self.couplings
        require_memory(f"the couplings of {runs:,} runs", 8 * runs, device)
        self.k = self.spread(k.double().reshape(*(1,) * (2 - k.ndim), *k.shape, 1))

    def require_memory(self, what: str, bytes_each: float) -> None:
        """Refuse runs that cannot fit, if each needs so much."""
        runs = self.realizations * self.couplings
        require_memory(f"{what} for {runs:,} runs", runs * bytes_each, self.k.device)

    def spread(self, value: Tensor) -> Tensor:
        """Turn `(N,)`, `(R, N)` or `(R, K, N)` into a `(B, N, C)` view or copy."""
        value = value.reshape(1, -1) if value.ndim == 1 else value
        value = value[:, None] if value.ndim == 2 else value
        value = value.expand(self.realizations, self.couplings, -1)
        return value.reshape(self.blocks, self.columns, -1).mT

    def spread_rows(self, name: str, rows: Tensor) -> Tensor:
        """Turn `(S, R, N)` or `(S, R, K, N)` into `(S, B, N, C)`."""
        runs, given = (self.realizations, self.couplings), tuple(rows.shape[1:-1])
        if len(given) > 2 or any(
            size not in (1, full) for size, full in zip(given, runs, strict=False)
        ):
            raise ValueError(f"{name} has the axes {given}, which do not fit (R, K) = {runs}")
        rows = (rows[:, :, None] if rows.ndim == 3 else rows).expand(-1, *runs, -1)
        return rows.reshape(len(rows), self.blocks, self.columns, -1).mT

    def per_node(self, value: Tensor) -> Tensor:
        """Turn `(..., B, N, C)` into `(..., R, K, N)`, without the axes that no input has."""
        return value.mT.reshape(*value.shape[:-3], *self.shape, value.shape[-2])

    def per_run(self, value: Tensor) -> Tensor:
        """Turn `(B, 1, C)` into `(R, K)`, without the axes that no input has."""
        return value.expand(self.blocks, 1, self.columns).reshape(self.shape).contiguous()


def _common_size(axis: str, sizes: dict[str, int]) -> int:
    if len(set(sizes.values()) - {1}) > 1:
        found = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"inputs must agree on the number of {axis}: {found}")
    return max(sizes.values(), default=1)
