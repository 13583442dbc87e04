"""Values on the edges, `(E, C)`, for the parts that a product with A cannot express."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from torchkura.base.transforms import transforming
from torchkura.linalg.listed import Listed
from torchkura.linalg.listed_matrix import ListedMatrix
from torchkura.linalg.matrix import Matrix


class EdgeList:
    """The entries of all the networks of a batch, for runs that are like some phases."""

    def __init__(self, matrix: Matrix, like: Tensor, cache: dict[Any, Any]) -> None:
        """The `cache` keeps what follows from the values alone, for as long as one call lasts."""
        self.like, self.cache = like, cache.setdefault(("edges", id(matrix.cache)), {})
        if isinstance(matrix, ListedMatrix):
            self.entries = matrix.entries
        else:
            matrix = matrix.sparse()
            if "ends" not in self.cache:
                self.cache["ends"] = matrix.pattern.rows.long(), matrix.pattern.columns.long()
            rows, columns = self.cache["ends"]
            self.entries = Listed(rows, columns, matrix.values, matrix.blocks, matrix.n)
        self.receivers, self.senders = self.entries.rows, self.entries.columns

    def weighted(self, values: Tensor) -> Tensor:
        """Multiply by the entries of A, unless all are 1 and none needs a gradient."""
        weights = self.entries.values
        if not (transforming() or weights.requires_grad):
            if "is unweighted" not in self.cache:
                self.cache["is unweighted"] = bool((weights == 1).all())
            if self.cache["is unweighted"]:
                return values
        return torch.mul(values, weights.to(values.dtype)[:, None], out=self.scratch("pulls"))

    def join(self, is_chosen: Tensor) -> Tensor:
        """Tell for each entry whether both its ends are among some nodes."""
        return rows_of(is_chosen, self.receivers) & rows_of(is_chosen, self.senders)

    def of_runs(self, values: Tensor) -> Tensor:
        """Give each entry the values of its own network's runs, from `(..., B, 1, C)`."""
        if values.shape[-3] == 1:
            return values[..., 0, :, :]
        return values[..., 0, :].index_select(-2, self.receivers // self.entries.n)

    def scratch(self, name: Hashable) -> Tensor | None:
        """Give a tensor `(E, C)` to write a result into, or None if a derivative may need its own.

        Each stage overwrites it. New tensors of this size would take as long to get as to fill.
        """
        if transforming() or torch.is_grad_enabled():
            return None
        shape, key = (len(self.receivers), self.like.shape[-1]), ("scratch", name)
        if key not in self.cache or self.cache[key].shape != shape:
            self.cache[key] = self.like.new_empty(shape)
        return self.cache[key]


def rows_of(x: Tensor, nodes: Tensor, out: Tensor | None = None) -> Tensor:
    """Pick the rows of some nodes from `(B, N, C)`."""
    if x.shape[-1] > 1:
        return torch.index_select(x.flatten(0, 1), 0, nodes, out=out)
    # A single run is picked several times faster from a flat tensor.
    return torch.index_select(x.flatten(), 0, nodes, out=None if out is None else out[:, 0])[
        :, None
    ]


def sum_by_row(values: Tensor, nodes: Tensor, like: Tensor) -> Tensor:
    """Add each row of `values` to its node, and give a tensor `like` the phases."""
    zeros = torch.zeros_like(like, memory_format=torch.contiguous_format)
    if like.shape[-1] == 1:
        return zeros.flatten().index_add(0, nodes, values[:, 0]).view(like.shape)
    return zeros.flatten(0, 1).index_add(0, nodes, values).view(like.shape)
