"""Find out which columns of an edge list are the two ends and the weight."""

import re
from itertools import pairwise
from typing import NamedTuple

from torchkura.io.table import Row, Table, is_number

_NOUN = r"(node|vertex|neuron|region|area|synaptic)?(id|name|label|index)?"
_TAIL = re.compile(
    r"(source|src|from|pre|origin|sender|tail|start)" + _NOUN + r"|(node|vertex|id|v|n)(1|a)|u|i"
)
_HEAD = re.compile(
    r"(target|tgt|dst|dest|destination|to|post|receiver|head|end)"
    + _NOUN
    + r"|(node|vertex|id|v|n)(2|b)|v|j"
)
WEIGHT = re.compile(r"(edge)?(weights?|wt|w|strength|value|count|synapses)")
# Also numbers that cannot be read, such as 50% or 1 234: those are reported, not ignored.
_NUMERIC = re.compile(r"[-+('$€ ]*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?[-%)€ ]*|nan|inf", re.I)
_NOT_WEIGHT = re.compile(r".*(time|stamp|date|year|id|index|type|label|layer|key)s?|t|ts")


class Columns(NamedTuple):
    """The layout of an edge list."""

    first_line: int
    tail: int
    head: int
    weight: int | None
    width: int
    """How many cells a row has."""
    kind: int | None
    """The column in which Gephi says "Directed" or "Undirected"."""


def plain_name(cell: str) -> str:
    """Drop case, punctuation and any unit in brackets from a column's name."""
    return re.sub(r"[\W_]|\(.*\)|\[.*\]", "", cell.lower())


def named_ends(cells: list[str]) -> tuple[int, int] | None:
    """Give the columns of the source and the target, if a row names them."""
    names = [plain_name(cell) for cell in cells]
    tails, heads = ([i for i, s in enumerate(names) if p.fullmatch(s)] for p in (_TAIL, _HEAD))
    return (tails[0], heads[0]) if tails and heads else None


def find_columns(table: Table, unweighted: bool) -> Columns:
    """Work out the layout; `unweighted` is what the file's comments declare."""
    source = table.source
    header, data = _header(table)
    if not data:
        raise source.error("it has a header and no edges")
    names = header.cells[: header.filled] if header else []
    if not header and table.comments and source.header is not False:
        commented = table.split(table.comments[-1].lstrip("#% "))
        names = commented if len(commented) == table.width and named_ends(commented) else []
    count = max(table.width, len(names))
    tail, head = named_ends(names) or ((1, 2) if names[:1] == [""] and count > 2 else (0, 1))
    if count < 2:
        raise source.error("an edge needs two nodes; delimiter= names the separator", data[0].line)
    others = [
        i for i in range(count) if i not in (tail, head) and (not names or names[i:][:1] != [""])
    ]
    weight = None
    if source.weighted or source.variable or (source.weighted is None and not unweighted):
        weight = _weight_column(table, names, others, data)
    if ignored := [names[i] if i < len(names) else str(i + 1) for i in others if i != weight]:
        source.note(f"ignored column(s) {', '.join(ignored)}")
    kinds = [
        i for i in others if "".join(data[0].cells[i : i + 1]).lower() in ("directed", "undirected")
    ]
    return Columns(data[0].line, tail, head, weight, count, kinds[0] if kinds else None)


def _header(table: Table) -> tuple[Row | None, list[Row]]:
    """Split the first rows into a title, which is skipped, a header and data."""
    source, rows = table.source, table.sample
    if source.header is False:
        return None, rows
    in_use = {cell for row in rows[5:] for cell in row.cells[:2]}
    header = None
    for index, row in enumerate(rows[:8]):
        later = {cell for other in rows[index + 1 :] for cell in other.cells}
        ends = named_ends(row.cells)
        # Short names such as u and v are nodes if they come back.
        if ends and all(len(row.cells[i]) > 3 or row.cells[i] not in later for i in ends):
            header, start = row, index
            break
        if (
            is_number(row.cells[0])
            or row.cells[0] in in_use
            or (index and row.filled == table.width)
        ):
            break
    if header is None:
        start = 0
        for row, following in pairwise(rows[:9]):
            later = {cell for other in rows[start + 1 :] for cell in other.cells[:2]}
            if is_number(row.cells[0]) or row.cells[0] in later:
                break
            wordy = not any(map(is_number, row.cells + following.cells))
            two_lines_of_text = wordy and any(map(is_number, rows[-1].cells))
            if row.filled == table.width and not two_lines_of_text:
                break
            start += 1
        header = rows[start] if source.header or _stands_out(table, rows[start:]) else None
    if start:
        source.warn(f"skipped the title above line {rows[start].line}")
    if header:
        source.note(f"line {header.line} is a header")
    return header, rows[start + bool(header) :]


def _stands_out(table: Table, rows: list[Row]) -> bool:
    """Tell whether the first row is a header, from text above a column of numbers."""
    first, rest = rows[0], rows[1:]
    if not rest:
        return False
    columns = list(zip(*(row.cells for row in rest if row.filled >= table.width), strict=False))
    numeric = [i for i, column in enumerate(columns[: first.filled]) if all(map(is_number, column))]
    known = any(cell in column for cell in first.cells[:2] for column in columns[:2])
    if first.cells[:3] == ["", "0", "1"] or (
        first.cells == ["0", "1", "2"] and not {0, 1} & {*numeric}
    ):
        return not known or first.cells[0] == ""  # pandas numbers the columns that have no name
    if numeric and not known and not any(is_number(first.cells[i]) for i in numeric):
        return True
    if (
        not numeric
        and not known
        and len(rest) > 2
        and len({*columns[0], *columns[1]}) < 1.5 * len(rest)
    ):
        table.source.warn(
            f"line {first.line} ({', '.join(first.cells[:2])}) is read as an edge, though it "
            "may be a header; pass header=True or header=False"
        )
    return False


def _weight_column(
    table: Table, names: list[str], others: list[int], data: list[Row]
) -> int | None:
    source, plain = table.source, [plain_name(name) for name in names]
    if source.variable is not None:
        if plain_name(source.variable) not in plain:
            raise source.error(f"it has no column {source.variable!r}; its header names {names}")
        return plain.index(plain_name(source.variable))
    named = [i for i in others if i < len(plain) and WEIGHT.fullmatch(plain[i])]
    named = sorted(named, key=lambda i: "weight" not in plain[i])
    cells = {
        i: [row.cells[i] for row in data if len(row.cells) > i and row.cells[i]] for i in others
    }
    named = [i for i in named if cells[i]]
    numeric = [i for i in others if any(map(_NUMERIC.fullmatch, cells[i]))]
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
    elif names:
        source.warn(
            f"column {name} is read as the weights; pass weighted=False or variable= if it is not"
        )
    else:
        source.note(f"column {name} holds the weights")
    return column
