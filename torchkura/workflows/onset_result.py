"""The result of `onset`."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchkura.base.arguments import as_choice, as_float, as_real
from torchkura.base.errors import Note
from torchkura.base.files import PathLike, write_columns
from torchkura.base.result import Result
from torchkura.dynamics import Simulation
from torchkura.frequencies import FrequencyDistribution
from torchkura.linalg.statistics import weighted_quantiles
from torchkura.network import Network, matrix_of, per_network, shares
from torchkura.plot.nodes import nodes_figure
from torchkura.plot.sweep import sweep_figure
from torchkura.theory import Clusters, Hysteresis, PhaseResolved
from torchkura.workflows import passages
from torchkura.workflows.answer import Answer, answer_of, theory_errors
from torchkura.workflows.diagnose import Diagnosis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Onset(Result):
    """What `onset` gives. A threshold is `()` or `(R,)`, and a curve is `(K,)` or `(R, K)`.

    Print it to read its `answer`.

    Attributes:
        eigenvalue: λ, the largest eigenvalue of A.
        critical_coupling: The threshold k_c.
        mean_field_critical_coupling: The threshold k_mf that the degrees alone would give.
        k: The couplings of the sweep.
        r: The order parameter along the sweep, by name. "simulation" is the measured one. The
            theories are "tat" (time-averaged), "fda" (frequency distribution), "pt" (perturbation),
            "mf" (mean field) and "prt" (phase-resolved), and one that does not apply is None. With
            a Lorentzian g and a lag or delays there is also "oa" (Ott–Antonsen), with inertia there
            are "rising" and "falling", and with communities there is "clusters".
        simulation: The whole `Simulation`.
        growth_rate: With `fluctuations`, the result of `stability.growth_rate` along the sweep.
        corrected_critical_coupling: With `fluctuations`, the threshold that allows for diffusion.
        omega: The natural frequencies that were used, `(N,)` or `(R, N)`.
        g: Their distribution, as it was given or fitted.
        diagnosis: The `Diagnosis`, unless `check` was false.
        notes: The warnings that were given. Each is a text with a `code` and its `data`.
        settings: The options of the call, with the seed that was used.
        net: The network.
        phase_resolved: The whole result of that theory, or None if it does not cover the model.
        ending: Why a sweep="auto" ended: r passed 0.9, r levelled off, or it reached its cap on
            work.
        first_harmonic: The harmonic of the coupling that sets in at k_c. It is 1 for the sine.
        sparse_critical_coupling: The onset at finite degrees. None with any part of the model but a
            common noise.
        from_equal_phases: With `both_starts`: the same sweep from equal phases, if that led to
            other states. Where the start is soon forgotten, it holds the run from random phases.
        loop: With inertia alone, the whole result of `theory.hysteresis`.
        clusters: Where `diagnose` finds communities, the whole result of `theory.clusters`.

    Example:
        >>> import torchkura as tk
        >>> result = tk.onset(tk.generators.complete(100), tk.Gaussian(), sweep=[0.5, 3], seed=0)
        >>> (result.r["simulation"] > 0.5).tolist()
        [False, True]
    """

    eigenvalue: Tensor
    critical_coupling: Tensor
    mean_field_critical_coupling: Tensor
    k: Tensor
    r: dict[str, Tensor | None]
    simulation: Simulation
    growth_rate: Tensor | None
    corrected_critical_coupling: Tensor | None
    omega: Tensor
    g: FrequencyDistribution
    diagnosis: Diagnosis | None
    notes: tuple[Note, ...] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    net: Network = field(repr=False)
    phase_resolved: PhaseResolved | None = field(repr=False)
    ending: str | None = None
    first_harmonic: Tensor | None = field(default=None, repr=False)
    sparse_critical_coupling: Tensor | None = field(default=None, repr=False)
    from_equal_phases: Simulation | None = field(default=None, repr=False)
    loop: Hysteresis | None = field(default=None, repr=False)
    clusters: Clusters | None = field(default=None, repr=False)
    _parts: tuple[str, ...] = field(default=(), repr=False)

    @cached_property
    def answer(self) -> Answer:
        """What the sweep has found, as `torchkura onset` states it. It has these fields:

        - `kind`: "predicted", "simulated", "lost", "gradual", "unseen" or "none". That of a batch
          is "mixed" if its realizations differ.
        - `coupling`: the best estimate of the onset, or NaN. For a batch it is `(R,)`.
        - `sentence`, and all the `sentences`, of which that is the first.
        - `coupling_at` and `coupling_at_from_equal_phases`: where r passes "0.5" and "0.9".
        - `hysteresis`: the ends of the loop, if the sweep goes up and down.
        - `locking_coupling`, or else a `locking_note` that says why no coupling locks every node.
        - `theory_errors`: each theory's largest error where r has risen and settled, best first.
        - `notes`: those of the warnings that bear on the answer.
        """
        return answer_of(self)

    def __str__(self) -> str:
        return f"{self.answer}\n\n{self!r}"

    def coupling_at(self, r: float, start: str = "random") -> Tensor:
        """Find the coupling at which the simulated r first rises through a level.

        With `continuation` down the couplings alone, it is where r falls below the level instead.

        Args:
            r: The level, between 0 and 1.
            start: "random", or "equal" for the runs from equal phases, if `both_starts` found that
                those differ.

        Returns:
            The interpolated coupling, `()` or `(R,)`. It is NaN if r never rises through the level.
        """
        as_choice("start", start, ("random", "equal"))
        if start == "equal" and not self.settings.get("both_starts"):
            raise ValueError("there are no runs from equal phases: pass both_starts=True to onset")
        run = (start == "equal" and self.from_equal_phases) or self.simulation
        k, order = self._rising()
        return passages.first_rise(k, run.r.gather(-1, order).double(), as_float("r", r))

    def joining_coupling(self) -> Tensor:
        """Find the first coupling of the sweep from which each node stays with the locked cluster.

        Returns:
            The couplings, `(N,)` or `(R, N)`. That of a node that never joins is NaN.
        """
        (k, order), run = self._rising(), self.simulation
        weight = per_network(self.net, shares(matrix_of(self.net))[..., 0])
        lower, upper = weighted_quantiles(self.omega.double(), weight, [0.25, 0.75])
        noise = self.settings["noise"]  # which is only a name if it changes with time
        spread = (
            upper - lower + (0 if isinstance(noise, str) else float(as_real("noise", noise).mean()))
        )
        assert run.node_frequency_error is not None
        frequency, error = (
            x.take_along_dim(order[..., None], -2).double().contiguous()
            for x in (run.node_frequency, run.node_frequency_error)
        )
        duration = run.duration.gather(-1, order).double()
        return passages.joining(k, frequency, error, weight, spread, duration)

    def hysteresis(self) -> Tensor:
        """Find the couplings between which r depends on the direction of the sweep.

        The sweep must rise and then fall, with `continuation`.

        Returns:
            The lower and the upper end, `(2,)` or `(R, 2)`. Both are NaN if there is no loop, and
            one is if the loop reaches beyond that end of the sweep.
        """
        if not self._goes_up_and_down:
            raise ValueError(
                "hysteresis needs continuation=True, and couplings that first rise and then fall"
            )
        run, top = self.simulation, self._top
        return passages.loop(self.k.expand_as(run.r), run.r.double(), run.r_error.double(), top)

    @property
    def _goes_up_and_down(self) -> bool:
        """Whether the phases were carried up the couplings, and then down again."""
        steps, top = self.k.reshape(-1, self.k.shape[-1])[0].diff(), self._top
        turns = bool((steps[top:] < 0).any() & (steps[top:] <= 0).all() & (steps[:top] > 0).all())
        return bool(self.settings["continuation"]) and top > 0 and turns

    @property
    def _top(self) -> int:
        """The place of the largest coupling."""
        return int(self.k.reshape(-1, self.k.shape[-1])[0].argmax())

    def _rising(self) -> tuple[Tensor, Tensor]:
        """Give the couplings in rising order, and their places. Of a loop, take the way up."""
        way = passages.way_up(self.k, self.settings["continuation"]) or slice(None)
        k, order = self.k.expand_as(self.simulation.r)[..., way].sort(stable=True)
        return k, order + (way.start or 0)

    @property
    def _only_falls(self) -> bool:
        """Whether the phases were carried down the couplings, and never up."""
        return passages.way_up(self.k, self.settings["continuation"]) is None

    def plot(
        self, title: str | None = None, *, axes: "Axes | None" = None, squared: bool | None = None
    ) -> "Figure":
        """Draw r against k/k_c, with the closest theory in bold. A batch gets its mean and spread.

        Args:
            title: The title of the figure.
            axes: Matplotlib axes of your own, which get the order parameter alone.
            squared: Whether to draw r², as the paper does. By default only axes of your own get r².

        Returns:
            A Matplotlib figure.
        """
        thresholds = {
            "critical_coupling": self.critical_coupling,
            "corrected_critical_coupling": self.corrected_critical_coupling,
            "sparse_critical_coupling": self.sparse_critical_coupling,
        }
        return sweep_figure(
            self.columns() | thresholds,
            self.settings,
            ["metastability", "growth_rate"],
            title,
            axes,
            squared,
            next((name for name in theory_errors(self) if name in self.r), None),
        )

    def plot_nodes(self, title: str | None = None, *, realization: int = 0) -> "Figure":
        """Draw each node's mean frequency as k grows: they merge as the nodes lock.

        Args:
            title: The title of the figure.
            realization: Which member of a batch to draw.

        Returns:
            A Matplotlib figure.
        """
        (k, order), run, n = self._rising(), self.simulation, self.net.n_nodes
        frequency = run.node_frequency.take_along_dim(order[..., None], -2)
        table = {"k": k, "k_over_kc": k / self.critical_coupling[..., None], "frequency": frequency}
        table["degree"] = self.net.degree.expand(*k.shape[:-1], n)
        if k.ndim == 2:
            table = {name: x[realization] for name, x in table.items()}
        return nodes_figure(table, self.settings, title)

    def columns(self) -> dict[str, Tensor | None]:
        """Give everything that varies along the sweep, by name, each with the shape of r."""
        run = self.simulation
        table: dict[str, Tensor | None] = {
            "k": self.k,
            "k_over_kc": self.k / self.critical_coupling[..., None],
        }
        table |= {f"r_{name}": self.r[name] for name in ("simulation", "tat", "fda", "pt", "mf")}
        table |= {name: getattr(run, name) for name in ("r_error", "stationary", "susceptibility")}
        if self.growth_rate is not None:
            table["growth_rate"] = self.growth_rate
        solved = None if self.phase_resolved is None else self.phase_resolved.converged
        table |= {"r_prt": self.r["prt"], "prt_converged": solved}
        table["metastability"] = run.metastability
        if "oa" in self.r:
            table["r_oa"] = self.r["oa"]
        if (equal := self.from_equal_phases) is not None:
            table |= {
                "r_from_equal_phases": equal.r,
                "stationary_from_equal_phases": equal.stationary,
            }
        if run.r_harmonics is not None:
            harmonics = zip(run.settings["harmonics"], run.r_harmonics.unbind(-1), strict=True)
            table |= {f"r_harmonic_{order}": r for order, r in harmonics}
        table["r_unweighted"] = run.r_unweighted
        table |= {f"r_{name}": r for name, r in self.r.items()}  # new columns come last
        if self.loop is not None:
            table["r_after_jump"] = self.loop.after_jump
        return {name: None if x is None else x.expand_as(run.r) for name, x in table.items()}

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each coupling, and for each realization of a batch.

        Args:
            path: The CSV file to write. One that exists is replaced.
        """
        shape, columns = self.simulation.r.shape, self.columns()
        blank = [None] * shape.numel()
        cells = {name: blank if x is None else x.flatten().tolist() for name, x in columns.items()}
        _write(path, cells, shape)

    def nodes_to_csv(self, path: PathLike) -> None:
        """Write a row for each node: its label, degree, ω and `joining_coupling`.

        Args:
            path: The CSV file to write. One that exists is replaced.
        """
        joins = self.joining_coupling()
        table = {"degree": self.net.degree, "omega": self.omega, "joining_coupling": joins}
        table["joining_over_kc"] = joins / self.critical_coupling[..., None]
        cells = {name: x.expand_as(joins).flatten().tolist() for name, x in table.items()}
        _write(path, {"label": self.net.labels * joins[..., 0].numel(), **cells}, joins.shape)


def _write(path: PathLike, cells: dict[str, list[Any]], shape: torch.Size) -> None:
    if len(shape) == 2:
        cells = {"realization": [i // shape[1] for i in range(shape.numel())], **cells}
    write_columns(path, cells)
