"""A quantity that the caller gives for each edge, in any of its forms."""

import sys
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from torchkura.base.arguments import Array, as_real, as_tensor
from torchkura.linalg.pattern import Pattern
from torchkura.network import Network, matrix_of


def as_edge_values(name: str, given: Array, net: Network, *, complete: bool) -> Tensor:
    """Give one number `()`, or one for each stored entry `(E,)`, in float64 and with gradients.

    A matrix may hold anything where there is no edge. An edge that a sparse one lacks has 0,
    unless the values must be `complete`.
    """
    values = as_tensor(name, _in_node_order(name, _without_scipy(given), net))
    if values.numel() == 1 and values.layout == torch.strided:
        return as_real(name, values, net.device).double().reshape(())
    matrix, n = matrix_of(net).sparse(), net.n_nodes
    squares = [(n, n)] + ([] if net.realizations is None else [(net.realizations, n, n)])
    if tuple(values.shape) in squares:
        values = _at_edges(name, values.to(net.device), net, complete)
    elif values.shape != (matrix.nnz,):
        raise ValueError(
            f"{name} must be a number, a matrix {' or '.join(map(str, squares))}, or one value for "
            f"each of the {matrix.nnz} entries of net.adjacency; got shape {tuple(values.shape)}"
        )
    if len(spoiled := (~values.detach().isfinite()).nonzero()):
        raise ValueError(
            f"{name} must be finite, and is NaN or infinite on {len(spoiled)} edge(s), such as "
            f"{edge_name(net, int(spoiled[0]))}"
        )
    return as_real(name, values, net.device).double()


def edge_name(net: Network, entry: int) -> str:
    """Name a stored entry by its two ends."""
    pattern, labels = matrix_of(net).sparse().pattern, net.labels
    (block, head), tail = divmod(int(pattern.rows[entry]), net.n_nodes), pattern.columns[entry]
    where = "" if net.realizations is None else f" in network {block}"
    return f"{labels[int(tail) % net.n_nodes]} → {labels[head]}{where}"


def _without_scipy(given: Array) -> Array:
    if not sparse.issparse(given):
        return given
    listed = given.tocoo()
    indices = torch.stack([torch.from_numpy(x.astype("int64")) for x in listed.coords])
    values = torch.from_numpy(listed.data.astype(float))
    return torch.sparse_coo_tensor(
        indices, values, listed.shape, device=values.device, check_invariants=True
    )


def _in_node_order(name: str, given: Any, net: Network) -> Array:
    """Put the rows and columns of a labelled DataFrame in the network's order."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(given, pandas.DataFrame):
        return given
    wanted, counting = [*map(str, net.labels)], [*map(str, range(net.n_nodes))]
    orders = []
    for axis in (given.index, given.columns):
        place = {str(label): i for i, label in enumerate(axis)}
        if sorted(place) == sorted(wanted):
            orders.append([place[label] for label in wanted])
        elif counting in (wanted, [*place]) or len(axis) != net.n_nodes:
            orders.append([*range(len(axis))])
        else:
            lacking = next(label for label in wanted if label not in place)
            raise ValueError(f"the labels of {name} are not the network's: it lacks {lacking!r}")
    return given.to_numpy(float)[orders[0]][:, orders[1]]


def _at_edges(name: str, square: Tensor, net: Network, complete: bool) -> Tensor:
    places = _places(matrix_of(net).sparse().pattern, shared=square.ndim == 2)
    if square.layout == torch.strided:
        return square.reshape(-1)[places]
    square = (square if square.is_sparse else square.to_sparse_coo()).coalesce()
    stored = torch.zeros_like(square.indices()[0])
    for index, size in zip(square.indices(), square.shape, strict=True):
        stored = stored * size + index
    slots = torch.searchsorted(stored, places)
    is_stored = torch.nn.functional.pad(stored, (0, 1), value=-1)[slots] == places
    if complete and len(lacking := (~is_stored).nonzero()):
        raise ValueError(
            f"{name} has no value for {len(lacking)} edge(s), such as "
            f"{edge_name(net, int(lacking[0]))}; like A[n, m], {name}[n, m] is for m → n. To mean "
            "0, store a 0 or pass a dense matrix"
        )
    return torch.nn.functional.pad(square.values(), (0, 1))[slots].where(is_stored, 0)


def _places(pattern: Pattern, shared: bool) -> Tensor:
    return pattern.places % pattern.n**2 if shared else pattern.places
