"""MATPOWER cases. The text is parsed, and never run."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from torchkura.io.listing import Listing
from torchkura.io.source import Source
from torchkura.io.variables import Variable

SIGN = re.compile(r"^[ \t]*(\w+\.)?(baseMVA|bus|branch)[ \t]*=|^[ \t]*function[ \t]+mpc\b", re.M)

# The columns of each table, from 0.
_NUMBER, _TYPE, _DEMAND = 0, 1, 2
_GEN_BUS, _OUTPUT, _GEN_STATUS = 0, 1, 7
_FROM, _TO, _RESISTANCE, _REACTANCE, _TAP, _SHIFT, _STATUS = 0, 1, 2, 3, 8, 9, 10
_WIDTHS = {"baseMVA": 1, "bus": _DEMAND + 1, "gen": _GEN_STATUS + 1, "branch": _STATUS + 1}
_ISOLATED = 4  # the type of a bus that is out of service

_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$|%[^\n]*", re.M | re.S)
_ASSIGNMENT = re.compile(
    r"(?:^|;)[ \t]*(?:\w+\.)?(baseMVA|bus|gen|branch|dcline)[ \t]*(\([^=\n]*\))?[ \t]*=[ \t]*"
    r"(?:\[([^\]]*)\](?=[ \t]*(?:;|$))|([^;\n]*))",
    re.M,
)


@dataclass
class Case:
    """The tables of a case, and for any that code computes, the line that does."""

    source: Source
    tables: dict[str, np.ndarray]
    computed: dict[str, int] = field(default_factory=dict)

    def listing(self) -> Listing:
        """Give the buses, joined by Σ 1/x over the branches in service."""
        source, branch, n = self.source, self._table("branch"), len(self.buses)
        source.note("a MATPOWER case: each weight is Σ 1/x over the branches in service")
        ends = np.sort([self._places(branch[:, end], "a branch") for end in (_FROM, _TO)], 0)
        is_live = (branch[:, _STATUS] != 0) & self._in_service[ends].all(0)
        if not is_live.all():
            source.note(f"left out {(~is_live).sum():,} branch(es) that are out of service")
        branch, ends = branch[is_live], ends[:, is_live]
        if len(shorted := branch[branch[:, _REACTANCE] == 0]):
            a, b = shorted[0, [_FROM, _TO]]
            raise source.error(f"the branch from bus {a:g} to {b:g} has x = 0; merge the two buses")
        self._say_what_is_ignored(branch)
        pairs, which = np.unique(ends[0] * n + ends[1], return_inverse=True)
        weight = np.bincount(which, 1 / branch[:, _REACTANCE], len(pairs))
        return Listing(n, pairs // n, pairs % n, weight, self.buses, False, unordered=True)

    def injections(self) -> dict[int, float]:
        """Give each bus's generation less its demand, per unit."""
        gen, power = self._table("gen"), -self._table("bus")[:, _DEMAND]
        running = gen[gen[:, _GEN_STATUS] > 0]
        np.add.at(power, self._places(running[:, _GEN_BUS], "a generator"), running[:, _OUTPUT])
        base = self._table("baseMVA")
        if base.size != 1 or not base.item() > 0:
            raise self.source.error("baseMVA must be one positive number")
        self._warn_of_direct_current()
        return dict(zip(self.buses, (power * self._in_service / base.item()).tolist(), strict=True))

    @property
    def buses(self) -> list[int]:
        """Their numbers, in the file's order."""
        numbers = self._table("bus", as_written=True)[:, _NUMBER].tolist()
        if len(set(numbers)) < len(numbers) or not all(x.is_integer() for x in numbers):
            raise self.source.error("the buses must have distinct whole numbers")
        return [*map(int, numbers)]

    @property
    def _in_service(self) -> np.ndarray:
        return self._table("bus", as_written=True)[:, _TYPE] != _ISOLATED

    def _table(self, name: str, as_written: bool = False) -> np.ndarray:
        if name in self.computed and not (as_written and name in self.tables):
            raise self.source.error(
                f"this line computes {name}, as to convert its units, and no code is run here; "
                "write the case out with MATPOWER's savecase, and read that",
                self.computed[name],
            )
        if name not in self.tables:
            raise self.source.error(f"it is not a whole MATPOWER case: it has no {name}")
        table, width = np.atleast_2d(self.tables[name]).astype(float), _WIDTHS[name]
        if table.size and table.shape[1] < width:
            raise self.source.error(f"{name} needs {width} columns, and has {table.shape[1]}")
        return table if table.size else np.zeros((0, width))

    def _places(self, numbers: np.ndarray, what: str) -> np.ndarray:
        place = {number: i for i, number in enumerate(self.buses)}
        if unknown := [number for number in numbers.tolist() if number not in place]:
            raise self.source.error(f"{what} is at bus {unknown[0]:g}, which is not listed")
        return np.array([place[number] for number in numbers.tolist()], np.int64)

    def _say_what_is_ignored(self, branch: np.ndarray) -> None:
        taps = (~np.isin(branch[:, _TAP], (0, 1)) | (branch[:, _SHIFT] != 0)).sum()
        lossy = np.count_nonzero(branch[:, _RESISTANCE])
        tell = self.source.warn if taps or lossy else self.source.note
        tell(
            f"taps and losses are ignored: {taps:,} branch(es) have a tap or a shift, and "
            f"{lossy:,} a resistance; net.reweighted takes weights of your own"
        )
        if negative := (branch[:, _REACTANCE] < 0).sum():
            self.source.warn(f"{negative:,} branch(es) have x < 0, and so a negative weight")
        self._warn_of_direct_current()

    def _warn_of_direct_current(self) -> None:
        if np.size(self.tables.get("dcline", ())):
            self.source.warn("ignored its DC lines (dcline), which do not couple the phases")


def read_matpower(source: Source) -> Listing:
    """Read the network of a case file."""
    return parse(source).listing()


def parse(source: Source) -> Case:
    """Read the tables of a case file."""
    text = _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), source.text)
    case = Case(source, {})
    for match in _ASSIGNMENT.finditer(text):
        name, index, table, other = match.groups()
        line = text.count("\n", 0, match.start(1)) + 1
        if other is not None and other.startswith("[") and "]" not in text[match.start(4) :]:
            raise source.error(f"the table {name} is never closed; is the file cut short?", line)
        if index is None and (table is not None or re.fullmatch(r"[\d.eE+ \t]+", other)):
            case.tables[name] = _numbers(source, other if table is None else table, line)
        else:
            case.computed.setdefault(name, line)
    return case


def case_among(source: Source, variables: Mapping[str, Variable]) -> Case | None:
    """Give the case that a MATLAB file holds, if it does."""
    for prefix in ("mpc.", ""):
        if all(prefix + name in variables for name in _WIDTHS):
            names = [name for name in (*_WIDTHS, "dcline") if prefix + name in variables]
            return Case(source, {name: variables[prefix + name].load() for name in names})
    return None


def _numbers(source: Source, table: str, first_line: int) -> np.ndarray:
    rows: list[list[float]] = []
    continued = ""
    for line, text in enumerate(table.split("\n"), first_line):
        text, dots, _ = (continued + text).partition("...")
        continued = text + " " if dots else ""
        for cells in (row.replace(",", " ").split() for row in ([] if dots else text.split(";"))):
            try:
                rows += [[*map(float, cells)]] if cells else []
            except ValueError:
                raise source.error(
                    f"expected plain numbers, found {text.strip()!r:.60}", line
                ) from None
            if rows and len(rows[-1]) != len(rows[0]):
                raise source.error(f"expected {len(rows[0])} numbers, found {len(rows[-1])}", line)
    return np.array(rows)
