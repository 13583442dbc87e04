"""Dense matrices in text, with or without labels, and how to tell them from edge lists."""

from collections.abc import Hashable
from itertools import islice
from typing import NamedTuple

import numpy as np

from torchkura.io.columns import named_ends
from torchkura.io.edge_list import declared_direction, label_of
from torchkura.io.listing import Listing
from torchkura.io.table import Row, Table, is_number

_ALSO_AN_EDGE_LIST = 4  # the widest table that is commonly either


class _Shape(NamedTuple):
    """Where the n × n numbers lie."""

    n: int
    header: Row | None
    row_labels: bool
    rows: list[Row]


def find_matrix(table: Table) -> _Shape | None:
    """Give the matrix that a table holds, or None if it is an edge list."""
    source, forced = table.source, table.source.format == "matrix"
    if not forced and table.width <= 8:
        named = any(named_ends(row.cells) and row.cells[0] for row in table.sample[:4])
        if named or (
            declared_direction(table) is not None and len(table.sample) <= _ALSO_AN_EDGE_LIST
        ):
            return None
    width = max(row.filled for row in table.sample[-3:])
    rows = list(islice(table.rows(), width + 12))
    shape = None if len(rows) == width + 12 else _square(table, rows)
    if shape is None:
        last = rows[-8:]
        edge_like = (
            all(r.cells[0] != "0" or r.cells[1:2] != ["0"] for r in last[1:]) and width <= 12
        )
        numbers = sum(is_number(cell) for cell in rows[-1].cells)
        binary = width > 3 and all(set(row.cells[: row.filled]) <= {"0", "1"} for row in last)
        if forced or binary or (not edge_like and numbers > max(3, width - 3)):
            uneven = [row for row in rows[1:] if row.filled != table.width]
            hint = "" if forced else "; pass format='edges' if it is an edge list"
            if uneven:
                raise source.error(
                    f"expected {table.width} cells, found {uneven[0].filled}{hint}", uneven[0].line
                )
            size = f"{sum(1 for _ in table.rows())} rows of {width} cells"
            raise source.error(f"a matrix must be square, and this has {size}{hint}")
        return None
    if not forced and _could_be_edges(shape):
        if shape.n == 2 and (shape.rows[0].cells[0], shape.rows[1].cells[1]) != ("0", "0"):
            return None  # two edges, rather than two nodes with self-loops
        raise source.error(
            f"this {shape.n} × {shape.n} table may be a matrix or {len(shape.rows)} edges; "
            "pass format='matrix' or format='edges'"
        )
    return shape


def _square(table: Table, rows: list[Row]) -> _Shape | None:
    """Find a square of numbers that ends at the last row."""
    forced, header_given = table.source.format == "matrix", table.source.header
    width = max(row.filled for row in rows[-3:])
    if rows[-1].filled == width - 1 and len(rows[-1].cells) < width:
        return None
    for row_labels in (True, False):
        n = width - row_labels
        body, above = rows[-n:], rows[:-n]
        if n < 2 or len(body) < n:
            continue
        header = above[-1] if above and header_given is not False else None
        names = [] if header is None else header.cells[: header.filled]
        if header is not None and len(names) not in (n, n + row_labels):
            header, names = None, []
        if any(
            is_number(row.cells[0]) and row.filled > 1 and row is not header for row in above[-2:]
        ):
            continue
        first_column = [row.cells[0] for row in body]
        off_diagonal = [
            c
            for i, row in enumerate(body[:20])
            for j, c in enumerate(row.cells[row_labels:width])
            if i != j and c
        ]
        if 2 * sum(map(is_number, off_diagonal)) <= len(off_diagonal) * (
            1.5 if n <= _ALSO_AN_EDGE_LIST else 1
        ):
            continue
        counting = names[-n:] in ([str(i + first) for i in range(n)] for first in (0, 1))
        numbered = bool(names) and all(map(is_number, names))
        if row_labels:
            same = sorted(names[-n:]) == sorted(first_column) and len(set(first_column)) == n
            texts = not any(map(is_number, first_column)) and len(set(first_column)) == n
            cornered = bool(names) and (not numbered or len(names) == n)
            if (same and (cornered or forced or header_given)) or (texts and (n > 2 or forced)):
                return _Shape(n, header, True, body)
        elif all(is_number(cell) for cell in first_column[1:] if cell):
            if not numbered or header_given or (counting and (n > 3 or forced)):
                return _Shape(n, header, False, body)
    return None


def _could_be_edges(shape: _Shape) -> bool:
    """Tell whether a small table of whole numbers reads just as well as an edge list."""
    if shape.row_labels or shape.n > _ALSO_AN_EDGE_LIST:
        return False
    if not all(isinstance(label_of(cell), int) for row in shape.rows for cell in row.cells[:2]):
        return False
    cells = [row.cells[: shape.n] for row in shape.rows]
    hollow = all(label_of("".join(row[i : i + 1])) in (0, "") for i, row in enumerate(cells))
    mirrored = cells == [list(column) for column in zip(*cells, strict=False)]
    binary = all(label_of(cell) in (0, 1) for row in cells for cell in row)
    return shape.n < _ALSO_AN_EDGE_LIST or not (hollow or mirrored or binary)


def read_matrix(table: Table, shape: _Shape) -> Listing:
    """Read the numbers. The diagonal may hold any mark, and an empty cell is 0."""
    source, n, start = table.source, shape.n, int(shape.row_labels)
    source.note("a dense matrix" + (" with labels" if shape.header or start else ""))
    if (top := shape.header or shape.rows[0]).line > table.sample[0].line:
        source.warn(f"skipped the title above line {top.line}")
    a, blanks = np.empty((n, n)), 0
    for i, row in enumerate(shape.rows):
        cells = row.cells[start : start + n]
        if len(cells) < n or row.filled > start + n:
            raise source.error(f"expected {start + n} cells, found {row.filled}", row.line)
        cells[i] = cells[i] if is_number(cells[i]) else "0"
        blanks += cells.count("")
        a[i] = [table.number(cell, row.line) if cell and cell != "0" else 0 for cell in cells]
        if not np.isfinite(np.delete(a[i], i)).all():
            raise source.error("a weight is NaN or infinite", row.line)
    if blanks:
        source.warn(f"read {blanks:,} empty cell(s) as 0")
    labels = _labels([row.cells[0] for row in shape.rows]) if start else None
    if shape.header:
        across = _labels(shape.header.cells[: shape.header.filled][-n:])
        if labels is None or labels == across:
            labels = across
        elif set(labels) == set(across) and len(set(labels)) == n:
            source.note("put the columns in the order of the rows")
            place = {label: j for j, label in enumerate(across)}
            a = a[:, [place[label] for label in labels]]
        else:
            row_name, column_name = next(
                p for p in zip(labels, across, strict=True) if p[0] != p[1]
            )
            source.warn(
                f"rows and columns are named differently ({row_name!r}, {column_name!r}), and are taken to be in the same order"
            )
    return Listing.of_matrix(source, a, labels)


def _labels(cells: list[str]) -> list[Hashable]:
    labels = [label_of(cell) for cell in cells]
    return labels if all(isinstance(label, int) for label in labels) else [*cells]
