"""How much the fluctuations of one neighbour lower a node's response: the coefficients a and b.

docs/method/sparse.md derives them. With the noise D, and ĝ(t) the characteristic function of g:

    χ = ∫ e^(−Dt) ĝ(t)                      P = ∫∫ t e^(−D(t + 5s)) ĝ(t + 2s) ĝ(s)
    μ = ∫ t e^(−Dt) ĝ(t)                    Q = ∫∫∫ e^(−D(t + 5s + 2u)) ĝ(t + 2s + u) ĝ(s + u)
    a = 2(P + Q)/χ³                         b = (P + 2Q − χ(μ − χ²))/χ³

The work is done on the CPU, with times in units of one over the width of g.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import CPU, double, plain
from torchkura.frequencies.distribution import FrequencyDistribution, SciPyDistribution
from torchkura.frequencies.families import Identical

_STEP, _COUNT = 0.02, 2**13  # of the times at which ĝ is integrated
_FINER = 2**3  # the density is sampled as if ĝ were wanted for this many times as long

# The ĝ of a density with edges rings for ever, so it is faded out smoothly around these times. The
# two agree unless the integrals diverge, as they do for a density with a cusp at its centre.
_FADING, _AGREEMENT = (70.0, 35.0), 0.03

_tables: WeakKeyDictionary[object, Tensor] = WeakKeyDictionary()


def fluctuation_coefficients(g: FrequencyDistribution, noise: Tensor) -> Tensor:
    """Give a and b for a symmetric g, `(2,)`. They are NaN if their integrals diverge."""
    if isinstance(g, Identical):
        return noise.new_tensor([3 / 5, 2 / 5])
    damping = noise.to(CPU) / double(g._scale, CPU)
    shrink = 1 / (1 + plain(damping))  # noise shortens all the times
    places = shrink * torch.arange(_COUNT, dtype=torch.float64, device=CPU)
    below, table = places.long(), _characteristic(g)
    times, between = _STEP * places, table[below].lerp(table[below + 1], places - below)
    faded = between * torch.exp(-((times / times.new_tensor(_FADING)[:, None]) ** 4))
    found, rough = _coefficients(faded, times, damping)
    return found.where((found - rough).abs().max() <= _AGREEMENT, math.nan).to(noise.device)


def _characteristic(g: FrequencyDistribution) -> Tensor:
    """Give ĝ at the multiples of the step, for a width of 1. It is worked out once for a shape."""
    shape = g if isinstance(g, SciPyDistribution) else type(g)
    if shape not in _tables:
        count = _FINER * _COUNT
        spacing = math.pi / (_STEP * count)
        with torch.inference_mode(False):
            density = g._density(torch.from_numpy(spacing * (np.arange(count) + 0.5)))
            # The samples lie half a spacing from the points that the transform assumes.
            shift = torch.exp(-0.5j * math.pi / count * torch.from_numpy(np.arange(_COUNT + 1.0)))
            _tables[shape] = (
                2 * spacing * (torch.fft.rfft(density, 2 * count)[: _COUNT + 1] * shift).real
            )
    return _tables[shape]


def _coefficients(characteristic: Tensor, times: Tensor, damping: Tensor) -> Tensor:
    """Turn rows of ĝ into rows of a and b. Each inner integral runs from some time to ∞."""
    step = times[1]

    def onward(f: Tensor) -> Tensor:
        return step * (f.flip(-1).cumsum(-1).flip(-1) - f / 2)

    def at_twice(f: Tensor) -> Tensor:
        return torch.nn.functional.pad(f[..., ::2], (0, _COUNT // 2))

    def total(f: Tensor) -> Tensor:
        return step * (f.sum(-1) - f[..., 0] / 2)

    decay = torch.exp(-damping * times)
    once = onward(decay * characteristic)
    twice, damped = onward(once), onward(decay**2 * once)
    chi, mu = once[..., 0], twice[..., 0]
    p = total(decay**3 * characteristic * at_twice(twice))
    q = total(characteristic / decay * (damped - at_twice(damped)))
    return torch.stack([2 * (p + q), p + 2 * q - chi * (mu - chi**2)], -1) / chi[..., None] ** 3
