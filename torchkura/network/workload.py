"""Judge from a solver's arguments whether it is too small to gain from torch's threads."""

import inspect
import math
from collections.abc import Callable
from functools import wraps
from typing import Any

from torchkura.base import threads
from torchkura.base.transforms import Arguments, Value
from torchkura.network.network import Network, matrix_of

_NODE_WORK = 30  # entries that take as long as all that is done for one node


def sparing_threads(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Wrap a function whose first argument is a network, and which may take `k` and `omega`."""
    names = [*inspect.signature(function).parameters]

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        given = dict(zip(names, args, strict=False)) | kwargs
        if not isinstance(net := given.get(names[0]), Network):
            return function(*args, **kwargs)
        samples = 1 if net.realizations else max(_size(given.get("omega")) // net.n_nodes, 1)
        runs = max(
            samples * _size(given.get("k"), -1), _size(given.get("k")) // (net.realizations or 1)
        )
        with threads.one_if_small(net.device, runs * work_of(net)):
            return function(*args, **kwargs)

    return call


def work_of(net: Network) -> int:
    """Give the work of one product for one run of each network, in entries."""
    matrix = matrix_of(net)
    return len(matrix.values) + _NODE_WORK * matrix.blocks * matrix.n


def _size(value: Any, first_axis: int = 0) -> int:
    shape = getattr(value, "shape", [len(value)] if isinstance(value, list | tuple) else [])
    return math.prod(shape[first_axis:])
