"""The leading axes of a call, which number its samples."""

import math
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Samples:
    """Their shape, and the way to the engine's `(B, N, C)` and back.

    Samples that share their weights are the C columns of one network, and others are B networks.
    """

    shape: tuple[int, ...]
    own_weights: bool

    @property
    def count(self) -> int:
        """The number of samples."""
        return math.prod(self.shape)

    def flat(self, value: Tensor) -> Tensor:
        """Turn `(..., X)` into `(count, X)`."""
        return value.expand(*self.shape, -1).reshape(self.count, value.shape[-1])

    def per_network(self, value: Tensor) -> Tensor:
        """Turn `(..., X)` into `(B, X)`."""
        return self.flat(value) if self.own_weights else value.reshape(1, value.shape[-1])

    def spread(self, value: Tensor) -> Tensor:
        """Turn `(..., X)` into `(B, X, C)`."""
        flat = self.flat(value)
        return (flat[:, :, None] if self.own_weights else flat.T[None]).contiguous()

    def spread_drive(self, rows: Tensor) -> Tensor:
        """Turn `(S, ..., N)` into `(S, B, N, C)`."""
        given = tuple(rows.shape[1:-1])
        if common_shape({"the samples": self.shape, "drive": given}) != self.shape:
            raise ValueError(f"drive has the axes {given}, and at the start it had {self.shape}")
        flat = rows.expand(-1, *self.shape, -1).reshape(len(rows), self.count, -1)
        return flat[..., None] if self.own_weights else flat.mT[:, None]

    def gather(self, value: Tensor) -> Tensor:
        """Turn `(T, B, X, C)` into `(T, ..., X)`."""
        return value.mT.reshape(len(value), *self.shape, value.shape[-2])


def common_shape(axes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Broadcast the sample axes of some inputs. Each has none, or as many as the others."""
    given = {name: shape for name, shape in axes.items() if shape}
    shapes = list(given.values())
    if not shapes:
        return ()
    if any(len(shape) != len(shapes[0]) for shape in shapes):
        raise ValueError(
            f"the inputs have different numbers of sample axes ({_listed(given)}), which could be "
            "matched in more than one way; add axes of length 1"
        )
    common = tuple(max(sizes) for sizes in zip(*shapes, strict=True))
    for shape in shapes:
        if any(
            size == 0 or size not in (1, full) for size, full in zip(shape, common, strict=True)
        ):
            raise ValueError(
                f"the inputs must have the same samples, at least one: {_listed(given)}"
            )
    return common


def sample_axes(name: str, value: Tensor, length: int, what: str) -> tuple[int, ...]:
    """Give the axes of a value before its last, which must have this length."""
    if not value.ndim or value.shape[-1] != length:
        raise ValueError(f"{name} must end in {what}, got shape {tuple(value.shape)}")
    return tuple(value.shape[:-1])


def _listed(axes: dict[str, tuple[int, ...]]) -> str:
    return ", ".join(f"{name} has {shape}" for name, shape in axes.items())
