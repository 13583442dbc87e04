"""One table of numbers from text or an array, apart from whatever names its rows and columns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchkura.io import afni, matlab
from torchkura.io.arrays import load_npy, open_npz
from torchkura.io.recognise import refuse_foreign
from torchkura.io.source import Source
from torchkura.io.table import NUMERIC, Table, TextRow, is_number
from torchkura.io.variables import Variable

_ONE_TABLE = (
    "a recording is one table of real numbers, with frames along one axis and regions along the "
    "other"
)
_BY_CHANCE = 1e-4  # that a row of data has only whole numbers, below which such a row is a header
_FAR = 5  # times the range of a column


class Sheet(NamedTuple):
    """The numbers of a file, and any names of their rows and of their columns."""

    values: np.ndarray
    row_names: list[str] | None = None
    column_names: list[str] | None = None

    def transposed(self) -> "Sheet":
        """Exchange the rows and the columns."""
        return Sheet(self.values.T, self.column_names, self.row_names)

    def without_columns(self, unwanted: list[int]) -> "Sheet":
        """Leave some columns out."""
        kept = [i for i in range(self.values.shape[1]) if i not in unwanted]
        names = self.column_names and [self.column_names[i] for i in kept]
        return Sheet(self.values[:, kept], self.row_names, names)


def read_sheet(source: Source, n: int | None) -> Sheet:
    """Read a table. Of several arrays, take the one that has `n` entries along one axis.

    Without `n`, an array may also have three axes.
    """
    if (sheet := _as_stored(source, n)).values.ndim == 3 and n is None:
        return sheet
    if sheet.values.ndim != 2:
        raise source.error(f"{_ONE_TABLE}; found the shape {sheet.values.shape}")
    sheet = _without_header_of_numbers(source, sheet, "row")
    return _without_header_of_numbers(source, sheet.transposed(), "column").transposed()


def _as_stored(source: Source, n: int | None) -> Sheet:
    if source.data.startswith(b"\x93NUMPY"):
        return _of_array(source, load_npy(source))
    if source.data.startswith(b"PK\x03\x04"):
        archive, shapes = open_npz(source)
        name = _chosen(source, {name: Variable(x, list) for name, x in shapes.items()}, n)
        with source.parsing("NumPy .npz"):
            return _of_array(source, archive[name])
    if source.data.startswith((b"MATLAB ", b"\x89HDF")):
        with matlab.opened(source) as (variables, _):
            return _of_array(source, variables[_chosen(source, variables, n)].load())
    refuse_foreign(source)
    if afni.SIGN.match(source.text):
        raise source.error("it holds AFNI's matrices of pairs of regions, and is no recording")
    if source.variable is not None:
        raise source.error(f"it is text, so it has no variable {source.variable!r}")
    return _of_text(Table(source))


def _chosen(source: Source, variables: Mapping[str, Variable], n: int | None) -> str:
    """Give the name that the caller asked for, or that of the only array which could be meant."""
    if source.variable in variables:
        return str(source.variable)
    axes = (2, 3) if n is None else (2,)
    tables = {name: x.shape for name, x in variables.items() if sum(s > 1 for s in x.shape) in axes}
    fitting = [name for name, shape in tables.items() if n in shape and max(shape) != min(shape)]
    if source.variable is None and len(candidates := fitting or [*tables]) == 1:
        return candidates[0]
    listed = ", ".join(f"{name} {x.shape}" for name, x in variables.items()) or "nothing numeric"
    problem = "no single recording" if source.variable is None else f"no {source.variable!r}"
    raise source.error(f"it has {problem}; variable= chooses among: {listed}")


def _of_array(source: Source, array: Any) -> Sheet:
    values = np.squeeze(array.toarray() if sparse.issparse(array) else np.asarray(array))
    if values.dtype.kind not in "biuf":
        raise source.error(f"{_ONE_TABLE}; found the type {values.dtype}")
    return Sheet(values.astype(float))


def _of_text(table: Table) -> Sheet:
    def is_name(cell: str) -> bool:
        is_word = bool(cell) and not cell.startswith("#")  # as a spreadsheet's error does
        return is_word and not table.is_value(cell) and not NUMERIC.fullmatch(cell)

    def is_data(row: TextRow) -> bool:
        return 2 * sum(map(table.is_value, row.cells)) >= max(sum(map(bool, row.cells)), 2)

    rows, source = [*table.rows()], table.source
    first = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    above, rows = rows[:first], rows[first:]
    if above and len({*filter(None, above[-1].cells)}) <= 2 < above[-1].filled - 1:
        above.pop()  # it gives the units
    header = above[-1] if above else None
    if not rows:
        raise source.error("it has no rows of numbers")
    width = table.width
    if header is not None and width < header.filled <= len(rows[0].cells):  # the last are empty
        width = header.filled
    is_title = header is not None and header.filled < width - 1
    if len(above) > 1 or is_title:
        source.warn(
            "skipped_title", f"skipped the title above line {rows[0].line - (not is_title)}"
        )
    if header is None or is_title:
        header = (
            rows.pop(0) if _numbers_the_columns(rows) else table.commented_header(width, rows[0])
        )

    of_names = [i for i in range(width) if 2 * sum(is_name(x.cell(i)) for x in rows) > len(rows)]
    columns = [i for i in range(width) if i not in of_names]
    values = np.array([_numbers(table, row, columns, width) for row in rows], ndmin=2)
    distinct = [[row.cell(i) for row in rows] for i in of_names]
    row_names = next((x for x in distinct if len(set(x)) == len(rows)), None)
    if header is None:
        return Sheet(values, row_names)
    names = ([""] * width + header.cells[: header.filled])[-width:]  # R leaves the corner out
    return Sheet(values, row_names, [names[i].lstrip("# ") for i in columns])


def _numbers_the_columns(rows: list[TextRow]) -> bool:
    """Tell a header that counts the columns, as pandas writes it, or that has a word and ids."""
    corner, *others = cells = rows[0].cells[: rows[0].filled]
    counted = [cell for cell in cells if cell]
    is_counting = any(counted == [*map(str, range(x, x + len(counted)))] for x in (0, 1))
    has_ids = corner.isalpha() and not is_number(corner) and all(map(str.isdigit, others))
    return len(rows) > 1 and (is_counting or (has_ids and is_number(rows[1].cell(0))))


def _numbers(table: Table, row: TextRow, columns: list[int], width: int) -> list[float]:
    if len(row.cells) < width or row.filled > width:
        raise table.source.error(f"expected {width} cells, found {row.filled}", row.line)
    return [table.number(row.cells[i], row.line) if row.cells[i] else np.nan for i in columns]


def _without_header_of_numbers(source: Source, sheet: Sheet, noun: str) -> Sheet:
    """Take a first row as names if it has distinct whole numbers, and is unlike the other rows.

    Such are the labels of an atlas. They stand out among fractions, or by rising far from the data.
    """
    first, rest = sheet.values[0], sheet.values[1:]
    ids = first[1:] if np.isnan(first[:1]).all() else first  # the corner may be empty
    if len(rest) < 2 or len(set(ids)) < max(len(ids), 2) or not all(map(float.is_integer, ids)):
        return sheet
    whole = ((rest == rest.round()).sum() + 1) / (rest.size + 2)
    is_far = np.abs(first - rest.mean(0)) > _FAR * np.ptp(rest, axis=0)
    is_rising = bool((np.diff(ids) > 0).all())
    if whole ** len(ids) > _BY_CHANCE and not (is_rising and is_far.mean() > 0.5):
        return sheet
    source.note(f"its first {noun} of numbers is read as labels")
    names = sheet.column_names or [f"{x:.0f}" if x == x else "" for x in first]
    return Sheet(rest, sheet.row_names and sheet.row_names[1:], names)
