"""MATLAB and HDF5 files: matrices and stacks, also inside structs, cells and groups."""

import io
import math
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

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
    with opened(source) as (variables, is_matlab):
        if source.variable is None and (case := matpower.case_among(source, variables)):
            return case.listing()
        if source.variable is not None:
            known = [name for name in _spellings(source.variable) if name in variables]
            source.variable = known[0] if known else source.variable
        return read_variable(source, variables, "MATLAB" if is_matlab else "HDF5", is_matlab)


def _spellings(name: str) -> list[str]:
    """Give a name, and what it would be called here if it is HDF5's "a/b" or "s.sc{3}"."""
    dotted = name.strip("/").replace("/", ".")
    return [name, dotted, re.sub(r"\.(\w+)\{(\d+)\}", r"(\2).\1", dotted, count=1)]


@contextmanager
def opened(source: Source) -> Iterator[tuple[dict[str, Variable], bool]]:
    """Give the numeric arrays by the names that MATLAB would take, and whether it wrote them."""
    from scipy.io import loadmat  # slow to import

    with source.parsing("MATLAB"):
        if b"\x89HDF" not in (source.data[:4], source.data[512:516]):
            _check_unzipped_size(source)
            options = {"spmatrix": False, "squeeze_me": True, "struct_as_record": False}
            loaded = loadmat(io.BytesIO(source.data), **options)
            tops = {name: x for name, x in loaded.items() if not name.startswith("__")}
            yield _flattened({name: _tree(x, _DEEPEST) for name, x in tops.items()}, ""), True
            return
        try:
            import h5py
        except ImportError:
            message = "HDF5 and MATLAB 7.3 files need h5py: pip install h5py"
            raise source.error(message) from None
        with h5py.File(io.BytesIO(source.data)) as store:
            reader = _Hdf5(source, _is_from_matlab(source, store))
            yield _flattened(reader.tree(store, _DEEPEST), ""), reader.is_matlab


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
    from scipy.io.matlab import mat_struct

    if not depth:
        return None
    if isinstance(x, mat_struct):
        return {name: _tree(getattr(x, name), depth - 1) for name in x._fieldnames}
    if isinstance(x, np.ndarray) and x.dtype == object:
        return [_tree(member, depth - 1) for member in x.ravel("F")]
    x = x if sparse.issparse(x) else np.asarray(x)
    return Variable(x.shape, lambda: x) if x.dtype.kind in "biufc" else None


def _is_from_matlab(source: Source, store: Any) -> bool:
    """Tell by the header, the extension, or the marks that MATLAB and Octave put on variables."""
    if source.data.startswith(b"MATLAB") or source.suffix == ".mat":
        return True
    marks = {"MATLAB_class", "MATLAB_sparse", "OCTAVE_NEW_FORMAT"}
    return any(marks & set(member.attrs) for member in _stored_in(store).values())


def _stored_in(group: Any) -> dict[str, Any]:
    """Give a group's members, without links to elsewhere and without MATLAB's own groups."""
    import h5py

    own = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {name: group[name] for name in own if not name.startswith("#")}


@dataclass(frozen=True)
class _Hdf5:
    """MATLAB stores an array transposed, and a sparse one by columns. Others store it as it is."""

    source: Source
    is_matlab: bool

    def tree(self, item: Any, depth: int) -> _Tree:
        import h5py

        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            return Variable(shape, partial(self._sparse, item, shape))
        if isinstance(item, h5py.Group):
            return self._struct(item, depth) if depth else None
        if item.external or item.is_virtual or _matlab_class(item) == "char":
            return None
        if h5py.check_ref_dtype(item.dtype) and depth:
            return [self.tree(item.file[link], depth - 1) for link in self._array(item).ravel("F")]
        shape = item.shape[::-1] if self.is_matlab else item.shape
        return Variable(shape, partial(self._array, item)) if item.dtype.kind in "biuf" else None

    def _struct(self, group: Any, depth: int) -> _Tree:
        """An array of structs is stored field by field, in lists that are not marked as cells."""
        members = _stored_in(group)
        fields: dict[str, Any] = {name: self.tree(x, depth - 1) for name, x in members.items()}
        are_lists = all(isinstance(x, list) for x in fields.values())
        if group.name == "/" or not are_lists or any(map(_matlab_class, members.values())):
            return fields
        if len({len(x) for x in fields.values()}) != 1:
            return fields
        return [dict(zip(fields, own, strict=True)) for own in zip(*fields.values(), strict=True)]

    def _array(self, item: Any) -> np.ndarray:
        self.source.check_size(0, math.prod(item.shape))
        return np.asarray(item[()]).T if self.is_matlab else np.asarray(item[()])

    def _sparse(self, item: Any, shape: tuple[int, int]) -> Any:
        self.source.check_size(max(shape))
        values, rows, pointers = (self._array(item[name]) for name in ("data", "ir", "jc"))
        return sparse.csc_array((values, rows.astype(np.int64), pointers.astype(np.int64)), shape)


def _matlab_class(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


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
