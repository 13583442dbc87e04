"""Dense matrices in text, with or without labels, and how to tell them from edge lists."""

from collections.abc import Hashable
from itertools import islice
from typing import NamedTuple

import numpy as np

from torchkura.io.edge_list import declared_direction
from torchkura.io.header import named_ends, surely_names_ends
from torchkura.io.listing import Listing
from torchkura.io.names import label_of
from torchkura.io.source import Source
from torchkura.io.table import Table, TextRow, is_number
from torchkura.io.triangle import read_if_triangle

_ALSO_AN_EDGE_LIST = 4  # the widest table that is commonly either
_WIDEST_EDGE_LIST = 12
_TITLE_ROWS = 12


class _Shape(NamedTuple):
    """Where the n × n numbers lie."""

    n: int
    header: TextRow | None
    row_labels: bool
    rows: list[TextRow]


def read_if_matrix(table: Table) -> Listing | None:
    """Read the matrix that a table holds, or give None if it is an edge list."""
    if (triangle := read_if_triangle(table)) is not None:
        return triangle
    shape = _find_matrix(table)
    return None if shape is None else _read_matrix(table, shape)


def _find_matrix(table: Table) -> _Shape | None:
    """Give the matrix that a table holds, or None if it is an edge list."""
    source, forced = table.source, table.source.format == "matrix"
    if not forced and table.width <= _WIDEST_EDGE_LIST:
        named = any(named_ends(row.cells) for row in table.sample[:4]) and not _crossed(
            table.sample
        )
        if named or (declared_direction(table) is not None and table.width <= _ALSO_AN_EDGE_LIST):
            return None
    width = max(row.filled for row in table.sample[-3:])
    if source.missing is not None:  # whose last cells may be empty
        width = max(row.filled for row in table.sample)
    rows = list(islice(table.rows(), width + _TITLE_ROWS))
    layouts = [(_with_last_column_first(rows, width), True), (rows, True), (rows, False)]
    shapes = (_square(table, own, width, labelled) for own, labelled in layouts)
    shape = next(filter(None, shapes), None) if len(rows) < width + _TITLE_ROWS else None
    is_listed = any(surely_names_ends(row.cells) for row in rows[:4]) and not _crossed(rows)
    if shape is None and (forced or (_is_damaged_matrix(rows, width) and not is_listed)):
        hint = "" if forced else "; pass format='edges' or format='adjlist' if it is a list"
        if uneven := [row for row in rows[1:] if row.filled != table.width]:
            raise source.error(
                f"expected {table.width} cells, found {uneven[0].filled}{hint}", uneven[0].line
            )
        size = f"{sum(1 for _ in table.rows())} row(s) of {width} cells"
        raise source.error(
            f"a matrix must be square, with any labels first or last, and this has {size}{hint}"
        )
    if shape is not None and not forced and _could_be_edges(shape):
        if shape.n == 2 and (shape.rows[0].cell(0), shape.rows[1].cell(1)) != ("0", "0"):
            return None  # two edges, rather than two nodes with self-loops
        raise source.error(
            f"this {shape.n} × {shape.n} table may be a matrix or {len(shape.rows)} edges; "
            "pass format='matrix' or format='edges'"
        )
    return shape


def _with_last_column_first(rows: list[TextRow], width: int) -> list[TextRow]:
    """Move a last column of labels to the front. Give nothing if there is no such column."""
    labels = [row.cell(width - 1) for row in rows[1 - width :]]
    if width <= _ALSO_AN_EDGE_LIST - 1 or not all(labels) or any(map(is_number, labels)):
        return []
    if not all(is_number(row.cells[0]) for row in rows[2 - width :] if row.cells[0]):
        return []
    names = [*map(_without_case, labels)]
    is_named = any([*map(_without_case, r.cells[: width - 1])] == names for r in rows[: 1 - width])
    if not is_named and (width <= _ALSO_AN_EDGE_LIST or len(set(labels)) < len(labels)):
        return []
    return [
        TextRow(row.line, [row.cells[width - 1], *row.cells[: width - 1]])
        if row.filled == width
        else row
        for row in rows
    ]


def _square(table: Table, rows: list[TextRow], width: int, row_labels: bool) -> _Shape | None:
    """Find a square of numbers that ends at the last row, with only a header and a title above."""
    n, source = width - row_labels, table.source
    if n < 2 or len(rows) < n:
        return None
    body, above, header = rows[-n:], rows[:-n], None
    if above and source.header is not False and above[-1].filled in (n, width):
        header = above.pop()
    if any(row.filled > 1 and 2 * sum(map(is_number, row.cells)) >= row.filled for row in above):
        return None
    cells = [
        c
        for i, row in enumerate(body[:20])
        for j, c in enumerate(row.cells[row_labels:width])
        if i != j and c
    ]
    if sum(map(table.is_value, cells)) <= len(cells) * (0.75 if n <= _ALSO_AN_EDGE_LIST else 0.5):
        return None

    names = [label_of(cell) for cell in header.cells[: header.filled][-n:]] if header else []
    sides = [label_of(row.cells[0]) for row in body]
    if any(len({*map(label_of, row.cells)} & set(sides)) > 1 for row in above):
        return None  # that is the real header, and the table has a row too many
    insisted = source.format == "matrix" or source.header
    numbered = header is not None and all(is_number(str(name)) for name in names)
    counting = names in ([*range(n)], [*range(1, n + 1)])
    are_same = {*map(_without_case, names)} == {*map(_without_case, sides)}
    if row_labels and all(side == "" for side in sides):  # an empty column of labels
        fits = not numbered or counting
    elif not row_labels:
        fits = all(table.is_value(str(side)) for side in sides[1:] if side != "")
        is_atlas = numbered and _are_ids_above_fractions(names, body)
        fits = fits and (
            not numbered
            or bool(source.header)
            or is_atlas
            or (counting and bool(n > 3 or insisted))
        )
    elif len(set(sides)) < n:  # labels may repeat, if they are plainly labels
        is_text = not any(is_number(str(side)) for side in sides)
        fits = is_text and bool(are_same or insisted or n > _ALSO_AN_EDGE_LIST)
    elif not any(is_number(str(side)) for side in sides):
        fits = (not numbered or counting) and bool(n > 2 or insisted or are_same)
    else:  # numbers are labels only if the header repeats them, and its corner is no weight
        cornered = header is not None and (header.filled == n or not is_number(header.cells[0]))
        whole = not any(isinstance(side, str) and is_number(side) for side in sides)
        fits = set(names) == set(sides) and whole and bool(cornered or source.header)
    return _Shape(n, header, row_labels, body) if fits else None


def _are_ids_above_fractions(names: list[Hashable], body: list[TextRow]) -> bool:
    """Tell whether a row of numbers names the regions of an atlas, as it is unlike the others."""
    are_ids = len(set(names)) == len(names) and all(isinstance(x, int) and x >= 0 for x in names)
    firsts = [label_of(cell) for row in body for cell in row.cells[:2]]
    return are_ids and 2 * sum(isinstance(x, int) for x in firsts) <= len(firsts)


def _crossed(rows: list[TextRow]) -> bool:
    """Tell whether a row near the top names most of the rows below it, as a header does."""
    for i, top in enumerate(rows[:3]):
        names = {cell.casefold() for cell in top.cells if cell and not is_number(cell)}
        for side in (0, -1):
            below = [row.cells[: row.filled][side].casefold() for row in rows[i + 1 :]]
            if len(set(below)) == len(below) and len(names & set(below)) > max(2, len(below) / 2):
                return True
    return False


def _is_damaged_matrix(rows: list[TextRow], width: int) -> bool:
    """Tell whether a table that is not square is too much like a matrix to be read as edges."""
    if width < _ALSO_AN_EDGE_LIST:
        return False
    numbers = [[cell for cell in row.cells if is_number(cell)] for row in rows[-8:]]
    if _crossed(rows) or (len(rows) == 1 and not numbers[0]):
        return True
    if min(map(len, numbers)) < width - 1:
        return False
    zeros = sum(label_of(cell) == 0 for row in numbers for cell in row) / sum(map(len, numbers))
    return (
        width > _WIDEST_EDGE_LIST
        or zeros > 0.3
        or (abs(len(rows) - width) <= 2 and zeros >= 0.8 / width)
    )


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


def _read_matrix(table: Table, shape: _Shape) -> Listing:
    """Read the numbers. The diagonal may hold any mark, and an empty cell is 0."""
    source, n, start = table.source, shape.n, int(shape.row_labels)
    source.note("a dense matrix" + (" with labels" if shape.header or start else ""))
    if (top := shape.header or shape.rows[0]).line > table.sample[0].line:
        source.warn("skipped_title", f"skipped the title above line {top.line}")
    a, blanks, blank = np.empty((n, n)), 0, source.missing or 0
    for i, row in enumerate(shape.rows):
        cells = row.cells[start : start + n]
        if len(cells) < n or row.filled > start + n:
            raise source.error(f"expected {start + n} cells, found {row.filled}", row.line)
        cells[i] = cells[i] if is_number(cells[i]) else "0"
        blanks += cells.count("")
        a[i] = [0 if c == "0" else table.number(c, row.line) if c else blank for c in cells]
        if source.missing is None and not np.isfinite(np.delete(a[i], i)).all():
            raise source.error("a weight is NaN or infinite", row.line)
    if blanks and blank == 0:
        source.warn("empty_cells", f"read {blanks:,} empty cell(s) as 0")
    labels = _labels([row.cells[0] for row in shape.rows]) if start else None
    if labels is not None and not any(map(str, labels)):
        source.note("its column of labels is empty")
        labels = None
    header = shape.header
    if (
        header is None
        and labels is None
        and source.missing is not None
        and source.header is not False
    ):
        header = table.commented_header(n, shape.rows[0])
    if header:
        across = _labels(header.cells[: header.filled][-n:])
        a = a if labels is None else a[:, _columns_for(source, labels, across)]
        labels = across if labels is None else labels
    if labels is not None and len(set(labels)) < n:
        source.note("some labels repeat, and their rows are different nodes")
    return Listing.of_matrix(source, a, labels)


def _columns_for(source: Source, down: list[Hashable], across: list[Hashable]) -> list[int]:
    """Give the column that belongs to each row, by their labels."""
    in_order = [*range(len(down))]
    if down == across:
        return in_order
    for spelling in (str, _without_case):
        rows, place = [*map(spelling, down)], {spelling(x): j for j, x in enumerate(across)}
        if set(rows) == set(place) and len(place) == len(down):
            case = ", whose labels differ in letter case" if spelling is _without_case else ""
            source.note(f"put the columns in the order of the rows{case}")
            return [place[label] for label in rows]
    row_name, column_name = next(p for p in zip(down, across, strict=True) if p[0] != p[1])
    source.warn(
        "different_names",
        f"rows and columns are named differently ({row_name!r}, {column_name!r}), "
        "and are taken to be in the same order",
    )
    return in_order


def _without_case(label: Hashable) -> str:
    return str(label).casefold()


def _labels(cells: list[str]) -> list[Hashable]:
    labels = [label_of(cell) for cell in cells]
    return labels if all(isinstance(label, int) for label in labels) else [*cells]
