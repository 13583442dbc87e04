"""A value for each node, such as its natural frequency or its power, in order or by label."""

import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import as_real
from torchkura.base.files import PathLike
from torchkura.io import case_text, matlab, matpower
from torchkura.io.arrays import load_npy
from torchkura.io.attributes import plain_name
from torchkura.io.names import label_of
from torchkura.io.recognise import refuse_foreign
from torchkura.io.source import Source
from torchkura.io.table import Table, TextRow, is_number
from torchkura.network import Network, as_network

_COLUMNS = {  # the names of each quantity's column
    "frequency": r".*(omega|freq).*|ω|w",
    "power": r".*(omega|injection).*|(net|active|real)?(p|power)(net)?(mw|kw|pu)?",
    "inertia": r".*(inertia|mass).*|m",
    "damping": r".*damping.*|d",
    "forcing": r".*(forcing|strength).*",
}
_SPOILED = re.compile(r"[-+<>~≈]?[.,]?\d\S*(\s*(Hz|rad/s))?|n/?a|null|none|\?+|-+", re.I)
_LABEL = re.compile(r"(node|vertex|region|neuron|area|bus)?(id|name|label)?")


def read_frequencies(
    path: PathLike,
    net: Network,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    as_written: bool = False,
    taps: bool = False,
) -> Tensor:
    """Read the natural frequencies of a network's nodes.

    The file holds one value for each node in order (a column, a row or an .npy array), or a label
    and a value on each line. The values are angular frequencies, and are taken as they stand. A
    MATPOWER case gives the power that each bus feeds in, per unit, as in its DC power flow: the
    shunt conductance counts as a load, and the slack bus supplies what is missing.

    Args:
        path: The file.
        net: The network whose nodes they belong to.
        delimiter: The character between the cells of a text file. By default it is recognised.
        decimal: The decimal mark, "." or ",". By default it is recognised.
        encoding: The encoding of a text file, if it is not UTF-8.
        as_written: For a MATPOWER case, whether to give just each bus's generation less its demand.
            Those need not add up to 0.
        taps: Whether a branch of a MATPOWER case weighs 1/(x·tap), as in its DC power flow, and not
            1/x.

    Returns:
        ω in the order of the network's nodes, `(N,)` in float64.

    Example:
        >>> import torchkura as tk
        >>> from pathlib import Path
        >>> _ = Path("omega.txt").write_text("0.9 1.1 1.0")
        >>> tk.read_frequencies("omega.txt", tk.generators.complete(3)).tolist()
        [0.9, 1.1, 1.0]
    """
    options = {"encoding": encoding, "as_written": as_written, "taps": taps}
    return read_node_values(path, net, "frequency", delimiter, decimal, **options)


def read_node_values(
    path: PathLike,
    net: Network,
    quantity: str,
    delimiter: str | None = None,
    decimal: str | None = None,
    **options: Any,
) -> Tensor:
    """Do the same for any quantity among the `_COLUMNS`."""
    n, delimiter = as_network(net).n_nodes, delimiter or (";" if decimal == "," else None)
    source = Source(Path(path), delimiter=delimiter, decimal=decimal, **options)
    if source.data.startswith(b"\x93NUMPY"):
        values = np.squeeze(load_npy(source))
    elif (case := _case(source)) is not None:
        unused = case.out_of_service - {label_of(str(label)) for label in net.labels}
        power = {bus: p for bus, p in case.injections().items() if bus not in unused}
        values = np.array(_in_node_order(source, power, net, quantity))
    else:
        values = np.array(_read_table(Table(source), net, quantity))
    plural = "frequencies" if quantity == "frequency" else "values"
    if values.ndim > 1:
        raise source.error(f"expected one row of {plural}, found shape {values.shape}")
    if values.size != n:
        raise source.error(f"the network has {n} nodes, and it has {values.size} {plural}")
    return as_real(f"the {plural} in {source.path.name}", values, net.device).to(torch.float64)


def _case(source: Source) -> matpower.Case | None:
    if source.data.startswith(b"MATLAB "):
        with matlab.opened(source) as (variables, _):
            if (case := matpower.case_among(source, variables)) is None:
                raise source.error("it is a MATLAB file without a MATPOWER case; save ω as text")
            return case
    if source.data.startswith(b"PK\x03\x04"):
        raise source.error("it is a zip archive or a workbook; save ω as CSV")
    refuse_foreign(source)
    is_case = case_text.SIGN.search(source.text)
    return matpower.Case(source, case_text.parse(source)) if is_case else None


def _refuse_a_bad_first_value(
    table: Table, above: list[TextRow], data: list[TextRow], net: Network, quantity: str
) -> None:
    """Tell a title or a header from a row of data whose value cannot be read."""
    nodes = {label_of(str(label)) for label in net.labels}
    listed = {label_of(cell) for row in data for cell in row.cells}
    for row in above:
        cells = row.cells[: max(row.filled, data[0].filled if data else 0)]
        if (data and len(cells) != data[0].filled) or not cells[0]:
            continue
        if len(cells) == 1:
            is_named = re.fullmatch(_COLUMNS[quantity], plain_name(cells[0])) is not None
            is_data = _SPOILED.fullmatch(cells[0]) or (len(data) < net.n_nodes and not is_named)
        else:
            is_data = any(label_of(cell) in nodes - listed for cell in cells)
        if is_data:
            bad = next((cell for cell in cells[::-1] if label_of(cell) not in nodes), cells[-1])
            raise table.source.error(f"expected a number, found {bad!r}", row.line)


def _read_table(table: Table, net: Network, quantity: str) -> list[float]:
    rows, source = list(table.rows()), table.source
    if rows[-1].filled == net.n_nodes and len(rows) <= 2 < net.n_nodes:  # laid out across
        across = zip(*(row.cells[: net.n_nodes] for row in rows), strict=False)
        rows = [TextRow(rows[-1].line, list(cells)) for cells in across]
    width = rows[-1].filled
    numeric = [i for i, cell in enumerate(rows[-1].cells) if is_number(cell)] or [width - 1]
    is_data = (r.filled == width and r.cells[0] and any(map(is_number, r.cells)) for r in rows)
    start = next((i for i, found in enumerate(is_data) if found), len(rows))
    _refuse_a_bad_first_value(table, rows[:start], rows[start:], net, quantity)
    if start > 1:
        source.warn("skipped_title", f"skipped the title above line {rows[start - 1].line}")
    header = rows[start - 1] if start else table.commented_header(width, rows[0])
    names = [] if header is None else [plain_name(cell) for cell in header.cells[:width]]
    rows, values = rows[start:], []
    nodes = {label_of(str(label)) for label in net.labels}
    matches = [len(nodes & {label_of(row.cell(i)) for row in rows}) for i in range(width)]

    named = [i for i, name in enumerate(names) if re.fullmatch(_COLUMNS[quantity], name)]
    if not named and width > 2:  # then the one column of numbers that does not list the nodes
        is_label = [bool(_LABEL.fullmatch(name)) for name in names] + [False] * width
        named = [i for i in numeric if matches[i] < len(nodes) and not is_label[i]]
    if width > 2 and len(named) != 1:
        wanted = "'omega' or 'frequency'" if quantity == "frequency" else repr(quantity)
        raise source.error(f"it has {width} columns; name one {wanted} in a header")
    column = named[-1] if named and (len(names) == width or width > 2) else numeric[-1]
    for row in rows:
        if row.filled != width:
            raise source.error(f"expected {width} cell(s), found {row.filled}", row.line)
        values.append(table.number(row.cells[column], row.line))
        if not np.isfinite(values[-1]):
            raise source.error(f"the {quantity} is {values[-1]}", row.line)
    if width == 1:
        return values

    others = [i for i in range(width) if i != column]
    is_headed = [bool(name and _LABEL.fullmatch(name)) for name in names] + [False] * width
    key = max(others, key=lambda i: (matches[i], is_headed[i]))
    by_label: dict[Hashable, float] = {}
    for row, value in zip(rows, values, strict=True):
        if (label := label_of(row.cells[key])) in by_label:
            hint = (
                "; for one column with decimal commas pass decimal=','"
                if table.delimiter == ","
                else ""
            )
            raise source.error(f"the node {label!r} is listed twice{hint}", row.line)
        by_label[label] = value
    return _in_node_order(source, by_label, net, quantity)


def _in_node_order(
    source: Source, by_label: Mapping[Any, float], net: Network, quantity: str
) -> list[float]:
    nodes = [label_of(str(label)) for label in net.labels]
    if len(set(nodes)) < len(nodes):
        raise source.error(
            "the network's labels are not distinct, so list the values alone, in order"
        )
    if missing := [node for node in nodes if node not in by_label]:
        raise source.error(
            f"it has no {quantity} for {len(missing)} node(s), such as {missing[0]!r}"
        )
    if len(by_label) > len(nodes):
        source.warn(
            "extra_labels",
            f"ignored {len(by_label) - len(nodes)} label(s) that the network does not have",
        )
    return [by_label[node] for node in nodes]
