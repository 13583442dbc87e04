"""The sums over nodes that are taken after every step. The CPU kernel has a compiled twin."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.dynamics.order_parameter import Groups
from torchkura.linalg.krylov import TINY


class Frame(NamedTuple):
    """It turns at the mean rate of Z as measured so far. Tensors are `(B, 1, C)`, in float64."""

    z: Tensor
    """The latest Z."""
    turned: Tensor
    """The angle through which Z has turned in the time `elapsed`."""
    elapsed: Tensor
    angle: Tensor

    def follow(self, z: Tensor, steps: Tensor) -> tuple["Frame", Tensor]:
        """Take Z after each of some steps, `(S, B, 1, C)`. Give the new frame, and its angles."""
        advance = (z * torch.cat([self.z[None], z[:-1]]).conj()).angle()
        turned = torch.cat([self.turned[None], advance]).cumsum(0)
        elapsed = torch.cat([self.elapsed[None], steps]).cumsum(0)
        frequency = turned[:-1] / elapsed[:-1].clamp(min=TINY)
        angles = self.angle + (frequency * steps).cumsum(0)
        return Frame(z[-1], turned[-1], elapsed[-1], angles[-1]), angles


class Coherence:
    """Z after every step, and each node's ∫e^(iθ) dt in the turning frame.

    The other Z that it takes are those of the groups, those of the harmonics, and last the plain
    one, in which all the nodes count equally.
    """

    def __init__(
        self,
        weight: Tensor,
        groups: Groups | None,
        theta: Tensor,
        prior: Tensor,
        harmonics: tuple[int, ...] = (),
    ) -> None:
        """`prior` holds the angle through which Z turned just before, and in what time."""
        self.weight, self.groups, self.harmonics = weight.to(theta.dtype), groups, harmonics
        z = self._order(theta.cos(), theta.sin())
        self.frame = Frame(z, prior[0], prior[1], torch.zeros_like(z.real))
        self.phasor = theta.new_zeros(2, *theta.shape)
        """The real and the imaginary part."""
        self._last_groups = z
        if self.groups is not None:
            self._last_groups = self.groups.order(theta.double().cos(), theta.double().sin())
        self.group_turn = torch.zeros_like(self._last_groups.real)
        """The angle through which each group's Z has turned."""
        self._z: list[Tensor] = []
        self._others: list[Tensor] = []

    @property
    def group_count(self) -> int:
        """The number of groups."""
        return 0 if self.groups is None else len(self.groups.sizes)

    @property
    def other_count(self) -> int:
        """The number of the other Z."""
        return self.group_count + len(self.harmonics) + 1

    def progress(self) -> tuple[Tensor, Tensor]:
        """Give the angles through which Z and each group's Z have turned, and the time."""
        turn = torch.cat([self.frame.turned, self.group_turn[:, : self.group_count]], 1)
        return turn, self.frame.elapsed

    def phasor_from_now(self) -> Tensor:
        """Give the `phasor` as the next window needs it, whose frame starts at an angle of 0."""
        real, imaginary = self.phasor
        cos, sin = (x.to(real.dtype) for x in (self.frame.angle.cos(), self.frame.angle.sin()))
        return torch.stack([real * cos - imaginary * sin, real * sin + imaginary * cos])

    def _order(self, cos: Tensor, sin: Tensor) -> Tensor:
        real, imaginary = ((self.weight * x).sum(-2, keepdim=True).double() for x in (cos, sin))
        return torch.complex(real, imaginary)

    def measure(self, theta: Tensor, steps: Tensor) -> None:
        """Take the phases `(S, B, N, C)` after each of some steps `(S, B, 1, C)`."""
        cos, sin = theta.cos(), theta.sin()
        others = [] if self.groups is None else [self.groups.order(cos.double(), sin.double())]
        others += [self._order((p * theta).cos(), (p * theta).sin()) for p in self.harmonics]
        others.append(torch.complex(*(x.mean(-2, keepdim=True).double() for x in (cos, sin))))
        angles = self.accept(self._order(cos, sin), torch.cat(others, -2), steps)
        frame_cos, frame_sin = ((steps * x).to(theta.dtype) for x in (angles.cos(), angles.sin()))
        self.phasor[0] += (cos * frame_cos).addcmul_(sin, frame_sin).sum(0)
        self.phasor[1] += sin.mul_(frame_cos).addcmul_(cos, frame_sin, value=-1).sum(0)

    def accept(self, z: Tensor, others: Tensor, steps: Tensor) -> Tensor:
        """Take sums that are already made, and give the frame's angle after each step."""
        self._z.append(z)
        self._others.append(others)
        if self.groups is not None:
            self._follow_groups(others[..., : self.group_count, :], steps > 0)
        self.frame, angles = self.frame.follow(z, steps.double())
        return angles

    def _follow_groups(self, z: Tensor, is_taken: Tensor) -> None:
        """A run that has finished idles through the last steps, and has no sums for them."""
        path = torch.cat([self._last_groups[None], z])
        self.group_turn = self.group_turn + ((z * path[:-1].conj()).angle() * is_taken).sum(0)
        self._last_groups = path.gather(0, is_taken.sum(0, keepdim=True).expand_as(z[:1]))[0]

    def hand_over(self) -> tuple[Tensor, Tensor]:
        """Give Z `(S, B, 1, C)` and the others `(S, B, G + H + 1, C)` since the last call."""
        z, others = self._z, self._others
        self._z, self._others = [], []
        return torch.cat(z), torch.cat(others)
