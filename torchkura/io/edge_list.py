"""Edge lists: SNAP, KONECT, CSV, TSV and NetworkX's own."""

import re
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from torchkura.io import attributes, names
from torchkura.io.cells import read_cells
from torchkura.io.columns import DIRECTIONS, Columns, find_columns
from torchkura.io.header import surely_names_ends
from torchkura.io.listing import Listing
from torchkura.io.table import Table

_KONECT = re.compile(r"%\s*(sym|asym|bip)\b\s*(\w*)", re.I)
_DIRECTION = re.compile(
    r"^\W*(un)?directed\b(\W+(false|no|0)\b)?"
    r"|\b(un|non-?|not (?:an? )?)?directed,? (?:\w+ )?(?:graph|network)",
    re.I,
)


def declared_direction(table: Table) -> bool | None:
    """Give the direction that a SNAP or KONECT comment, or a title, states."""
    titles = [" ".join(row.cells) for row in table.sample[:1] if row.filled != table.width]
    for comment in table.comments + titles:
        if konect := _KONECT.match(comment):
            return konect[1].lower() == "asym"
        if words := _DIRECTION.search(comment):
            return not any(words.groups())
    return None


def read_edge_list(table: Table, dictionaries: dict[int, dict[Any, Any]]) -> Listing:
    """Read a table with one edge in each row. `dictionaries` have been taken off its lines."""
    source = table.source
    source.note("an edge list")
    konect = next(filter(None, map(_KONECT.match, table.comments)), None)
    is_unweighted = bool(konect and konect[2].lower() == "unweighted")
    columns = find_columns(table, is_unweighted, has_dictionaries=bool(dictionaries))
    listing = listing_of(table, columns)
    if columns.row_name is not None:
        own = [row.cell(columns.row_name) for row in table.rows(columns.first_line)]
        listing.names = np.array(own, object)
    if konect and konect[1].lower() == "bip":
        listing = _with_sides_apart(listing)
    _check_count(table, len(listing.tail))

    others = _values(table, columns)
    if columns.direction is not None:
        _mark_directions(table, listing, others.pop(columns.name(columns.direction)))
    if dictionaries:
        records = [dictionaries.get(row.line, {}) for row in table.rows(columns.first_line)]
        return attributes.with_attributes(source, listing, others | attributes.by_name(records))
    listing, unused = attributes.one_relation(source, listing, others)
    attributes.report_unused(source, "column", unused, listing)
    return listing


def listing_of(table: Table, columns: Columns) -> Listing:
    """Read the two ends and the weight of each row."""

    def line_of(edge: int) -> int:
        return next(islice(table.rows(columns.first_line), edge, None)).line

    source, cells = table.source, read_cells(table, columns)
    if cells.weight is not None and source.missing is None:
        bad = np.flatnonzero(~np.isfinite(cells.weight))
        if len(bad):
            raise source.error(f"the weight is {cells.weight[bad[0]]}", line_of(int(bad[0])))
    if cells.names is None:
        used, ends = names.compact(cells.ends)
        labels = used.tolist()
    else:
        strict = None if source.format == "edges" else line_of
        are_named = surely_names_ends(columns.names)
        ends, labels = names.numbered(source, cells.ends, cells.names, strict, are_named)
    return Listing(
        len(labels), ends[:, 0], ends[:, 1], cells.weight, labels, declared_direction(table)
    )


def _with_sides_apart(listing: Listing) -> Listing:
    """Each side of a bipartite KONECT file counts its nodes from 1."""
    assert listing.labels is not None
    n, sides = listing.n, ("left", "right")
    used, (tail, head) = names.compact(np.stack([listing.tail, listing.head + n]))
    labels = [f"{sides[i // n]} {listing.labels[i % n]}" for i in used.tolist()]
    return replace(listing, n=len(labels), tail=tail, head=head, labels=labels)


def _check_count(table: Table, listed: int) -> None:
    promised = re.search(r"\bEdges: (\d{1,18})", " ".join(table.comments))
    if promised and listed < int(promised[1]) != 2 * listed:
        table.source.warn(
            "cut_short",
            f"it declares {int(promised[1]):,} edges and lists {listed:,}; is it cut short?",
        )


def _values(table: Table, columns: Columns) -> dict[str, list[str]]:
    """Give every row's cell in the columns that may matter. A file may be sorted by any of them."""
    wanted = [*columns.unused, *([] if columns.direction is None else [columns.direction])]
    values: dict[int, list[str]] = {i: [] for i in wanted}
    for row in table.rows(columns.first_line) if wanted else ():
        for i, own in values.items():
            own.append(row.cell(i))
    return {columns.name(i): own for i, own in values.items()}


def _mark_directions(table: Table, listing: Listing, words: list[str]) -> None:
    """Follow a column of arrows, or of words such as Directed."""
    source, ways = table.source, [DIRECTIONS.get(word.lower()) for word in words]
    if None in ways and source.directed is None:
        source.warn(
            "unknown_direction",
            f"the direction {words[ways.index(None)]!r} is not known, and is read as directed; "
            "pass directed=True or directed=False",
        )
    is_reversed = np.array([way == -1 for way in ways])
    listing.tail, listing.head = np.where(
        is_reversed, [listing.head, listing.tail], [listing.tail, listing.head]
    )
    listing.mark_mutual(np.array([way == 0 for way in ways]))
