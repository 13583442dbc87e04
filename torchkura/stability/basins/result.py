"""The result of `basin`."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import as_confidence
from torchkura.base.files import PathLike, write_columns
from torchkura.base.result import Result
from torchkura.network import Network, matrix_of
from torchkura.plot.basin import kicks_figure, network_figure
from torchkura.stability.basins.fates import LOCKED, LOST, UNDECIDED
from torchkura.stability.basins.runs import BasinJob, draw_kicks, steps_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Basin(Result):
    """The fates of the kicks. A value for each kicked node is `(R, K, nodes)`, in float64.

    Attributes:
        stability: The share of the decided runs that locked again.
        error: Its binomial standard error, √(p(1 − p)/n). That is 0 if all the runs ended alike,
            so use `interval` near 0 and 1.
        survival: The share of all the runs in which no velocity left the range of the kicks. It is
            NaN without inertia.
        survival_error: Its binomial standard error.
        undecided: How many runs had neither locked nor clearly failed to, at the end.
        fate: For each kick, 1 if it locked again, 0 if not, and −1 if that is undecided,
            `(R, K, nodes, kicks)`.
        survived: Whether each kick was survived, in the same shape.
        nodes: The numbers of the nodes that were kicked.
        labels: Their names.
        kicks: The number of kicks at each.
        phase: The largest kick in the phase.
        velocity: The largest kick in the velocity, `(R, K)`. It is NaN without inertia.
        theta: The phases of the locked state, `(R, K, N)`.
        frequency: The rate at which they turn, `(R, K)`.
        k: The coupling, `(R, K)`.
        duration: The longest that a run could last, `(R, K)`.
        dt: The step, `(R, K)`.
        seed: The one that repeats the kicks.

    Example:
        >>> import torchkura as tk
        >>> found = tk.stability.basin(tk.generators.complete(2), [1, -1], 9, kicks=10, seed=0)
        >>> found.stability.tolist()
        [1.0, 1.0]
    """

    stability: Tensor
    error: Tensor
    survival: Tensor
    survival_error: Tensor
    undecided: Tensor
    fate: Tensor = field(repr=False)
    survived: Tensor = field(repr=False)
    nodes: Tensor = field(repr=False)
    labels: list[Hashable] = field(repr=False)
    kicks: int
    phase: float
    velocity: Tensor
    theta: Tensor = field(repr=False)
    frequency: Tensor = field(repr=False)
    k: Tensor
    duration: Tensor
    dt: Tensor
    seed: int
    _net: Network = field(repr=False)

    def interval(self, confidence: float = 0.95) -> tuple[Tensor, Tensor]:
        """Give bounds on the stability, by Clopper and Pearson, whatever the undecided runs do.

        Args:
            confidence: The probability that the bounds should have of holding the true value.

        Returns:
            The lower and the upper bound for each node.
        """
        from scipy.special import betaincinv  # slow to import

        tail = (1 - as_confidence(confidence)) / 2

        def least(fate: int) -> Tensor:
            count = (self.fate == fate).sum(-1).cpu().numpy()
            bound = np.where(
                count > 0, betaincinv(count.clip(min=1), self.kicks - count + 1, tail), 0
            )
            return torch.from_numpy(bound).to(self.fate.device)

        return least(LOCKED), 1 - least(LOST)

    def perturbations(self) -> tuple[Tensor, Tensor]:
        """Give what each kick added to the phase and to the velocity, both shaped like `fate`."""
        drawn = draw_kicks(self.seed, self.nodes.tolist(), 0, self.kicks)
        phase, velocity, _ = torch.from_numpy(drawn).to(self.fate.device).unbind(-1)
        velocity = self.velocity.nan_to_num()[..., None, None] * velocity
        return (self.phase * phase).expand_as(velocity), velocity

    def weakest_first(self) -> Tensor:
        """Give the places along the axis of the nodes, by rising stability and then survival."""
        by_survival = self.survival.nan_to_num().argsort(dim=-1, stable=True)
        return by_survival.gather(
            -1, self.stability.gather(-1, by_survival).argsort(dim=-1, stable=True)
        )

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each node by its label, the weakest first, for each run of a batch.

        Args:
            path: The CSV file to write. One that exists is replaced.
        """
        order, (low, high) = self.weakest_first(), self.interval()
        table = {"stability": self.stability, "error": self.error, "low": low, "high": high}
        table |= {x: getattr(self, x) for x in ("survival", "survival_error", "undecided")}
        columns: dict[str, Any] = {"label": [self.labels[i] for i in order.flatten().tolist()]}
        if self.k.ndim:
            table["k"] = self.k[..., None].expand_as(order)
            table["run"] = (
                torch.arange(self.k.numel(), device=order.device)
                .view_as(self.k)[..., None]
                .expand_as(order)
            )
        columns |= {name: x.gather(-1, order).flatten().tolist() for name, x in table.items()}
        write_columns(path, columns | {"kicks": [self.kicks] * order.numel()})

    def plot(self, title: str | None = None, *, positions: Any = None, run: Any = None) -> "Figure":
        """Draw the network, with each kicked node coloured by its stability.

        Args:
            title: Of the figure.
            positions: `(N, 2)`. By default the nodes are placed by their distances along the edges.
            run: The index into `(R, K)`, if there are several. By default it is the first.

        Returns:
            A Matplotlib figure.
        """
        place, stability = self._place(run), np.full(self._net.n_nodes, np.nan)
        stability[self.nodes.cpu().numpy()] = self.stability[place].cpu().numpy()
        block = place[0] if self._net.realizations else 0
        edges = matrix_of(self._net).sparse().block(block).to_scipy()
        return network_figure(edges, stability, self._net.labels, positions, title)

    def plot_kicks(self, node: int | None = None, *, run: Any = None) -> "Figure":
        """Draw the plane of one node's kicks, each marked with its fate.

        Args:
            node: Its number. By default it is the weakest.
            run: As for `plot`.

        Returns:
            A Matplotlib figure.
        """
        place, nodes = self._place(run), self.nodes.tolist()
        if node is not None and node not in nodes:
            raise ValueError(f"node {node} was not kicked")
        own = (*place, int(self.weakest_first()[place][0]) if node is None else nodes.index(node))
        phase, velocity, fate = (x[own].cpu().numpy() for x in (*self.perturbations(), self.fate))
        title = f"node {self.labels[own[-1]]}: basin stability {self.stability[own]:.2f}"
        return kicks_figure(
            phase,
            velocity,
            {
                "locks again": fate == LOCKED,
                "does not": fate == LOST,
                "undecided": fate == UNDECIDED,
            },
            title,
        )

    def _place(self, run: Any) -> tuple[int, ...]:
        place = (0,) * self.k.ndim if run is None else tuple(np.atleast_1d(run).tolist())
        if len(place) != self.k.ndim:
            raise ValueError(
                f"run must be an index into the shape {tuple(self.k.shape)}, got {run}"
            )
        return place


def count_fates(net: Network, job: BasinJob, fate: Tensor, survived: Tensor) -> Basin:
    """Count the fates."""
    kicks, shape = fate.shape[-1], fate.shape[:-2]

    def per_run(values: list[float]) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=net.device).view(shape)

    names = ("velocity", "frequency", "k", "duration")
    runs = {name: per_run([getattr(x, name) for x in job.settings]) for name in names}
    undecided, labels = (fate == UNDECIDED).sum(-1), net.labels
    stability = (fate == LOCKED).sum(-1).double() / (kicks - undecided)
    survival = (survived.sum(-1).double() / kicks).where(
        runs["velocity"][..., None] >= 0, torch.nan
    )
    return Basin(
        stability=stability,
        error=(stability * (1 - stability) / (kicks - undecided)).sqrt(),
        survival=survival,
        survival_error=(survival * (1 - survival) / kicks).sqrt(),
        undecided=undecided,
        fate=fate,
        survived=survived,
        nodes=torch.tensor(job.nodes, device=net.device),
        labels=[labels[node] for node in job.nodes],
        kicks=kicks,
        phase=job.phase,
        theta=torch.stack([x.theta for x in job.settings]).view(*shape, -1),
        dt=per_run([steps_of(x)[2] for x in job.settings]),
        seed=job.seed,
        _net=net,
        **runs,
    )
