"""Cheap measures of the spectrum of a non-negative matrix, `(B, 1, 1)`.

For any positive x, the spectral radius of a non-negative M is at most the largest of (Mx)_n/x_n
(Collatz and Wielandt). A few power iterations make that nearly sharp, and it is never too low.
"""

from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchkura.linalg.krylov import TINY, Linear, dot, lanczos_steps, norm
from torchkura.linalg.matrix import Matrix

_ITERATIONS = 4
_FLOOR = 1e-30  # of the largest entry: keeps x positive on nodes without edges

# Enough for a mode of half again the others' strength to emerge from a million nodes.
_SECOND_ITERATIONS = 10
_GRADES = 4  # to an octave

# A mode that exceeds the others by this margin gains a factor of 10¹² on them in so many steps.
_MARGIN, _LANCZOS_STEPS = 1.1, 24


def largest_singular_value(matrix: Matrix) -> Tensor:
    """Bound ‖A‖₂, which is λ for a symmetric A."""
    start = matrix.column_sums().sqrt()
    return _spectral_radius(lambda x: matrix.transposed_product(matrix @ x), start).sqrt()


def second_singular_value(matrix: Matrix) -> Tensor:
    """Estimate it by power iterations on two vectors.

    They approach it from below, and from a random start. Rounding up to a grade makes up for the
    first, and all but hides the second.
    """
    first = matrix.column_sums()
    second = _random_vector(matrix).expand_as(first)
    for _ in range(_SECOND_ITERATIONS):
        first = first / norm(first).clamp(min=TINY)
        second = second - first * dot(first, second)
        second = second / norm(second).clamp(min=TINY)
        image = matrix @ torch.cat([first, second], -1)
        first, second = matrix.transposed_product(image).chunk(2, -1)
    largest, runner_up = norm(image).chunk(2, -1)
    grade = (_GRADES * (runner_up / largest.clamp(min=TINY)).log2() - 1e-9).ceil()
    return largest * (grade / _GRADES).exp2()


def laplacian_radius(matrix: Matrix) -> Tensor:
    """Bound the eigenvalues of every Laplacian whose weights are at most A's in magnitude."""
    degree = matrix.row_sums()
    return _spectral_radius(lambda x: degree * x + matrix @ x, degree)


def scaled_laplacian_radius(matrix: Matrix, gain: Tensor) -> Tensor:
    """Estimate the largest eigenvalue of gain·(D − A) for a symmetric A, with a margin.

    Unless a network is nearly bipartite, that lies well below `laplacian_radius`. The estimate is
    that of Lanczos's method, which approaches it from below.
    """
    root, degree = gain.sqrt(), matrix.row_sums()
    start = _random_vector(matrix).expand_as(degree)
    steps = lanczos_steps(
        lambda x: gain * degree * x - root * (matrix @ (root * x)), start / norm(start)
    )
    terms = [torch.cat([alpha, beta], 2) for _, alpha, beta in islice(steps, _LANCZOS_STEPS)]
    alpha, beta = torch.cat(terms, 1).unbind(2)
    lower_triangle = alpha.diag_embed() + beta[:, :-1].diag_embed(-1)
    return _MARGIN * torch.linalg.eigvalsh(lower_triangle)[:, -1, None, None]


def _random_vector(matrix: Matrix) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).normal(size=(matrix.n, 1))).to(matrix.device)


def _spectral_radius(apply: Linear, start: Tensor) -> Tensor:
    image = start
    for _ in range(_ITERATIONS):
        x = (image / image.amax(1, keepdim=True)).nan_to_num(1.0).clamp(min=_FLOOR)
        image = apply(x)
    return (image / x).amax(1, keepdim=True)
