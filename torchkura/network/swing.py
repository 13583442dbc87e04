"""The swing equation of a power grid, in the terms of the model."""

from typing import NamedTuple

from torch import Tensor

from torchkura.base.arguments import Array, plain
from torchkura.network.network import (
    Network,
    as_network,
    as_node_values,
    as_number_or_node_values,
    as_strengths,
    matrix_of,
)


class Swing(NamedTuple):
    """The arguments with which `simulate` and the other calls solve a swing equation.

    Attributes:
        net: The network, with each row of A divided by that node's damping.
        omega: The power over the damping.
        inertia: The inertia over the damping.

    Example:
        >>> import torchkura as tk
        >>> tk.swing_equation(tk.generators.complete(2), [1, -1], 1, 0.5).omega.tolist()
        [2.0, -2.0]
    """

    net: Network
    omega: Tensor
    inertia: Tensor


def swing_equation(net: Network, power: Array, inertia: Array, damping: Array) -> Swing:
    """Convert M_n·θ''_n + D_n·θ'_n = P_n + k Σ_m A[n, m] sin(θ_m − θ_n) to the model's form.

    The model has a damping of 1, so each node's equation is divided by its own. The coupling k and
    the unit of time stay as they are. If the dampings differ, the new network is directed, and its
    r gives more weight to the neighbours of weakly damped nodes.

    Args:
        net: The network, whose weights are the capacities of the lines.
        power: P, the power that each node feeds in, `(N,)` or `(R, N)`.
        inertia: M, a number, `(N,)` or `(R, N)`.
        damping: D, a positive number or `(N,)`.

    Returns:
        A `Swing`: the network, the frequencies and the inertia to pass on.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(2)
        >>> net, omega, inertia = tk.swing_equation(net, [1, -1], 1, [0.1, 0.5])
        >>> omega.tolist(), inertia.tolist()
        ([10.0, -2.0], [10.0, 2.0])
    """
    power, damping = as_node_values("power", power, as_network(net)), as_damping(damping, net)
    matrix = matrix_of(net).sparse()
    if power.shape[-1:] != (net.n_nodes,):
        raise ValueError(f"power must end in N = {net.n_nodes} nodes, got {tuple(power.shape)}")
    weight = matrix.values / damping.expand(net.n_nodes)[matrix.pattern.rows % net.n_nodes]
    inertia = as_strengths("inertia", inertia, net).to(net.device)
    return Swing(net.reweighted(weight), (power / damping).to(power.dtype), inertia / damping)


def as_damping(given: Array, net: Network) -> Tensor:
    """Give one positive number, or one for each node, in float64."""
    damping = as_number_or_node_values("damping", given, net)
    if (least := plain(damping.min())) <= 0:
        raise ValueError(f"damping must be positive, got {least:g}")
    return damping
