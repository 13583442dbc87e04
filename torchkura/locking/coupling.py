"""The coupling at which full locking ends."""

import math

import torch
from torch import Tensor

from torchkura.base.arguments import Array
from torchkura.base.errors import warn
from torchkura.base.transforms import solver
from torchkura.locking.balance import Balance
from torchkura.locking.continuation import NeverLocks, largest_load
from torchkura.network import Network, as_node_values, batch_of, matrix_of
from torchkura.workload import sparing_threads

_ROUNDINGS = 4  # of ω, by which the means of separate parts may differ and count as equal


@solver
@torch.no_grad()
@sparing_threads
def locking_coupling(net: Network, omega: Array) -> Tensor:
    """Give the k at which the fully locked state, followed down from strong coupling, ends.

    It is `()` or `(R,)`, and infinite, with a warning that gives the reason, if no coupling locks
    every node. It carries no gradient.

    >>> import torchkura as tk
    >>> round(float(locking_coupling(tk.generators.complete(2), [1.0, 2.0])), 6)
    0.5
    """
    omega = as_node_values("omega", omega, net)
    batch, matrix = batch_of(net, 1.0, omega=omega), matrix_of(net)
    rounding = _ROUNDINGS * torch.finfo(omega.dtype).eps
    found, reasons = [], []
    for index, own in enumerate(batch.spread(omega.double())):
        block = matrix.block(index)
        balance = Balance(block.with_values(block.values.detach().double()))
        for column in own.split(1, -1):
            try:
                found.append(_end_of_locking(balance, column[None], rounding))
            except NeverLocks as reason:
                found.append(math.inf)
                reasons.append(reason)
    if reasons:
        which = f"{len(reasons)} of {len(found)} realizations" if batch.shape else "this network"
        warn(f"no coupling locks all of {which}: {reasons[0]}")
    return torch.tensor(found, dtype=torch.float64, device=net.device).reshape(batch.shape)


def _end_of_locking(balance: Balance, omega: Tensor, rounding: float) -> float:
    if bool(omega.max() == omega.min()) and not balance.matrix.signed:
        return 0.0
    centred = balance.centred(omega)
    means = omega - centred
    if bool(means.max() - means.min() > rounding * omega.abs().max()):
        parts = len(balance.held)
        raise NeverLocks(f"{parts} parts that nothing joins have different mean frequencies")
    return 1 / largest_load(balance, centred)
