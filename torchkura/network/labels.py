"""Put values that carry the nodes' labels in the order of the nodes.

A pandas Series or DataFrame, a dictionary and an xarray DataArray can carry labels. Everything else
is already in order. Neither pandas nor xarray is imported here: a caller who has one of their
objects has loaded them.
"""

import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from torchkura.base.arguments import Array, as_tensor
from torchkura.base.errors import warn

Labels: TypeAlias = Sequence[Hashable] | None
"""The names of a network's nodes, or None if they have none."""


def is_kind(value: object, module: str, kind: str) -> bool:
    """Tell whether a value is of a class from an optional package, without loading that."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], kind))


def is_labelled(value: object) -> bool:
    """Tell whether a value, or the first in a list of values, can carry labels."""
    if isinstance(value, Tensor | np.ndarray | float | int | str) or value is None:
        return False
    if isinstance(value, list | tuple):
        return len(value) > 0 and is_labelled(value[0])
    kinds = [("pandas", "Series"), ("pandas", "DataFrame"), ("xarray", "DataArray")]
    return isinstance(value, Mapping) or any(is_kind(value, *kind) for kind in kinds)


def in_node_order(name: str, given: Any, labels: Labels) -> Array:
    """Give values `(..., N)` in the order of the nodes. A function's values are put in order."""
    if callable(given):
        return given if labels is None else lambda *at: in_node_order(name, given(*at), labels)
    if not is_labelled(given):
        return given
    if isinstance(given, list | tuple):
        return [in_node_order(name, row, labels) for row in given]
    if isinstance(given, Mapping):
        nodes, listed = range(len(given)) if labels is None else labels, [*given.values()]
        return as_tensor(name, [listed[i] for i in _places(name, [*given], nodes)])

    values, axes = np.asarray(given), axis_labels(given)
    if not axes:
        return values
    # The nodes lie along the last axis, unless only another one has their labels.
    axis = next((i for i in reversed(range(len(axes))) if _names_nodes(axes[i], labels)), -1)
    order = order_along(name, axes[axis], labels, values.shape[axis])
    return np.moveaxis(values, axis, -1)[..., order]


def axis_labels(given: Any) -> list[list[Hashable] | None]:
    """Give the labels along each axis of a pandas or xarray object; None where it has none."""
    if is_kind(given, "xarray", "DataArray"):
        return [[*given.indexes[dim]] if dim in given.indexes else None for dim in given.dims]
    return [[*axis] for axis in given.axes]


def order_along(name: str, own: list[Hashable] | None, labels: Labels, count: int) -> list[int]:
    """Give the place of each node along an axis of `count` values, whose labels are `own`."""
    in_order = [*range(count)]
    if own is None:
        return in_order
    if labels is None:
        if own != in_order and set(own) == set(in_order):
            warn(
                "labels_out_of_order",
                f"{name} has the labels 0 to {count - 1} in another order, and is taken as it "
                "stands, since the network has no labels; sort it to match it by number",
                UserWarning,
            )
        return in_order
    if _names_nodes(own, labels):
        places = _places(name, own, labels)
        if own == in_order != places:
            warn(
                "labels_as_numbers",
                f"{name} is numbered from 0, and these numbers are matched with the network's "
                "labels; pass a plain array if it is already in the order of the nodes",
                UserWarning,
            )
        return places
    if own == in_order:  # which pandas puts where there are no labels
        return in_order
    if count == len(labels) and not {*map(str, own)} & {*map(str, labels)}:
        warn(
            "foreign_labels",
            f"none of the labels of {name} is the network's, so it is taken to be in the order of "
            "the nodes; pass a plain array to confirm that",
            UserWarning,
        )
        return in_order
    return _places(name, own, labels)


def _names_nodes(own: list[Hashable] | None, labels: Labels) -> bool:
    return own is not None and labels is not None and {*map(str, labels)} <= {*map(str, own)}


def _places(name: str, own: list[Hashable], labels: Sequence[Hashable]) -> list[int]:
    """Find each node among the labels of some values. The number 7 and the text "7" match."""
    keys, wanted = own, [*labels]
    if not set(wanted) <= set(keys):
        keys, wanted = [*map(str, own)], [*map(str, labels)]
    if keys == wanted:
        return [*range(len(keys))]
    place = {key: i for i, key in enumerate(keys)}
    if lacking := [label for label, key in zip(labels, wanted, strict=True) if key not in place]:
        raise ValueError(f"the labels of {name} are not the network's: it lacks {lacking[0]!r}")
    if len(place) < len(keys) or len(set(wanted)) < len(wanted):
        raise ValueError(
            f"{name} cannot be matched with the nodes, as some labels repeat; pass a plain array "
            "in the order of net.labels"
        )
    if extra := len(keys) - len(wanted):
        warn(
            "extra_labels",
            f"ignored {extra} label(s) of {name} that the network does not have",
            UserWarning,
        )
    return [place[key] for key in wanted]
