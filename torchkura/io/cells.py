"""The ends and the weights in an edge list: by NumPy's parser if it is regular, or row by row."""

import io
import re
import warnings
from array import array
from collections import defaultdict
from contextlib import suppress
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from torchkura import kernels
from torchkura.io.columns import Columns
from torchkura.io.table import Table

_COMPILED_FROM = 2**23  # bytes of text, from which loading Numba pays
_NO_NAME = re.compile(r'\0\s*[#%/"\0]')  # between NULs: a comment, an open quote or an empty cell
_WORD, _LONGEST_NAME = 8, 128  # bytes

# Names are split as Latin-1, in which two of UTF-8's bytes are spaces. It never uses these others.
_SPACES, _UNUSED = b"\x85\xa0", b"\xf8\xf9"


class Cells(NamedTuple):
    """`ends` `(E, 2)` holds node numbers, or places in `names`."""

    ends: np.ndarray
    names: list[str] | None
    weight: np.ndarray | None


def read_cells(table: Table, columns: Columns) -> Cells:
    """Read every row, or report the line of a fault."""
    if len(next(table.rows(columns.first_line)).cells) == columns.width:
        for way in (_numbers, _many_names, _names):
            with suppress(ValueError, OverflowError, DeprecationWarning):
                cells = way(table, columns)
                if cells.names is None or not _NO_NAME.search("\0".join(["", *cells.names, ""])):
                    return cells
    return _row_by_row(table, columns)


def _numbers(table: Table, columns: Columns) -> Cells:
    ends, weight = _parsed(table, columns, table.lines(), "i8")
    return Cells(ends, None, weight)


def _names(table: Table, columns: Columns) -> Cells:
    places: defaultdict[str, int] = defaultdict(count().__next__)
    ends, weight = _parsed(table, columns, table.lines(), "i8", places.__getitem__)
    return Cells(ends, [*places], weight)


def _many_names(table: Table, columns: Columns) -> Cells:
    """Read names as bytes of one length, and number them in a compiled hash table."""
    if len(table.data) < _COMPILED_FROM or not kernels.are_usable():
        raise ValueError
    from torchkura.kernels.naming import number_rows  # Numba is slow to load

    data = (
        table.data
        if table.data.isascii()
        else table.data.translate(bytes.maketrans(_SPACES, _UNUSED))
    )
    rows = [row for row in table.sample if row.line >= columns.first_line]
    longest = max(len(c.encode()) for r in rows for i, c in enumerate(r.cells) if i in columns.ends)
    length = _WORD * ((longest + 2) // _WORD + 1)
    while length <= _LONGEST_NAME:
        lines = io.TextIOWrapper(io.BytesIO(data), "latin-1", newline="\n")
        ends, weight = _parsed(table, columns, lines, f"S{length}")
        places, distinct = number_rows(ends.view(np.uint64).reshape(ends.size, -1))
        if not distinct.view(np.uint8)[:, -1].any():  # so no name was cut off
            joined = b"\0".join(distinct.view(f"S{length}").ravel().tolist())
            names = joined.translate(bytes.maketrans(_UNUSED, _SPACES)).decode().split("\0")
            return Cells(places.reshape(-1, 2), names, weight)
        length *= 2
    raise ValueError


def _parsed(
    table: Table, columns: Columns, lines: Any, kind: str, convert: Any = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Give the ends in one dtype, and the weights. An irregular table raises `ValueError`."""
    weight = columns.weight
    kinds = dict.fromkeys(columns.ends, kind) | {weight: "f8"}
    layout = np.dtype([(str(i), kinds.get(i, "U1")) for i in range(columns.width)])
    converters: dict[int, Any] = dict.fromkeys(columns.ends, convert) if convert else {}
    if weight is not None and (table.decimal == "," or table.source.decimal):
        converters[weight] = lambda cell: table.number(cell, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DeprecationWarning)  # older NumPy reads 1.5 as 1
        rows = np.loadtxt(  # type: ignore[call-overload]
            lines,
            layout,
            comments=None,
            encoding=None,  # before NumPy 2, converters would otherwise get bytes
            delimiter=table.delimiter,
            converters=converters,
            skiprows=columns.first_line - 1,
            quotechar='"',
            ndmin=1,
        )
    ends = np.stack([rows[str(i)] for i in columns.ends], 1)
    return ends, None if weight is None else rows[str(weight)].copy()


def _row_by_row(table: Table, columns: Columns) -> Cells:
    places: defaultdict[str, int] = defaultdict(count().__next__)
    ends, weights, source = array("q"), array("d"), table.source
    needed = max(*columns.ends, columns.weight or 0) + 1
    # A longer row may be a name with a space in it, unless spare text already trails every row.
    most = columns.width if needed == columns.width else np.inf
    for row in table.rows(columns.first_line):
        line, cells = row
        if len(cells) < needed or (len(cells) > most and row.filled > most):
            advice = "pass format='adjlist' if each row is a node and its neighbours"
            advice += ", or format='hyperedges' or read_hypergraph if it is a hyperedge"
            advice += ", or quote names that have spaces" * (table.delimiter is None)
            found = f"{row.filled}: {' '.join(cells):.60}"
            raise source.error(f"expected {columns.width} cells, found {found}; {advice}", line)
        if not (cells[columns.tail] and cells[columns.head]):
            raise source.error("a node's name is empty", line)
        ends.extend((places[cells[columns.tail]], places[cells[columns.head]]))
        if columns.weight is not None:
            weights.append(table.number(cells[columns.weight], line))
    if hidden := [name for name in places if name.startswith(("#", "%"))]:
        source.warn(
            "node_like_comment",
            f"the node {hidden[0]!r} starts like a comment; any line that starts so was skipped",
        )
    return Cells(np.array(ends).reshape(-1, 2), [*places], np.array(weights) if weights else None)
