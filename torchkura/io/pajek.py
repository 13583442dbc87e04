"""Pajek .net files. NetworkX's parser takes an empty *Arcs section as making a graph directed."""

from collections.abc import Hashable

import numpy as np

from torchkura.io.edge_list import mixed
from torchkura.io.listing import Listing
from torchkura.io.source import Source
from torchkura.io.table import is_number, words

_SECTIONS = ("*network", "*vertices", "*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")


def read_pajek(source: Source) -> Listing:
    """Read the first network of a file. Row u of a *Matrix lists the arcs from u."""
    source.note("Pajek")
    n, section, weighted, row = 0, "", False, 0
    names: dict[int, str] = {}
    edges: list[tuple[int, int, float, bool]] = []

    def node(cell: str) -> int:
        if not 1 <= int(cell) <= n:
            raise ValueError(f"vertex {cell} is outside 1…{n}")
        return int(cell) - 1

    for number, line in enumerate(source.text.split("\n"), 1):
        cells = words(line)
        if not cells or cells[0].startswith(("%", "#")):
            continue
        try:
            if cells[0].startswith("*"):
                section = cells[0].lower()
                if section not in _SECTIONS or (n and section in _SECTIONS[:2]):
                    source.warn(f"ignored everything from line {number} on ({cells[0]})")
                    break
                n, row = int(cells[1]) if section == "*vertices" else n, 0
            elif section == "*vertices":
                names[node(cells[0])] = cells[1].strip() if len(cells) > 1 else cells[0]
            elif section in ("*arcs", "*edges"):
                given = len(cells) > 2 and (is_number(cells[2]) or not cells[2].isalpha())
                weight, weighted = float(cells[2]) if given else 1.0, weighted or given
                edges.append((node(cells[0]), node(cells[1]), weight, section == "*edges"))
            elif section.endswith("list"):
                edges += [
                    (node(cells[0]), node(c), 1.0, section == "*edgeslist") for c in cells[1:]
                ]
            elif section == "*matrix" and len(cells) == n > row:
                edges += [(row, j, float(c), False) for j, c in enumerate(cells) if float(c)]
                row, weighted = row + 1, True
            else:
                raise ValueError("it fits no section")
        except (ValueError, IndexError) as error:
            cause = "a cell is missing" if isinstance(error, IndexError) else error
            raise source.error(f"cannot read {line.strip()!r:.60}: {cause}", number) from None
        source.check_size(n)
    if 0 < row < n:
        raise source.error(f"its *Matrix has {row} rows for {n} vertices")
    tail, head, weights, mutual = np.array(edges).reshape(-1, 4).T
    labels: list[Hashable] = [names.get(i, str(i + 1)) if names else i + 1 for i in range(n)]
    listing = Listing(
        n, tail.astype(int), head.astype(int), weights if weighted else None, labels, None
    )
    return mixed(listing, mutual > 0)
