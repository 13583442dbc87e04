"""The terms of the model that go beyond the paper's equation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkura.base.arguments import (
    Array,
    Scalar,
    as_real,
    as_scalar,
    double,
    needs_gradient,
    plain,
    require_non_negative,
)
from torchkura.base.transforms import stand_in


@dataclass(frozen=True, eq=False)
class Terms:
    """What is added to the paper's equation. Both are float64, and keep their gradients."""

    noise: Tensor
    """`()`, `(N,)` or `(R, N)`."""
    lag: Tensor

    @classmethod
    def of(cls, noise: Array, lag: Scalar) -> "Terms":
        """Convert and check what the caller passed."""
        noise = as_real("noise", noise).double()
        require_non_negative("noise", noise)
        return cls(noise, double(as_scalar("lag", lag), noise.device))

    def to(self, device: torch.device) -> "Terms":
        """Give the same terms on a device."""
        return Terms(**{name: term.to(device) for name, term in vars(self).items()})

    def detach(self) -> "Terms":
        """Give the same terms without gradients."""
        return Terms(**{name: term.detach() for name, term in vars(self).items()})

    def as_given(self) -> dict[str, float | Tensor]:
        """Give the terms by their keywords, with a number for each scalar."""
        return {name: x.detach() if x.ndim else plain(x) for name, x in vars(self).items()}

    def present(self) -> list[str]:
        """Name the terms that are not 0, or whose gradient is wanted. The others cost nothing."""
        return [name for name, x in vars(self).items() if is_present(x)]


def is_present(term: Tensor) -> bool:
    """Tell whether a term is not 0, or its gradient is wanted."""
    return needs_gradient(term) or bool(stand_in(term).any())
