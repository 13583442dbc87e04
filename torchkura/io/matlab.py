"""MATLAB files: matrices and stacks, also inside structs and cells."""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.io import loadmat
from scipy.io.matlab import mat_struct

from torchkura.io import matpower
from torchkura.io.listing import Listings
from torchkura.io.source import BLOCK, Source
from torchkura.io.variables import Variable, read_variable

_Tree: TypeAlias = Variable | dict[str, Any] | list[Any] | None
"""An array, a struct, the members of a cell or of an array of structs, or something else."""

_HEADER, _COMPRESSED = 128, 15  # bytes of a version 5 file's header; the tag of a zipped variable
_DEEPEST = 8  # levels of structs and cells


def read_mat(source: Source) -> Listings:
    """Read a square variable, a stack or a cell of them, or a MATPOWER case."""
    with opened(source) as variables:
        if source.variable is None and (case := matpower.case_among(source, variables)):
            return case.listing()
        return read_variable(source, variables, "MATLAB", subjects_last=True)


@contextmanager
def opened(source: Source) -> Iterator[dict[str, Variable]]:
    """Give the numeric arrays, by the names that MATLAB would take."""
    with source.parsing("MATLAB"):
        if b"\x89HDF" not in (source.data[:4], source.data[512:516]):
            _check_unzipped_size(source)
            options = {"spmatrix": False, "squeeze_me": True, "struct_as_record": False}
            loaded = loadmat(io.BytesIO(source.data), **options)
            tops = {name: x for name, x in loaded.items() if not name.startswith("__")}
            yield _flattened({name: _tree(x, _DEEPEST) for name, x in tops.items()}, "")
            return
        try:
            import h5py
        except ImportError:
            message = "MATLAB 7.3 files need h5py: install torchkura's extra [hdf5]"
            raise source.error(message) from None
        with h5py.File(io.BytesIO(source.data)) as store:
            yield _flattened(_hdf5_tree(source, store, _DEEPEST), "")


def _check_unzipped_size(source: Source) -> None:
    """A struct does not declare the size of its parts, so count its bytes before SciPy loads it."""
    data, place, total = memoryview(source.data), _HEADER, 0
    order = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    while source.data.startswith(b"MATLAB") and place + 8 <= len(data):
        tag, length = struct.unpack_from(f"{order}II", data, place)
        zipped, rest = zlib.decompressobj(), bytes(data[place + 8 : place + 8 + length])
        while tag == _COMPRESSED and rest and not zipped.eof:
            total += len(zipped.decompress(rest, BLOCK))
            source.check_bytes(total)
            rest = zipped.unconsumed_tail
        place += 8 + length


def _tree(x: Any, depth: int) -> _Tree:
    if not depth:
        return None
    if isinstance(x, mat_struct):
        return {name: _tree(getattr(x, name), depth - 1) for name in x._fieldnames}
    if isinstance(x, np.ndarray) and x.dtype == object:
        return [_tree(member, depth - 1) for member in x.ravel("F")]
    x = x if sparse.issparse(x) else np.asarray(x)
    return Variable(x.shape, lambda: x) if x.dtype.kind in "biufc" else None


def _hdf5_tree(source: Source, item: Any, depth: int) -> _Tree:
    """MATLAB 7.3 stores an array transposed, and a sparse one as compressed columns."""
    import h5py

    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        return Variable(shape, partial(_hdf5_sparse, source, item, shape))
    if isinstance(item, h5py.Group):
        own = [n for n in item if isinstance(item.get(n, getlink=True), h5py.HardLink)]
        fields = [name for name in own if depth and not name.startswith("#")]
        return {name: _hdf5_tree(source, item[name], depth - 1) for name in fields}
    if item.external or item.is_virtual or item.attrs.get("MATLAB_class") in (b"char", "char"):
        return None
    if h5py.check_ref_dtype(item.dtype) and depth:
        members = _hdf5_array(source, item).ravel("F")
        return [_hdf5_tree(source, item.file[member], depth - 1) for member in members]
    is_numeric = item.dtype.kind in "biuf"
    return Variable(item.shape[::-1], partial(_hdf5_array, source, item)) if is_numeric else None


def _hdf5_array(source: Source, item: Any) -> np.ndarray:
    source.check_size(0, math.prod(item.shape))
    return np.asarray(item[()]).T


def _hdf5_sparse(source: Source, item: Any, shape: tuple[int, int]) -> Any:
    source.check_size(max(shape))
    values, rows, pointers = (_hdf5_array(source, item[name]) for name in ("data", "ir", "jc"))
    return sparse.csc_array((values, rows.astype(np.int64), pointers.astype(np.int64)), shape)


def _flattened(tree: _Tree, name: str) -> dict[str, Variable]:
    if isinstance(tree, Variable):
        return {name: tree}
    found: dict[str, Variable] = {}
    if isinstance(tree, dict):
        for field, branch in tree.items():
            found |= _flattened(branch, f"{name}.{field}" if name else field)
    elif isinstance(tree, list):
        found = _members(tree, name)
    return found


def _members(members: list[_Tree], name: str) -> dict[str, Variable]:
    """Name each member's arrays, and as a group those that all members have in one shape."""
    inner = [_flattened(member, "") for member in members]
    found = {}
    for path in inner[0] if inner else ():
        alike = [own[path] for own in inner if path in own and own[path].is_square]
        if len(alike) == len(inner) and len({x.shape for x in alike}) == 1:
            group = Variable((len(alike), *alike[0].shape), partial(_all, [x.load for x in alike]))
            found[_joined(name, path)] = group
    for i, (member, own) in enumerate(zip(members, inner, strict=True), 1):
        prefix = f"{name}({i})" if isinstance(member, dict) else f"{name}{{{i}}}"
        for path, x in own.items():
            is_member = x.is_member or _joined(name, path) in found
            found[_joined(prefix, path)] = x._replace(is_member=is_member)
    return found


def _joined(prefix: str, path: str) -> str:
    return f"{prefix}.{path}" if path[:1].isalpha() else prefix + path


def _all(loaders: list[Callable[[], Any]]) -> list[Any]:
    return [load() for load in loaders]
