"""The complex order parameter of a set of phases, over all nodes or within groups."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkura.base.arguments import (
    Array,
    as_choice,
    as_integer,
    as_real,
    as_tensor,
    plain,
    require_non_negative,
)
from torchkura.base.errors import warn
from torchkura.base.memory import require_memory
from torchkura.base.transforms import stand_in, uncompiled
from torchkura.network import Network, as_node_values, as_shares, labels_of, matrix_of, shares
from torchkura.network.labels import Labels, in_node_order


@uncompiled
def order_parameter(
    net: Network,
    theta: Array,
    *,
    groups: Array = None,
    realization_axis: int | None = None,
    harmonic: int = 1,
    weights: Array = "degree",
) -> Tensor:
    """Give the order parameter Z = Σ_m w_m e^(iθ_m) / Σ_m w_m.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        theta: The phases in radians, `(..., N)`.
        groups: The group of each node, as integers from 0, `(N,)`. The sums then run over each
            group.
        realization_axis: For a batch of networks, the axis of `theta` that has their length R. It
            is the first or the second, and needs to be given only if both would fit.
        harmonic: With a harmonic p, e^(ipθ) takes the place of e^(iθ). That gives 1 for p clusters
            that are evenly spaced.
        weights: How much each node counts in the order parameter: "degree" for the sum of its
            column of |A|, "equal" for the plain mean, or a number for each node, `(N,)`.

    Returns:
        The complex Z, with the leading axes of `theta`, and a last axis G if there are groups.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> tk.order_parameter(tk.Network([[0, 3], [1, 0]]), [0, torch.pi]).real
        tensor(-0.5000, dtype=torch.float64)
    """
    theta = as_node_values("theta", theta, net)
    if theta.shape[-1:] != (net.n_nodes,):
        raise ValueError(f"theta must end in N = {net.n_nodes} nodes, got {tuple(theta.shape)}")
    as_choice("realization_axis", realization_axis, (None, *range(theta.ndim - 1)))
    influence = as_weights(weights, net.n_nodes, labels_of(net), net.device)
    members = None if groups is None else Groups.of(net, groups, influence)
    if members is not None:
        weight = members.weight
    else:
        weight = shares(matrix_of(net)) if influence is None else as_shares(influence)
    weight = weight[..., 0].to(theta.dtype)
    if net.realizations is None or influence is not None:
        weight = weight[0]
    elif theta.ndim > 1:
        axis = _realization_axis(theta.shape, len(net), realization_axis)
        weight = weight.reshape(len(net), *(1,) * (theta.ndim - 2 - axis), -1)
    theta = as_integer("harmonic", harmonic, 1) * theta
    real, imaginary = weight * theta.cos(), weight * theta.sin()
    if members is None:
        return torch.complex(real.sum(-1), imaginary.sum(-1))
    z = torch.complex(members.total(real[..., None]), members.total(imaginary[..., None]))
    return members.blank_empty(z)[..., 0]


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the nodes. Nodes and groups lie along the second axis from the end."""

    labels: Tensor
    sizes: Tensor
    weight: Tensor
    """Each node's share of its group's Z, `(B, N, 1)`; equal in a group that drives nobody."""

    @classmethod
    def of(cls, net: Network, groups: Array, influence: Tensor | None = None) -> "Groups":
        """Convert and check what the caller passed. By default, nodes count by their degrees."""
        groups = in_node_order("groups", groups, labels_of(net))
        labels = as_labels("groups", groups, net.n_nodes, net.device)
        if influence is None:
            influence = matrix_of(net).magnitudes().column_sums()
        return cls.weighted(labels, int(stand_in(labels.max())) + 1, influence)

    @classmethod
    def weighted(cls, labels: Tensor, count: int, influence: Tensor) -> "Groups":
        """Give `count` groups, in which each node counts by its `influence`."""
        sizes = labels.new_zeros(count).index_add(0, labels, torch.ones_like(labels))
        total = cls(labels, sizes, influence).total
        weight = influence + (total(influence) == 0)[..., labels, :]
        return cls(labels, sizes, weight / total(weight)[..., labels, :])

    def total(self, x: Tensor) -> Tensor:
        """Sum `(..., N, C)` over each group, to give `(..., G, C)`."""
        # The terms are added one by one, which would lose a large group's digits in float32.
        zeros = x.new_zeros(*x.shape[:-2], len(self.sizes), x.shape[-1], dtype=torch.float64)
        return zeros.index_add(-2, self.labels, x.double()).to(x.dtype)

    def order(self, cos: Tensor, sin: Tensor) -> Tensor:
        """Give each group's Z."""
        return torch.complex(self.total(self.weight * cos), self.total(self.weight * sin))

    def blank_empty(self, x: Tensor) -> Tensor:
        """Put NaN for each label that no node has."""
        return x.masked_fill(self.sizes[:, None] == 0, torch.nan)


def as_weights(given: Array, n: int, labels: Labels, device: torch.device) -> Tensor | None:
    """Give how much each node is to count in Z, `(1, N, 1)`; None if that is by its degree."""
    if isinstance(given, str):
        as_choice("weights", given, ("degree", "equal"))
        is_equal = given == "equal"
        return torch.ones(1, n, 1, dtype=torch.float64, device=device) if is_equal else None
    is_traced = torch.compiler.is_compiling()  # a graph has no labels, and cannot look at values
    values = as_real("weights", given if is_traced else in_node_order("weights", given, labels))
    if values.shape != (n,):
        raise ValueError(
            f"weights must be 'degree', 'equal' or one number for each node, ({n},); got shape "
            f"{tuple(values.shape)}"
        )
    if not is_traced:
        require_non_negative("weights", values)
        if not plain(values.max()):
            raise ValueError("weights must not all be 0")
    return values.to(device, torch.float64)[None, :, None]


def as_harmonics(given: Array) -> tuple[int, ...]:
    """Convert and check a list of harmonics. One alone may stand for a list of one."""
    numbers = as_tensor("harmonics", () if given is None else given)
    return tuple(as_integer("each of harmonics", x, 1) for x in torch.atleast_1d(numbers).tolist())


def as_labels(name: str, given: Array, n: int, device: torch.device) -> Tensor:
    """Convert and check a number from 0 for each node."""
    try:
        labels = as_tensor(name, given).detach().to(device)
    except TypeError:
        raise TypeError(
            f"{name} must be integers from 0, got {given!r:.60}; "
            "numpy.unique(names, return_inverse=True)[1] numbers a list of names"
        ) from None
    if labels.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},), got {tuple(labels.shape)}")
    if not torch.compiler.is_compiling():
        values = stand_in(as_real(name, labels))
        if bool((wrong := (values < 0) | (values != values.round())).any()):
            raise ValueError(f"{name} must be integers from 0, got {plain(values[wrong][0]):g}")
        largest = plain(values.max())
        require_memory(f"{name} numbered up to {largest:,.0f}", 64 * largest, device)
    return labels.long()


def _realization_axis(shape: torch.Size, count: int, given: int | None) -> int:
    candidates = {2: [0], 3: [0, 1]}.get(len(shape), [len(shape) - 3]) if given is None else [given]
    matches = [axis for axis in candidates if shape[axis] == count]
    if not matches:
        raise ValueError(f"theta must have an axis of R = {count} realizations, got {tuple(shape)}")
    if len(matches) > 1 and count > 1:
        warn(
            "ambiguous_axes",
            f"theta of shape {tuple(shape)} is taken as (R, K, N); "
            "pass realization_axis=1 if it is (T, R, N), or 0 to confirm",
            UserWarning,
        )
    return matches[0]
