"""Arrays that list edges: `(E, 2)`, or `(2, E)` like PyTorch Geometric's `edge_index`."""

import re
from collections.abc import Mapping

import numpy as np

from torchkura.io.attributes import WEIGHT, plain_name
from torchkura.io.listing import Listing
from torchkura.io.source import Source
from torchkura.io.variables import Variable

_EDGES = re.compile(r"edge|link|adj", re.I)
_NODE_COUNTS = ("num_nodes", "n_nodes")
_ROW_FOR_EACH_NODE = ("x", "node_features", "node_feat")


def edge_arrays_among(variables: Mapping[str, Variable]) -> list[str]:
    """Name the arrays that list edges. Of several, those whose names say so are preferred."""
    names = [name for name, x in variables.items() if _lists_edges(name, x)]
    return [name for name in names if is_named_for_edges(name)] or names


def _lists_edges(name: str, variable: Variable) -> bool:
    if len(variable.shape) != 2 or 2 not in variable.shape:
        return False
    if variable.is_square and not is_edge_index(name):
        return False
    return holds_node_numbers(variable.load())


def holds_node_numbers(array: object) -> bool:
    """Tell whether an array has two rows or two columns, of whole numbers from 0."""
    if not isinstance(array, np.ndarray) or array.ndim != 2 or 2 not in array.shape:
        return False
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        return False
    return bool((array >= 0).all() and (array == array.round()).all())


def read_edge_array(
    source: Source, variables: Mapping[str, Variable], name: str, weights: str | None = None
) -> Listing:
    """List the edges of one array, with the weights and the number of nodes that lie beside it.

    The nodes keep their numbers, so that they still match the rows of the file's other arrays.
    """
    array = variables[name].load()
    is_by_rows = array.shape[1] == 2 and not (is_edge_index(name) and len(array) == 2)
    source.note("an array of edges")
    beside = {_last_part(n): x for n, x in variables.items() if _folder(n) == _folder(name)}
    n = _node_count(source, array, beside)
    tail, head = (array.T if is_by_rows else array).astype(np.int64)
    weight = _weights(source, beside, len(tail), weights and _last_part(weights))
    # An edge_index lists an undirected edge both ways, so each of its entries has a direction.
    return Listing(n, tail, head, weight, None, True if is_edge_index(name) else None)


def _node_count(source: Source, array: np.ndarray, beside: Mapping[str, Variable]) -> int:
    least = int(array.max(initial=0)) + 1
    source.check_size(least)
    for name in _NODE_COUNTS:
        if name in beside and np.size(declared := beside[name].load()) == 1:
            if not (count := np.asarray(declared).item()) >= least:
                raise source.error(f"{name} is {count}, and an edge has the node {least - 1}")
            return int(count)
    for name in _ROW_FOR_EACH_NODE:
        if name in beside and len(beside[name].shape) == 2 and beside[name].shape[0] >= least:
            return beside[name].shape[0]
    if array.size and (unused := least - len(np.unique(array))):
        source.warn(
            "unused_numbers",
            f"nodes are numbered from 0, and {unused:,} of the numbers up to {least - 1:,} have no "
            "edge; they are kept as nodes, so renumber the edges if they are not",
        )
    return least


def _weights(
    source: Source, beside: Mapping[str, Variable], count: int, wanted: str | None
) -> np.ndarray | None:
    per_edge = [name for name, x in beside.items() if x.shape in ((count,), (count, 1))]
    if wanted is not None and wanted not in per_edge:
        raise source.error(f"{wanted} does not hold one number for each of the {count:,} edges")
    name = wanted or next((name for name in per_edge if WEIGHT.fullmatch(plain_name(name))), None)
    if name is None:
        for other in per_edge:
            if other.startswith("edge") and source.weighted is not False:
                source.warn(
                    "ignored_array", f"ignored {other}; variable={other!r} reads it as the weights"
                )
        return None
    if (values := beside[name].load()).dtype.kind not in "biuf":
        raise source.error(f"{name} must hold real numbers, and it has {values.dtype}")
    source.note(f"{name} holds the weights")
    return values.reshape(-1).astype(float)


def is_named_for_edges(name: str) -> bool:
    """Tell whether an array's name says that it lists edges."""
    return _EDGES.search(_last_part(name)) is not None


def is_edge_index(name: str) -> bool:
    """Tell whether an array has the name that PyTorch Geometric gives its edges."""
    return "edgeindex" in plain_name(name)


def _last_part(name: str) -> str:
    return name.rpartition(".")[2]


def _folder(name: str) -> str:
    return name.rpartition(".")[0]
