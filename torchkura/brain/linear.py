"""Two linear models, which need no simulation: the start of a fit, and the fit's rival.

Both follow dx = −M·x·dt + √(2·noise)·dW, and M is minus the weights, with a decay added.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchkura.base import threads
from torchkura.brain.noisy_network import Learner, NoisyNetwork, loss_of
from torchkura.brain.target import Target
from torchkura.linalg.lyapunov import stationary_covariance
from torchkura.network import Network

Predictor = Callable[[NoisyNetwork], Tensor]
"""Gives the connectivity `(N, N)` for some parameters."""

_ITERATIONS = 60  # of L-BFGS, for each penalty
_PENALTIES = (1, 1e-1, 1e-2, 1e-3, 1e-4)  # on the mean square of the moves of the weights
_FOR_THE_FIT = 2 / 3  # of a recording, while the rest judges the penalties
_COSINES = 0.02, 0.99  # the range within which a start relies on a measured connectivity
_SCANNED = np.geomspace(0.1, 100, 13).tolist()  # the mean pull, over the rate of decay
_LOCAL = 2.5  # times the mean connectivity: along edges that have more, order is local
_LEAK = 1e-6  # of the mean degree. It keeps the common phase finite, and changes no difference


def start_linearized(learner: Learner, target: Target) -> float:
    """Move a learner to the best fit of the linearized oscillators. Give the penalty it took."""
    if not (names := learner.moves.keys() & {"k", "noise", "weight"}):
        return 0.0
    sizes = learner.start.weights().abs()
    of_edges = (sizes + sizes.T)[target.pairs]
    is_local = of_edges @ target.values > _LOCAL * of_edges.sum() * target.values.mean()
    by_edge = "weight" in names or bool(is_local)
    return _fit(learner, names, partial(_linearized, by_edge=by_edge), target)


def linear_rival(net: Network, learn: Collection[str], target: Target) -> list[Tensor]:
    """Fit an Ornstein–Uhlenbeck process in both its usual forms, and give the connectivities.

    It learns k, and whichever of the noises and the weights the oscillators do. In the place of a
    frequency for each region it learns a rate of decay.
    """
    names, found = ("k", *(x for x in learn if x in ("noise", "omega", "weight"))), []
    for form in (_diffusive, _additive):
        with torch.inference_mode(False):
            learner = Learner(_unit_model(net), names)
        predict = partial(_correlations, form)
        _fit(learner, names, lambda _, own=predict: own, target)  # type: ignore[misc]
        with torch.no_grad():
            found.append(predict(learner.model()))
    return found


def scanned_linear_rival(net: Network, target: Target) -> list[Tensor]:
    """Give the same for the coupling that correlates best, as a scan would choose it."""
    model = _unit_model(net)
    models = [replace(model, k=factor * model.k) for factor in _SCANNED]

    def merit(matrix: Tensor) -> float:
        return float(target.correlation(matrix).nan_to_num(-1))

    return [max(map(partial(_correlations, x), models), key=merit) for x in (_diffusive, _additive)]


def _unit_model(net: Network) -> NoisyNetwork:
    """Here ω stands for the logarithm of the decay."""
    ones = torch.ones(net.n_nodes, dtype=torch.float64, device=net.device)
    k = net.n_nodes / net.adjacency.detach().values().abs().double().sum()
    return NoisyNetwork(net, k, ones, 0 * ones, ones[0], None)


def _correlations(form: Callable[[Tensor], Tensor], model: NoisyNetwork) -> Tensor:
    decay = form(model.k * model.weights()) + model.omega.exp().diag()
    covariance = stationary_covariance(decay, model.noise)
    size = covariance.diagonal().sqrt()
    return covariance / size.outer(size)


def _diffusive(weights: Tensor) -> Tensor:
    """Give the Laplacian. With their sizes on its diagonal, negative weights leave it stable."""
    return weights.abs().sum(1).diag() - weights


def _additive(weights: Tensor) -> Tensor:
    """Here all the regions decay alike, and just fast enough to be stable."""
    least = torch.linalg.eigvalsh(weights + weights.T)[-1] / 2
    return least.expand(len(weights)).diag() - weights


def _linearized(target: Target, by_edge: bool) -> Predictor:
    """Linearize the oscillators about a state that is as coherent as the measured one.

    An edge then pulls with its weight times the mean cosine across it. That is taken `by_edge` if
    order is local, or if learned weights can reach each pair's own value. Otherwise it is c_n·c_m,
    for the coherence c of each region with the whole. A phase has von Mises's distribution about
    those of its neighbours, and the factor on its noise gives a Gaussian the same coherence.
    """
    cosine = target.strengths.outer(target.strengths) / target.values.mean().clamp(min=_COSINES[0])
    if by_edge:
        upper = target.matrix.where(target.pairs, cosine).triu()
        cosine = upper + upper.T
    cosine = cosine.clamp(*_COSINES)

    def predict(model: NoisyNetwork) -> Tensor:
        weights = model.k * model.weights()
        sizes = weights.abs() + _LEAK * weights.detach().abs().mean()
        shares = sizes / sizes.sum(1, keepdim=True)
        local = (shares * cosine).sum(1)
        c = (local / (shares @ local).sqrt()).clamp(*_COSINES)
        concentration = c * (2 - c**2) / (1 - c**2)  # as approximated by Banerjee et al. (2005)
        noise = -2 * c * concentration * c.log() * model.dephasing()
        leak = (_LEAK * sizes.detach().sum(1).mean()).expand_as(c).diag()
        covariance = stationary_covariance(_diffusive(weights * cosine) + leak, noise)
        variance = covariance.diagonal()
        return (covariance - (variance + variance[:, None]) / 2).exp()

    return predict


def _fit(
    learner: Learner,
    names: Collection[str],
    model_for: Callable[[Target], Predictor],
    target: Target,
) -> float:
    """Fit some parameters. Weights get the penalty that best predicts the end of a recording."""
    penalty = 0.0
    if "weight" in names and (parts := target.split(_FOR_THE_FIT)) is not None:
        tried, predict = [], model_for(parts[0])
        for penalty in _PENALTIES:
            _minimize(learner, names, predict, parts[0], penalty)
            with torch.no_grad():
                loss = 1 - float(parts[1].correlation(predict(learner.model())).nan_to_num())
            tried.append((loss, penalty, {x: y.clone() for x, y in learner.state_dict().items()}))
        _, penalty, best = min(tried, key=lambda trial: trial[0])
        learner.load_state_dict(best)
    _minimize(learner, names, model_for(target), target, penalty)
    return penalty


def _minimize(
    learner: Learner, names: Collection[str], predict: Predictor, target: Target, penalty: float
) -> None:
    from scipy.optimize import Bounds, minimize  # slow to import

    # In these units the loss is about equally curved in a parameter and in a long list of them.
    moves = [learner.moves[name] for name in sorted(names)]
    units = np.concatenate([np.full(x.numel(), x.numel() ** 0.5) for x in moves])

    def flat(tensors: Collection[Tensor]) -> np.ndarray:
        return torch.cat([x.detach().flatten() for x in tensors]).cpu().numpy()

    def move_to(place: np.ndarray) -> None:
        values = torch.from_numpy(place * units).to(target.matrix.device)
        with torch.no_grad():
            for move, own in zip(moves, values.split([x.numel() for x in moves]), strict=True):
                move.copy_(own.view_as(move))

    def loss_and_gradient(place: np.ndarray) -> tuple[float, np.ndarray]:
        threads.stop_if_cancelled()
        move_to(place)
        with torch.inference_mode(False), torch.enable_grad():
            loss = loss_of(predict(learner.model()), target) + learner.penalty(penalty)
            return float(loss.detach()), flat(torch.autograd.grad(loss, moves)) * units

    ends = zip(*map(learner.range_of, sorted(names)), strict=True)
    bounds, options = Bounds(*(flat(end) / units for end in ends)), {"maxfun": _ITERATIONS}
    move_to(
        minimize(
            loss_and_gradient,
            flat(moves) / units,
            method="L-BFGS-B",
            jac=True,
            bounds=bounds,
            options=options,
        ).x
    )
