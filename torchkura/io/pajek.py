"""Pajek networks and projects. In NetworkX's parser, an empty *Arcs makes a graph directed."""

import re
from collections.abc import Hashable
from functools import partial
from typing import TypeAlias

import numpy as np

from torchkura.io.attributes import with_attributes
from torchkura.io.listing import Listing
from torchkura.io.source import Source
from torchkura.io.table import is_number, words

_Lines: TypeAlias = list[tuple[int, list[str]]]

_SECTIONS = ("*vertices", "*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
_ABOUT_NODES = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


def read_pajek(source: Source) -> Listing:
    """Read one network of a file. Row u of a *Matrix lists the arcs from u."""
    source.note("Pajek")
    networks = _networks(source)
    if not networks:
        raise source.error("it holds no *Network, only data about nodes")
    names = [name or str(i + 1) for i, (name, _) in enumerate(networks)]
    reader = _Reader(source)
    for number, cells in networks[source.choose("network", names)][1]:
        try:
            reader.take(cells)
        except (ValueError, IndexError) as error:
            cause = "a cell is missing" if isinstance(error, IndexError) else error
            raise source.error(f"cannot read {' '.join(cells)!r:.60}: {cause}", number) from None
        source.check_size(reader.n)
    return reader.listing()


def _networks(source: Source) -> list[tuple[str, _Lines]]:
    """Give each network's name and lines, without partitions and the like."""
    networks: list[tuple[str, _Lines]] = []
    is_inside, has_vertices, keeps_own_vertices = False, False, False
    for number, line in enumerate(source.text.split("\n"), 1):
        cells = words(line)
        if not cells or cells[0].startswith(("%", "#")):
            continue
        keyword = cells[0].lower()
        if keyword == "*network":
            networks.append((" ".join(cells[1:]), []))
            is_inside, has_vertices, keeps_own_vertices = True, False, False
        elif keyword.startswith("*") and keyword not in _SECTIONS:
            tell = (
                source.note if keyword in _ABOUT_NODES else partial(source.warn, "ignored_section")
            )
            tell(f"ignored the section {cells[0]} at line {number}")
            is_inside, keeps_own_vertices = False, keyword in _ABOUT_NODES
        else:
            if keyword == "*vertices" and not keeps_own_vertices:
                if has_vertices or not networks:
                    networks.append(("", []))
                is_inside = has_vertices = True
            elif keyword in _SECTIONS[1:]:
                is_inside = bool(networks)
            keeps_own_vertices = False
            if is_inside:
                networks[-1][1].append((number, cells))
            elif not networks and not source.notes[-1].startswith("ignored"):
                raise source.error(f"cannot read {line.strip()!r:.60}: it fits no section", number)
    return networks


class _Reader:
    """Takes the lines of one network."""

    def __init__(self, source: Source) -> None:
        self.source, self.n, self.section, self.row = source, 0, "", 0
        self.names: dict[int, str] = {}
        self.edges: list[tuple[int, int, float, bool]] = []
        self.is_weighted, self.is_two_mode, self.relation = False, False, ""
        self.relations: list[str] = []
        self.relation_names: dict[str, str] = {}

    def take(self, cells: list[str]) -> None:
        if cells[0].startswith("*"):
            self._begin(cells)
            return
        if self.section == "*vertices":
            self.names[self._node(cells[0])] = cells[1].strip() if len(cells) > 1 else cells[0]
            return
        relation = self.relation
        if re.fullmatch(r"\d+:", cells[0]):
            relation, cells = cells[0][:-1], cells[1:]
        edges = self._edges(cells)
        self.edges += edges
        self.relations += [relation] * len(edges)

    def listing(self) -> Listing:
        self._end_matrix()
        tail, head, weights, mutual = np.array(self.edges).reshape(-1, 4).T
        labels: list[Hashable] = [
            self.names.get(i, str(i + 1)) if self.names else i + 1 for i in range(self.n)
        ]
        listing = Listing(self.n, tail.astype(int), head.astype(int), None, labels, None)
        listing.mark_mutual(mutual > 0)
        attributes = {"weight": weights.tolist()} if self.is_weighted else {}
        if any(self.relations):
            attributes["relation"] = [self.relation_names.get(r, r or "0") for r in self.relations]
        return with_attributes(self.source, listing, attributes)

    def _begin(self, cells: list[str]) -> None:
        self._end_matrix()
        self.section, self.row, self.relation = cells[0].lower(), 0, ""
        if self.section == "*vertices":
            self.n = int(cells[1])
            self.is_two_mode = (
                len(cells) > 2 and cells[2].isdecimal() and 0 < int(cells[2]) < self.n
            )
        elif numbered := re.match(r":\s*(\d+)\s*(.*)", " ".join(cells[1:])):
            self.relation = numbered[1]
            if numbered[2]:
                self.relation_names[self.relation] = numbered[2]

    def _edges(self, cells: list[str]) -> list[tuple[int, int, float, bool]]:
        is_mutual = self.section.startswith("*edges")
        if self.section in ("*arcs", "*edges"):
            given = len(cells) > 2 and (is_number(cells[2]) or not cells[2].isalpha())
            self.is_weighted |= given
            weight = float(cells[2]) if given else 1.0
            return [(self._node(cells[0]), self._node(cells[1]), weight, is_mutual)]
        if self.section.endswith("list"):
            return [(self._node(cells[0]), self._node(c), 1.0, is_mutual) for c in cells[1:]]
        if self.section == "*matrix" and self.is_two_mode and len(cells) != self.n:
            raise ValueError(
                "a two-mode *Matrix, whose rows and columns are different vertices, is not read; "
                "list its entries under *Edges instead"
            )
        if self.section == "*matrix" and len(cells) == self.n > self.row:
            self.row, self.is_weighted = self.row + 1, True
            return [(self.row - 1, j, float(c), False) for j, c in enumerate(cells) if float(c)]
        raise ValueError("it fits no section")

    def _end_matrix(self) -> None:
        if 0 < self.row < self.n:
            raise self.source.error(f"its *Matrix has {self.row} rows for {self.n} vertices")

    def _node(self, cell: str) -> int:
        if not 1 <= int(cell) <= self.n:
            raise ValueError(f"vertex {cell} is outside 1…{self.n}")
        return int(cell) - 1
