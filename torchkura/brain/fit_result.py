"""The result of `fit`."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchkura.base import seeds
from torchkura.base.arguments import Array, as_float
from torchkura.base.errors import warn
from torchkura.base.files import PathLike, write_columns, write_csv
from torchkura.base.progress import log_stage
from torchkura.base.result import Result, as_table
from torchkura.brain.fit_job import FitJob
from torchkura.brain.linear import linear_rival
from torchkura.brain.noisy_network import Learner, NoisyNetwork
from torchkura.brain.scores import (
    MEASURES,
    RIVALS,
    Scores,
    beats,
    jackknife_error,
    scores_of,
    table_of,
    verdict_of,
)
from torchkura.brain.target import Target
from torchkura.network import Network, as_network, as_node_values, labels_of, matrix_of
from torchkura.network.edge_values import as_edge_values
from torchkura.plot.fit import fit_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OTHER_UNIT = 2  # the factor between two networks' total weights that suggests one


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """A fitted model, and how well it does beside its rivals. Print it to read the `verdict`.

    Attributes:
        k: The coupling, for the weights as they were given.
        speed: The conduction speed. It is infinite without delays.
        noise: Each node's noise, `(N,)`.
        omega: Each node's natural frequency, `(N,)`.
        net: The network, with the fitted weights if those were learned.
        correlation: Pearson's correlation of `simulated` with the target, over the pairs. The fit
            has seen that target, so this shows nothing about the connectome.
        correlation_error: Its standard error, from the scatter between the fresh runs.
        baseline: The correlation of the bare weights with the target.
        n_parameters: How many numbers were learned.
        learned: Their names.
        history: The loss in each round, `(rounds,)`. It is noisy, and is no measure of the result.
        simulated: The model's connectivity ⟨cos(θ_n − θ_m)⟩ with fresh noise, `(N, N)`.
        target: The matrix that it was fitted to, `(N, N)`.
        seed: The one that repeats the fit.
        scores: The correlations of the "model" and of its rivals: "linear", "shuffled", "strengths"
            and "weights". Each has "fitted", "held_out" and "beyond_strengths", and their errors
            as "held_out_error" and so on. One that cannot be had is NaN. For "linear" and
            "shuffled", "held_out_lead" and its like say how far the model is ahead.
        penalty: That on the changes of learned weights. Without a recording it is 0.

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
    scores: Scores = field(repr=False)
    penalty: float = field(repr=False)

    @property
    def verdict(self) -> str:
        """What the connectome explains and what the oscillators add, in one sentence."""
        return verdict_of(self.scores)

    @property
    def beats(self) -> dict[str, bool]:
        """Whether the model is shown to beat the rivals "shuffled" and "linear"."""
        return beats(self.scores)

    def __str__(self) -> str:
        return f"{self.verdict}\n\n{as_table(table_of(self.scores))}\n\n{self!r}"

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
        """Draw the scores, the two matrices, their pairs, and the history of the loss.

        Args:
            title: The title of the figure.

        Returns:
            A Matplotlib figure.
        """
        target, simulated, pairs, history = (
            x.cpu().numpy() for x in (self.target, self.simulated, self._pairs, self.history)
        )
        scores = {label: self.scores[name] for name, label in RIVALS.items()}
        return fit_figure(target, simulated, pairs, history, scores, self.verdict, title)


class Fits(tuple[Fit, ...]):
    """What `fit` gives for several subjects: a tuple with the `Fit` of each.

    Args:
        iterable: The fits. You may also put together those of separate calls.

    Example:
        >>> import torchkura as tk
        >>> fits = tk.fit(connectomes, recordings)  # doctest: +SKIP
        >>> fits.to_csv("scores.csv")  # doctest: +SKIP
    """

    @property
    def verdict(self) -> str:
        """In how many of the subjects the model beats its rivals, in one sentence."""
        counts = {name: sum(fit.beats[name] for fit in self) for name in ("shuffled", "linear")}
        unseen = sum(math.isnan(fit.scores["model"]["held_out"]) for fit in self)
        return (
            f"The connectome predicts better than a shuffled one in {counts['shuffled']} of "
            f"{len(self)} subjects, and the oscillators do better than a linear model in "
            f"{counts['linear']}" + (f"; in {unseen} nothing was held back." if unseen else ".")
        )

    def to_csv(self, path: PathLike) -> None:
        """Write the scores: a row for the model and for each of its rivals, in each subject.

        Args:
            path: The CSV file to write. One that exists is replaced.
        """
        names = [x for measure in MEASURES for x in (measure, f"{measure}_error")]
        rows = (
            [subject, rival, *(scores[name] for name in names), fit.beats.get(rival)]
            for subject, fit in enumerate(self)
            for rival, scores in fit.scores.items()
        )
        write_csv(path, ["subject", "predictor", *names, "beaten"], rows)


@torch.no_grad()
def judge(job: FitJob, results: dict[str, Tensor], held_out: Target | None) -> Fit:
    """Compare the fresh runs of a job's fits with the data, and with a linear model."""
    whole, scored, net = job.targets[0], job.targets[-1], job.start.net
    model, runs = job.model_in(results), results["runs"][0]
    own, *shuffled = results["runs"][len(job.targets) - 1 :]
    log_stage("fitting the linear model")
    linear = linear_rival(net, job.learn, scored)
    without_each = whole.correlation((runs.sum(0) - runs) / (len(runs) - 1))
    return Fit(
        k=float(model.k),
        speed=float(model.speed),
        noise=model.noise,
        omega=model.omega,
        net=model.net,
        correlation=float(whole.correlation(runs.mean(0))),
        correlation_error=jackknife_error(without_each.cpu().numpy()),
        baseline=whole.baseline(net),
        n_parameters=Learner(job.start, job.learn).count,
        learned=job.learn,
        history=results["history"][0],
        simulated=runs.mean(0),
        target=whole.matrix,
        seed=job.seed,
        _pairs=whole.pairs,
        _model=model,
        scores=scores_of(net, scored, held_out, own, linear, shuffled, job.seed),
        penalty=float(results["penalty"][0]),
    )
