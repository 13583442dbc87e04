"""Reasons not to believe a solution of the equations.

Incoherence always solves them, even where it is unstable, and so do equal phases that negative
weights would pull apart. With noise they let each node fluctuate alone in a steady field, whereas
on a ring or between modules whole regions wander.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchkura.base.memory import chunks
from torchkura.base.seeds import streams
from torchkura.linalg.krylov import TINY, conjugate_gradients, dot, norm
from torchkura.linalg.statistics import weighted_quantiles
from torchkura.theory.resolved.equations import Equations

# A mode counts as growing if its rate exceeds this share of the spread of ω, and also this many
# times the spread over √N. Slower growth could come from the graininess of the sample.
_CLEAR_GROWTH, _GRAININESS = 0.05, 2.0
_CLEAR_GAIN = 1.05
_QUANTILES, _TAIL_POINTS = 32, 12  # frequencies that are tried within the sample, and on each side

_PROBES = 12  # random vectors, which estimate a trace
_TOLERANCE, _MOST_ITERATIONS = 0.02, 2000
_LOCKED, _SADDLE_TOLERANCE = 0.5, 1e-6


def incoherence_is_unstable(equations: Equations) -> Tensor:
    """Tell where a common mode grows out of m = 0, by Nyquist's criterion in the mean field.

    The gain round the loop is (k/2)·e^(−i·lag)·Σ w_n·d_n/(s + noise_n − iω_n). If it crosses the
    real axis beyond 1 as s runs up the line Re s = rate, some mode grows faster than that rate.
    """
    omega, weight = equations.omega, equations.weight
    levels = [i / _QUANTILES for i in range(_QUANTILES + 1)]
    inside = weighted_quantiles(omega.mT, weight.mT, levels)[:, :, None]
    spread = inside[3 * _QUANTILES // 4] - inside[_QUANTILES // 4]
    rate = spread * (_GRAININESS * norm(weight)).clamp(min=_CLEAR_GROWTH)
    damping = (rate + (0 if equations.noise is None else equations.noise)).clamp(min=1e-9)
    outside = torch.stack([damping.amax(1, keepdim=True) * 2**i for i in range(_TAIL_POINTS)])
    middle = inside[_QUANTILES // 2]
    tried = torch.cat([inside, middle - outside, middle + outside]).sort(0).values

    drive = equations.coupling / 2 * weight * equations.matrix.row_sums()
    gain = torch.stack([dot(drive, 1 / (damping + 1j * (own - omega))) for own in tried])
    before, after = gain[:-1], gain[1:]
    share = (before.imag / (before.imag - after.imag)).nan_to_num()
    crossing = before.real.lerp(after.real, share) * (before.imag * after.imag <= 0)
    return crossing.amax(0) > _CLEAR_GAIN


def is_saddle(equations: Equations, m: Tensor) -> Tensor:
    """Tell where the locked nodes of an undirected network with negative weights would move apart.

    Their Laplacian, with the weights k·A[n, m]·Re(m̄_n·m_m), then has a negative eigenvalue, and
    conjugate gradients give up on it.
    """
    m = m * (m.abs() > _LOCKED)

    def attraction(x: Tensor) -> Tensor:
        return equations.coupling.real * (m.conj() * (equations.matrix @ (m * x))).real

    stiffness = attraction(torch.ones_like(equations.omega))
    scale = stiffness.rsqrt().where(stiffness > TINY, 0)
    push = scale * torch.from_numpy(_generator().normal(size=(m.shape[1], 1))).to(m.device)
    push = push - scale * attraction(scale * push)  # which has no part in the common turn
    _, is_solved = conjugate_gradients(
        lambda x: x - scale * attraction(scale * x), push, _SADDLE_TOLERANCE, _MOST_ITERATIONS
    )
    return ~is_solved


def _generator() -> np.random.Generator:
    return streams(0, "probes", 1)[0]


def lost_to_fluctuations(equations: Equations, m: Tensor) -> Tensor:
    """Estimate how much of r the noise takes away by moving many nodes together, `(B, 1, C)`.

    About an ordered state the phases are held by a Laplacian L, with the weights
    k·cos(lag)·A[n, m]·|m_n|·|m_m|, and have the variances noise·(L⁺)_nn. The equations allow for
    noise/L_nn. The mean excess v over that lowers r by the factor e^(−v/2).
    """
    assert equations.noise is not None
    columns = torch.arange(m.shape[-1], device=m.device)
    probes = torch.from_numpy(_generator().choice([-1.0, 1.0], (m.shape[1], _PROBES))).to(m.device)
    variance = [
        _excess_variance(equations.select(columns[part]), m[..., part].abs(), probes)
        for part in chunks(len(columns), 8 * _PROBES * m[..., 0].nbytes)
    ]
    return dot(equations.weight, m).abs() * -torch.expm1(-torch.cat(variance, -1) / 2)


def _excess_variance(equations: Equations, size: Tensor, probes: Tensor) -> Tensor:
    """Give Σ share_n·noise_n·((L⁺)_nn − 1/L_nn), where each node has its share of r."""
    assert equations.noise is not None
    a, runs = equations.matrix.magnitudes(), size.shape[-1]
    share = equations.weight * size / dot(equations.weight, size).clamp(min=TINY)
    pull = equations.coupling.real.abs()
    size, share, noise, pull = (
        x.repeat_interleave(_PROBES, -1) for x in (size, share, equations.noise, pull)
    )

    def attraction(x: Tensor) -> Tensor:
        x = size * x
        return pull * size * (a @ x if a.symmetric else (a @ x + a.transposed_product(x)) / 2)

    # Scaled by its diagonal, L is 1 − J. Turning all the phases together costs nothing.
    stiffness = attraction(torch.ones_like(size))
    scale = stiffness.rsqrt().where(stiffness > TINY, 0)
    push = (share * noise).sqrt() * probes.repeat(1, runs)
    push = scale * (push - share * push.sum(1, keepdim=True))
    iterations = min(2 * size.shape[1], _MOST_ITERATIONS)
    response, _ = conjugate_gradients(
        lambda x: x - scale * attraction(scale * x), push, _TOLERANCE, iterations
    )
    excess = dot(push, response - push).unflatten(-1, (runs, _PROBES)).mean(-1)
    return excess.nan_to_num(math.inf).clamp(min=0)
