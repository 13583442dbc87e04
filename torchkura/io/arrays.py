"""Binary arrays from NumPy, SciPy and MATLAB. Nothing is unpickled."""

import io
import math
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, whosmat

from torchkura.io.listing import Listing
from torchkura.io.source import Source

_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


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
            raise source.error("it is a zip archive or a workbook; unpack it, or save it as CSV")
        return np.load(io.BytesIO(source.data), allow_pickle=False), shapes


def read_npy(source: Source) -> Listing:
    """Read a dense matrix."""
    source.note("a NumPy array")
    return Listing.of_matrix(source, load_npy(source))


def read_npz(source: Source) -> Listing:
    """Read a SciPy sparse matrix, or the square array of an archive."""
    archive, shapes = open_npz(source)
    with source.parsing("NumPy .npz"):
        if not {"format", "shape", "data"} <= set(shapes):
            return Listing.of_matrix(source, archive[_choose(source, shapes, "a NumPy archive")])
        source.note("a SciPy sparse matrix")
        source.check_size(int(archive["shape"].max()))
        return _listed(source, sparse.load_npz(io.BytesIO(source.data)))


def read_mat(source: Source) -> Listing:
    """Read the square variable of a MATLAB file."""
    file = io.BytesIO(source.data)
    with source.parsing("MATLAB"):
        if b"\x89HDF" in (source.data[:4], source.data[512:516]):
            return _read_hdf5(source, file)
        found = {
            name: shape for name, shape, kind in whosmat(file) if kind.startswith(_MATLAB_NUMBERS)
        }
        name = _choose(source, found, "MATLAB")
        dense = (name, found[name], "sparse") not in whosmat(file)
        source.check_size(max(found[name]), math.prod(found[name]) if dense else 0)
        return _listed(source, loadmat(file, variable_names=[name], spmatrix=False)[name])


def _read_hdf5(source: Source, file: IO[bytes]) -> Listing:
    """MATLAB 7.3 stores a matrix transposed, and a sparse one as compressed columns."""
    try:
        import h5py
    except ImportError:
        raise source.error("MATLAB 7.3 files need h5py: install torchkura's extra [hdf5]") from None
    with h5py.File(file) as store:
        found = {}
        for name in store:
            if not isinstance(store.get(name, getlink=True), h5py.HardLink):
                continue
            item = store[name]
            if "MATLAB_sparse" in item.attrs:
                found[name] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            elif isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf":
                found[name] = item.shape[::-1]
        name = _choose(source, found, "MATLAB 7.3")
        item, shape = store[name], found[name]
        if isinstance(item, h5py.Dataset):
            source.check_size(max(shape), item.size)
            return Listing.of_matrix(source, item[()].T)
        source.check_size(max(shape), max(item["data"].size, item["ir"].size))
        parts = item["data"][()], item["ir"][()].astype(np.int64), item["jc"][()].astype(np.int64)
        return _listed(source, sparse.csc_array(parts, shape))


def _listed(source: Source, a: Any) -> Listing:
    if hasattr(a, "check_format"):
        a.check_format()  # SciPy trusts stored indices, and a damaged one would crash it
    return Listing.of_matrix(source, a)


def _declared_shape(source: Source, file: IO[bytes]) -> tuple[int, ...]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    source.check_size(0, math.prod(shape) * max(1, dtype.itemsize // 8))
    return shape


def _choose(source: Source, shapes: Mapping[str, tuple[int, ...]], kind: str) -> str:
    square = [name for name, s in shapes.items() if len(s) == 2 and s[0] == s[1] > 1]
    name = source.variable or (square[0] if len(square) == 1 else None)
    if name is None or name not in shapes:
        listing = ", ".join(f"{n} ({' × '.join(map(str, shapes[n]))})" for n in square or shapes)
        problem = "it has several square matrices" if square else "it has no square matrix"
        problem = f"it has no variable {name!r}" if name else problem
        raise source.error(f"{problem}; variable= chooses among: {listing or 'nothing numeric'}")
    source.note(f"{kind}, variable {name}")
    return name
