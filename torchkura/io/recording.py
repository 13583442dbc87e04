"""A recording: the signal of each of a network's regions over time."""

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchkura.base.arguments import as_choice
from torchkura.base.choices import REGION_AXES
from torchkura.base.docstrings import shared_arguments
from torchkura.base.errors import ReadWarning, collecting, warn
from torchkura.base.files import PathLike
from torchkura.io import matlab
from torchkura.io.alignment import read_pair_values
from torchkura.io.arrays import load_npy, open_npz
from torchkura.io.names import label_of
from torchkura.io.recognise import refuse_foreign
from torchkura.io.source import ReadError, Source
from torchkura.io.table import NUMERIC, Row, Table
from torchkura.io.variables import Variable
from torchkura.network import Network, as_network, labels_of

_FEWEST_FRAMES = 3
_EDGE_COLUMNS = 3  # a table with no more than these may be a list of pairs
SYMMETRIC = 0.5
"""The least correlation between the two triangles of a matrix that is meant to be symmetric."""

_OPTIONS = ("variable", "delimiter", "decimal", "encoding")


class _Sheet(NamedTuple):
    """The numbers of a file, and any names of their rows and of their columns."""

    values: np.ndarray
    row_names: list[str] | None = None
    column_names: list[str] | None = None

    def transposed(self) -> "_Sheet":
        return _Sheet(self.values.T, self.column_names, self.row_names)


@shared_arguments
def read_recording(
    path: PathLike,
    net: Network,
    *,
    regions: str | None = None,
    variable: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tensor:
    """Read the signal of each region over time, from text, `.npy`, `.npz` or `.mat`.

    The regions lie along the axis that has one entry for each node of the network. If both the
    file and the network name them, they are matched by name. A first column that only counts the
    frames or gives their times is left out.

    Args:
        path: The file.
        net: The network whose nodes are the regions.
        regions: "rows" or "columns". It is needed only if both axes would fit.
        variable: The array, in a file that holds several.
        {delimiter, decimal, encoding}

    Returns:
        The recording, `(T, N)` in float64.

    Example:
        >>> import numpy as np
        >>> import torchkura as tk
        >>> np.savetxt("bold.txt", np.random.rand(5, 200))
        >>> tk.read_recording("bold.txt", tk.generators.complete(5)).shape
        torch.Size([200, 5])
    """
    as_choice("regions", regions, (None, *REGION_AXES))
    options = {"delimiter": delimiter, "decimal": decimal, "encoding": encoding}
    source = _source(Path(path), variable=variable, **options)
    recording = _of_regions(source, _sheet(source, as_network(net).n_nodes), net, regions)
    return torch.from_numpy(recording).to(net.device)


def read_target(
    path: Path, net: Network, regions: str | None, **options: Any
) -> tuple[np.ndarray, bool]:
    """Give a matrix `(N, N)` or a recording `(T, N)`, and whether it is a recording."""
    own = {name: options[name] for name in _OPTIONS if name in options}
    if regions is not None:
        return read_recording(path, net, regions=regions, **own).cpu().numpy(), True
    try:
        with collecting() as warned:
            matrix = read_pair_values(path, net, **{"variable": None} | options)
    except ReadError as as_matrix:
        source = _source(path, **own)
        try:
            sheet = _sheet(source, net.n_nodes)
        except ReadError as as_recording:
            raise ReadError(f"{as_matrix}. As a recording: {as_recording}") from None
        narrow, wide = sorted(sheet.values.shape)
        if wide - narrow <= 1 or narrow <= _EDGE_COLUMNS < net.n_nodes - 1:
            raise
        return _of_regions(source, sheet, net, None), True
    for message in warned:
        warn(message, ReadWarning)
    if np.ptp(matrix.diagonal()) > 0 and _is_lopsided(path, own, net):
        doubt = (
            f"{path.name}: it is square and far from symmetric; if it is a recording, say where "
            "its regions are with regions='rows' or regions='columns'"
        )
        if np.abs(matrix).max() > 1:  # as no correlation is
            raise ReadError(doubt)
        warn(doubt, ReadWarning)
    return matrix, False


def _is_lopsided(path: Path, options: dict[str, Any], net: Network) -> bool:
    """Tell whether a file holds a full square whose two triangles are unrelated."""
    try:
        with collecting():
            values = _sheet(_source(path, **options), net.n_nodes).values
    except ReadError:
        return False
    if values.shape[0] != values.shape[1] or not (np.isfinite(values) & (values != 0)).all():
        return False
    upper = np.triu_indices(len(values), 1)
    return bool(np.corrcoef(values[upper], values.T[upper])[0, 1] < SYMMETRIC)


def _source(path: Path, **options: Any) -> Source:
    return Source(path, missing=np.nan, **options)


def _sheet(source: Source, n: int) -> _Sheet:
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
    if source.variable is not None:
        raise source.error(f"it is text, so it has no variable {source.variable!r}")
    return _of_text(Table(source))


def _chosen(source: Source, variables: Mapping[str, Variable], n: int) -> str:
    """Give the name that the caller asked for, or that of the only array which could be meant."""
    if source.variable in variables:
        return str(source.variable)
    tables = {name: x.shape for name, x in variables.items() if sum(s > 1 for s in x.shape) == 2}
    fitting = [name for name, shape in tables.items() if n in shape and max(shape) != min(shape)]
    if source.variable is None and len(candidates := fitting or [*tables]) == 1:
        return candidates[0]
    listed = ", ".join(f"{name} {x.shape}" for name, x in variables.items()) or "nothing numeric"
    problem = "no single recording" if source.variable is None else f"no {source.variable!r}"
    raise source.error(f"it has {problem}; variable= chooses among: {listed}")


def _of_array(source: Source, array: Any) -> _Sheet:
    values = np.squeeze(array.toarray() if sparse.issparse(array) else np.asarray(array))
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise source.error(
            "a recording is one table of real numbers, with frames along one axis and regions "
            f"along the other; found the shape {values.shape} and the type {values.dtype}"
        )
    return _Sheet(values.astype(float))


def _of_text(table: Table) -> _Sheet:
    def is_name(cell: str) -> bool:
        return bool(cell) and not table.is_value(cell) and not NUMERIC.fullmatch(cell)

    def is_data(row: Row) -> bool:
        return 2 * sum(map(table.is_value, row.cells)) >= max(row.filled, 2)

    rows, source = [*table.rows()], table.source
    first = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    header, rows = rows[first - 1] if first else None, rows[first:]
    if not rows:
        raise source.error("it has no rows of numbers")
    if first > 1:
        source.warn(f"skipped the title above line {rows[0].line - 1}")
    # pandas numbers the columns that have no names, and leaves the corner empty.
    width, counted = table.width, [cell for cell in rows[0].cells if cell]
    if header is None and any(counted == [*map(str, range(x, x + len(counted)))] for x in (0, 1)):
        header, rows = rows[0], rows[1:]
    has_row_names = all(is_name(row.cell(0)) for row in rows)
    values = [_numbers(table, row, int(has_row_names)) for row in rows]
    names = None if header is None else header.cells[: header.filled][has_row_names - width :]
    if names is not None and len(names) < width - has_row_names:  # R leaves the corner out
        names = [""] * (width - has_row_names - len(names)) + names
    return _Sheet(np.array(values), [row.cell(0) for row in rows] if has_row_names else None, names)


def _numbers(table: Table, row: Row, first: int) -> list[float]:
    if row.filled != table.width:
        raise table.source.error(f"expected {table.width} cells, found {row.filled}", row.line)
    return [table.number(cell, row.line) for cell in row.cells[first : row.filled]]


def _of_regions(source: Source, sheet: _Sheet, net: Network, regions: str | None) -> np.ndarray:
    """Put time along the first axis, and the regions in the network's order along the second."""
    n, (rows, columns) = net.n_nodes, sheet.values.shape
    readings = {"rows": _without_clock(sheet, n).transposed(), "columns": sheet}
    readings = {axis: _without_clock(own, n) for axis, own in readings.items()}
    fitting = [axis for axis, own in readings.items() if own.values.shape[1] == n]
    named = [
        axis
        for axis in fitting
        if any(map(str.isalpha, "".join(readings[axis].column_names or ())))
    ]
    fitting = [axis for axis in fitting if axis == regions] if regions else named or fitting
    if not fitting:
        where = f"in its {regions}" if regions else "along either axis"
        raise source.error(
            f"it has {rows} rows and {columns} columns, so it does not have the network's {n} "
            f"regions {where}"
        )
    if len(fitting) > 1:
        raise source.error(
            f"its rows and its columns could both be the {n} regions; say which with "
            "regions='rows' or regions='columns'"
        )
    values, _, names = readings[fitting[0]]
    values = np.ascontiguousarray(values[:, _order(source, names, net)])
    _check(source, values, net)
    return values


def _without_clock(sheet: _Sheet, n: int) -> _Sheet:
    """Leave out a first column that rises in equal steps, if it cannot be a region."""
    values, row_names, names = sheet
    steps = np.diff(values[:, 0])
    if values.shape[1] == n or not len(steps) or not np.ptp(steps) < 0.02 * steps.mean():
        return sheet
    return _Sheet(values[:, 1:], row_names, names and names[1:])


def _order(source: Source, names: list[str] | None, net: Network) -> list[int]:
    in_order = [*range(net.n_nodes)]
    if names is None or labels_of(net) is None:
        return in_order
    own: list[Hashable] = [*map(label_of, names)]
    wanted = [label_of(str(label)) for label in net.labels]
    if own == wanted or own in (in_order, [i + 1 for i in in_order]):
        return in_order
    if not {*own} & {*wanted}:
        source.warn("none of its names is the network's, so the order of the regions must agree")
        return in_order
    if lacking := [label for label in wanted if label not in own]:
        raise source.error(f"it has no region {lacking[0]!r}, which the network has")
    if len({*wanted}) < len(wanted):
        raise source.error("its regions come in another order, and the network's labels repeat")
    return [own.index(label) for label in wanted]


def _check(source: Source, values: np.ndarray, net: Network) -> None:
    if len(values) < _FEWEST_FRAMES:
        raise source.error(f"it has only {len(values)} frame(s)")
    if len(spoiled := np.argwhere(~np.isfinite(values))):
        frame, region = spoiled[0]
        raise source.error(
            f"it has {len(spoiled):,} NaN or infinite value(s), the first in frame {frame + 1} of "
            f"the region {net.labels[region]!r}"
        )
    if len(constant := np.flatnonzero(np.ptp(values, axis=0) == 0)):
        raise source.error(
            f"the signal is constant in {len(constant)} region(s), such as "
            f"{net.labels[constant[0]]!r}, which therefore correlate with nothing; leave them out "
            "of the recording and of the network"
        )
