"""Fit the model to a measured connectivity, by gradient descent through noisy simulations."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base import seeds, threads
from torchkura.base.arguments import Array, as_choice, as_float, as_integer, plain
from torchkura.base.choices import FIT_ROUNDS, LEARNABLE
from torchkura.base.errors import collecting, warn
from torchkura.base.memory import require_memory
from torchkura.base.progress import log_stage, progress_bar
from torchkura.base.transforms import solver
from torchkura.dynamics import trajectory
from torchkura.model.dynamics import (
    Dynamics,
    keywords_of,
    require_only,
    takes_keywords,
)
from torchkura.model.system import wrapped
from torchkura.network import Network, as_network, matrix_of
from torchkura.network.workload import work_of
from torchkura.workflows.fit_result import Fit, judge
from torchkura.workflows.fitted_model import Learner, NoisyNetwork, starting_model
from torchkura.workflows.target import Target

_RUNS, _MOST_RUNS = 16, 128  # in two independent halves. A small network can afford more
_PHASES = 1024  # in all the runs, of such a network
_ROUND = 4  # in the model's unit of time. Over longer ones the gradient grows noisy
_FEWEST_STEPS, _MOST_STEPS = 32, 256  # in a round
_SETTLING = 0.2  # of a round, in which the runs respond to the change of the parameters
_WARM_UP = 10  # rounds before the first change
_CORRELATION_SHARE = 0.1  # of 1 − correlation in the loss, beside the mean squared error
_RECENT = 0.1  # the weight of the latest round in a running mean
_LEAST_VARIANCE = 0.05  # of the target's: a model with less has no pattern yet
_LONGEST_GRADIENT = 3  # times the recent mean: a rare, huge gradient would throw the fit off
_PAST_SAMPLES = 64
_STILL_FALLING = 0.15  # the share of the loss, lost in the last third, that says so
_FEWEST_ROUNDS = 30  # in which a fit could have converged
_PAIR_BYTES, _ROUND_BYTES = 1024, 1024


@takes_keywords("noise")
@solver
def fit(
    net: Network,
    target: Array,
    learn: Collection[str] = ("k", "noise"),
    *,
    dynamics: Dynamics | None = None,
    seed: int | None = None,
    k: float | None = None,
    omega: Array = 0.0,
    speed: float | None = None,
    lengths: Array = None,
    mask: Array = None,
    rounds: int = FIT_ROUNDS,
    learning_rate: float = 0.1,
    progress: bool | None = None,
    **keywords: Any,
) -> Fit:
    """Fit a network of noisy oscillators to a functional connectivity.

    The model is:

        dθ_n = [ω_n + k Σ_m A[n, m] sin(θ_m(t − length/speed) − θ_n)] dt + √(2·noise_n) dW_n

    Its connectivity is ⟨cos(θ_n − θ_m)⟩, which is the correlation of the signals sin θ. Adam
    lowers the mean squared error over the pairs, plus a tenth of one less the correlation. The
    result is then simulated afresh, with other noise, and judged by that.

    Without delays, multiplying k, the noise and ω by one factor only changes the unit of time. A
    connectivity therefore fixes only their ratios.

    Args:
        net: One network. Its weights may have any scale.
        target: A measured matrix `(N, N)`, whose NaN do not count, or a recording with its regions
            along either axis, whose `signals.connectivity` is taken.
        learn: Any of "k", "speed", "noise" and "omega", the last two for each node, and "weight",
            for each edge. "frequency" also stands for "omega", and "weights" for "weight".
        seed: From which all the random numbers follow.
        k: The coupling at the start. By default it is 1.75 times the threshold.
        omega: The natural frequencies at the start, a number or `(N,)`.
        speed: The conduction speed at the start. If it is learned, it may be left out.
        lengths: The length of each edge, in any form that `delay` takes. Without them there are
            no delays, and the fit is many times faster.
        mask: `(N, N)`, and true for the pairs that count.
        rounds: The steps of the optimizer.
        learning_rate: Its first step, in the logarithm of a parameter. It falls to 0.
        progress: Whether to show a bar. By default it is shown on a terminal.
        dynamics: The model at the start, as a `Dynamics` with no more than a noise, which is a
            number or `(N,)`. By default that is the standard deviation of `omega`, or 1.
        **keywords: Shorthand for its fields: `noise`.

    Returns:
        A `Fit`. What is not learned keeps its value from the start.

    Example:
        >>> import torchkura as tk
        >>> net = tk.Network([[0, 2, 0], [2, 0, 1], [0, 1, 0]])
        >>> target = [[1, 0.7, 0.31], [0.7, 1, 0.45], [0.31, 0.45, 1]]
        >>> round(tk.fit(net, target, learn=["k"], noise=1, rounds=60, seed=0).k, 1)
        1.0
    """
    n, names = as_network(net).n_nodes, _names(learn)
    require_memory(f"fitting all the pairs of {n:,} nodes", _PAIR_BYTES * n**2, net.device)
    wanted = target if isinstance(target, Target) else Target.of(net, target, mask)
    if (size := float(wanted.values.abs().max())) > 1 + 1e-6:
        raise ValueError(
            f"the target reaches {size:.3g}, and a correlation lies between −1 and 1; if it holds "
            "Fisher's z, take its tanh"
        )
    rounds, root = as_integer("rounds", rounds, 1), as_integer("seed", seeds.resolve(seed))
    require_memory(f"a fit of {rounds:,} rounds", _ROUND_BYTES * rounds)
    learning_rate = as_float("learning_rate", learning_rate, sign="positive")
    (rng,) = seeds.streams(root, "fit", None)

    model = keywords_of(dynamics, keywords)
    noise = model.pop("noise", None)
    require_only(Dynamics(**model), (), "fit", "; for delays, pass lengths and a speed")
    start = starting_model(net, names, k, noise, omega, speed, lengths)
    with threads.one_if_small(net.device, _RUNS * work_of(net)):
        with torch.inference_mode(False), torch.enable_grad():
            learner = Learner(start, names, rng)
            history = _descend(learner, wanted, rounds, learning_rate, rng, progress)
        log_stage("simulating the fitted model with fresh noise")
        with torch.no_grad():
            result = judge(learner.model(), wanted, net, names, learner.count, history, root)
    _warn_of_doubts(result, int(wanted.pairs.sum()))
    return result


def _names(learn: Collection[str]) -> tuple[str, ...]:
    others = {"frequency": "omega", "frequencies": "omega", "weights": "weight"}
    names = [others.get(name, name) for name in ([learn] if isinstance(learn, str) else learn)]
    for name in names or [""]:
        as_choice("each of learn", name, LEARNABLE)
    return tuple(dict.fromkeys(names))


def _descend(
    learner: Learner,
    target: Target,
    rounds: int,
    learning_rate: float,
    rng: np.random.Generator,
    progress: bool | None,
) -> Tensor:
    """Change the learner's parameters, and give the loss of each round."""
    runs, objective, history, usual = _Runs(learner.start, rng), _Loss(target), [], math.inf
    optimizer = torch.optim.Adam(learner.parameters(), learning_rate, betas=(0.8, 0.98))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, rounds)
    with torch.no_grad():
        for _ in range(_WARM_UP):
            objective(runs.connectivities(learner.model()))
    with progress_bar(progress, "fitting", rounds, "rounds") as bar:
        for _ in range(rounds):
            loss = objective(runs.connectivities(learner.model()))
            optimizer.zero_grad()
            loss.backward()
            limit = _LONGEST_GRADIENT * usual
            size = float(torch.nn.utils.clip_grad_norm_(learner.parameters(), limit, foreach=False))
            if 0 < size < math.inf:
                usual = size if usual == math.inf else usual + _RECENT * (min(size, limit) - usual)
                optimizer.step()
                learner.keep_in_range()
                schedule.step()
            history.append(loss.detach())
            bar.set_postfix_str(f"loss {plain(loss):.4f}", refresh=False)
            bar.update()
    return torch.stack(history)


class _Loss:
    """The mean squared error, and a share of 1 − correlation, from two noisy connectivities.

    The square of one noisy estimate would include its variance, and the fit would then favour
    models that are easy to estimate. The product of two independent estimates has no such bias.
    """

    def __init__(self, target: Target) -> None:
        self.target, self.pattern = (
            target,
            (target.values - target.values.mean()) / target.values.std(correction=0),
        )
        self.recent: Tensor | None = None
        """The covariance with the target's pattern, and the variance over the pairs."""

    def __call__(self, halves: Tensor) -> Tensor:
        values = halves[:, self.target.pairs]
        error = (values - self.target.values).prod(0).mean()
        centred = values - values.mean(1, keepdim=True)
        now = torch.stack([(centred.mean(0) * self.pattern).mean(), centred.prod(0).mean()])

        # A ratio of noisy numbers is biased too, so the correlation is expanded about recent means.
        recent = now.detach() if self.recent is None else self.recent
        self.recent = recent.lerp(now.detach(), _RECENT)
        covariance, variance = (
            recent[0],
            recent[1].maximum(_LEAST_VARIANCE * self.target.values.var()),
        )
        correlation = (
            now[0] - covariance * (now[1] - recent[1]) / (2 * variance)
        ) / variance.sqrt()
        return error + _CORRELATION_SHARE * (1 - correlation)


class _Runs:
    """Runs that go on from one round to the next, while the parameters change."""

    def __init__(self, model: NoisyNetwork, rng: np.random.Generator) -> None:
        n = model.net.n_nodes
        runs = min(_RUNS * max(_PHASES // (_RUNS * n), 1), _MOST_RUNS)
        phases = rng.uniform(-math.pi, math.pi, (1, runs, n))
        self.path, self.dt, self.rng = torch.from_numpy(phases).to(model.net.device), 0.0, rng

    def connectivities(self, model: NoisyNetwork) -> Tensor:
        """Take one round, and give ⟨cos(θ_n − θ_m)⟩ of each half of the runs, `(2, N, N)`."""
        dt = model.step()
        steps = min(max(math.ceil(_ROUND * model.unit() / dt), _FEWEST_STEPS), _MOST_STEPS)

        # Noise that is held over each step is a drive, whose gradient the CPU kernel gives.
        normal = self.rng.standard_normal((steps, *self.path.shape[1:]), np.float32)
        drive = (2 * model.noise / dt).sqrt().float() * torch.from_numpy(normal).to(
            model.net.device
        )
        with collecting():  # of a drive that is large for its step, as white noise always is
            path = trajectory(
                _blurred(model, dt),
                model.omega.float(),
                model.k,
                self.path[-1],
                dt * np.arange(steps + 1),
                dt=dt,
                drive=drive,
                delay=model.delay,
                past=self._past(model),
            )
        last = path[-1].detach().double()
        self.path, self.dt = path.detach().double() - last + wrapped(last), dt

        theta = (
            path[round(_SETTLING * steps) :: 2].unflatten(1, (2, -1)).movedim(1, 0).flatten(1, 2)
        )
        both = torch.cat([theta.cos(), theta.sin()], 1)
        return (both.mT @ both).double() / theta.shape[1]

    def _past(self, model: NoisyNetwork) -> Tensor | str:
        """Give the phases across the longest delay, from the last round."""
        if model.lengths is None or len(self.path) == 1:
            return "free"
        back = model.longest_delay / self.dt
        places = len(self.path) - 1 - torch.from_numpy(np.linspace(back, 0, _PAST_SAMPLES))
        before = places.floor().clamp(0, len(self.path) - 2)
        share = (places - before).to(self.path.device)[:, None, None]
        return self.path[before.long()].lerp(self.path[before.long() + 1], share)


def _blurred(model: NoisyNetwork, dt: float) -> Network:
    """Weaken the edges for what held noise leaves out.

    Within a step, a phase strays from its straight line with a mean variance of noise·dt/3. That
    lowers the mean of its sine and its cosine by the factor e^(−noise·dt/6).
    """
    matrix, factor = matrix_of(model.net).sparse(), (-model.noise.detach() * dt / 6).exp()
    return model.net.reweighted(
        matrix.values * (factor[matrix.pattern.rows] * factor[matrix.pattern.columns])
    )


def _is_still_falling(history: Tensor) -> bool:
    """Tell whether the last third of the losses is clearly below the middle one."""
    if len(history) < _FEWEST_ROUNDS:
        return True
    _, middle, last = (float(part.mean()) for part in history.tensor_split(3))
    scatter = float(history.diff().std()) * (3 / len(history)) ** 0.5
    return middle - last > _STILL_FALLING * abs(last) + 4 * scatter


def _warn_of_doubts(result: Fit, pairs: int) -> None:
    if _is_still_falling(result.history):
        warn(
            "not_converged",
            "the fit has not converged, as its loss was still falling at the end; raise rounds",
        )
    if result.correlation < result.baseline - 2 * result.correlation_error:
        warn(
            "worse_than_weights",
            f"the fitted model correlates with the target at {result.correlation:.3f}, and the "
            f"bare weights do better, at {result.baseline:.3f}",
        )
    if 2 * result.n_parameters > pairs:
        warn(
            "many_parameters",
            f"the fit has {result.n_parameters:,} parameters for {pairs:,} pairs, and could match "
            "almost any target; judge it by pairs that a mask left out, or by other data",
        )
