"""Tell the title and the header of an edge list from its data."""

import re
from itertools import pairwise

from torchkura.io.attributes import plain_name
from torchkura.io.table import Table, TextRow, is_number

_NODE = "node|vertex|neuron|region|area|bus|busbar|station|substation|terminal"
_NOUN = rf"({_NODE}|synaptic)?(id|name|label|index|number|num|no)?"
_NUMBERED = rf"({_NODE}|id|v|n)"

# The names of the two ends, the surest first. Any may be a column's name for something else.
_ENDS = [
    tuple(map(re.compile, pair))
    for pair in [
        (
            rf"(source|src|from|pre|origin|sender|tail|start){_NOUN}|{_NOUN}from|(f|hv)bus",
            rf"(target|tgt|dst|dest|destination|to|post|receiver|head|end){_NOUN}|{_NOUN}to"
            r"|(t|lv)bus",
        ),
        (rf"({_NODE})0", rf"({_NODE})1"),
        (rf"{_NUMBERED}(1|a)|({_NODE})[ui]", rf"{_NUMBERED}(2|b)|({_NODE})[vj]"),
        ("u", "v"),
        ("i", "j"),
    ]
]


def named_ends(cells: list[str]) -> tuple[int, int] | None:
    """Give the columns of the source and the target, if a row names them."""
    names = [plain_name(cell) for cell in cells]
    found = [
        [[i for i, name in enumerate(names) if pattern.fullmatch(name)] for pattern in pair]
        for pair in _ENDS
    ]
    for tails, heads in found:
        if tails and heads:
            return tails[0], heads[0]
    # The two names may also be of different kinds, such as "source" and "node2".
    tails, heads = ([i for pair in found for i in pair[end]] for end in (0, 1))
    return next(((tail, head) for tail in tails for head in heads if tail != head), None)


def surely_names_ends(cells: list[str]) -> bool:
    """Tell whether a row names the two ends, and does not just count columns, as V1, V2, V3 do."""
    goes_on = any(re.fullmatch(f"{_NUMBERED}3", plain_name(cell)) for cell in cells)
    return named_ends(cells) is not None and not goes_on


def counts_the_rows(data: list[TextRow]) -> bool:
    """Tell whether the first column counts up from 0 or 1."""
    firsts = [row.cells[0] for row in data]
    return any(firsts == [*map(str, range(start, start + len(data)))] for start in (0, 1))


def split_header(table: Table) -> tuple[TextRow | None, list[TextRow]]:
    """Split the first rows into a title, which is skipped, a header and data."""
    source, rows = table.source, table.sample
    if source.header is False:
        return None, rows
    in_use = {cell for row in rows[5:] for cell in row.cells[:2]}
    header = None
    if rows[0].filled == table.width - 1 > 1 and table.data.lstrip().startswith(b'"'):
        is_text = not any(map(is_number, rows[0].cells))
        if is_text and len(rows) > 2 and counts_the_rows(rows[1:]):  # as R writes it
            source.note(f"line {rows[0].line} is a header")
            return rows[0], rows[1:]
    for index, row in enumerate(rows[:8]):
        others = {cell for other in rows if other is not row for cell in other.cells}
        ends = named_ends(row.cells)
        # Short names such as u and v are nodes if they come back.
        if ends and all(len(row.cells[i]) > 3 or row.cells[i] not in others for i in ends):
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
        source.warn("skipped_title", f"skipped the title above line {rows[start].line}")
    if header:
        source.note(f"line {header.line} is a header")
    return header, rows[start + bool(header) :]


def _stands_out(table: Table, rows: list[TextRow]) -> bool:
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
        and len(columns) > 1
        and len({*columns[0], *columns[1]}) < 1.5 * len(rest)
    ):
        table.source.warn(
            "possible_header",
            f"line {first.line} ({', '.join(first.cells[:2])}) is read as an edge, though it "
            "may be a header; pass header=True or header=False",
        )
    return False
