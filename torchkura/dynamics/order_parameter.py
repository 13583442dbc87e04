"""The complex order parameter of a set of phases."""

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_choice, as_real
from torchkura.base.errors import warn
from torchkura.linalg.matrix import Matrix
from torchkura.network import Network, as_network, matrix_of


def order_parameter(net: Network, theta: Array, *, realization_axis: int | None = None) -> Tensor:
    """Give Z = Σ_m w_m e^(iθ_m) / Σ_m w_m, where w_m is the column sum of |A|.

    `theta` is `(..., N)`. For a batch of networks its axis of length R is the first or the
    second; `realization_axis` says which when both have that length.

    >>> import torchkura as tk
    >>> order_parameter(tk.Network([[0, 3], [1, 0]]), [0, torch.pi]).real
    tensor(-0.5000, dtype=torch.float64)
    """
    theta = as_real("theta", theta, as_network(net).device)
    if theta.shape[-1:] != (net.n_nodes,):
        raise ValueError(f"theta must end in N = {net.n_nodes} nodes, got {tuple(theta.shape)}")
    as_choice("realization_axis", realization_axis, (None, *range(theta.ndim - 1)))
    weight = shares(matrix_of(net))[..., 0].to(theta.dtype)
    if net.realizations is None:
        weight = weight[0]
    elif theta.ndim > 1:
        axis = _realization_axis(theta.shape, len(net), realization_axis)
        weight = weight.reshape(len(net), *(1,) * (theta.ndim - 2 - axis), -1)
    return torch.complex((weight * theta.cos()).sum(-1), (weight * theta.sin()).sum(-1))


def shares(matrix: Matrix) -> Tensor:
    """Give each node's weight in Z, `(B, N, 1)`."""
    weight = matrix.magnitudes().column_sums()
    return weight / weight.sum(1, keepdim=True)


def _realization_axis(shape: torch.Size, count: int, given: int | None) -> int:
    candidates = {2: [0], 3: [0, 1]}.get(len(shape), [len(shape) - 3]) if given is None else [given]
    matches = [axis for axis in candidates if shape[axis] == count]
    if not matches:
        raise ValueError(f"theta must have an axis of R = {count} realizations, got {tuple(shape)}")
    if len(matches) > 1 and count > 1:
        warn(
            f"theta of shape {tuple(shape)} is taken as (R, K, N); "
            "pass realization_axis=1 if it is (T, R, N), or 0 to confirm",
            UserWarning,
        )
    return matches[0]
