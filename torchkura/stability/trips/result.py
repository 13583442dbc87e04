"""The result of `line_trips`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array
from torchkura.base.files import PathLike, write_columns
from torchkura.base.result import Result
from torchkura.network import Network, matrix_of
from torchkura.plot.trips import trips_figure
from torchkura.stability.trips.job import TripJob

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = (
    "flow",
    "islands",
    "locking_coupling",
    "recovers",
    "undecided",
    "failed",
    "cut_off",
    "frequency_shift",
    "load",
)


@dataclass(frozen=True, repr=False, eq=False)
class LineTrips(Result):
    """What follows the trip of each of L lines, in the order of the file or of `lines=`.

    Attributes:
        lines: The numbers of each line's two nodes, `(L, 2)`.
        names: The file's own name for each line, or else the labels of its two nodes. The circuits
            of a double line also have a number in brackets.
        rows: Each one's number among the lines of the file, from 1.
        flow: The power that it carried before, from its first node to its second.
        islands: Whether its loss splits the grid.
        locking_coupling: The least coupling at which the grid can lock without it. It is NaN if the
            grid splits.
        recovers: Whether each island that the trip leaves stays in one piece, and locks again
            within itself.
        undecided: Whether loads were still rising, or lines tripping, when the run ended.
        failed: With a capacity, the number of further lines that were lost. Otherwise it is None.
        cut_off: The number of nodes that end up apart from the largest island.
        frequency_shift: The largest change in the frequency of any island.
        most_loaded: The name of the line with the highest load in the transient, or of the first
            that reached its capacity or a load of 1. It is empty if no line is left.
        load: That line's highest |sin(θ_m − θ_n)|.
        intact_locking_coupling: The least coupling at which the whole grid can lock.
        k: The coupling.
        duration: The time for which each transient was followed, at least.
        dt: The step.

    Example:
        >>> import torchkura as tk
        >>> found = tk.stability.line_trips(tk.generators.complete(3), [1, -1, 0], 2)
        >>> found.locking_coupling.round(decimals=3).tolist()
        [1.0, 1.0, 1.0]
    """

    lines: Tensor
    names: list[str] = field(repr=False)
    rows: Tensor = field(repr=False)
    flow: Tensor
    islands: Tensor
    locking_coupling: Tensor
    recovers: Tensor
    undecided: Tensor
    failed: Tensor | None
    cut_off: Tensor
    frequency_shift: Tensor
    most_loaded: list[str] = field(repr=False)
    load: Tensor
    intact_locking_coupling: float
    k: float
    duration: float
    dt: float
    _net: Network = field(repr=False)

    def worst_first(self) -> Tensor:
        """Order the trips: those without recovery first, and then by what they cost.

        That is the number of further lines lost, then that of the nodes cut off, then the coupling
        that is needed, and last the load.

        Returns:
            The places of the lines, `(L,)`.
        """
        failed = self.cut_off if self.failed is None else self.failed
        needed = self.locking_coupling.nan_to_num(posinf=torch.inf) / self.k
        keys = self.load, needed.round(decimals=3), self.cut_off, failed, ~self.recovers
        order = np.lexsort([-key.double().cpu().numpy() for key in keys])
        return torch.from_numpy(order).to(self.lines.device)

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each line, the worst first.

        Args:
            path: The CSV file to write. One that exists is replaced.
        """
        write_columns(path, table_of(self))

    def plot(self, title: str | None = None, *, positions: Array = None) -> "Figure":
        """Draw the grid with each line coloured by what its trip does, and rank the worst lines.

        Args:
            title: A title for the figure.
            positions: The place of each node, `(N, 2)`. By default they are laid out by the edges.

        Returns:
            A Matplotlib figure.
        """
        edges, order = matrix_of(self._net).sparse().to_scipy(), self.worst_first()
        couplings = self.k, self.intact_locking_coupling
        ends = self.lines[order].cpu().numpy()
        return trips_figure(edges, ends, table_of(self), couplings, positions, title)


def table_of(trips: LineTrips) -> dict[str, list[Any]]:
    """Give the columns of the table of results, with the worst line first."""
    labels, ends = trips._net.labels, trips.lines.T.tolist()
    columns: dict[str, list[Any]] = {"line": trips.names, "row": trips.rows.tolist()}
    columns |= {
        name: [labels[i] for i in end] for name, end in zip(("from", "to"), ends, strict=True)
    }
    columns |= {name: x.tolist() for name in _COLUMNS if (x := getattr(trips, name)) is not None}
    columns["most_loaded"] = trips.most_loaded
    order = trips.worst_first().tolist()
    return {name: [values[i] for i in order] for name, values in columns.items()}


def gather(job: TripJob, found: dict[str, Tensor]) -> LineTrips:
    """Make the result from the rows that a job has computed."""
    grid, chosen, names = job.grid, job.chosen, [*job.grid.lines.names, ""]
    return LineTrips(
        lines=grid.ends[chosen],
        names=[names[place] for place in chosen],
        rows=torch.from_numpy(grid.lines.rows[chosen]).to(grid.net.device),
        flow=grid.flows[chosen],
        islands=found["islands"].bool(),
        locking_coupling=found["locking_coupling"],
        recovers=found["recovers"].bool(),
        undecided=found["undecided"].bool(),
        failed=None if job.capacity is None else found["failed"].long(),
        cut_off=found["cut_off"].long(),
        frequency_shift=found["frequency_shift"],
        most_loaded=[names[place] for place in found["most_loaded"].long().tolist()],
        load=found["load"],
        intact_locking_coupling=grid.whole.locking_coupling(),
        k=grid.setting.k,
        duration=job.duration,
        dt=job.dt,
        _net=grid.net,
    )
