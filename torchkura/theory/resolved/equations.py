"""m = F(m, Ω) for many runs, and its linearization. Tensors are `(B, N, C)` or `(B, 1, C)`."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkura.linalg.krylov import TINY, dot
from torchkura.linalg.matrix import Matrix
from torchkura.theory.resolved import response

LEAST_COSINE = 0.3  # a node at the edge of locking yields without limit; count it as this stiff


@dataclass(frozen=True, eq=False)
class Equations:
    """Frequencies are in a unit of each run's own, in which the fields are at most of order 1."""

    matrix: Matrix
    weight: Tensor
    """Each node's share of Z."""
    omega: Tensor
    coupling: Tensor
    """k·e^(−i·lag)."""
    noise: Tensor | None
    harmonics: int
    drivers: Tensor | None = None
    """Nodes without inputs that set the frequency. They hold m = 1, and Ω is theirs."""

    def select(self, columns: Tensor) -> "Equations":
        """Give the equations of some of the runs."""
        parts = {name: x for name, x in vars(self).items() if isinstance(x, Tensor)}
        del parts["weight"]
        return replace(self, **{name: x[..., columns] for name, x in parts.items()})  # type: ignore[arg-type]

    @property
    def is_free(self) -> Tensor:
        """Where Ω and the common phase are to be found, and not set by a driver."""
        if self.drivers is None:
            return torch.ones_like(self.coupling, dtype=torch.bool)
        return ~self.drivers.any(1, keepdim=True)

    def driving_frequency(self) -> Tensor:
        """Give the drivers' ω; 0 where there are none."""
        assert self.drivers is not None
        return dot(self.omega, self.drivers) / self.drivers.sum(1, keepdim=True).clamp(min=1)

    def field(self, m: Tensor) -> Tensor:
        """Give h = k·e^(−i·lag)·Σ A·m."""
        return self.coupling * (self.matrix @ m)

    def respond(self, field: Tensor, frequency: Tensor) -> Tensor:
        """Give each node's ⟨e^(iθ)⟩ in its field."""
        m = field * response.gain(self.omega - frequency, power(field), self.noise, self.harmonics)
        return m if self.drivers is None else m.masked_fill(self.drivers, 1)

    def stiffness(self, field: Tensor, m: Tensor) -> Tensor:
        """Estimate the change of Ω that turns the whole pattern by a radian; 0 under a driver."""
        held = torch.maximum((field * m.conj()).real, LEAST_COSINE * power(field).sqrt())
        held = held if self.noise is None else held + self.noise
        share = self.weight * power(m) ** 2  # of the nodes that follow their field
        yielding = (share / held.clamp(min=TINY)).sum(1, keepdim=True)
        return share.sum(1, keepdim=True) / yielding.clamp(min=TINY) * self.is_free


class Linearization:
    """The derivative of y → F(y, Ω + stiffness·turn(y)) at y = m.

    The equations leave the common phase free and Ω unknown. Letting the turn of y against m stand
    for the change in Ω removes both at once, and leaves an ordinary fixed point.
    """

    def __init__(self, equations: Equations, m: Tensor, frequency: Tensor) -> None:
        self.equations, field = equations, equations.field(m)
        detuning, field_power = equations.omega - frequency, power(field)
        gain = response.gain_and_slopes(detuning, field_power, equations.noise, equations.harmonics)
        self.by_field = (gain.value + field_power * gain.by_power).where(field_power > 0, 0)
        self.by_conjugate = (field * field * gain.by_power).where(field_power > 0, 0)
        self.by_frequency = (-field * gain.by_detuning).where(field_power > 0, 0)
        total = dot(equations.weight, power(m)).clamp(min=TINY)
        self.turning = 1j * m * equations.weight / total
        self.stiffness = equations.stiffness(field, field * gain.value)

    def turn(self, y: Tensor) -> Tensor:
        """Give the angle by which y is turned against m, to first order."""
        return dot(self.turning.conj(), y).real

    def apply(self, y: Tensor) -> Tensor:
        """Give (1 − J)·y."""
        field = self.equations.field(y)
        image = self.by_field * field + self.by_conjugate * field.conj()
        return y - image - self.by_frequency * (self.stiffness * self.turn(y))

    def apply_transposed(self, y: Tensor) -> Tensor:
        """Give (1 − J)ᵀ·y, for the real inner product Re Σ x̄·y."""
        field = self.by_field.conj() * y + self.by_conjugate * y.conj()
        field, transposed = (
            self.equations.coupling.conj() * field,
            self.equations.matrix.transposed_product,
        )
        image = torch.complex(transposed(field.real), transposed(field.imag))
        return y - image - self.turning * (self.stiffness * dot(self.by_frequency.conj(), y).real)


def power(z: Tensor) -> Tensor:
    """Give |z|²."""
    return torch.addcmul(z.real * z.real, z.imag, z.imag)
