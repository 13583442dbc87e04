"""The result of `fit`."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchkura.base import seeds
from torchkura.base.arguments import Array, as_float
from torchkura.base.errors import warn
from torchkura.base.files import PathLike, write_columns
from torchkura.base.result import Result
from torchkura.network import Network, as_network, as_node_values, labels_of, matrix_of
from torchkura.network.edge_values import as_edge_values
from torchkura.plot.fit import fit_figure
from torchkura.workflows.fitted_model import NoisyNetwork
from torchkura.workflows.target import Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OTHER_UNIT = 2  # the factor between two networks' total weights that suggests one


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """A fitted model, and how well it does on noise that the fit never saw.

    Attributes:
        k: The coupling, for the weights as they were given.
        speed: The conduction speed. It is infinite without delays.
        noise: Each node's noise, `(N,)`.
        omega: Each node's natural frequency, `(N,)`.
        net: The network, with the fitted weights if those were learned.
        correlation: Pearson's correlation of `simulated` with the target, over the pairs.
        correlation_error: Its standard error, from the scatter between the fresh runs.
        baseline: The correlation of the bare weights with the target.
        n_parameters: How many numbers were learned.
        learned: Their names.
        history: The loss in each round, `(rounds,)`. It is noisy, and is no measure of the result.
        simulated: The model's connectivity ⟨cos(θ_n − θ_m)⟩ with fresh noise, `(N, N)`.
        target: The matrix that it was fitted to, `(N, N)`.
        seed: The one that repeats the fit.

    Example:
        >>> import torchkura as tk
        >>> net, target = tk.generators.complete(3), [[1, 0.7, 0.3], [0.7, 1, 0.5], [0.3, 0.5, 1]]
        >>> tk.fit(net, target, learn=["k"], rounds=60, seed=0).simulated.shape
        torch.Size([3, 3])
    """

    k: float
    speed: float
    noise: Tensor
    omega: Tensor
    net: Network
    correlation: float
    correlation_error: float
    baseline: float
    n_parameters: int
    learned: tuple[str, ...]
    history: Tensor
    simulated: Tensor
    target: Tensor
    seed: int
    _pairs: Tensor = field(repr=False)
    _model: NoisyNetwork = field(repr=False)

    @torch.no_grad()
    def connectivity(
        self,
        net: Network | None = None,
        *,
        lengths: Array = None,
        k: float | None = None,
        seed: seeds.Seed = None,
    ) -> Tensor:
        """Simulate the fitted model afresh, and give its connectivity ⟨cos(θ_n − θ_m)⟩.

        Args:
            net: Another network on the same regions, such as another subject's. It takes the
                place of any weights that were learned. By default it is the fit's own.
            lengths: Its lengths, if the model has delays.
            k: A coupling in the place of the fitted one, for weights in another unit.
            seed: Of the noise. By default each call has its own.

        Returns:
            The matrix `(N, N)`, in the order of that network's nodes.
        """
        model = self._model if net is None else self._on(as_network(net), warns=k is None)
        if lengths is not None:
            if model.lengths is None:
                raise ValueError("the fitted model has no delays, so it takes no lengths")
            model = replace(
                model, lengths=as_edge_values("lengths", lengths, model.net, complete=True)
            )
        elif model.lengths is not None and model.lengths.ndim and model.net is not self.net:
            raise ValueError("the fitted model has delays, so another network needs its lengths")
        if k is not None:
            model = replace(model, k=model.k.new_tensor(as_float("k", k)))
        return model.connectivities(seed).mean(0)

    def _on(self, net: Network, warns: bool) -> NoisyNetwork:
        if net is self.net:
            return self._model
        if net.n_nodes != self.net.n_nodes or net.realizations is not None:
            raise ValueError(f"net must be one network of {self.net.n_nodes} nodes, got {net}")
        own, other = (float(matrix_of(x).strengths().sum()) for x in (self.net, net))
        if "weight" in self.learned:
            warn(
                "weights_replaced",
                "the other network's weights take the place of those that were learned",
            )
        elif warns and not 1 / _OTHER_UNIT < other / own < _OTHER_UNIT:
            warn(
                "weight_unit",
                f"the other network's weights add up to {other / own:.3g} times those of the fit. "
                f"If they are in another unit, pass k={self.k * own / other:.4g}",
            )
        nodes = {}
        for name in ("noise", "omega"):
            values = getattr(self, name)
            if labels_of(net) is not None and labels_of(self.net) not in (None, labels_of(net)):
                values = dict(zip(self.net.labels, values.tolist(), strict=True))
            nodes[name] = as_node_values(name, values, net)
        return replace(self._model, net=net, **nodes)  # type: ignore[arg-type]

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each node: its label, its noise and its ω, with k and the speed.

        Args:
            path: The CSV file to write. One that exists is replaced.
        """
        n, nodes = self.net.n_nodes, {"noise": self.noise.tolist(), "omega": self.omega.tolist()}
        shared = {
            "k": [self.k] * n,
            "speed": [self.speed if self.speed < math.inf else math.nan] * n,
        }
        write_columns(path, {"label": self.net.labels, **nodes, **shared})

    def plot(self, title: str | None = None) -> "Figure":
        """Draw the two matrices, their pairs against each other, and the history of the loss.

        Args:
            title: The title of the figure.

        Returns:
            A Matplotlib figure.
        """
        arrays = (x.cpu().numpy() for x in (self.target, self.simulated, self._pairs, self.history))
        verdict = f"correlation {self.correlation:.3f}; the bare weights have {self.baseline:.3f}"
        return fit_figure(*arrays, verdict=verdict, title=title)


def judge(
    model: NoisyNetwork,
    target: Target,
    bare: Network,
    learned: tuple[str, ...],
    n_parameters: int,
    history: Tensor,
    seed: int,
) -> Fit:
    """Simulate a fitted model afresh, and compare it with the target."""
    runs = model.connectivities(seed)  # `simulate` draws from other streams than the fit
    count = len(runs)
    without_each = target.correlation((runs.sum(0) - runs) / (count - 1))
    return Fit(
        k=float(model.k),
        speed=float(model.speed),
        noise=model.noise,
        omega=model.omega,
        net=model.net,
        correlation=float(target.correlation(runs.mean(0))),
        correlation_error=float(without_each.std()) * (count - 1) / math.sqrt(count),
        baseline=target.baseline(bare),
        n_parameters=n_parameters,
        learned=learned,
        history=history,
        simulated=runs.mean(0),
        target=target.matrix,
        seed=seed,
        _pairs=target.pairs,
        _model=model,
    )
