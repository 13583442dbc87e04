"""The result of `onset`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchkura.base.files import PathLike, write_csv
from torchkura.base.result import Result
from torchkura.dynamics import Simulation
from torchkura.frequencies import FrequencyDistribution
from torchkura.plot import sweep_figure
from torchkura.workflows.diagnose import Diagnosis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Onset(Result):
    """The thresholds, `()` or `(R,)`, and r over the sweep, `(K,)` or `(R, K)`."""

    eigenvalue: Tensor
    critical_coupling: Tensor
    mean_field_critical_coupling: Tensor
    k: Tensor
    r: dict[str, Tensor | None]
    """By "simulation", "tat", "fda", "pt" and "mf"; None where a theory does not apply."""
    simulation: Simulation
    growth_rate: Tensor | None
    corrected_critical_coupling: Tensor | None
    omega: Tensor
    g: FrequencyDistribution
    diagnosis: Diagnosis | None
    notes: tuple[str, ...] = field(repr=False)
    """The warnings that were given."""
    settings: dict[str, Any] = field(repr=False)

    def plot(self, title: str | None = None, *, axes: "Axes | None" = None) -> "Figure":
        """Draw r² against k/k_c; for a batch, the mean and its spread. `axes` takes r² alone."""
        thresholds = {
            "critical_coupling": self.critical_coupling,
            "corrected_critical_coupling": self.corrected_critical_coupling,
        }
        return sweep_figure(self.columns() | thresholds, ["growth_rate"], title, axes)

    def columns(self) -> dict[str, Tensor | None]:
        """Give everything that varies along the sweep, by name, each with the shape of r."""
        run = self.simulation
        table = {"k": self.k, "k_over_kc": self.k / self.critical_coupling[..., None]}
        curves = {f"r_{name}": r for name, r in self.r.items()}
        extras = {
            "r_error": run.r_error,
            "stationary": run.stationary,
            "susceptibility": run.susceptibility,
        }
        growth = {} if self.growth_rate is None else {"growth_rate": self.growth_rate}
        every = {**table, **curves, **extras, **growth}
        return {name: None if x is None else x.expand_as(run.r) for name, x in every.items()}

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each coupling, and for each realization of a batch."""
        shape, columns = self.simulation.r.shape, self.columns()
        count = shape.numel()
        cells = {
            name: [None] * count if x is None else x.flatten().tolist()
            for name, x in columns.items()
        }
        if len(shape) == 2:
            cells = {"realization": [i // shape[1] for i in range(count)], **cells}
        write_csv(path, list(cells), zip(*cells.values(), strict=True))
