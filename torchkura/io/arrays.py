"""Binary arrays from NumPy and SciPy. Nothing is unpickled."""

import io
import math
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
from scipy import sparse

from torchkura.io.edge_arrays import (
    edge_arrays_among,
    holds_node_numbers,
    is_edge_index,
    is_named_for_edges,
    read_edge_array,
)
from torchkura.io.listing import Listing, Listings
from torchkura.io.source import Source
from torchkura.io.variables import Variable, listings_of, read_variable


def load_npy(source: Source) -> np.ndarray:
    """Give the array of an .npy file."""
    with source.parsing("NumPy"):
        _declared_shape(source, io.BytesIO(source.data))
        return np.load(io.BytesIO(source.data), allow_pickle=False)


def open_npz(source: Source) -> tuple[Any, dict[str, tuple[int, ...]]]:
    """Give the lazy archive of an .npz file, and the shape of each array in it."""
    with source.parsing("NumPy .npz"), zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        shapes = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    shapes[name[:-4]] = _declared_shape(source, member)
        if not shapes:
            raise source.error("it is a zip archive without NumPy arrays; leave format= out")
        return np.load(io.BytesIO(source.data), allow_pickle=False), shapes


def read_npy(source: Source) -> Listings:
    """Read a dense matrix, a stack of them, or an array of edges."""
    source.note("a NumPy array")
    array = load_npy(source)
    variable, name = Variable(array.shape, lambda: array), source.path.name.partition(".")[0]
    may_be_edges = source.format == "edges" or (
        source.format != "matrix" and not variable.is_square
    )
    if may_be_edges and holds_node_numbers(array):
        return read_edge_array(source, {name: variable}, name)
    if may_be_edges and array.ndim == 2 and (2 in array.shape or variable.is_square):
        raise source.error(
            "an array of edges has the shape (E, 2) or (2, E), and whole numbers from 0; this has "
            f"the shape {array.shape}, and numbers of type {array.dtype}"
        )
    return listings_of(source, array, subjects_last=False)


def read_npz(source: Source) -> Listings:
    """Read a SciPy sparse matrix, or the one network among the arrays of an archive."""
    archive, shapes = open_npz(source)
    with source.parsing("NumPy .npz"):
        if not {"format", "shape", "data"} <= set(shapes):
            found = {
                name: Variable(shape, partial(archive.get, name)) for name, shape in shapes.items()
            }
            return read_arrays(source, found, "a NumPy archive")
        source.note("a SciPy sparse matrix")
        source.check_size(int(archive["shape"].max()))
        return Listing.of_matrix(source, sparse.load_npz(io.BytesIO(source.data)))


def read_arrays(source: Source, arrays: dict[str, Variable], kind: str) -> Listings:
    """Read the array that `variable` names. Else take a dense matrix, a sparse one, or edges."""
    compressed, edges = _compressed_rows(source, arrays), edge_arrays_among(arrays)
    matrices = {name: x for name, x in arrays.items() if name not in edges}
    wanted = None if "variable" in source.used else source.variable
    if wanted is not None:
        if wanted in arrays and edge_arrays_among({wanted: arrays[wanted]}):
            edges, weights = [wanted], None
        elif wanted in arrays and len(edges) == 1 and arrays[wanted].shape[1:] in ((), (1,)):
            weights = wanted
        else:
            return read_variable(source, compressed | arrays, kind, subjects_last=False)
        source.used.add("variable")
        source.note(f"{kind}, variable {edges[0]}")
        return read_edge_array(source, arrays, edges[0], weights)

    dense = {name: x for name, x in matrices.items() if x.is_square or x.is_stack}
    square = {name: x for name, x in compressed.items() if x.is_square}
    if any(map(is_edge_index, edges)) and set(dense) <= {"x"}:
        dense = {}  # PyTorch Geometric's features, which are often the identity matrix
    if dense or square or not edges:
        listings = read_variable(source, dense or square or compressed | arrays, kind, False)
        if others := [*(square if dense else ()), *filter(is_named_for_edges, edges)]:
            source.warn(
                "ignored_array",
                f"ignored {others[0]}; variable={others[0]!r} reads that as the network",
            )
        return listings
    if len(edges) > 1:
        raise source.error(
            f"it has several arrays of edges; variable= chooses among: {', '.join(edges)}"
        )
    source.note(f"{kind}, variable {edges[0]}")
    return read_edge_array(source, arrays, edges[0])


def _compressed_rows(source: Source, arrays: dict[str, Variable]) -> dict[str, Variable]:
    """Give the sparse matrices that are stored in parts, such as adj_indptr and adj_indices."""
    found = {}
    for prefix in (name.removesuffix("indptr") for name in arrays if name.endswith("indptr")):
        parts = {n.removeprefix(prefix): x for n, x in arrays.items() if n.startswith(prefix)}
        if "indices" not in parts or len(parts["indptr"].shape) != 1:
            continue
        n = parts["indptr"].shape[0] - 1
        shape = tuple(map(int, parts["shape"].load())) if "shape" in parts else (n, n)
        load = partial(_from_parts, source, parts, shape)
        found[prefix.rstrip("_./-") or "matrix"] = Variable(shape, load)
    return found


def _from_parts(source: Source, parts: dict[str, Variable], shape: tuple[int, ...]) -> Any:
    source.check_size(max(shape))
    indices, pointers = parts["indices"].load(), parts["indptr"].load()
    values = parts["data"].load() if "data" in parts else np.ones(len(indices))
    is_by_columns = "format" in parts and "csc" in str(parts["format"].load())
    layout = sparse.csc_array if is_by_columns else sparse.csr_array
    return layout((values, indices, pointers), shape)


def _declared_shape(source: Source, file: IO[bytes]) -> tuple[int, ...]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    source.check_size(0, math.prod(shape) * max(1, dtype.itemsize // 8))
    return shape
