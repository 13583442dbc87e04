"""The rightmost eigenvalue of M = scale·A + diag(shift), without forming M.

Arnoldi on M itself favours the ends of the spectrum's long, imaginary side and misses the
rightmost value. On the propagator exp(tM) that value is the one of largest modulus.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchkura.linalg.dense import eig
from torchkura.linalg.krylov import TINY, arnoldi_step, dot, peak
from torchkura.linalg.matrix import Matrix
from torchkura.linalg.statistics import median

BASIS = 40
_KEPT = 16
_SPAN = 30.0  # t times the spectral radius, outlying frequencies aside
_SUBSTEP = 5.0  # the most that one Taylor series covers
_TERMS = 22  # 5^23 / 23! = 5e-7; any polynomial keeps the eigenvectors exact


def rightmost(
    matrix: Matrix, scale: Tensor, shift: Tensor, coupling_norm: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Give the unit eigenvector `(B, N, C)` by thick-restart Arnoldi, and which runs settled.

    `scale` is real, `(B, 1, C)`; `shift` is complex, `(B, N, C)`; `coupling_norm` bounds
    ‖scale·A‖; `max_iter` bounds the products with A.
    """
    blocks, n, columns = shift.shape
    centre = torch.complex(median(shift.real.mT), median(shift.imag.mT))[:, None]
    shift = shift - centre
    radius = (coupling_norm + peak(shift)).clamp(min=TINY)
    bulk = shift.abs().sort(1).values[:, None, math.ceil(0.9 * n) - 1]
    bulk = torch.where(scale == 0, radius, bulk)
    t = _SPAN / torch.minimum(radius, coupling_norm + 3 * bulk).clamp(min=TINY)
    substeps = math.ceil(float((t * radius).max()) / _SUBSTEP - 1e-9)

    start = torch.from_numpy(np.random.default_rng(0).normal(1, 1, (n, 2))).to(shift.device)
    start = torch.view_as_complex(start)[None, :, None].expand_as(shift)
    uncoupled = torch.zeros_like(shift).scatter_(1, shift.real.argmax(1, keepdim=True), 1)
    start = torch.where(scale == 0, uncoupled, start)
    size = min(BASIS, n)
    basis = shift.new_zeros(blocks, columns, size + 1, n)
    basis[:, :, 0] = (start / torch.linalg.vector_norm(start, dim=1, keepdim=True)).mT
    hessenberg = shift.new_zeros(blocks, columns, size + 1, size)
    found = basis[:, :, 0].mT.clone()
    settled = torch.zeros_like(scale, dtype=torch.bool)
    live, j = torch.arange(columns, device=shift.device), 0

    for _ in range(max_iter // (substeps * _TERMS)):
        a, d, step = scale[..., live], shift[..., live], t[..., live] / substeps
        image = _propagate(matrix, a * step, d * step, basis[:, :, j].mT.contiguous(), substeps)
        arnoldi_step(basis, hessenberg, j, image.mT)
        j += 1
        if j % 4 and j < size:
            continue
        values, vectors = eig(hessenberg[..., :j, :j])
        order = values.abs().argsort(-1, descending=True)
        moduli = values.abs().gather(-1, order)
        vectors = vectors.gather(-1, order[:, :, None].expand_as(vectors))
        best = (vectors[..., :1].mT @ basis[:, :, :j])[:, :, 0].mT
        miss = eigenvalue(matrix, a, d, best)[1]
        # The runners-up must be resolved too, or else lie lower by more than their errors.
        errors = (hessenberg[..., j : j + 1, :j] @ vectors)[:, :, 0].abs()
        clear = (moduli + errors <= moduli[..., :1]) | (errors <= 1e-6 * moduli[..., :1])
        done = (miss <= tol * radius[..., live] / 10) & clear[..., :4].all(-1)[:, None]
        found[..., live] = torch.where(settled[..., live], found[..., live], best)
        settled[..., live] |= done
        going = ~settled[..., live].all(0)[0]
        if not bool(going.any()) or j == n:
            break
        if not bool(going.all()):
            live, basis, hessenberg = live[going], basis[:, going], hessenberg[:, going]
        if j == size:
            j = _restart(basis, hessenberg, vectors[:, going, :, :_KEPT])
    return found, settled


def eigenvalue(matrix: Matrix, scale: Tensor, shift: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """Give the Rayleigh quotient s of a unit vector, and ‖Mu − su‖."""
    image = scale * (matrix @ u) + shift * u
    value = dot(u.conj(), image)
    return value, torch.linalg.vector_norm(image - value * u, dim=1, keepdim=True)


def _propagate(matrix: Matrix, scale: Tensor, shift: Tensor, x: Tensor, substeps: int) -> Tensor:
    scale = scale.to(x.dtype)
    for _ in range(substeps):
        term, x = x, x.clone()
        for order in range(1, _TERMS + 1):
            term = (matrix @ term).mul_(scale).addcmul_(shift, term).mul_(1 / order)
            x += term
    return x


def _restart(basis: Tensor, hessenberg: Tensor, ritz_vectors: Tensor) -> int:
    """Shrink the Arnoldi relation in place to the span of some Ritz vectors."""
    q = torch.linalg.qr(ritz_vectors).Q
    size, kept = q.shape[-2:]
    projected, last_row = q.mH @ hessenberg[..., :size, :] @ q, hessenberg[..., size:, :] @ q
    basis[:, :, :kept] = q.mT @ basis[:, :, :size]
    basis[:, :, kept] = basis[:, :, size]
    hessenberg.zero_()
    hessenberg[..., : kept + 1, :kept] = torch.cat([projected, last_row], -2)
    return kept
