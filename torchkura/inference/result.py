"""The result of `infer`."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchkura.base.errors import ConvergenceError, Note, collecting
from torchkura.base.files import PathLike, write_columns
from torchkura.base.result import Result
from torchkura.dynamics.trajectory import trajectory
from torchkura.frequencies import Gaussian, Identical
from torchkura.inference.function import SharedFunction
from torchkura.model.dynamics import Dynamics
from torchkura.network import Network
from torchkura.plot.inference import inference_figure
from torchkura.stability.threshold import critical_coupling

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ANGLES = 181
_MOST_SIMULATED = 4000  # intervals


@dataclass(frozen=True, repr=False, eq=False)
class Inference(Result):
    """What `infer` gives, in float64. Print it for a summary.

    Entry [n, m] of a matrix concerns the influence of m on n. A pair that was not tested has the
    weight 0, an infinite error and the p-value 1.

    Attributes:
        weight: The weight of every pair, as a rate, `(N, N)`.
        weight_error: Its standard error.
        p_value: The chance of as much evidence for an edge where there is none.
        edges: Whether a pair passes as an edge.
        net: Those edges with their weights, for k = 1. If there are none, it has one of weight 0.
        omega: The natural frequencies in radians per unit of time, `(N,)`.
        dynamics: The coupling function as `Harmonics`, its lag, each channel's noise, and any
            common drive as a `Forcing`. The harmonic that the edges were tested by has the size 1.
        oscillates: Which channels were used, `(N,)`. The others have no edges, and ω = 0.
        false_share: The share of the edges that may be false, on average.
        band: The lowest and the highest of the channels' rhythms, in cycles per unit of time. It is
            None if phases were given.
        notes: The warnings that were given.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> net, t = tk.Network([[0, 0], [0.3, 0]]), torch.arange(0, 500, 0.2)
        >>> theta = tk.trajectory(net, [6, 7], 1, [0, 0], t, noise=0.02, dt=0.1, seed=0)
        >>> round(float(tk.infer(theta, 0.2, phases=True).weight[1, 0]), 1)
        0.3
    """

    weight: Tensor
    weight_error: Tensor
    p_value: Tensor
    edges: Tensor
    net: Network
    omega: Tensor
    dynamics: Dynamics
    oscillates: Tensor
    false_share: float
    _function: SharedFunction = field(repr=False)
    _phases: Tensor = field(repr=False)
    _interval: float = field(repr=False)
    band: tuple[float, float] | None = None
    notes: tuple[Note, ...] = field(default=(), repr=False)

    @cached_property
    def k_over_kc(self) -> float:
        """The factor by which the coupling lies above the threshold of `critical_coupling`.

        That takes a Gaussian for the frequencies and the mean noise. It is 0 if the edges have no
        threshold, as when they form no cycle, and NaN if none was found.
        """
        if not bool(self.edges.any()):
            return 0.0
        omega, noise = self.omega[self.oscillates], self.dynamics.noise[self.oscillates].mean()
        g = Gaussian.fit(omega) if omega.std() > 0 else Identical()
        try:
            with collecting():
                dynamics = self.dynamics.replace(noise=noise, terms=())
                return float(1 / critical_coupling(self.net, g, dynamics=dynamics))
        except ConvergenceError:
            return math.nan

    @cached_property
    def _order_parameters(self) -> tuple[Tensor, Tensor]:
        """Give the plain r over time: as recorded, and of the model from the same starts."""
        theta = self._phases
        is_whole = theta.isfinite().double().mean(1) > 0.5
        begins = is_whole & ~torch.cat([is_whole[:1] & False, is_whole[:-1]])
        count = min(int(is_whole.sum() / begins.sum().clamp(min=1)), _MOST_SIMULATED)
        start = theta.new_zeros(int(begins.sum()), len(self.omega))
        start[:, self.oscillates] = theta[begins].nan_to_num()
        times = [self._interval * i for i in range(max(count, 1))]
        with collecting():
            path = trajectory(
                self.net,
                self.omega,
                1.0,
                start[: _MOST_SIMULATED // len(times)],
                times,
                method="rk4",
                dynamics=self.dynamics,
                seed=0,
            )
        both = theta[is_whole], path[..., self.oscillates].flatten(0, 1)
        recorded, simulated = (x.cos().nanmean(1).hypot(x.sin().nanmean(1)) for x in both)
        return recorded, simulated

    @property
    def sentences(self) -> list[str]:
        """What was found, in plain words."""
        errors = self.weight_error[self.weight_error.isfinite() & (self.weight_error > 0)]
        if not len(errors):
            return ["No pair could be tested."]
        typical = f"The typical error of a weight is {errors.median():.2g}."
        if not (count := int(self.edges.sum())):
            return [f"No edge was found among the {len(errors):,} pairs that were tested.", typical]
        function, factor = self._function, self.k_over_kc
        lag_error = (
            float(function.covariance[function.leading - 1].trace().sqrt()) / function.leading
        )
        where = "No threshold was found for these edges, as happens when they form no cycle."
        if factor > 0:
            where = (
                f"The coupling is {factor:.2g} times the threshold k_c, and so lies "
                f"{'above' if factor > 1 else 'below'} it. With few inputs to each channel, "
                "synchrony sets in only somewhat beyond k_c."
            )
        recorded, simulated = (float(x.mean()) for x in self._order_parameters)
        return [
            f"{count:,} of the {len(errors):,} pairs that were tested are edges, of which about "
            f"{self.false_share:.0%} may be false.",
            f"Their median weight is {self.weight[self.edges].median():.2g}. {typical}",
            f"The coupling function has {len(function.coefficients)} harmonic(s), and a lag of "
            f"{self.dynamics.lag:.2f} ± {lag_error:.2f}.",
            where,
            f"The recorded r is {recorded:.2f}, and that of the model {simulated:.2f}. Without "
            f"coupling it would be about {(math.pi / 4 / int(self.oscillates.sum())) ** 0.5:.2f}.",
        ]

    def __str__(self) -> str:
        return "\n".join(self.sentences)

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each edge, in a table that `read_network` reads.

        Args:
            path: The CSV file to write. One that exists is replaced.
        """
        (targets, sources), labels = self.edges.nonzero().T.tolist(), self.net.labels
        columns: dict[str, Any] = {
            "source": [labels[i] for i in sources],
            "target": [labels[i] for i in targets],
        }
        columns |= {
            x: getattr(self, x)[self.edges].tolist() for x in ("weight", "weight_error", "p_value")
        }
        write_columns(path, columns | {"type": ["directed"] * len(sources)})

    def plot(self, title: str | None = None) -> "Figure":
        """Draw the network, the coupling function with its band, and r beside the model's.

        Args:
            title: The title of the figure.

        Returns:
            A Matplotlib figure.
        """
        angles = torch.linspace(
            -math.pi, math.pi, _ANGLES, dtype=torch.float64, device=self.omega.device
        )
        function = torch.stack([angles, *self._function.values(angles)])
        weights, curve, recorded, simulated = (
            x.cpu().numpy() for x in (self.weight * self.edges, function, *self._order_parameters)
        )
        return inference_figure(weights, self.net.labels, curve, recorded, simulated, title)
