"""A model's prediction of a connectivity, scored beside those of its rivals.

Most of a measured connectivity is each region's mean, which any model with a parameter for each
region can copy. What a connectome explains shows in the rest, and on data that were held back.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkura.base import seeds
from torchkura.brain.target import FLAT, Target, bare_weights
from torchkura.network import Network

MEASURES = ("fitted", "held_out", "beyond_strengths")
RIVALS = {
    "model": "the oscillators",
    "linear": "a linear model",
    "shuffled": "shuffled connectomes",
    "strengths": "the regions' means alone",
    "weights": "the bare weights",
}

Scores = dict[str, dict[str, float]]
Regression = Callable[[Tensor], Tensor]
"""Gives the part of the pairs' values `(..., P)` that a score leaves out."""

_SIGMAS = 3  # by which a lead must exceed its error. By chance that happens about once in 100
_RELABELLINGS = 64


class Score(NamedTuple):
    """One correlation over the pairs."""

    value: float
    by_block: np.ndarray
    """What it is when each block of time is left out of the data."""
    own_error: float
    """From the model's own noise, or from the choice of the shuffles."""

    @property
    def error(self) -> float:
        """From the blocks, by the jackknife, and from the model."""
        return math.hypot(jackknife_error(self.by_block), self.own_error) + 0 * self.value

    def lead_over(self, other: "Score") -> "Score":
        """Give the difference. Both scores meet the same blocks, so much of their error cancels."""
        own_error = math.hypot(self.own_error, other.own_error)
        return Score(self.value - other.value, self.by_block - other.by_block, own_error)


_NO_SCORE = Score(math.nan, np.zeros(0), math.nan)


def scores_of(
    net: Network,
    fitted: Target,
    held_out: Target | None,
    model: Tensor,
    linear: list[Tensor],
    shuffled: list[Tensor],
    seed: int,
) -> Scores:
    """Score predictions that were made from `fitted`. A simulated one has a first axis of runs.

    Of the `linear` ones, the best counts in each measure, so that no poor form is the rival.
    """
    test, strengths = held_out or fitted, fitted.strengths
    data = zip(
        MEASURES,
        (fitted, held_out, test),
        (_mean, _mean, _beyond(strengths, test.pairs)),
        strict=True,
    )
    single = {"strengths": strengths.outer(strengths), "weights": bare_weights(net)}
    found: Scores = {name: {} for name in RIVALS}
    for measure, target, regression in data:
        own = {name: _score(x[None], target, regression) for name, x in single.items()}
        forms = (_score(x[None], target, regression) for x in linear)
        own["linear"] = max(forms, key=lambda x: np.nan_to_num(x.value, nan=-1), default=_NO_SCORE)
        own["model"] = _score(model, target, regression)
        each = [_score(runs, target, regression) for runs in shuffled]
        spread = float(np.std([x.value for x in each], ddof=1))
        own["shuffled"] = Score(
            float(np.mean([x.value for x in each])),
            np.mean([x.by_block for x in each], 0),
            spread / len(each) ** 0.5,
        )
        if measure == "beyond_strengths":
            own["strengths"] = _NO_SCORE  # since nothing of it is left
            spread = max(spread, _by_chance(model, test, regression, seed))
        for name, score in own.items():
            found[name] |= {measure: score.value, f"{measure}_error": score.error}
        for name in ("linear", "shuffled"):
            lead = _NO_SCORE if math.isnan(own[name].value) else own["model"].lead_over(own[name])
            # Even a connectome that means nothing differs from the mean of the shuffled ones.
            error = math.hypot(lead.error, spread if name == "shuffled" else 0)
            found[name] |= {f"{measure}_lead": lead.value, f"{measure}_lead_error": error}
    return found


def _beyond(s: Tensor, pairs: Tensor) -> Regression:
    """Regress on a_n + a_m and b_n·s_m + b_m·s_n, for the means s and any numbers a and b.

    That takes out s_n·s_m, and with it whatever a model makes of a parameter for each region.
    """
    first, second = pairs.nonzero(as_tuple=True)
    counted = (pairs | pairs.T).double()
    factors = torch.stack([torch.ones_like(s), s])
    own = torch.einsum("nm,fm,gm->fgn", counted, factors, factors).diag_embed()
    gram = own + torch.einsum("nm,fm,gn->fgnm", counted, factors, factors)
    inverse = torch.linalg.pinv(
        gram.transpose(1, 2).reshape(2 * len(counted), -1), hermitian=True, rtol=1e-10
    )

    def explained(values: Tensor) -> Tensor:
        upper = values.new_zeros(*values.shape[:-1], *counted.shape)
        upper[..., first, second] = values
        a, b = ((factors @ (upper + upper.mT)).flatten(-2) @ inverse).chunk(2, -1)
        return (
            a[..., first] + a[..., second] + b[..., first] * s[second] + b[..., second] * s[first]
        )

    return explained


def _mean(values: Tensor) -> Tensor:
    return values.mean(-1, keepdim=True)


def _residual(values: Tensor, regression: Regression) -> Tensor:
    """Give what is left of `(..., P)`, with a length of 1, or NaN if nothing is."""
    rest = values - regression(values)
    length = rest.norm(dim=-1, keepdim=True)
    return rest / length.where(length > FLAT * values.norm(dim=-1, keepdim=True), torch.nan)


def _score(runs: Tensor, target: Target | None, regression: Regression) -> Score:
    """Correlate the mean of some runs. Their noise lowers that, which the jackknife corrects."""
    if target is None:
        return _NO_SCORE
    own, count = runs.double()[:, target.pairs], len(runs)
    data = _residual(torch.cat([target.values[None], target.without_each_block]), regression)
    values = (data @ _residual(own.mean(0), regression)).cpu().numpy()
    if count == 1:
        return Score(float(values[0]), values[1:], 0.0)
    without_each = (_residual(own.sum(0) - own, regression) @ data[0]).cpu().numpy()
    value = np.clip(count * values[0] - (count - 1) * without_each.mean(), -1, 1)
    return Score(float(value), values[1:], jackknife_error(without_each))


def _by_chance(runs: Tensor, target: Target, regression: Regression, seed: int) -> float:
    """Give the scatter of the score when the regions of what is left of a prediction are mixed."""
    (rng,), n = seeds.streams(seed, "relabelling", None), len(target.pairs)
    rest = torch.zeros_like(target.matrix)
    rest[target.pairs] = _residual(runs.double().mean(0)[target.pairs], regression)
    orders = (torch.from_numpy(rng.permutation(n)).to(rest.device) for _ in range(_RELABELLINGS))
    data, rest = _residual(target.values, regression), rest + rest.T
    scores = [_residual(rest[order][:, order][target.pairs], regression) @ data for order in orders]
    return float(torch.stack(scores).nan_to_num().std())


def jackknife_error(values: np.ndarray) -> float:
    """Give the standard error of an estimate from its values with each sample left out in turn."""
    return float(values.std() * math.sqrt(len(values) - 1)) if len(values) else 0.0


def _standing(scores: Scores, rival: str, measure: str) -> int:
    """Give 1 if the model is ahead of a rival, −1 if it is behind, and 0 if neither is shown."""
    lead, error = scores[rival][f"{measure}_lead"], scores[rival][f"{measure}_lead_error"]
    return int(np.sign(lead)) if abs(lead) > _SIGMAS * error else 0


def beats(scores: Scores) -> dict[str, bool]:
    """Tell which rivals the model is shown to beat.

    Copying the regions' means more closely than the linear model does is no merit, so a lead over
    that counts only if the connectome matters. The model must not be behind in the other measure.
    """
    whole = "fitted" if math.isnan(scores["model"]["held_out"]) else "held_out"
    shuffled = _standing(scores, "shuffled", "beyond_strengths") > 0
    standings = [_standing(scores, "linear", x) for x in (whole, "beyond_strengths")]
    return {"shuffled": shuffled, "linear": shuffled and max(standings) > 0 and min(standings) >= 0}


def verdict_of(scores: Scores) -> str:
    """Say in one sentence what the connectome explains, and what the oscillators add."""
    ahead, is_held_back = beats(scores), not math.isnan(scores["model"]["held_out"])
    connectome = "predicts better" if ahead["shuffled"] else "is not shown to predict better"
    oscillators = "do better than" if ahead["linear"] else "are not shown to add anything to"
    where = "On held-back data" if is_held_back else "On the data that it was fitted to"
    sentence = f"{where}, this connectome {connectome} than a shuffled one"
    if not math.isnan(scores["linear"]["fitted"]):
        sentence += f", and the oscillators {oscillators} a linear model"
    return sentence + ("." if is_held_back else "; nothing was held back.")


def table_of(scores: Scores) -> dict[str, list[str]]:
    """Give the scores as columns of text, without a measure that none has."""
    table = {"correlation with the data": [*RIVALS.values()]}
    for measure in MEASURES:
        cells = [cell(scores[name], measure) for name in RIVALS]
        if set(cells) != {"–"}:
            table[measure.replace("_", " ")] = cells
    return table


def cell(scores: dict[str, float], measure: str) -> str:
    """Write one score, with its error if it has one."""
    value, error = scores[measure], scores[f"{measure}_error"]
    return "–" if math.isnan(value) else f"{value:.3f}" + f" ± {error:.3f}" * (error > 0)
