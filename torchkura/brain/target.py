"""The measured connectivity that a model is compared with."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchkura import signals
from torchkura.base.arguments import Array, as_real
from torchkura.base.errors import warn
from torchkura.io.recording import clocks_in, doubt_about
from torchkura.io.target import SYMMETRIC
from torchkura.network import Network, labels_of
from torchkura.network.labels import axis_labels, in_node_order, is_labelled, order_along
from torchkura.signals.correlations import upper_triangle

_WINDOW, _WINDOW_STEP = 30.0, 5.0  # seconds, of the dynamic connectivity
_FEWEST_PAIRS = 3
_BLOCKS, _SHORTEST_BLOCK = 8, 2  # of a recording, from which errors come, and their frames

FLAT = 1e-4
"""Pairs that differ by less, as when all lock, have no pattern to correlate."""


@dataclass(frozen=True, eq=False)
class Target:
    """A symmetric matrix `(N, N)` in float64, and the recording that it came from, if any."""

    matrix: Tensor
    pairs: Tensor
    """Those that count, above the diagonal."""
    recording: Tensor | None

    @classmethod
    def of(cls, net: Network, given: Array, mask: Array) -> "Target":
        """Convert and check a matrix or a recording, and a mask of pairs."""
        if net.realizations is not None:
            raise ValueError("a target belongs to one network, and net is a batch; use net[i]")
        values, n = _in_order("target", given, net), net.n_nodes
        if values.ndim != 2 or n not in values.shape:
            raise ValueError(
                f"target must be a matrix ({n}, {n}), or a recording with the network's {n} "
                f"regions along one of its two axes; got shape {tuple(values.shape)}"
            )
        if values.shape == (n, n):
            return cls.of_matrix(net, _symmetric(values), mask)
        recording = values if values.shape[1] == n else values.T
        if clocks := clocks_in(frames := recording.cpu().numpy()):
            raise ValueError(
                f"region {clocks[0]} of the target only rises steadily, as the time does; leave "
                "any times out"
            )
        if doubt := doubt_about(frames):
            warn("doubtful_recording", f"the target is not square, so {doubt}", UserWarning)
        return cls.of_recording(net, recording, mask)

    @classmethod
    def of_recording(cls, net: Network, recording: Tensor, mask: Array) -> "Target":
        """Take the connectivity of `(T, N)`."""
        matrix = signals.connectivity(recording)
        return cls.of_matrix(net, matrix, mask, recording)

    @classmethod
    def of_matrix(
        cls, net: Network, matrix: Tensor, mask: Array, recording: Tensor | None = None
    ) -> "Target":
        """Take a symmetric matrix, whose diagonal and whose NaN do not count.

        Nor does a region that has only zeros, which programs write where they found no signal.
        """
        others = matrix.nan_to_num(0, 0, 0).fill_diagonal_(0)
        is_blank = ~others.any(1) & (matrix == 0).fill_diagonal_(False).any(1) & others.any()
        if len(blank := is_blank.nonzero()):
            warn(
                "blank_regions",
                f"the target has nothing but zeros for {len(blank)} region(s), such as "
                f"{net.labels[int(blank[0])]!r}, which therefore do not count; NaN confirms that",
                UserWarning,
            )
        pairs = matrix.isfinite().triu(1) & ~is_blank & ~is_blank[:, None]
        if mask is not None:
            if (chosen := _in_order("mask", mask, net).nan_to_num() != 0).shape != pairs.shape:
                raise ValueError(
                    f"mask must have shape {tuple(pairs.shape)}, got {tuple(chosen.shape)}"
                )
            pairs &= chosen | chosen.T
        if (count := int(pairs.sum())) < _FEWEST_PAIRS:
            raise ValueError(f"only {count} pair(s) of the target count, too few to correlate")
        if matrix[pairs].min() == matrix[pairs].max():
            raise ValueError("the target is the same for all pairs, so nothing correlates with it")
        return cls(matrix, pairs, recording)

    @property
    def values(self) -> Tensor:
        """Those of the pairs that count."""
        return self.matrix[self.pairs]

    @cached_property
    def strengths(self) -> Tensor:
        """Each region's mean connectivity, `(N,)`."""
        counted = self.pairs | self.pairs.T
        upper = self.matrix.where(self.pairs, 0)
        return (upper + upper.T).sum(1) / counted.sum(1).clamp(min=1)

    @cached_property
    def without_each_block(self) -> Tensor:
        """The values of the pairs when each block of time is left out. A matrix has no blocks."""
        if self.recording is None or len(self.recording) < _BLOCKS * _SHORTEST_BLOCK:
            return self.values.new_zeros(0, len(self.values))
        blocks = self.recording.tensor_split(_BLOCKS)
        others = (torch.cat(blocks[:i] + blocks[i + 1 :]) for i in range(_BLOCKS))
        return torch.stack([x.T.corrcoef()[self.pairs].nan_to_num() for x in others])

    def split(self, share: float = 0.5) -> tuple["Target", "Target"] | None:
        """Give the first `share` of a recording and the rest, unless it is too short to cut."""
        if self.recording is None or len(self.recording) < 2 * _BLOCKS * _SHORTEST_BLOCK:
            return None
        parts = self.recording.tensor_split([round(share * len(self.recording))])
        early, late = (Target(x.T.corrcoef().nan_to_num(), self.pairs, x) for x in parts)
        return early, late

    def correlation(self, matrices: Tensor) -> Tensor:
        """Give Pearson's coefficient over the pairs for `(..., N, N)`; NaN without a pattern."""
        own, wanted = matrices.double()[..., self.pairs], self.values
        is_flat = own.detach().std(-1) <= FLAT
        own, wanted = own - own.mean(-1, keepdim=True), wanted - wanted.mean()
        sizes = (own.square().sum(-1) * wanted.square().sum()).where(~is_flat, 1)
        return (own @ wanted / sizes.sqrt()).masked_fill(is_flat, torch.nan)

    def baseline(self, net: Network) -> float:
        """Give the correlation of the bare weights."""
        return float(self.correlation(bare_weights(net)))


def bare_weights(net: Network) -> Tensor:
    """Give the weights as a prediction: dense, of order 1, with the two directions averaged."""
    weights = net.adjacency.detach().to_dense().double()
    return (weights + weights.T) / weights.abs().max()


def dynamics_of(signal: Tensor, tr: float) -> Tensor:
    """Give a signal's dynamic connectivity, in the windows that a scan compares."""
    window, step = (max(round(length / tr), 1) for length in (_WINDOW, _WINDOW_STEP))
    return signals.dynamic_connectivity(signal.double(), window, step)


def _in_order(name: str, given: Array, net: Network) -> Tensor:
    """Put the regions of a labelled matrix or recording in the order of the nodes."""
    n, labels = net.n_nodes, labels_of(net)
    if is_labelled(given) and getattr(given, "shape", None) == (n, n):
        rows, columns = (order_along(name, own, labels, n) for own in axis_labels(given))
        given = given.to_numpy()[rows][:, columns]
    values = as_real(name, in_node_order(name, given, labels), net.device, finite=False)
    return values.detach().double().to_dense()


def _symmetric(values: Tensor) -> Tensor:
    """Fill in a triangle that is empty, or else take the mean of the two."""
    upper, lower = upper_triangle(values), upper_triangle(values.T)
    for half, full in ((upper, values.tril()), (lower, values.triu())):
        if not bool(half.nan_to_num().any()):
            return full + full.T - full.diagonal().diag()
    both = torch.stack([upper, lower])[:, upper.isfinite() & lower.isfinite()]
    if both.shape[1] > 1 and torch.corrcoef(both)[0, 1] < SYMMETRIC:
        raise ValueError(
            "target is square and far from symmetric, so it could be a recording with its regions "
            "along either axis. If it is, pass signals.connectivity(x) for x of the shape (T, N)"
        )
    values = values.where(~values.isnan(), values.T)
    return (values + values.T) / 2
