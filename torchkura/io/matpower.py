"""MATPOWER cases: the grid, and the power that each bus feeds in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from torchkura.io.case_text import DEMAND, REACTANCE, RESISTANCE, Tables, parse
from torchkura.io.listing import Listing
from torchkura.io.source import Source
from torchkura.io.variables import Variable
from torchkura.network.lines import ListedLines

# The other columns of each table, from 0.
_NUMBER, _TYPE, _CONDUCTANCE, _ANGLE = 0, 1, 4, 8
_GEN_BUS, _OUTPUT, _GEN_STATUS = 0, 1, 7
_FROM, _TO, _TAP, _SHIFT, _STATUS = 0, 1, 8, 9, 10
_WIDTHS = {"baseMVA": 1, "bus": DEMAND + 1, "gen": _GEN_STATUS + 1, "branch": _STATUS + 1}
_GENERATOR, _SLACK, _ISOLATED = 2, 3, 4  # types of bus; the last is out of service


@dataclass
class Case:
    """One grid. Arrays over the buses are in the file's order."""

    source: Source
    tables: Tables

    def listing(self) -> Listing:
        """Give the buses in service, joined by Σ 1/x over the branches in service."""
        source = self.source
        weight = "1/(x·tap)" if source.taps else "1/x"
        source.note(
            f"a MATPOWER case: each weight is Σ {weight} over the branches in service", "matpower"
        )
        source.used.add("taps")
        branch, ends, rows = self._live_branches
        if left_out := len(self._table("branch")) - len(branch):
            source.note(f"left out {left_out:,} branch(es) that are out of service")
        kept = np.flatnonzero(self._in_service | source.as_written)
        if left_out := len(self.buses) - len(kept):
            source.note(f"left out {left_out:,} bus(es) that are out of service")
        upper = self._susceptances()[kept][:, kept].tocoo()
        self._say_what_is_ignored(branch)
        labels = [self.buses[i] for i in kept]
        listing = Listing(len(kept), upper.row, upper.col, upper.data, labels, False)
        tail, head = np.searchsorted(kept, ends)
        circuits = ListedLines(tail, head, self._branch_weights(), rows=rows + 1)
        return replace(listing, unordered=True, circuits=circuits)

    def injections(self) -> dict[int, float]:
        """Give the power that each bus feeds in, per unit, as in MATPOWER's DC power flow."""
        base = self._table("baseMVA")
        if base.size != 1 or not base.item() > 0:
            raise self.source.error("baseMVA must be one positive number")
        gen, power = self._table("gen"), -self._table("bus")[:, DEMAND]
        running = gen[gen[:, _GEN_STATUS] > 0]
        generators = self._places(running[:, _GEN_BUS], "a generator")
        np.add.at(power, generators, running[:, _OUTPUT])
        if not self.source.as_written:
            power -= self._bus_column(_CONDUCTANCE)
        power *= self._in_service / base.item()
        if not self.source.as_written:
            self._balance(power, generators)
        self._warn_of_direct_current()
        return dict(zip(self.buses, power.tolist(), strict=True))

    @property
    def out_of_service(self) -> set[int]:
        """The numbers of the buses that are left out of the network."""
        return {bus for bus, is_in in zip(self.buses, self._in_service, strict=True) if not is_in}

    def _balance(self, power: np.ndarray, generators: np.ndarray) -> None:
        """Let the slack buses of each island supply what is missing there."""
        upper, kind = self._susceptances(), self._bus_column(_TYPE)
        count, island = connected_components(upper, directed=False)
        has_generator = np.isin(np.arange(len(power)), generators)
        # As in MATPOWER, the first generator bus stands in for a slack bus that is switched off.
        is_slack = has_generator & (kind == _SLACK)
        stands_in = [has_generator & (kind == _GENERATOR), kind == _SLACK]
        for members in (np.flatnonzero(island == index) for index in range(count)):
            slack = members[is_slack[members]]
            for candidates in stands_in:
                slack = slack if len(slack) else members[candidates[members]][:1]
            if len(slack) > 1:
                power[slack] = self._flows_from(slack, np.setdiff1d(members, slack), power)
            elif len(slack) == 1:
                power[slack] -= power[members].sum()
            elif not np.isclose(power[members].sum(), 0):
                self.source.warn(
                    "unbalanced_island",
                    f"the island of bus {self.buses[members[0]]} has no slack bus or generator to "
                    "balance it, so its powers stand as they are written",
                )

    def _flows_from(self, slack: np.ndarray, others: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Solve the DC power flow, in which several slack buses each hold their given angle."""
        upper, angle = self._susceptances(), np.radians(self._bus_column(_ANGLE))
        b = sparse.csr_array(laplacian(upper + upper.T))
        if len(others):
            with self.source.parsing("MATPOWER"):
                factors = splu(b[others][:, others].tocsc())
            angle[others] = factors.solve(power[others] - b[others][:, slack] @ angle[slack])
        return b[slack] @ angle

    @cached_property
    def _live_branches(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The branches in service, the places of their two ends, and the numbers of their rows."""
        branch = self._table("branch")
        ends = np.stack([self._places(branch[:, end], "a branch") for end in (_FROM, _TO)])
        is_live = (branch[:, _STATUS] != 0) & self._in_service[ends].all(0)
        return branch[is_live], ends[:, is_live], np.flatnonzero(is_live)

    def _susceptances(self) -> sparse.csr_array:
        """Give the weight of each pair of buses, above the diagonal."""
        ends, n = np.sort(self._live_branches[1], 0), len(self.buses)
        return sparse.csr_array((self._branch_weights(), tuple(ends)), (n, n))

    def _branch_weights(self) -> np.ndarray:
        branch = self._live_branches[0]
        if len(shorted := branch[branch[:, REACTANCE] == 0]):
            a, b = shorted[0, [_FROM, _TO]]
            raise self.source.error(
                f"the branch from bus {a:g} to {b:g} has x = 0; merge the two buses"
            )
        has_tap = self.source.taps & (branch[:, _TAP] != 0)  # a tap of 0 marks a line
        return 1 / (branch[:, REACTANCE] * np.where(has_tap, branch[:, _TAP], 1))

    def _bus_column(self, column: int) -> np.ndarray:
        """Give a column of the buses, or zeros if the table stops before it."""
        bus = self._table("bus")
        return bus[:, column] if column < bus.shape[1] else np.zeros(len(bus))

    @cached_property
    def buses(self) -> list[int]:
        """Their numbers, in the file's order."""
        numbers = self._table("bus", even_if_computed=True)[:, _NUMBER].tolist()
        if len(set(numbers)) < len(numbers) or not all(x.is_integer() for x in numbers):
            raise self.source.error("the buses must have distinct whole numbers")
        return [*map(int, numbers)]

    @property
    def _in_service(self) -> np.ndarray:
        return self._table("bus", even_if_computed=True)[:, _TYPE] != _ISOLATED

    def _table(self, name: str, even_if_computed: bool = False) -> np.ndarray:
        tables, computed = self.tables.values, self.tables.computed
        if name in computed and not (even_if_computed and name in tables):
            raise self.source.error(
                f"this line computes {name}, and no code is run here; "
                "write the case out with MATPOWER's savecase, and read that",
                computed[name],
            )
        if name not in tables:
            raise self.source.error(f"it is not a whole MATPOWER case: it has no {name}")
        table, width = np.atleast_2d(tables[name]).astype(float), _WIDTHS[name]
        if table.size and table.shape[1] < width:
            raise self.source.error(f"{name} needs {width} columns, and has {table.shape[1]}")
        return table if table.size else np.zeros((0, width))

    def _places(self, numbers: np.ndarray, what: str) -> np.ndarray:
        place = {number: i for i, number in enumerate(self.buses)}
        if unknown := [number for number in numbers.tolist() if number not in place]:
            raise self.source.error(f"{what} is at bus {unknown[0]:g}, which is not listed")
        return np.array([place[number] for number in numbers.tolist()], np.int64)

    def _say_what_is_ignored(self, branch: np.ndarray) -> None:
        has_tap = ~np.isin(branch[:, _TAP], (0, 1)) & (not self.source.taps)
        taps = (has_tap | (branch[:, _SHIFT] != 0)).sum()
        lossy = np.count_nonzero(branch[:, RESISTANCE])
        tell = partial(self.source.warn, "ignored_taps") if taps or lossy else self.source.note
        kinds, kind = ("shifts", "a shift") if self.source.taps else ("taps", "a tap or a shift")
        tell(
            f"{kinds} and losses are ignored: {taps:,} branch(es) have {kind}, and {lossy:,} a "
            f"resistance; {'taps=True divides by the taps, and ' * bool(has_tap.any())}"
            "net.reweighted takes weights of your own"
        )
        if negative := (branch[:, REACTANCE] < 0).sum():
            self.source.warn(
                "negative_reactance",
                f"{negative:,} branch(es) have x < 0, and so a negative weight, with which the "
                "grid may have no stable locked state",
            )
        self._warn_of_direct_current()

    def _warn_of_direct_current(self) -> None:
        if np.size(self.tables.values.get("dcline", ())):
            self.source.warn(
                "dc_lines", "ignored its DC lines (dcline), which do not couple the phases"
            )


def read_matpower(source: Source) -> Listing:
    """Read the network of a case file."""
    return Case(source, parse(source)).listing()


def case_among(source: Source, variables: Mapping[str, Variable]) -> Case | None:
    """Give the case that a MATLAB file holds, if it does."""
    for prefix in ("mpc.", ""):
        if all(prefix + name in variables for name in _WIDTHS):
            names = [name for name in (*_WIDTHS, "dcline") if prefix + name in variables]
            return Case(source, Tables({name: variables[prefix + name].load() for name in names}))
    return None
