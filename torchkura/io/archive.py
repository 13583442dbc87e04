"""Zip archives: one network, The Virtual Brain's connectivity, or an Excel workbook.

Members are read into memory, within the size limit. Nothing is written to disk, or run.
"""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable
from itertools import takewhile
from pathlib import PurePosixPath
from typing import Any

from torchkura.io.listing import Listing, Listings
from torchkura.io.source import Source
from torchkura.io.table import Table, is_number

_CLUTTER = re.compile(
    r"(^|/)(__MACOSX/|\.[^/.]|(readme|licen[cs]e|citation|copying|thumbs)\b[^/]*$)"
    r"|\.(html?|md|pdf|png|jpe?g|svg|bib|docx?)$|/$",
    re.I,
)
_PLAINLY_A_NETWORK = re.compile(
    r"\.(gml|graphml|gexf|mtx|net|paj|mat|edges|edgelist|adjlist|sif)$|(^|/)(edges|links)\.\w+$",
    re.I,
)
_BRAIN_WEIGHTS, _BRAIN_CENTRES, _BRAIN_LENGTHS = r"weights?", r"cent(re|er)s", r"tract\w*"
_DEEPEST = 2  # archives, one inside another


def kind_of(source: Source) -> str:
    """Tell what a zip archive is."""
    names = _opened(source).namelist()
    if "xl/workbook.xml" in names:
        return "xlsx"
    if "mimetype" in names and "content.xml" in names:
        raise source.error("it is an OpenDocument file, which is not read; save it as .xlsx or CSV")
    if any(re.fullmatch(r"[^/]*/data\.pkl", name) for name in names) and any(
        re.fullmatch(r"[^/]*/(\.data/)?version", name) for name in names
    ):
        return "pt"
    arrays = [name.endswith(".npy") for name in names]
    return "npz" if arrays and (all(arrays) or (any(arrays) and source.suffix != ".zip")) else "zip"


def read_zip(source: Source, read: Callable[[Source], Listings]) -> Listings:
    """Read the member that holds the network, by the reader for any file."""
    archive = _opened(source)
    if source.depth >= _DEEPEST:
        raise source.error("it is an archive within archives; unpack the outer ones")
    names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
    name = source.named_part(archive.namelist())
    brains = [n for n in names if _is(n, _BRAIN_WEIGHTS) and _beside(n, names)]
    brains = [n for n in brains if not _prefix(n, _BRAIN_WEIGHTS)] or brains
    name = name or (brains[0] if len(brains) == 1 else _only_network(source, names))
    source.note(f"{name} in a zip archive")
    member = _member(source, archive, name)
    if not (others := _beside(name, names)):
        return read(member)

    source.note("The Virtual Brain's connectivity")
    member.format = "matrix"
    listing = read(member)
    centres = [other for other in others if _is(other, _BRAIN_CENTRES)]
    if centres and isinstance(listing, Listing):
        rows = Table(_member(source, archive, centres[0], options=False)).rows()
        labels = _region_names([row.cells[: row.filled] for row in rows])
        if len(labels) != listing.n:
            raise source.error(
                f"{centres[0]} names {len(labels)} regions, and there are {listing.n}"
            )
        listing.labels = labels
    return listing


def _region_names(rows: list[list[str]]) -> list[str]:
    """Give the first column of a table of centres. Three coordinates follow, and maybe more."""
    names = [
        " ".join([first, *takewhile(lambda cell: not is_number(cell), rest)])
        for first, *rest in rows
    ]
    if len(set(names)) == len(names) or any(not is_number(row[-1]) for row in rows):
        return names
    return [" ".join(row[: max(len(row) - 3, 1)]) for row in rows]  # names such as "Area 17"


def check_unpacked_size(source: Source) -> None:
    """Refuse an archive that declares more than the size limit."""
    source.check_bytes(sum(member.file_size for member in _opened(source).infolist()))


def brain_lengths(source: Source) -> str | None:
    """Name the tract lengths, if this is The Virtual Brain's archive."""
    names = [name for name in _opened(source).namelist() if not _CLUTTER.search(name)]
    found = [name for name in names if _is(name, _BRAIN_LENGTHS)]
    found = [name for name in found if not _prefix(name, _BRAIN_LENGTHS)] or found
    if not found and any(_is(name, _BRAIN_WEIGHTS) and _beside(name, names) for name in names):
        raise source.error("it holds weights, and no tract_lengths.txt")
    return found[0] if len(found) == 1 else None


def _only_network(source: Source, names: list[str]) -> str:
    likely = [name for name in names if _PLAINLY_A_NETWORK.search(name)] or names
    if len(likely) != 1:
        problem = "it holds several files" if names else "it holds no network"
        raise source.error(f"{problem}; part= chooses among: {', '.join(names[:20]) or 'nothing'}")
    if others := [name for name in names if name != likely[0]]:
        source.warn(
            "ignored_files",
            f"read {likely[0]}, and ignored {', '.join(others[:8])}; part= chooses another",
        )
    return likely[0]


def _prefix(name: str, stem: str) -> str | None:
    """Give what stands before the stem in a member's name, as in sub-01_weights.txt, or None."""
    match = re.fullmatch(rf"(|.*?[\W_]){stem}\.(txt|csv)(\.\w+)?", PurePosixPath(name).name, re.I)
    return match and match[1]


def _is(name: str, stem: str) -> bool:
    return _prefix(name, stem) is not None


def _beside(name: str, names: list[str]) -> list[str]:
    """Give the centres and tract lengths that go with one of The Virtual Brain's matrices."""
    prefix = _prefix(name, f"({_BRAIN_WEIGHTS}|{_BRAIN_LENGTHS})")
    if prefix is None:
        return []
    near = [other for other in names if PurePosixPath(other).parent == PurePosixPath(name).parent]
    found = []
    for stem in (_BRAIN_CENTRES, _BRAIN_LENGTHS):
        of_kind = [other for other in near if _is(other, stem)]
        own = [other for other in of_kind if _prefix(other, stem) == prefix]
        found += own or (of_kind if len(of_kind) == 1 else [])
    return found


def _opened(source: Source) -> zipfile.ZipFile:
    with source.parsing("zip"):
        return zipfile.ZipFile(io.BytesIO(source.data))


def _member(source: Source, archive: zipfile.ZipFile, name: str, options: bool = True) -> Source:
    if archive.getinfo(name).flag_bits & 1:
        raise source.error(f"{name} is encrypted; unpack it with its password")
    source.check_bytes(archive.getinfo(name).file_size)
    with source.parsing("zip"), archive.open(name) as file:
        return source.inner(name, source.bounded(file), options)


def sheet_as_text(source: Source) -> Source:
    """Give one sheet of a workbook as CSV, with a line for each of its rows."""
    try:
        import openpyxl
    except ImportError:
        raise source.error("Excel files need openpyxl: pip install openpyxl") from None
    check_unpacked_size(source)
    with source.parsing("Excel"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and the like
        book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs declare them wrongly
        filled = [sheet for sheet in book.worksheets if _has_a_table(sheet)]
        if not filled:
            raise source.error(
                "no sheet has a table; formulas count once a spreadsheet has computed them"
            )
        filled.sort(key=lambda sheet: sheet.title.lower() not in ("edges", "links"))
        sheet = filled[source.choose("sheet", [sheet.title for sheet in filled])]
        rows, count = [], 0
        for row in sheet.values:
            rows.append([*map(_cell, row)])
            source.check_size(0, count := count + len(row))
    source.note(f"the sheet {sheet.title!r} of an Excel workbook")
    used = [i for row in rows for i, cell in enumerate(row) if cell]
    text, first, end = io.StringIO(), min(used), max(used) + 1
    csv.writer(text).writerows((row + [""] * end)[first:end] for row in rows)
    inner = source.inner(sheet.title, text.getvalue().encode())
    inner.delimiter, inner.encoding = ",", "utf-8"
    return inner


def _has_a_table(sheet: Any) -> bool:
    return any(sum(value is not None for value in row) > 1 for row in sheet.values)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return " ".join(str(int(value) if isinstance(value, bool) else value).split())
