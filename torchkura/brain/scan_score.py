"""How well a model's pairs correlate with a target, as they would after an endless run.

A finite run adds sampling noise to every pair. That leaves their covariance with the target as it
is, but inflates their variance, and so lowers Pearson's coefficient, most of all at weak coupling.
The two halves of a run have independent noise, so the product of their values gives the variance
without it. The error comes from a jackknife, which leaves out each block of the run in turn.
"""

from typing import Literal, TypeAlias

import torch
from torch import Tensor

from torchkura.brain.target import FLAT, Target
from torchkura.dynamics.observe.pairs import PAIR_BLOCKS

Measure: TypeAlias = Literal["modulus", "real part", "correlation"]
"""The first two are of ⟨e^(i(θ_n − θ_m))⟩, and the last is Pearson's, between two signals."""

UNKNOWN = 1.0
"""The error of a correlation about which a run has shown nothing."""

_HALF = PAIR_BLOCKS // 2
_SIGMAS = 2  # by which the variance over the pairs must exceed 0
_STILL = 1e-6  # the variance of a signal of order 1 that does not move


def blocks_of(signal: Tensor) -> Tensor:
    """Give the sums of a signal `(T, N)` as `PairBlocks` keeps those of the sines."""
    signal = signal.double()
    table = torch.nn.functional.pad((signal - signal.mean(0)) / signal.std(0), (0, 1), value=1)
    return torch.stack([part.T @ part for part in table.tensor_split(PAIR_BLOCKS)])


def correlation_and_error(target: Target, blocks: Tensor, measure: Measure) -> Tensor:
    """Score one run from its `PairBlocks`. By chance the score may exceed 1.

    Both numbers are NaN if all pairs are alike. If sampling noise hides any pattern that they have,
    the score is Pearson's coefficient as it stands, and the error is `UNKNOWN`.
    """
    blocks = blocks.to(torch.promote_types(blocks.dtype, torch.float64))
    early, late = (_pairs_of(half, target, measure) for half in blocks.chunk(2))
    # The whole run comes first, then each early block is left out, and then each late one.
    early = torch.cat([early, early[:1].expand(_HALF, -1)])
    late = torch.cat([late[:1].expand(_HALF + 1, -1), late[1:]])
    whole = (early[0] + late[0]) / 2
    whole = whole.abs() if measure == "modulus" else whole
    if not whole.std() > FLAT:
        return whole.new_full((2,), torch.nan)

    product = (early * late.conj()).real
    if measure == "modulus":
        # Noise lengthens a mean phasor. This factor undoes that to second order for a locked pair,
        # and has a mean of 0 for a pair that drifts.
        cosine = (product / (early.abs() * late.abs())).nan_to_num()
        early, late = (x.abs() * cosine.sign() * cosine.abs().sqrt() for x in (early, late))
    variance = product.mean(1) - early.mean(1) * late.mean(1)
    wanted = (target.values - target.values.mean()) / target.values.std(correction=0)
    scores = ((early + late) / 2 * wanted).mean(1) / variance.sqrt()

    bias, scatter = _jackknife(scores)
    is_seen = variance[0] > _SIGMAS * _jackknife(variance)[1] and blocks[:, -1, -1].abs().all()
    if is_seen and (error := scatter.hypot(bias)) < UNKNOWN:
        return torch.stack([scores[0] - bias, error])
    as_it_stands = (whole * wanted).mean() / whole.std(correction=0)
    return torch.stack([as_it_stands, torch.full_like(as_it_stands, UNKNOWN)])


def connectivity_in(blocks: Tensor, measure: Measure) -> Tensor:
    """Give the matrix `(N, N)` of a whole run from its `PairBlocks`."""
    matrix = _matrices_of(blocks.sum(0), measure)
    return (matrix.abs() if measure == "modulus" else matrix).double()


def _pairs_of(blocks: Tensor, target: Target, measure: Measure) -> Tensor:
    """Give the pairs that count from all of some blocks, and then from all but each of them."""
    sums = blocks.sum(0) - torch.cat([torch.zeros_like(blocks[:1]), blocks])
    return _matrices_of(sums, measure)[:, target.pairs]


def _matrices_of(sums: Tensor, measure: Measure) -> Tensor:
    means = sums / sums[..., -1:, -1:].real
    if measure != "correlation":
        return means if measure == "modulus" else means.real
    covariance = means[..., :-1, :-1] - means[..., :-1, -1:] * means[..., -1:, :-1]
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    size = variance.where(variance > _STILL, torch.nan).sqrt()
    return covariance / size[..., None] / size[..., None, :]


def _jackknife(values: Tensor) -> tuple[Tensor, Tensor]:
    """Give the bias and the standard error of the first value, from the others."""
    halves = values[1:].view(2, _HALF)
    bias = (_HALF - 1) * (halves.mean(1) - values[0]).sum()
    return bias, ((_HALF - 1) * halves.var(1, correction=0).sum()).sqrt()
