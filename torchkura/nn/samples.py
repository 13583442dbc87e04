"""The leading axes of a call, which number its samples."""

import math

from torch import Tensor


def flat(value: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Turn `(..., X)` into a row for each of the samples, whose axes are `shape`."""
    return value.expand(*shape, -1).reshape(math.prod(shape), value.shape[-1])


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
