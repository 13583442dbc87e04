"""Values on the edges, `(E, C)`, for the parts that a product with A cannot express."""

import torch
from torch import Tensor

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


def joins_coupled_nodes(system: System) -> Tensor:
    """Tell for each entry whether neither of its ends turns freely."""
    assert system.coupled is not None
    edges, is_coupled = entries_of(system), system.coupled > 0
    return rows_of(is_coupled, edges.rows) & rows_of(is_coupled, edges.columns)


def rows_of(x: Tensor, nodes: Tensor) -> Tensor:
    """Pick the rows of some nodes from `(B, N, C)`."""
    if x.shape[-1] == 1:  # a single run is picked several times faster from a flat tensor
        return x.flatten().index_select(0, nodes)[:, None]
    return x.flatten(0, 1).index_select(0, nodes)


def sum_by_row(values: Tensor, nodes: Tensor, like: Tensor) -> Tensor:
    """Add each row of `values` to its node, and give a tensor `like` the phases."""
    zeros = torch.zeros_like(like, memory_format=torch.contiguous_format)
    if like.shape[-1] == 1:
        return zeros.flatten().index_add(0, nodes, values[:, 0]).view(like.shape)
    return zeros.flatten(0, 1).index_add(0, nodes, values).view(like.shape)
