"""The coupling beyond which a stronger one changes little."""

import torch
from torch import Tensor

from torchkura.linalg.matrix import Matrix
from torchkura.locking.balance import Balance, random_force


def settling_coupling(matrix: Matrix, omega: Tensor, noise: float) -> float:
    """Estimate the k at which one network's phases would lie within a radian of each other.

    It is a linear estimate, for |A|, in which each separate part turns at its own rate.
    """
    balance = Balance(matrix.magnitudes())
    omega = omega.double().reshape(1, -1, 1)
    omega, kicks = balance.centred(omega), balance.centred(random_force(omega))
    respond = balance.response(torch.zeros_like(omega))
    by_omega, by_noise = respond(omega), respond(kicks)
    if by_omega is None or by_noise is None:
        return torch.inf
    spread = max(balance.largest_gap(by_omega.theta), float(by_omega.theta.std()))
    return max(spread, noise * abs(float((kicks * by_noise.theta).mean())))
