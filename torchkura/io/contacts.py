"""Timed edge lists, as contact data come."""

import math
import re
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchkura.base.arguments import as_float
from torchkura.base.memory import require_memory
from torchkura.io.attributes import WEIGHT, plain_name
from torchkura.io.columns import Columns
from torchkura.io.edge_list import declared_direction, listing_of
from torchkura.io.header import named_ends
from torchkura.io.listing import Listing
from torchkura.io.recognise import refuse_foreign
from torchkura.io.source import Source
from torchkura.io.table import Table, TextRow, is_number
from torchkura.network import Network

_TIME = re.compile(r"t|ts|.*(time|stamp|date).*|start|begin|onset|step|frame")
_END = re.compile(r"(t|time)?(end|stop|terminus|offset)(time)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*")
_ENTRY_BYTES, _ROUNDING = 40, 1e-6  # of a contact's length, within which two times are one


class Contacts(NamedTuple):
    """A recording of who meets whom."""

    mean: Network
    times: np.ndarray
    """At which the network changes, from 0. The last is the end of the recording."""
    nets: list[Network | None]
    """That from each of them on."""


def read_contacts(source: Source, time: str | int | None, duration: float | None) -> Contacts:
    """Read the file, with the options of `read_switching`."""
    refuse_foreign(source)
    table = Table(source, has_times=True)
    names, data = _header_and_data(table)
    clock = _time_column(table, names, data, time)
    columns, last = _other_columns(table, names, data, clock)
    listing, begins = listing_of(table, columns), _times(table, columns, clock)

    origin = begins.min()
    begins = begins - origin
    if duration is not None or last is None:
        lengths = np.full(len(begins), _duration(source, begins, duration))
    else:
        lengths = _times(table, columns, last)
        lengths = lengths - (origin + begins) * bool(_END.fullmatch(plain_name(names[last])))
        if (lengths <= 0).any():
            raise source.error(f"{(lengths <= 0).sum():,} contact(s) do not end after they begin")
    source.note(f"the clock starts at the first contact, at {origin:.15g} in the file's time")
    listing.directed = declared_direction(table) if source.directed is None else source.directed
    contacts = _networks(source, listing, begins, lengths)
    contacts.mean.notes = tuple(source.notes)
    return contacts


def _header_and_data(table: Table) -> tuple[list[str], list[TextRow]]:
    """Every row of data holds a time, so a first row without one is a header."""
    first, rows, source = table.sample[0], table.sample, table.source
    if table.width < 3:
        raise source.error("a contact needs a time and two nodes; delimiter= names the separator")
    has_time = any(table.is_value(cell) or _DATE.fullmatch(cell) for cell in first.cells if cell)
    if not has_time if source.header is None else source.header:
        if len(rows) == 1:
            raise source.error("it has a header and no contacts")
        return first.cells, rows[1:]
    commented = table.split(table.comments[-1].lstrip("#% ")) if table.comments else []
    is_header = len(commented) == table.width and named_ends(commented) and source.header is None
    return commented if is_header else [], rows


def _time_column(
    table: Table, names: list[str], data: list[TextRow], given: str | int | None
) -> int:
    source, plain = table.source, [*map(plain_name, names)]
    if given is not None:
        matching = [i for i, name in enumerate(plain) if name == plain_name(str(given))]
        if not (
            matching := matching or [i for i in range(table.width) if str(i + 1) == str(given)]
        ):
            raise source.error(f"it has no column {given!r}; its header names {names}")
        return matching[0]
    named = [i for i, x in enumerate(plain) if _TIME.fullmatch(x) and not _END.fullmatch(x)]
    if named:
        return named[0]

    # The two columns of nodes have many names in common, and the times have few of those.
    rows = [*table.rows(data[0].line)]
    cells = [{row.cell(i) for row in rows} for i in (0, 1, 2)]
    first, later = (len(cells[i] & cells[1]) / len(cells[i] | cells[1]) for i in (0, 2))
    could_be_time = all(is_number(x.replace(",", ".")) or _DATE.fullmatch(x) for x in cells[0])
    if could_be_time and first <= 2 * later:
        return 0
    source.warn(
        "guessed_time",
        "the first two columns look like nodes, so the last is read as the time; pass time= with "
        "the number of the right column",
    )
    return table.width - 1


def _other_columns(
    table: Table, names: list[str], data: list[TextRow], clock: int
) -> tuple[Columns, int | None]:
    """Give the layout of the edges, and any column that says when a contact ends."""
    plain = ["" if i == clock else plain_name(name) for i, name in enumerate(names)]
    last = next((i for i, x in enumerate(plain) if _END.fullmatch(x) or x == "duration"), None)
    plain = ["" if i == last else name for i, name in enumerate(plain)]
    weight = next((i for i, name in enumerate(plain) if WEIGHT.fullmatch(name)), None)
    others = [i for i in range(table.width) if i not in (clock, last, weight)]
    if len(others) < 2:
        raise table.source.error(f"its header {names} leaves no two columns for the nodes")
    ends = named_ends(plain) or others[:2]
    columns = Columns(data[0].line, ends[0], ends[1], weight, table.width, None, [], names)
    for column in (i for i in others if i not in ends):
        message = f"ignored column {columns.name(column)}"
        if all(table.is_value(row.cell(column)) for row in data):
            table.source.warn("unused_column", f"{message}; a header would name it as a weight")
        else:
            table.source.note(message)
    return columns, last


def _times(table: Table, columns: Columns, column: int) -> np.ndarray:
    times = []
    for row in table.rows(columns.first_line):
        if _DATE.fullmatch(cell := row.cell(column)):
            try:
                moment = datetime.fromisoformat(cell)
            except ValueError:
                raise table.source.error(f"{cell!r} is no date", row.line) from None
            times.append(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
        else:
            times.append(table.number(cell, row.line))
        if not math.isfinite(times[-1]):
            raise table.source.error(f"the time is {cell!r}", row.line)
    return np.array(times)


def _duration(source: Source, begins: np.ndarray, given: float | None) -> float:
    if given is not None:
        return as_float("duration", given, sign="positive")
    if not len(gaps := np.diff(np.unique(begins))):
        raise source.error("all its contacts have one time, so pass their duration=")
    message = f"each contact lasts {gaps.min():g}, which is the shortest gap between two times"
    if np.median(gaps) > 1.5 * gaps.min():
        source.warn("guessed_duration", f"{message}; most gaps are longer, so pass duration=")
    else:
        source.note(message)
    return gaps.min()


def _networks(
    source: Source, listing: Listing, begins: np.ndarray, lengths: np.ndarray
) -> Contacts:
    if not (is_edge := listing.tail != listing.head).all():
        source.warn("dropped_loops", f"dropped {(~is_edge).sum():,} self-loop(s); their nodes stay")
    if not listing.directed:  # so that a contact counts once, whichever way round it is listed
        tail, head = np.sort([listing.tail, listing.head], 0)
        listing = replace(listing, tail=tail, head=head)
    times, places = np.unique(np.append(begins, begins + lengths), return_inverse=True)
    is_new = np.diff(times, prepend=-np.inf) > _ROUNDING * lengths.min()
    times, (first, end) = times[is_new], (is_new.cumsum() - 1)[places].reshape(2, -1)
    counts, n = (end - first) * is_edge, listing.n
    size = _ENTRY_BYTES * (2 * int(counts.sum()) + len(times) * n // 10)
    require_memory(f"the {len(times):,} networks of {source.title}", size)

    # One entry for each pair in each interval. Of contacts that overlap, the last listed counts.
    contact = np.repeat(np.arange(len(counts)), counts)[::-1]
    interval = first[contact] + counts.sum() - 1 - np.arange(len(contact))
    interval -= (counts.cumsum() - counts)[contact]
    pair = (listing.head.astype(np.int64) * n + listing.tail)[contact]
    keys, chosen = np.unique(interval * n * n + pair, return_index=True)
    weight = np.ones(len(keys)) if listing.weight is None else listing.weight[contact[chosen]]
    interval, pair, weight = (x[weight != 0] for x in (*np.divmod(keys, n * n), weight))
    if not len(pair):
        raise source.error("it has no contacts between different nodes")
    labels = tuple(listing.labels or ())

    def network(pair: np.ndarray, weight: np.ndarray) -> Network:
        a = sparse.coo_array((weight, np.divmod(pair, n)), (n, n))
        return Network(a if listing.directed else a + a.T, labels=labels)

    known: dict[bytes, Network | None] = {b"": None}
    nets: list[Network | None] = []
    for start, stop in pairwise(np.searchsorted(interval, np.arange(len(times) + 1))):
        if (key := pair[start:stop].tobytes() + weight[start:stop].tobytes()) not in known:
            known[key] = network(pair[start:stop], weight[start:stop])
        nets.append(known[key])
    changes = [i for i, net in enumerate(nets) if not i or net is not nets[i - 1]]
    changes = sorted({*changes, len(nets) - 1})
    mean = network(pair, weight * np.diff(times)[interval] / times[-1])
    return Contacts(mean, times[changes], [nets[i] for i in changes])
