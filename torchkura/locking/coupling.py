"""The coupling at which full locking ends."""

import math

import torch
from torch import Tensor

from torchkura.base.arguments import Array
from torchkura.base.errors import warn
from torchkura.base.transforms import solver
from torchkura.locking.balance import Balance
from torchkura.locking.continuation import NeverLocks, follow
from torchkura.network import Network, as_node_values, batch_of, matrix_of
from torchkura.network.workload import sparing_threads

_ROUNDINGS = 4  # of ω, by which the means of separate parts may differ and count as equal


@solver
@torch.no_grad()
@sparing_threads
def locking_coupling(net: Network, omega: Array) -> Tensor:
    """Give the least coupling at which all the nodes can lock to one frequency.

    The solution of ω_n + k Σ_m A[n, m] sin(θ_m − θ_n) = Ω is followed down from strong coupling,
    until it ends or becomes unstable.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.

    Returns:
        The coupling, `()` or `(R,)`, without a gradient. It is infinite, with a warning that gives
        the reason, if no coupling locks every node.

    Example:
        >>> import torchkura as tk
        >>> round(float(tk.locking_coupling(tk.generators.complete(2), [1.0, 2.0])), 6)
        0.5
    """
    omega = as_node_values("omega", omega, net)
    batch, matrix = batch_of(net, 1.0, omega=omega), matrix_of(net)
    rounding = _ROUNDINGS * torch.finfo(omega.dtype).eps
    found, reasons = [], []
    for index, own in enumerate(batch.spread(omega.double())):
        balance = Balance(matrix.block(index))
        for column in own.split(1, -1):
            try:
                found.append(_end_of_locking(balance, column[None], rounding))
            except NeverLocks as reason:
                found.append(math.inf)
                reasons.append(reason)
    if reasons:
        which = f"{len(reasons)} of {len(found)} realizations" if batch.shape else "this network"
        warn("never_locks", f"no coupling locks all of {which}: {reasons[0]}")
    return torch.tensor(found, dtype=torch.float64, device=net.device).reshape(batch.shape)


def _end_of_locking(balance: Balance, omega: Tensor, rounding: float) -> float:
    if bool(omega.max() == omega.min()) and not balance.matrix.signed:
        return 0.0
    return 1 / follow(balance, _centred(balance, omega, rounding))[0]


def locked_state(net: Network, omega: Tensor, k: float) -> tuple[Tensor, float]:
    """Give the phases `(N,)` and the frequency of one network's locked state at a coupling.

    Raises `NeverLocks` if there is none.
    """
    rounding = _ROUNDINGS * torch.finfo(omega.dtype).eps
    balance, own = Balance(matrix_of(net)), omega.double()
    load, state = follow(balance, _centred(balance, own[None, :, None], rounding), 1 / k)
    if load < 1 / k:
        raise NeverLocks(f"it needs a coupling of at least {1 / load:.5g}")
    return state.theta.flatten(), float(own.mean() + k * state.nu)


def _centred(balance: Balance, omega: Tensor, rounding: float) -> Tensor:
    centred = balance.centred(omega)
    means = omega - centred
    if bool(means.max() - means.min() > rounding * omega.abs().max()):
        parts = len(balance.held)
        raise NeverLocks(f"{parts} parts that nothing joins have different mean frequencies")
    return centred
