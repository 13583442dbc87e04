"""Half of a symmetric matrix, in rows of rising or falling length."""

from itertools import islice

import numpy as np

from torchkura.io.listing import Listing
from torchkura.io.table import Table, is_number

_FEWEST_ROWS = 3


def read_if_triangle(table: Table) -> Listing | None:
    """Read a triangle with its diagonal, and refuse one that may lack it. None for other tables."""
    steps = {
        len(b.cells) - len(a.cells) for a, b in zip(table.sample, table.sample[1:], strict=False)
    }
    if len(table.sample) < _FEWEST_ROWS or steps not in ({1}, {-1}):
        return None
    source, rows, is_lower = table.source, [*table.rows()], steps == {1}
    has_labels = not any(is_number(row.cells[0]) for row in rows)
    values = [row.cells[has_labels:] for row in rows]
    lengths = [len(row) for row in (values if is_lower else values[::-1])]
    if not all(map(is_number, (cell for row in islice(values, 20) for cell in row))):
        return None
    is_whole = lengths == [*range(1, len(rows) + 1)]
    diagonal = {
        table.number(row[-is_lower], own.line) for row, own in zip(values, rows, strict=True) if row
    }
    if not is_whole or diagonal not in ({0}, {1}):
        raise source.error(
            "its rows form a triangle, without a diagonal of zeros or ones; fill it up to a square "
            "matrix and pass directed=False, or pass format='adjlist' if the rows list neighbours"
        )
    source.check_size(len(rows), len(rows) ** 2)
    a = np.zeros((len(rows), len(rows)))
    for i, (row, cells) in enumerate(zip(rows, values, strict=True)):
        a[i, slice(i + 1) if is_lower else slice(i, None)] = [
            table.number(c, row.line) for c in cells
        ]
    source.warn(
        "triangular",
        f"its rows form a triangle, which is read as half of a symmetric matrix of {len(a)} nodes, "
        "with its diagonal; fill it up to a square if it is not",
    )
    listing = Listing.of_matrix(source, a, [row.cells[0] for row in rows] if has_labels else None)
    listing.directed = False
    return listing
