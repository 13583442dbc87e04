"""Gradient descent through noisy simulations."""

import math

import numpy as np
import torch
from torch import Tensor

from torchkura.base import threads
from torchkura.brain.noisy_network import CORRELATION_SHARE, Learner, NoisyNetwork
from torchkura.brain.target import Target
from torchkura.dynamics import trajectory
from torchkura.model.system import wrapped

_RUNS, _MOST_RUNS = 16, 128  # in two independent halves. A small network can afford more
_PHASES = 1024  # in all the runs, of such a network
_ROUND = 4  # in the model's unit of time. Over longer ones the gradient grows noisy
_FEWEST_STEPS, _MOST_STEPS = 32, 256  # in a round
_SETTLING = 0.2  # of a round, in which the runs respond to the change of the parameters
_WARM_UP = 6  # rounds before the first change
_RECENT = 0.1  # the weight of the latest round in a running mean
_LEAST_VARIANCE = 0.05  # of the target's: a model with less has no pattern yet
_LONGEST_GRADIENT = 3  # times the recent mean: a rare, huge gradient would throw the fit off
_PAST_SAMPLES = 64
_SAMPLES = 48  # of the phases in a round, at least


def descend(
    learner: Learner,
    target: Target,
    penalty: float,
    rounds: int,
    learning_rate: float,
    rng: np.random.Generator,
) -> Tensor:
    """Change the learner's parameters, and give the loss of each round."""
    runs, objective, history, usual = _Runs(learner.start, rng), _Loss(target), [], math.inf
    # Adam moves each parameter by about its rate, even where the gradient is mostly noise. So the
    # rate is lower for what the linearized model has placed, and where a node has many weights.
    n, groups = learner.start.net.n_nodes, []
    for name, move in learner.moves.items():
        share = 0.5 if name in ("k", "noise") else min(n / move.numel(), 1) ** 0.25
        groups.append({"params": move, "lr": share * learning_rate})
    optimizer = torch.optim.Adam(groups, betas=(0.8, 0.98))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, rounds)
    with torch.no_grad():
        for _ in range(_WARM_UP):
            objective(runs.connectivities(learner.model()))
    for _ in range(rounds):
        threads.stop_if_cancelled()
        loss = objective(runs.connectivities(learner.model()))
        optimizer.zero_grad()
        (loss + learner.penalty(penalty)).backward()
        limit = _LONGEST_GRADIENT * usual
        size = float(torch.nn.utils.clip_grad_norm_(learner.parameters(), limit, foreach=False))
        if 0 < size < math.inf:
            usual = size if usual == math.inf else usual + _RECENT * (min(size, limit) - usual)
            with torch.device("cpu"):  # older releases of torch count on the default device
                optimizer.step()
            schedule.step()
            learner.keep_in_range()
        history.append(loss.detach())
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
        return error + CORRELATION_SHARE * (1 - correlation)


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
        stride = max(steps // _SAMPLES, 1) if model.lengths is None else 1
        path = trajectory(
            model.net,
            model.omega.float(),
            model.k,
            self.path[-1],
            dt * np.arange(0, steps + 1, stride),
            dt=dt,
            dynamics=model.dynamics.replace(past=self._past(model)),
            seed=int(self.rng.integers(2**62)),
        )
        last = path[-1].detach().double()
        self.path, self.dt = path.detach().double() - last + wrapped(last), dt

        settled = path[round(_SETTLING * len(path)) :: max(len(path) // _SAMPLES, 1)]
        theta = settled.unflatten(1, (2, -1)).movedim(1, 0).flatten(1, 2)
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
