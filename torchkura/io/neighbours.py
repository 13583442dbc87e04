"""Rows that name a node and then its neighbours, and tables that only look like edge lists."""

import re
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from itertools import count

import numpy as np

from torchkura.io.attributes import with_attributes
from torchkura.io.listing import Listing
from torchkura.io.literals import with_tuples_quoted
from torchkura.io.names import label_of, numbered, with_tuples
from torchkura.io.source import Source
from torchkura.io.table import Table, TextRow, is_number

_MARKED = re.compile(r"[^\s:]+ ?:( |$)|\S+ \[.*\]$")
_BRACKETED = re.compile(r"^([^\s:]+):?[ \t]+\[(.*)\][ \t,]*$", re.M)
_ENOUGH_ROWS = 5  # to tell neighbours from weights by their pattern
_SHARE = 0.25  # of the later cells: if so many are nodes, they are no attributes


def read_adjacency_list(source: Source) -> Listing:
    """Read lines of a node, perhaps with a colon, and the nodes that it drives."""
    source.note("an adjacency list")
    return _read(source, has_relation=False)


def read_sif(source: Source) -> Listing:
    """Read lines of a node, a relation, and the nodes that it has that relation with."""
    source.note("a list of relations (SIF)")
    return _read(source, has_relation=True)


def _read(source: Source, has_relation: bool) -> Listing:
    bare = _BRACKETED.sub(_without_brackets, source.text)
    text = with_tuples_quoted(bare)
    delimiter = source.delimiter or (_delimiter(text) if text == bare else " ")
    table = Table(replace(source, delimiter=delimiter, decimal="."), text)
    rows = list(table.rows())[bool(source.header) :]
    listed = {row.cells[0].partition(": ")[0].removesuffix(":") for row in rows}

    places: defaultdict[str, int] = defaultdict(count().__next__)
    ends: list[tuple[int, int]] = []
    relations: list[str] = []
    for row in rows:
        node, *others = _cells(source, row, has_relation)
        others = [name for cell in others for name in _unpacked(cell, listed)]
        tail, relation = places[node], others.pop(0) if has_relation and others else ""
        if relation and not others:
            raise source.error(f"the relation {relation!r} leads to no node", row.line)
        ends += [(tail, places[other]) for other in others]
        relations += [relation] * len(others)
    if not ends:
        raise source.error("it has no edges between different nodes")
    pairs, labels = numbered(source, np.array(ends), [*places], None)
    labels = labels if text == bare else with_tuples(labels)
    listing = Listing(len(labels), pairs[:, 0], pairs[:, 1], None, labels, None)
    return with_attributes(source, listing, {"relation": relations} if has_relation else {})


def _without_brackets(row: re.Match[str]) -> str:
    return "\t".join(name.strip(" '\"") for name in (row[1], *row[2].split(",")))


def _delimiter(text: str) -> str:
    """Choose the mark that most rows have, among those that are more than a node alone."""
    lines = [line.strip() for line in text.split("\n")]
    lines = [x for x in lines if re.search(r"[\s;,]", x) and not x.startswith(("#", "%", "//"))]
    return next((mark for mark in "\t;," if 2 * sum(mark in x for x in lines) >= len(lines)), " ")


def _unpacked(cell: str, listed: set[str]) -> list[str]:
    """Split a cell that holds several nodes, as after a tab, but not a name with spaces."""
    parts = [part for part in re.split(r"[\s;,]+", cell) if part]
    are_nodes = all(part in listed or part.isdecimal() for part in parts)
    return parts if are_nodes and cell not in listed else [cell]


def _cells(source: Source, row: TextRow, has_relation: bool) -> list[str]:
    first, *others = row.cells
    node, _, neighbour = (first + " ").partition(": ")
    cells = [node.strip(), *(c for c in (neighbour.strip(), *others) if c and c != ":")]
    if not cells[0]:
        raise source.error("a node's name is empty", row.line)
    if any(cell.startswith("{") for cell in cells):
        raise source.error(
            "it is NetworkX's multiline adjacency list, which is not read; save the graph with "
            "networkx.write_edgelist",
            row.line,
        )
    fractions = [c for c in cells[1 + has_relation :] if is_number(c) and "." in c]
    if fractions and "." not in cells[0]:
        raise source.error(
            f"{fractions[0]} looks like a weight, and this format lists only nodes; pass "
            "format='edges' if each row is one edge",
            row.line,
        )
    return cells


def refuse_other_layouts(table: Table, rows: list[TextRow]) -> None:
    """Refuse rows whose first two cells, although no header says so, are not all of their nodes."""
    wide = [row for row in rows if row.filled > 2]
    if 2 * len(wide) < len(rows) or table.source.format == "edges":
        return
    columns = [{label_of(row.cells[i]) for row in wide} for i in range(3)]
    otherwise = "or pass format='edges' to read the first two columns"
    if _is_relation(*columns) and 2 * len(columns[1]) <= len(wide):
        raise table.source.error(
            f"{wide[0].cells[1]!r} looks like a relation between two nodes; pass format='sif' if "
            f"it is, {otherwise}",
            wide[0].line,
        )
    if table.delimiter is None and all(map(_is_word, columns[2])) and _begin_with_one_name(wide):
        raise table.source.error(
            f"{' '.join(wide[0].cells[:2])!r} looks like one name; quote names that have spaces, "
            f"or separate them by tabs or commas, {otherwise}"
        )
    later = [label_of(cell) for row in wide for cell in row.cells[2 : row.filled]]
    nodes = set(filter(_is_word, columns[0] | columns[1]))
    if (named := [cell for cell in later if cell in nodes]) and len(named) >= _SHARE * len(later):
        spaces = ", quote names that have spaces," if table.delimiter is None else ","
        raise table.source.error(
            f"{named[0]!r} is a node, and also stands after the second column; pass "
            f"format='adjlist' if each row is a node and its neighbours{spaces} {otherwise}"
        )
    if table.source.weighted is None:
        _check_numbered_neighbours(table.source, rows)


def refuse_marked_lists(table: Table) -> None:
    """Refuse rows such as "a: b c" and "a [b, c]"."""
    marked = [row for row in table.sample if _MARKED.match(" ".join(row.cells))]
    if 2 * len(marked) > len(table.sample) and table.source.format != "edges":
        raise table.source.error(
            "each row looks like a node and a list of its neighbours; pass format='adjlist', or "
            "format='edges' if the marks belong to the names",
            marked[0].line,
        )


def _begin_with_one_name(rows: list[TextRow]) -> bool:
    """Tell whether the second word always follows the same first one, and some pair comes back."""
    pairs = {(row.cells[0], row.cells[1]) for row in rows}
    firsts, seconds = ({pair[i] for pair in pairs} for i in (0, 1))
    are_words = all(map(_is_word, firsts | seconds)) and not firsts & seconds
    return are_words and len(seconds) == len(pairs) <= len(rows) / 2


def _is_word(label: Hashable) -> bool:
    return isinstance(label, str) and not is_number(label)


def _is_relation(first: set[Hashable], second: set[Hashable], third: set[Hashable]) -> bool:
    """Tell whether words that are no nodes stand between two columns that share nodes."""
    return all(map(_is_word, second)) and bool(first & third) and not second & (first | third)


def _check_numbered_neighbours(source: Source, rows: list[TextRow]) -> None:
    """Look for a table in which each node begins one row, and the weights vary as nodes do."""
    lists = [[*map(label_of, row.cells[: row.filled])] for row in rows]
    firsts, later = {own[0] for own in lists}, {cell for own in lists for cell in own[2:]}
    are_numbers = all(isinstance(cell, int) for own in lists for cell in own)
    if not are_numbers or len(firsts) < max(len(rows), _ENOUGH_ROWS):
        return
    doubt = (
        "its rows look like a node and its neighbours; pass format='adjlist' if they are, or "
        "format='edges' if they are edges with weights"
    )
    arcs = {(own[0], other) for own in lists for other in own[1:] if other in firsts}
    is_mutual = len(arcs) > len(rows) and all((head, tail) in arcs for tail, head in arcs)
    if is_mutual or len({*map(len, lists)}) > 1:
        raise source.error(doubt)
    has_repeats = any(len(set(own)) < len(own) for own in lists)
    if not has_repeats and 2 * len(later) > len(rows) and 2 * len(firsts & later) > len(later):
        source.warn("possible_neighbours", f"it is read as edges, but {doubt}")
