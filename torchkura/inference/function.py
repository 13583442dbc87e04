"""The one coupling function that the edges share, and each edge's weight on it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.inference.regression import Regression
from torchkura.model.dynamics import Dynamics
from torchkura.model.harmonics import Harmonics

_SIGMAS = 3
_FEWEST_EDGES = 10  # whose function owes too little to any one of them to favour it
_LIKE_THE_OTHERS = 0.85  # the share of a test's level that goes to edges like those found


class SharedFunction(NamedTuple):
    """Σ_p a_p·sin pφ + b_p·cos pφ, in which the `leading` harmonic has the size 1."""

    coefficients: Tensor
    covariance: Tensor
    """`(H, 2)` and `(H, 2, 2)`."""
    leading: int

    @classmethod
    def of(cls, found: Regression, edges: Tensor, leading: int) -> "SharedFunction":
        """Pool the edges, by their precision. Without any, it is the sine."""
        own, covariance = found.coefficients[:, edges], found.covariance[:, edges]
        if not own.shape[1]:
            sine = own.new_zeros(len(own), 2)
            sine[leading - 1, 0] = 1
            return cls(sine, torch.full_like(covariance.sum(1), torch.nan), leading)
        precision = torch.linalg.pinv(covariance, hermitian=True)
        scaled = own[leading - 1] / covariance[leading - 1].diagonal(0, 1, 2).sum(1, True).sqrt()
        direction = torch.linalg.eigh(scaled.T @ scaled).eigenvectors[:, -1]
        for _ in range(3):
            weight, scatter = _projected(own[leading - 1], precision[leading - 1], direction)
            error = torch.linalg.pinv(
                torch.einsum("e,heij->hij", weight**2, precision), hermitian=True
            )
            pooled = torch.einsum("hij,e,hejk,hek->hi", error, weight, precision, own)
            direction = pooled[leading - 1] / (size := pooled[leading - 1].norm())

        # The errors of the weights dilute the slope of the other harmonics against them.
        is_other = torch.arange(1, len(own) + 1, device=own.device)[:, None] != leading
        dilution = (1 - scatter.square().sum() / weight.square().sum()).clamp(min=0.5)
        pooled = pooled.where(~is_other, pooled / dilution)

        # Half a turn of the lag is the same as negative weights. Keep the lag within ±π/2, or else
        # the weights positive where the errors leave that open.
        is_open = direction[0].abs() < _SIGMAS * error[leading - 1, 0, 0].sqrt() + 0.1
        sign = (weight.sum() if is_open else direction[0]).sign()
        return cls(sign * pooled / size, error / size**2, leading)

    def weights(self, found: Regression) -> tuple[Tensor, Tensor]:
        """Give each pair's weight from the leading harmonic, and its error, `(N, N)`."""
        (a, b), (_, d) = (x.unbind(-1) for x in found.covariance[self.leading - 1].unbind(-2))
        precision = torch.stack([d, -b, -b, a], -1) / (a * d - b * b)[..., None]
        own, direction = found.coefficients[self.leading - 1], self.coefficients[self.leading - 1]
        weight, error = _projected(own, precision.unflatten(-1, (2, 2)), direction)
        return weight.nan_to_num(0, 0, 0), error.nan_to_num(math.inf, math.inf)

    def chi_square(self, order: int) -> float:
        """Give Wald's statistic of one harmonic, which has 2 degrees of freedom."""
        own, covariance = self.coefficients[order - 1], self.covariance[order - 1].nan_to_num()
        return float(own @ torch.linalg.pinv(covariance, hermitian=True) @ own)

    def values(self, difference: Tensor) -> tuple[Tensor, Tensor]:
        """Give the function at some differences of phase, `(P,)`, and its standard error."""
        orders = torch.arange(1, len(self.coefficients) + 1, device=difference.device)
        angle = difference[:, None] * orders
        basis = torch.stack([angle.sin(), angle.cos()], -1)
        variance = torch.einsum("phi,hij,phj->p", basis, self.covariance, basis)
        return (basis * self.coefficients).sum((1, 2)), variance.clamp(min=0).sqrt()

    def dynamics(self) -> Dynamics:
        """Give it as a lag, and harmonics of which the leading one is a plain sine."""
        a, b = self.coefficients.unbind(1)
        lag = -math.atan2(float(b[self.leading - 1]), float(a[self.leading - 1])) / self.leading
        orders = torch.arange(1, len(a) + 1, device=a.device).to(a.dtype)
        turned = torch.complex(a, b) * torch.exp(1j * orders * lag)
        turned[self.leading - 1] = 1
        return Dynamics(coupling=Harmonics(turned.real.clone(), turned.imag.clone()), lag=lag + 0.0)


def p_values(found: Regression, edges: Tensor, leading: int) -> Tensor:
    """Test each pair for an edge of any lag and sign, and above all for one like the known edges.

    The two tests share the level by Bonferroni's rule.
    """
    of_any = found.p_value(leading)
    if int(edges.sum()) < _FEWEST_EDGES:
        return of_any
    weight, error = SharedFunction.of(found, edges, leading).weights(found)
    t, freedom = weight / error * weight[edges].sign().sum().sign(), found.freedom[:, None]
    # Wallace's approximation turns Student's t into a normal deviate.
    deviate = (freedom * (t * t / freedom).log1p()).sqrt() * (8 * freedom + 1) / (8 * freedom + 3)
    of_alike = torch.special.erfc(t.sign() * deviate / 2**0.5) / 2
    both = torch.minimum(of_alike / _LIKE_THE_OTHERS, of_any / (1 - _LIKE_THE_OTHERS))
    return both.clamp(max=1).where(error.isfinite(), 1)


def _projected(coefficients: Tensor, precision: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
    pulled = precision @ direction
    information = pulled @ direction
    return (pulled * coefficients).sum(-1) / information, information.rsqrt()
