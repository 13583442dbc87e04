"""A quantity that the caller gives for each edge, in any of its forms."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchkura.base.arguments import Array, as_real, as_tensor, plain
from torchkura.base.errors import collecting
from torchkura.base.transforms import stand_in, transforming
from torchkura.linalg.pattern import Pattern
from torchkura.network.labels import axis_labels, is_labelled, order_along
from torchkura.network.network import Network, dropped_loops, labels_of, matrix_of


def as_edge_values(name: str, given: Array, net: Network | None, *, complete: bool) -> Tensor:
    """Give one number `()`, or one for each stored entry `(E,)`, in float64 and with gradients.

    A matrix may hold anything where there is no edge. An edge that a sparse one lacks has 0,
    unless the values must be `complete`.
    """
    if net is None:
        return _for_all_edges(name, given)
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


def _for_all_edges(name: str, given: Array) -> Tensor:
    if math.prod(shape := np.shape(given)) != 1:
        raise ValueError(
            f"each realization draws its own edges, so {name} must be one number, got shape "
            f"{tuple(shape)}; a value for each edge needs a fixed network"
        )
    return as_real(name, given).double().reshape(())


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
    """Put a labelled matrix in the network's order, and values by pairs of labels in a matrix."""
    if isinstance(given, list | tuple) or not is_labelled(given):
        return given
    if isinstance(given, Mapping):
        return _by_pairs(name, given, net)
    values, axes = np.asarray(given, float), axis_labels(given)
    if values.ndim == 1 and axes[0] and all(isinstance(key, tuple) for key in axes[0]):
        return _by_pairs(name, dict(zip(axes[0], values.tolist(), strict=True)), net)
    if values.ndim < 2:
        return values
    is_numbered = all({*map(str, axis or ())} == {*map(str, net.labels)} for axis in axes[-2:])
    labels = net.labels if is_numbered else labels_of(net)
    rows, columns = (order_along(name, axes[i], labels, values.shape[i]) for i in (-2, -1))
    return values[..., rows, :][..., columns]


def _by_pairs(name: str, given: Mapping[Any, Any], net: Network) -> Tensor:
    """Read the key (u, v) as the edge u → v, as NetworkX does, and both ways if undirected."""
    place = {str(label): i for i, label in enumerate(net.labels)}
    if len(place) < net.n_nodes:
        raise ValueError(f"{name} cannot be matched with the edges, as the network's labels repeat")
    entries: dict[tuple[int, int], Any] = {}
    for key, value in given.items():
        if not isinstance(key, tuple) or len(key) != 2 or not {*map(str, key)} <= place.keys():
            raise ValueError(f"the keys of {name} must be pairs of the network's labels: {key!r}")
        tail, head = (place[str(end)] for end in key)
        entries[head, tail] = value
        if not net.directed:
            entries.setdefault((tail, head), value)
    values = as_real(name, [*entries.values()])
    indices = torch.tensor([*entries], dtype=torch.long, device=values.device).reshape(-1, 2).T
    return torch.sparse_coo_tensor(indices, values, (net.n_nodes,) * 2, check_invariants=True)


def on_dropped_loops(name: str, given: Array, net: Network) -> np.ndarray:
    """Give what a number or a matrix holds for the self-loops that the network has dropped."""
    loops = dropped_loops(net)
    if not len(loops) or transforming():
        return np.empty(0)
    with collecting():  # `as_edge_values` has warned of its labels
        values = stand_in(as_tensor(name, _in_node_order(name, _without_scipy(given), net)))
    if values.numel() == 1:
        return np.array([plain(values)])
    if values.ndim == 1:  # a value for each edge that is left
        return np.empty(0)
    if values.layout == torch.strided:
        return values.diagonal(dim1=-2, dim2=-1).cpu().numpy()[..., loops]
    listed = values.to_sparse_coo().coalesce()
    rows, columns = listed.indices()[-2:].cpu().numpy()
    return listed.values().cpu().numpy()[(rows == columns) & np.isin(rows, loops)]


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
