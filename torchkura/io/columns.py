"""Find out which columns of an edge list are the two ends and the weight."""

import re
from itertools import combinations
from typing import NamedTuple

from torchkura.io.attributes import WEIGHT, is_harmless, plain_name
from torchkura.io.header import counts_the_rows, named_ends, split_header
from torchkura.io.neighbours import refuse_marked_lists, refuse_other_layouts
from torchkura.io.table import NUMERIC, Table, TextRow, is_number

_NOT_WEIGHT = re.compile(r".*(time|stamp|date|year|id|index|type|label|layer|key)s?|t|ts")
_ROW_NAME = re.compile(r"(edge|line|link|branch)(name|id|no|number|index|label)?|name|index")
_SEARCHED_COLUMNS = 12
_TIMESTAMP = re.compile(r"\d{9,}(\.\d+)?|\d{4}-\d\d-\d\d.*")

_ARROWS = {"->": 1, "-->": 1, "=>": 1, "→": 1, ">": 1, "<-": -1, "<--": -1, "←": -1, "<": -1}
_ARROWS |= dict.fromkeys(["-", "--", "---", "<->", "<-->", "<=>", "↔", "–", "—"], 0)
_WORDS = {"directed": 1, "undirected": 0, "mutual": 0}
_ANSWERS = {"true": 1, "yes": 1, "1": 1, "false": 0, "no": 0, "0": 0}  # in a column "directed"
DIRECTIONS = _ARROWS | _WORDS | _ANSWERS
"""From the first node to the second, both ways (0), or back."""


class Columns(NamedTuple):
    """The layout of an edge list."""

    first_line: int
    tail: int
    head: int
    weight: int | None
    width: int
    """How many cells a row has."""
    direction: int | None
    """The column of arrows, or in which Gephi says "Directed" or "Undirected"."""
    unused: list[int]
    """The other columns, but for those that plainly cannot matter."""
    names: list[str]
    row_name: int | None = None
    """The column that gives each edge a name of its own."""

    @property
    def ends(self) -> tuple[int, int]:
        """The columns of the two nodes."""
        return self.tail, self.head

    def name(self, column: int) -> str:
        """Give a column's name if it has one of its own, and else its number from 1."""
        name = "".join(self.names[column : column + 1])
        return name if name and self.names.count(name) == 1 else str(column + 1)


def find_columns(table: Table, unweighted: bool, has_dictionaries: bool) -> Columns:
    """Work out the layout; `unweighted` is what the file's comments declare."""
    refuse_marked_lists(table)
    source, (header, data) = table.source, split_header(table)
    if not data:
        raise source.error("it has a header and no edges")
    names = _names(table, header, data)
    count = max(table.width, len(names))
    if count < 2:
        raise source.error("an edge needs two nodes; delimiter= names the separator", data[0].line)
    if has_dictionaries and not names and count > 2 and source.format != "edges":
        raise source.error(
            "more than two cells stand before a dictionary; if names have spaces, quote them or "
            "write the file with another delimiter, and else pass format='edges'",
            data[0].line,
        )
    ends = named_ends(names) or _unnamed_ends(table, names, data)
    others = [i for i in range(count) if i not in ends and names[i : i + 1] != [""]]
    row_name = None
    if 0 in others and (counts_the_rows(data) or _names_each_row(names, data)):
        others.remove(0)
        row_name = None if counts_the_rows(data) else 0
    direction = next((i for i in others if _is_direction(names, i, data)), None)
    others = [i for i in others if i != direction]

    weight = None
    wants_weights = (
        source.weighted or source.variable or (source.weighted is None and not unweighted)
    )
    if wants_weights and not has_dictionaries:
        weight = _weight_column(table, names, others, data)
    columns = Columns(data[0].line, *ends, weight, count, direction, [], names, row_name)
    for i in (i for i in others if i != weight):
        is_time = all(_TIMESTAMP.fullmatch(row.cell(i)) for row in data)
        if unweighted or is_time or is_harmless(columns.name(i)):
            source.note(f"ignored column {columns.name(i)}")
        else:
            columns.unused.append(i)
    if any(row.filled > count for row in data):
        columns.unused.append(count)
    return columns


def _names(table: Table, header: TextRow | None, data: list[TextRow]) -> list[str]:
    """Give the columns' names, from the header or from the comment above the data."""
    if header is None:
        if not table.comments or table.source.header is False:
            return []
        commented = table.split(table.comments[-1].lstrip("#% "))
        return commented if len(commented) == table.width and named_ends(commented) else []
    names = header.cells[: header.filled]
    if len(names) == table.width - 1 and _has_row_names(table, names, data):
        table.source.note("the first column holds row names, as R writes them")
        return ["", *names]
    return names


def _has_row_names(table: Table, names: list[str], data: list[TextRow]) -> bool:
    """Tell whether a header that is one cell short lacks its first name, and not its last."""
    if len({row.cells[0] for row in data}) < len(data):
        return False
    is_quoted = bool(re.search(rb'^"\d+"\s', table.data[:10_000], re.M))
    names_weights = any(WEIGHT.fullmatch(plain_name(name)) for name in names)
    second, third = ({row.cell(i) for row in data} for i in (1, 2))
    if is_quoted or not counts_the_rows(data) or not (names_weights or second & third):
        return is_quoted
    if table.source.format != "edges":
        table.source.warn(
            "row_names",
            "the header is one cell short and the first column counts the rows, so that is read "
            "as row names; pass format='edges' if it holds nodes",
        )
    return table.source.format != "edges"


def _unnamed_ends(table: Table, names: list[str], data: list[TextRow]) -> tuple[int, int]:
    if names[:1] == [""] and max(table.width, len(names)) > 2:
        return 1, 2
    if table.width > 2 and data[0].cell(1) in _ARROWS:
        return 0, 2
    if (ends := _ends_beside_names(table, names, data)) is not None:
        return ends
    refuse_other_layouts(table, data)
    return 0, 1


def _ends_beside_names(
    table: Table, names: list[str], data: list[TextRow]
) -> tuple[int, int] | None:
    """Find the ends where one of the first two columns gives each edge a name of its own.

    Read as an end, such a column would leave the network in pieces, each of them a star.
    """
    if table.width < 3 or len(data) < 2 or table.source.format == "edges":
        return None
    if _sharing_nodes(names, data, table.width) is None:  # the first rows settle most files
        return None
    if (ends := _sharing_nodes(names, [*table.rows(data[0].line)], table.width)) is not None:
        first, second = (repr(names[i]) if i < len(names) else i + 1 for i in ends)
        table.source.warn(
            "guessed_ends",
            f"columns {first} and {second} are read as the two ends, as a column before them "
            "names each row; pass format='edges' to read the first two columns",
        )
    return ends


def _sharing_nodes(names: list[str], rows: list[TextRow], width: int) -> tuple[int, int] | None:
    """Give the first two columns with the same nodes, if a column of names stands before them."""
    cells = [{row.cell(i) for row in rows} for i in range(min(width, _SEARCHED_COLUMNS))]

    def names_the_rows(column: int) -> bool:
        if len(cells[column]) < len(rows):
            return False
        is_headed = column < len(names) and _ROW_NAME.fullmatch(plain_name(names[column]))
        return bool(is_headed) or (not cells[0] & cells[1] and len(cells[1 - column]) > 1)

    named = [column for column in (0, 1) if names_the_rows(column)]
    others = [i for i in range(len(cells)) if i not in named[:1] and len(cells[i]) > 1]
    others = [i for i in others if i >= len(names) or not WEIGHT.fullmatch(plain_name(names[i]))]
    for first, second in combinations(others if named else (), 2):
        if 2 * len(cells[first] & cells[second]) >= min(len(cells[first]), len(cells[second])):
            has_loops = any(row.cell(first) == row.cell(second) for row in rows)
            if not has_loops and not any("." in cell for cell in cells[first] if is_number(cell)):
                return first, second
    return None


def _names_each_row(names: list[str], data: list[TextRow]) -> bool:
    """Tell whether the first column, which is not an end, holds the edges' own names."""
    is_distinct = len({row.cell(0) for row in data}) == len(data)
    return is_distinct and (
        not named_ends(names) or bool(_ROW_NAME.fullmatch(plain_name(names[0])))
    )


def _is_direction(names: list[str], column: int, data: list[TextRow]) -> bool:
    cells = {row.cell(column).lower() for row in data}
    if plain_name("".join(names[column : column + 1])) in ("directed", "isdirected"):
        return cells <= _ANSWERS.keys() | _WORDS.keys()
    arrows = cells & _ARROWS.keys() if column == 1 else set()
    return bool(cells & _WORDS.keys() or arrows)


def _weight_column(
    table: Table, names: list[str], others: list[int], data: list[TextRow]
) -> int | None:
    source, plain = table.source, [plain_name(name) for name in names]
    if (variable := source.wanted_variable()) is not None:
        matching = [i for i, name in enumerate(plain) if name == plain_name(variable)]
        matching = [i for i, name in enumerate(names) if name == variable] or matching
        matching += [i for i in others if str(i + 1) == variable]
        if not matching:
            raise source.error(f"it has no column {variable!r}; its header names {names}")
        return matching[0]
    named = [i for i in others if i < len(plain) and WEIGHT.fullmatch(plain[i])]
    named = sorted(named, key=lambda i: "weight" not in plain[i])
    cells = {
        i: [row.cells[i] for row in data if len(row.cells) > i and row.cells[i]] for i in others
    }
    named = [i for i in named if cells[i]]
    numeric = [i for i in others if any(map(NUMERIC.fullmatch, cells[i]))]
    if not named and names and not source.weighted:
        numeric = [i for i in numeric if i >= len(plain) or not _NOT_WEIGHT.fullmatch(plain[i])]
    if not named and not numeric:
        return None
    column = (named or numeric)[0]
    name = repr(names[column]) if column < len(names) else str(column + 1)
    if named or source.weighted:
        source.note(f"column {name} holds the weights")
    elif all(re.fullmatch(r"\d{9,}", cell) for cell in cells[column]):
        raise source.error(
            f"column {name} may hold weights or times; pass weighted=True or weighted=False"
        )
    elif names and source.missing is not None:
        source.warn(
            "guessed_values", f"column {name} is read as the values; variable= names another"
        )
    elif names:
        source.warn(
            "guessed_weights",
            f"column {name} is read as the weights; pass weighted=False or variable= if it is not",
        )
    else:
        source.note(f"column {name} holds the weights")
    return column
