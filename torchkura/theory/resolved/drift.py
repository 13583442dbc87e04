"""The phase-resolved theory for communities that each turn at a frequency of their own.

The nodes follow their fields quickly, whereas the communities drift slowly against each other. So
each round first lets every node respond to its field, as the iteration with one frequency does. It
then turns each community on by its own frequency, for a step of real time. Where all keep together,
this comes to rest at a solution with one frequency.

Tensors are `(N, C)` for the nodes of one network, and `(G, C)` for its communities.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchkura.base import threads
from torchkura.base.devices import upload
from torchkura.linalg.iterated import suits_kernel
from torchkura.linalg.matrix import Matrix
from torchkura.network import shares
from torchkura.network.communities import Communities
from torchkura.theory.resolved.equations import power
from torchkura.theory.resolved.iteration import MIXING, graph_for_kernel

_TURN = 0.25  # radians in a step, for a community that is one standard deviation from the mean
_BRIEF, _STRETCH = 10, 40  # rounds between two looks at the stiffness, in the transient and later
_STILL, _TRANSIENT = 2, 10  # such looks before the communities begin to turn, and before r counts
_BLOCKS = 8  # stretches in the first window

# A run gets a window that is so many times longer if its r is less certain than `_ERROR`. It also
# gets steps that are so many times shorter if this share of its motion had to be slowed down,
# unless its r hardly varies.
_LONGER, _MOST_SLOWED = 3, 0.08
_LITTLE, _LOW = 0.15, 0.35  # the mean |m| and the r that earn a first and a second window
_STEADY = 0.0015  # the standard error of an r that hardly varies
_TINY = 1e-20

_ERROR = 0.025
"""The standard error of r that is aimed for."""


class TimeMeans(NamedTuple):
    """Means over time."""

    r: Tensor
    """`(1, C)`, as is its standard error."""
    r_error: Tensor
    locked: Tensor
    """The share of the time for which each node is locked to its community."""
    node_frequency: Tensor
    frequency: Tensor
    """That of each community."""
    travel: Tensor
    """The angle through which each community has turned."""
    slowed: Tensor
    """The root mean square of the angle that `_slowing` has held back in a step, `(1, C)`."""


def slip(detuning: Tensor, field_power: Tensor) -> tuple[Tensor, Tensor]:
    """Give the mean rate at which a node passes its field h, and |h|·⟨cos⟩ of its phase against h.

    The first is 0 for a locked node, and the second for any other.
    """
    excess = field_power - detuning * detuning
    root = excess.abs().sqrt()
    along = root * excess.sign().clamp(min=0)
    return (root - along).copysign(detuning), along


def average(matrix: Matrix, communities: Communities, omega: Tensor, k: Tensor) -> TimeMeans:
    """Start from equal phases, and average until r is known well enough.

    ω and k are in float32, in a frame and a unit of frequency in which no field exceeds 1.
    """
    drift = _Drift(matrix, communities, omega, k)
    for number in range(_TRANSIENT):
        if number == _STILL:
            drift.choose_step()
        drift.take(_BRIEF)

    columns = torch.arange(k.shape[-1], device=k.device)
    result = drift.window(_BLOCKS, _STRETCH // _BLOCKS)
    result = result._replace(travel=_BLOCKS * result.travel)

    # Where little has locked, r is small however the communities turn, and that first look will do.
    goes_on, stretches = (drift.weight * drift.m.abs()).sum(0) > _LITTLE, _BLOCKS
    while stretches <= _LONGER * _BLOCKS and bool(goes_on.any()):
        columns = columns[goes_on]
        drift.keep(goes_on)
        found = drift.window(stretches, _STRETCH)
        # Brief blocks show the fast beats of r, and long ones the slow beats.
        varies = found.r_error.maximum(result.r_error[:, columns]) > _STEADY
        for whole, part in zip(result, found, strict=True):
            whole[:, columns] = part
        is_distorted = (found.slowed > _MOST_SLOWED * _TURN) & varies
        drift.dt = drift.dt.where(~is_distorted, drift.dt / _LONGER)
        goes_on = ((is_distorted | (found.r_error > _ERROR)) & (found.r > _LOW))[0]
        stretches *= _LONGER
    return result


class _Rounds(NamedTuple):
    """Two sums over some rounds for each node, and then each round's values for the communities."""

    locked: Tensor
    pulls: Tensor
    z: Tensor
    turn: Tensor
    driven: Tensor
    achieved: Tensor
    """The frequency before and after `_slowing`."""


class _Drift:
    """The state of some runs on one network."""

    def __init__(self, matrix: Matrix, communities: Communities, omega: Tensor, k: Tensor) -> None:
        self.matrix, self.weight = matrix, shares(matrix)[0].float()
        self.label = upload(communities.label, k.device).long()
        self.order, sizes = self.label.argsort(stable=True), self.label.bincount()
        self.firsts = sizes.cumsum(0) - sizes
        self.share = self.total(self.weight).T
        links = upload(communities.links, k.device)
        self.laplacian = links.sum(1).diag() - links
        self.omega, self.k, self.dt = omega.contiguous(), k, torch.zeros_like(k)
        self.m = omega.new_ones(omega.shape, dtype=torch.complex64)
        """Each node's mean e^(iθ) over its own fast motion."""
        rising, order = omega.sort(0)
        by_community = rising.gather(0, self.label[order].argsort(dim=0, stable=True))
        self.frequency = by_community[self.firsts + sizes // 2]
        """That of each community. It starts at the median, which no far node can spoil."""
        self.pull = torch.zeros_like(omega)
        """The mean rate by which its field holds each node back."""

    def total(self, x: Tensor) -> Tensor:
        """Sum over each community."""
        if x.is_complex():
            sums = self.total(torch.view_as_real(x).flatten(1))
            return torch.view_as_complex(sums.unflatten(1, (-1, 2)))
        return embedding_bag(self.order, x, self.firsts, mode="sum")

    def of_nodes(self, x: Tensor) -> Tensor:
        """Give each node the value of its community."""
        return x.index_select(0, self.label)

    def keep(self, columns: Tensor) -> None:
        """Go on with some of the runs."""
        for name in ("omega", "k", "dt", "m", "frequency", "pull"):
            setattr(self, name, getattr(self, name)[:, columns])

    def choose_step(self) -> None:
        """Fit the step to the spread of the communities' frequencies, by their shares of Z."""
        share = self.total(self.weight * self.m.abs())
        share = share / (share.sum(0) + _TINY)
        deviation = self.frequency - (share * self.frequency).sum(0)
        self.dt = _TURN / (share * deviation**2).sum(0, keepdim=True).sqrt().clamp(min=1e-5)

    def window(self, stretches: int, rounds: int) -> TimeMeans:
        """Average over some stretches of rounds. The error of r comes from equal blocks of them."""
        total = self.take(rounds)
        history = [total.r]
        for _ in range(stretches - 1):
            more = self.take(rounds)
            total = TimeMeans(*(x + y for x, y in zip(total, more, strict=True)))
            history.append(more.r)
        blocks = torch.stack(history).unflatten(0, (_BLOCKS, -1)).mean(1)
        means = TimeMeans(*(x / stretches for x in total))
        return means._replace(r_error=blocks.std(0) / _BLOCKS**0.5, travel=total.travel)

    def take(self, rounds: int) -> TimeMeans:
        """Take some rounds, and give their means."""
        threads.stop_if_cancelled()
        followers = self.total(power(self.m)) + 1  # the nodes that turn with each community
        route = self._in_kernel if suits_kernel(self.matrix) else self._in_torch
        first_z = self.total(self.weight * self.m)
        slowing = self._slowing(followers)
        locked, pulls, z, turned, driven, achieved = route(rounds, followers, slowing)
        before = torch.cat([first_z[None], z[:-1]])
        besides = (z * before.conj() * torch.exp(-1j * turned)).angle()
        r = z.sum(1, keepdim=True).abs().mean(0)
        slowed = self.dt * (self.share @ (driven - achieved).square().mean(0)).sqrt()
        means = locked / rounds, self.omega - pulls / rounds, driven.mean(0)
        return TimeMeans(r, 0 * r, *means, (turned + besides).sum(0), slowed)

    def _limits(self) -> tuple[Tensor, Tensor]:
        """Give the lowest and the highest frequency that can be, as no field exceeds 1."""
        return self.omega.amin(0, keepdim=True) - 1, self.omega.amax(0, keepdim=True) + 1

    def _in_torch(self, rounds: int, followers: Tensor, slowing: Tensor) -> _Rounds:
        locked, pulls = torch.zeros_like(self.omega), torch.zeros_like(self.omega)
        limits, history = self._limits(), []
        for _ in range(rounds):
            field = self._field()

            # The forces within a community cancel in the first sum. What the field gives beyond
            # the pull that its nodes need then speeds the community up.
            excess = self.total((field * self.m.conj()).imag + self.pull)
            driven = (self.frequency + excess / followers).clamp(*limits)
            before, self.frequency = self.frequency, (slowing * driven).sum(1)

            detuning, field_power = self.omega - self.of_nodes(self.frequency), power(field)
            slipping, along = slip(detuning, field_power)
            self.pull, scale = detuning - slipping, MIXING / (field_power + _TINY)
            gain = torch.complex(scale * along, scale * self.pull)
            relaxed = (field * gain).add(self.m, alpha=1 - MIXING)

            # Adams and Bashforth's step, without which the lag would push the communities apart.
            rate = 1.5 * self.frequency - 0.5 * before
            turn = self.dt * (rate - self.share @ rate)
            self.m = relaxed * self.of_nodes(torch.exp(1j * turn))

            locked, pulls = locked + along.sign(), pulls + self.pull
            history.append((self.total(self.weight * self.m), turn, driven, self.frequency))
        return _Rounds(locked, pulls, *map(torch.stack, zip(*history, strict=True)))

    def _in_kernel(self, rounds: int, followers: Tensor, slowing: Tensor) -> _Rounds:
        from torchkura.kernels import drift as kernel
        from torchkura.kernels.lanes import aligned, from_vectors, in_vectors

        graph, runs = graph_for_kernel(self.matrix.sparse(), 0, self.weight), self.k.shape[-1]
        zeros = torch.zeros_like(self.pull)
        history = followers.new_zeros(rounds, 5, *followers.shape)
        results = self.pull, self.frequency, zeros, zeros, history
        inputs = self.omega, followers, slowing, torch.cat([self.k, self.dt, *self._limits()])
        tiles = [in_vectors(x.numpy()) for x in (*results, *inputs)]
        m = graph.tables(self.m.numpy())
        spare = aligned(m.shape, m.dtype), in_vectors(np.stack([followers.numpy()] * 2, 1))

        def advance(own: tuple[np.ndarray, ...]) -> None:
            label, share = self.label.numpy(), self.share[0].numpy()
            kernel.take_rounds(graph, label, share, kernel.Drifting(*own), MIXING, _TINY)

        threads.for_each(advance, zip(m, *tiles, *spare, strict=True))
        self.m = torch.from_numpy(graph.from_tables(m, runs))
        self.pull, self.frequency, locked, pulls, history = (
            torch.from_numpy(from_vectors(x, runs)) for x in tiles[: len(results)]
        )
        real, imaginary, *others = history.unbind(1)
        return _Rounds(locked, pulls, torch.complex(real, imaginary), *others)

    def _field(self) -> Tensor:
        sums = self.matrix @ torch.view_as_real(self.m).flatten(1)[None]
        return torch.view_as_complex(sums.reshape(*self.m.shape, 2).contiguous()) * self.k

    def _slowing(self, followers: Tensor) -> Tensor:
        """Give matrices `(G, G, C)` that slow those modes down which would overshoot in a step.

        Communities that are tied so tightly are mostly locked, and their state does not depend on
        how fast it is reached.
        """
        root = followers.T.double().sqrt()[..., None]
        rates, modes = torch.linalg.eigh(self.laplacian / (root * root.mT))
        factor = 1 / (2 * (self.dt * self.k.abs()).T * rates).clamp(min=1)
        return ((modes / root * factor[:, None]) @ (modes * root).mT).permute(1, 2, 0).float()
