"""Binary arrays from NumPy and SciPy. Nothing is unpickled."""

import io
import math
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
from scipy import sparse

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
    """Read a dense matrix, or a stack of them."""
    source.note("a NumPy array")
    return listings_of(source, load_npy(source), subjects_last=False)


def read_npz(source: Source) -> Listings:
    """Read a SciPy sparse matrix, or the square array or the stack of an archive."""
    archive, shapes = open_npz(source)
    with source.parsing("NumPy .npz"):
        if not {"format", "shape", "data"} <= set(shapes):
            found = {
                name: Variable(shape, partial(archive.get, name)) for name, shape in shapes.items()
            }
            return read_variable(source, found, "a NumPy archive", subjects_last=False)
        source.note("a SciPy sparse matrix")
        source.check_size(int(archive["shape"].max()))
        return Listing.of_matrix(source, sparse.load_npz(io.BytesIO(source.data)))


def _declared_shape(source: Source, file: IO[bytes]) -> tuple[int, ...]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    source.check_size(0, math.prod(shape) * max(1, dtype.itemsize // 8))
    return shape
