"""Edge lists: SNAP, KONECT, CSV, TSV and NetworkX's own."""

import re
import unicodedata
import warnings
from array import array
from collections import defaultdict
from collections.abc import Hashable
from contextlib import suppress
from decimal import Decimal
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np

from torchkura.io.columns import Columns, find_columns
from torchkura.io.listing import Listing
from torchkura.io.source import Source
from torchkura.io.table import Table, is_number

_KONECT = re.compile(r"%\s*(sym|asym|bip)\b\s*(\w*)", re.I)
_FRACTION = re.compile(r"[+-]?\d*[.,]\d+([eE][+-]?\d+)?")
_DIRECTION = re.compile(
    r"^\W*(un)?directed\b(\W+(false|no|0)\b)?"
    r"|\b(un|non-?|not (?:an? )?)?directed,? (?:\w+ )?(?:graph|network)",
    re.I,
)


class _Cells(NamedTuple):
    """`ends` `(E, 2)` holds node numbers, or places in `names`."""

    ends: np.ndarray
    names: list[str] | None
    weight: np.ndarray | None


def declared_direction(table: Table) -> bool | None:
    """Give the direction that a SNAP or KONECT comment, or a title, states."""
    titles = [" ".join(row.cells) for row in table.sample[:1] if row.filled != table.width]
    for comment in table.comments + titles:
        if konect := _KONECT.match(comment):
            return konect[1].lower() == "asym"
        if words := _DIRECTION.search(comment):
            return not any(words.groups())
    return None


def without_dictionaries(source: Source) -> str:
    """Give the text with NetworkX's trailing {'weight': 2} replaced by a plain column."""
    text = source.text
    if not re.search(r"\{('.*)?\}\s*$", text[-1000:]):
        return text
    weight = re.compile(rf"'{re.escape(source.variable or 'weight')}': (?:np\.\w+\()?([^,)}}]+)")
    if source.variable and not weight.search(text):
        raise source.error(f"no edge has the attribute {source.variable!r}")
    source.variable, default = None, "1" if weight.search(text) else ""
    return re.sub(r"\{.*\}", lambda m: w[1] if (w := weight.search(m[0])) else default, text)


def read_edge_list(table: Table) -> Listing:
    """Read a table with one edge in each row."""
    source = table.source
    source.note("an edge list")
    konect = next(filter(None, map(_KONECT.match, table.comments)), None)
    columns = find_columns(table, bool(konect and konect[2].lower() == "unweighted"))
    cells = _read_fast(table, columns) or _read_carefully(table, columns)
    if cells.weight is not None and len(bad := np.flatnonzero(~np.isfinite(cells.weight))):
        raise source.error(f"the weight is {cells.weight[bad[0]]}", _line(table, columns, bad[0]))
    ends, labels = _number_nodes(table, columns, cells)
    if konect and konect[1].lower() == "bip":  # each side counts its nodes from 1
        used, ends = _compact(ends + np.array([0, len(labels)]))
        sides = ("left", "right")
        labels = [f"{sides[i // len(labels)]} {labels[i % len(labels)]}" for i in used.tolist()]
    promised = re.search(r"\bEdges: (\d+)", " ".join(table.comments))
    if promised and len(ends) < int(promised[1]) != 2 * len(ends):
        source.warn(
            f"it declares {int(promised[1]):,} edges and lists {len(ends):,}; is it cut short?"
        )
    tail, head, weight, directed = ends[:, 0], ends[:, 1], cells.weight, declared_direction(table)
    if columns.kind is not None:
        rows = table.rows(columns.first_line)
        mutual = np.array(
            ["".join(r.cells[columns.kind :][:1]).lower() == "undirected" for r in rows]
        )
        return mixed(Listing(len(labels), tail, head, weight, labels, directed), mutual)
    return Listing(len(labels), tail, head, weight, labels, directed)


def mixed(listing: Listing, mutual: np.ndarray) -> Listing:
    """Settle the direction of a file that marks each edge; among arcs, an edge goes both ways."""
    listing.directed = not mutual.all()
    if listing.directed and mutual.any():
        tail, head, n = listing.tail, listing.head, listing.n
        mirror = mutual & ~np.isin(head * n + tail, (tail * n + head)[mutual])
        listing.tail, listing.head = np.append(tail, head[mirror]), np.append(head, tail[mirror])
        if listing.weight is not None:
            listing.weight = np.append(listing.weight, listing.weight[mirror])
    return listing


def label_of(cell: str) -> Hashable:
    """Give a node's name: an int if it is a whole number, however spelled, and else the text."""
    cell = unicodedata.normalize("NFC", cell.strip())
    if is_number(cell) and not re.search(r"[nN]|[eE][+-]?\d{3}|^\d+[eE]\d", cell):
        number = Decimal(cell.replace(",", "."))
        if number == int(number) and not cell.endswith(",000"):
            return int(number)
    return cell


def _read_fast(table: Table, columns: Columns) -> _Cells | None:
    """Read a regular table with NumPy's parser, or give None."""
    first = next(table.rows(columns.first_line))
    if len(first.cells) != columns.width:
        return None
    ends, weight = (columns.tail, columns.head), columns.weight
    kinds = dict.fromkeys(ends, "i8") | {weight: "f8"}
    layout = np.dtype([(str(i), kinds.get(i, "U1")) for i in range(columns.width)])
    converters: dict[int, Any] = {}
    if weight is not None and (table.decimal == "," or table.source.decimal):
        converters[weight] = lambda cell: table.number(cell, 0)
    places: defaultdict[str, int] = defaultdict(count().__next__)
    for naming in ({}, dict.fromkeys(ends, places.__getitem__)):
        with suppress(ValueError, OverflowError, DeprecationWarning), warnings.catch_warnings():
            warnings.simplefilter("error", DeprecationWarning)  # older NumPy reads 1.5 as 1
            rows = np.loadtxt(  # type: ignore[call-overload]
                table.lines(),
                layout,
                comments=None,
                delimiter=table.delimiter,
                converters=converters | naming,
                skiprows=columns.first_line - 1,
                quotechar='"',
                ndmin=1,
            )
            if not any(name.strip()[:1] in '#%/"' for name in places):
                pairs = np.stack([rows[str(i)] for i in ends], 1)
                return _Cells(
                    pairs, [*places] or None, None if weight is None else rows[str(weight)]
                )
    return None


def _read_carefully(table: Table, columns: Columns) -> _Cells:
    """Read row by row, so that a fault has a line number."""
    places: defaultdict[str, int] = defaultdict(count().__next__)
    ends, weights, source = array("q"), array("d"), table.source
    needed = max(columns.tail, columns.head, columns.weight or 0) + 1
    # A longer row may be a name with a space in it, unless spare text already trails every row.
    most = columns.width if needed == columns.width else np.inf
    for row in table.rows(columns.first_line):
        line, cells = row
        if len(cells) < needed or (len(cells) > most and row.filled > most):
            found = f"{row.filled}: {' '.join(cells):.60}"
            raise source.error(f"expected {columns.width} cells, found {found}", line)
        if not (cells[columns.tail] and cells[columns.head]):
            raise source.error("a node's name is empty", line)
        ends.extend((places[cells[columns.tail]], places[cells[columns.head]]))
        if columns.weight is not None:
            weights.append(table.number(cells[columns.weight], line))
    if hidden := [name for name in places if name.startswith(("#", "%"))]:
        source.warn(
            f"the node {hidden[0]!r} starts like a comment; any line that starts so was skipped"
        )
    return _Cells(np.array(ends).reshape(-1, 2), [*places], np.array(weights) if weights else None)


def _number_nodes(table: Table, columns: Columns, cells: _Cells) -> tuple[np.ndarray, list[Any]]:
    """Order numbered nodes by number, and named ones by first appearance."""
    if cells.names is None:
        used, ends = _compact(cells.ends)
        return ends, used.tolist()
    labels: list[Any] = [label_of(name) for name in cells.names]
    text = [i for i, label in enumerate(labels) if isinstance(label, str)]
    odd = (
        text
        if len(text) <= len(labels) / 2
        else [i for i in text if _FRACTION.fullmatch(labels[i])]
    )
    if odd and table.source.format != "edges":
        raise table.source.error(
            f"{labels[odd[0]]!r} does not look like the other nodes; mend the line, or pass "
            "format='edges' to take it as a name",
            _line(table, columns, np.flatnonzero((cells.ends == odd[0]).any(1))[0]),
        )
    if text:
        labels = [unicodedata.normalize("NFC", name.strip()) for name in cells.names]
    distinct = list(dict.fromkeys(labels)) if text else sorted(set(labels))
    if text:
        _warn_of_lookalikes(table.source, distinct)
    place = {label: i for i, label in enumerate(distinct)}
    return np.array([place[label] for label in labels])[cells.ends], distinct


def _warn_of_lookalikes(source: Source, names: list[str]) -> None:
    first: dict[str, str] = {}
    for name in names:
        twin = first.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if twin != name:
            source.warn(f"{twin!r} and {name!r} look alike, and are read as different nodes")
            return


def _compact(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the distinct ids in order, and each id's place among them."""
    if ids.min() < 0 or ids.max() > 4 * ids.size:
        used, places = np.unique(ids, return_inverse=True)
        return used, places.reshape(ids.shape)
    present = np.zeros(ids.max() + 1, bool)
    present[ids] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[ids]


def _line(table: Table, columns: Columns, index: int) -> int:
    return next(islice(table.rows(columns.first_line), int(index), None)).line
