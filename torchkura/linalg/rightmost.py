"""The rightmost eigenvalue of M = scale·A + diag(shift), without forming M.

Arnoldi on M itself favours the ends of the spectrum's long, imaginary side and misses the
rightmost value. On the propagator exp(tM) that value is the one of largest modulus.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.linalg.dense import eig
from torchkura.linalg.krylov import TINY, arnoldi_step, dot, peak
from torchkura.linalg.matrix import Matrix
from torchkura.linalg.propagator import Propagator

BASIS = 40
_KEPT = 16
_STEPS_PER_LOOK = 4
_RIVALS, _RESOLVED = 3, 1e-6  # runners-up that must lie lower by their errors, or have this error


class Rightmost(NamedTuple):
    """For each run."""

    vector: Tensor
    """Of unit length, `(B, N, C)`."""
    settled: Tensor
    margin: Tensor
    """By which the real parts of the other eigenvalues lie lower, as far as they are known."""
    products: int


def rightmost(
    matrix: Matrix, scale: Tensor, shift: Tensor, coupling_norm: Tensor, tol: float, max_iter: int
) -> Rightmost:
    """Solve by thick-restart Arnoldi.

    `scale` is real, `(B, 1, C)`; `shift` is complex, `(B, N, C)`; `coupling_norm` bounds
    ‖scale·A‖; `max_iter` bounds the products with A.
    """
    blocks, n, columns = shift.shape
    shift = shift - torch.complex(_middle(shift.real), _middle(shift.imag))
    allowed = tol * (coupling_norm + peak(shift)).clamp(min=TINY) / 10
    found, size = _start(scale, shift), min(BASIS, n)
    propagate = Propagator.of(matrix, scale, shift, coupling_norm, found, tol)
    basis = shift.new_zeros(blocks, columns, size + 1, n)
    basis[:, :, 0] = found.mT
    hessenberg = shift.new_zeros(blocks, columns, size + 1, size)
    settled, margin = torch.zeros_like(scale, dtype=torch.bool), torch.zeros_like(scale)
    live, j, products = torch.arange(columns, device=shift.device), 0, 0

    while (products := products + len(propagate.shares)) <= max_iter:
        arnoldi_step(basis, hessenberg, j, propagate(basis[:, :, j].mT.contiguous()).mT)
        j += 1
        if j % _STEPS_PER_LOOK and j < size:
            continue
        moduli, errors, vectors = _ritz_pairs(hessenberg, j)
        best = (vectors[..., :1].mT @ basis[:, :, :j])[:, :, 0].mT
        miss = eigenvalue(matrix, scale[..., live], shift[..., live], best)[1]
        top, rivals = moduli[..., :1], slice(_RIVALS + 1)
        clear = (moduli + errors <= top) | (errors <= _RESOLVED * top)
        lead = (top / (moduli + errors)[..., 1:][..., rivals].amax(-1, keepdim=True)).log().mT
        is_open = ~settled[..., live]
        found[..., live] = best.where(is_open, found[..., live])
        margin[..., live] = (lead / propagate.time).where(is_open, margin[..., live])
        settled[..., live] |= (miss <= allowed[..., live]) & clear[..., rivals].all(-1)[:, None]
        going = ~settled[..., live].all(0)[0]
        if not bool(going.any()) or j == n:
            break
        if not bool(going.all()):
            live, basis, hessenberg = live[going], basis[:, going], hessenberg[:, going]
            propagate = propagate.select(going)
        if j == size:
            j = _restart(basis, hessenberg, vectors[:, going, :, :_KEPT])
    return Rightmost(found, settled, margin, products)


def eigenvalue(matrix: Matrix, scale: Tensor, shift: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """Give the Rayleigh quotient s of a unit vector, and ‖Mu − su‖."""
    image = scale * (matrix @ u) + shift * u
    value = dot(u.conj(), image)
    return value, torch.linalg.vector_norm(image - value * u, dim=1, keepdim=True)


def _middle(x: Tensor) -> Tensor:
    return (x.amax(1, keepdim=True) + x.amin(1, keepdim=True)) / 2


def _start(scale: Tensor, shift: Tensor) -> Tensor:
    """Give a random unit vector; without coupling, the answer."""
    drawn = devices.upload(np.random.default_rng(0).normal(1, 1, (shift.shape[1], 2)), shift.device)
    uncoupled = torch.zeros_like(shift).scatter_(1, shift.real.argmax(1, keepdim=True), 1)
    start = uncoupled.where(scale == 0, torch.view_as_complex(drawn)[:, None])
    return start / torch.linalg.vector_norm(start, dim=1, keepdim=True)


def _ritz_pairs(hessenberg: Tensor, j: int) -> tuple[Tensor, Tensor, Tensor]:
    """Give the falling moduli of the Ritz values, their errors, and their vectors as columns."""
    values, vectors = eig(hessenberg[..., :j, :j])
    moduli, order = values.abs().sort(-1, descending=True)
    vectors = vectors.gather(-1, order[:, :, None].expand_as(vectors))
    return moduli, (hessenberg[..., j : j + 1, :j] @ vectors)[:, :, 0].abs(), vectors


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
