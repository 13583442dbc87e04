"""Values on the edges, `(E, C)`, for the parts that a product with A cannot express."""

from collections.abc import Hashable

import torch
from torch import Tensor

from torchkura.base.transforms import transforming
from torchkura.linalg.listed import Listed
from torchkura.linalg.listed_matrix import ListedMatrix
from torchkura.model.system import System


def entries_of(system: System) -> Listed:
    """List the entries of all the networks. Their ends are numbered through the whole batch."""
    if isinstance(system.matrix, ListedMatrix):
        return system.matrix.entries
    matrix = system.matrix.sparse()
    if "ends" not in system.cache:
        system.cache["ends"] = matrix.pattern.rows.long(), matrix.pattern.columns.long()
    rows, columns = system.cache["ends"]
    return Listed(rows, columns, matrix.values, matrix.blocks, matrix.n)


def weighted(values: Tensor, system: System) -> Tensor:
    """Multiply by the entries of A, unless all are 1 and none needs a gradient."""
    weights = entries_of(system).values
    if not (transforming() or weights.requires_grad):
        if "is unweighted" not in system.cache:
            system.cache["is unweighted"] = bool((weights == 1).all())
        if system.cache["is unweighted"]:
            return values
    out = scratch(system, "pulls")
    return torch.mul(values, weights.to(values.dtype)[:, None], out=out)


def joins_coupled_nodes(system: System) -> Tensor:
    """Tell for each entry whether neither of its ends turns freely."""
    assert system.coupled is not None
    edges, is_coupled = entries_of(system), system.coupled > 0
    return rows_of(is_coupled, edges.rows) & rows_of(is_coupled, edges.columns)


def scratch(system: System, name: Hashable) -> Tensor | None:
    """Give a tensor `(E, C)` to write a result into, or None if a derivative may need a new one.

    Each stage overwrites it. New tensors of this size would take as long to get as to fill.
    """
    if transforming() or torch.is_grad_enabled():
        return None
    shape = len(entries_of(system).rows), system.omega.shape[-1]
    if ("scratch", name) not in system.cache or system.cache["scratch", name].shape != shape:
        system.cache["scratch", name] = system.omega.new_empty(shape)
    return system.cache["scratch", name]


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
