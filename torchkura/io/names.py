"""From the names in a table to numbered nodes and their labels."""

import re
import unicodedata
from collections.abc import Callable, Hashable
from decimal import Decimal
from typing import Any

import numpy as np

from torchkura.io.literals import as_tuple
from torchkura.io.source import Source
from torchkura.io.table import is_number

_FRACTION = re.compile(r"[+-]?\d*[.,]\d+([eE][+-]?\d+)?")
_NOT_A_PLAIN_WORD = re.compile(r"\0[^A-Za-z]|\s\0")  # among names that lie between NULs
_NOT_WHOLE = re.compile(r"[nN]|[eE][+-]?\d{3}|^\d+[eE]\d|\d{200}")


def label_of(cell: str) -> Hashable:
    """Give a node's name: an int if it is a whole number, however spelled, and else the text."""
    cell = _tidy(cell)
    if not cell[:1].isalpha() and is_number(cell) and not _NOT_WHOLE.search(cell):
        number = Decimal(cell.replace(",", "."))
        if number == int(number) and not cell.endswith(",000"):
            return int(number)
    return cell


def numbered(
    source: Source,
    ends: np.ndarray,
    names: list[str],
    line_of: Callable[[int], int] | None,
    are_named: bool = False,
) -> tuple[np.ndarray, list[Any]]:
    """Order numbered nodes by number, and named ones by first appearance.

    `ends` `(E, 2)` holds places in `names`. With `line_of` an edge, an odd name is an error. If a
    header has said that the columns hold nodes, as `are_named` tells, it earns only a warning.
    """
    together = "\0" + "\0".join(names) + "\0"
    if together.isascii() and not _NOT_A_PLAIN_WORD.search(together):
        warn_of_lookalikes(source, names)  # a million names take seconds one by one
        return ends, names
    tidy = [*map(_tidy, names)]
    labels: list[Any] = [name if name[:1].isalpha() else label_of(name) for name in tidy]
    text = [i for i, label in enumerate(labels) if type(label) is str]
    is_mostly_text = len(text) > len(labels) / 2
    odd = [i for i in text if not is_mostly_text or _is_fraction(tidy[i])]
    if odd and line_of is not None:
        line = line_of(int(np.flatnonzero((ends == odd[0]).any(1))[0]))
        doubt = f"{labels[odd[0]]!r} does not look like the other nodes"
        if not are_named:
            raise source.error(
                f"{doubt}; mend the line, or pass format='edges' to take it as a name", line
            )
        source.warn(
            "doubtful_name",
            f"on line {line}, {doubt}, and is read as one; format='edges' confirms that",
        )
    labels = tidy if text else labels
    distinct = list(dict.fromkeys(labels)) if text else sorted(set(labels))
    if text:
        warn_of_lookalikes(source, distinct)
    if distinct == labels:
        return ends, distinct
    place = {label: i for i, label in enumerate(distinct)}
    return np.array([place[label] for label in labels])[ends], distinct


def with_tuples(labels: list[Any]) -> list[Any]:
    """Turn the names that spell tuples into those, if the labels stay distinct."""
    turned = [as_tuple(label) if isinstance(label, str) else label for label in labels]
    return turned if len(set(turned)) == len(labels) else labels


def compact(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the distinct ids in order, and each id's place among them."""
    if ids.min() < 0 or ids.max() > 4 * ids.size:
        used, places = np.unique(ids, return_inverse=True)
        return used, places.reshape(ids.shape)
    present = np.zeros(ids.max() + 1, bool)
    present[ids] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[ids]


def _tidy(name: str) -> str:
    return name.strip() if name.isascii() else unicodedata.normalize("NFC", name.strip())


def _is_fraction(name: str) -> bool:
    return not name[:1].isalpha() and _FRACTION.fullmatch(name) is not None


def warn_of_lookalikes(source: Source, names: list[str]) -> None:
    together = unicodedata.normalize("NFKC", "\0".join(names) + "\0").casefold()
    bare = re.sub(r"[. ]*\0 *", "\0", together.lstrip(" ")).split("\0")[:-1]
    if len(set(bare)) == len(names):
        return
    first: dict[str, str] = {}
    for name, key in zip(names, bare, strict=True):
        if (twin := first.setdefault(key, name)) != name:
            source.warn(
                "similar_names",
                f"{twin!r} and {name!r} look alike, and are read as different nodes",
            )
            return
