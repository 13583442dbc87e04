"""How a population of free oscillators responds to a weak field that grows as e^(st)."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import plain
from torchkura.frequencies import FrequencyDistribution
from torchkura.model.system import is_present

_SERIES_UP_TO = 3  # inertia times noise, beyond which the series cancels too many digits
_SERIES_TERMS = 32

# Beyond, the decay is fitted by damped waves. It has faded by e^_FADED at a time T, and each wave
# by e^_DAMPED.
_FADED, _DAMPED = 32, 24
_WAVES, _SAMPLES, _FITTED_SPAN = 40, 600, 1.25  # on each side of 0; over this many T


class Response:
    """⟨1/(s + noise − iω)⟩, with ω measured from the centre of g, and its like with inertia m.

    A push then shifts a phase by 1 − e^(−t/m), while noise blurs it by a variance of
    2·noise·(t − m·(1 − e^(−t/m))). That decay is a sum of exponentials, and each gives one average.
    """

    def __init__(self, g: FrequencyDistribution, noise: Tensor, inertia: Tensor) -> None:
        self.g, self.noise, self.inertia = g, noise, inertia
        self.rates, self.shares = noise[None], torch.ones_like(noise)[None]
        self.leftmost = -math.inf if g._continues else -plain(noise)
        """The least Re s at which it is known."""
        if plain(inertia * noise) > _SERIES_UP_TO:
            self._fit_waves()
        elif plain(inertia):
            self._sum_series()
        elif is_present(inertia):
            raise ValueError("there is no gradient with respect to an inertia of 0")

    def __call__(self, s: Tensor) -> Tensor:
        averages = self.g._resolvent(s[..., None] + self.rates.to(s.device))
        return (averages * self.shares.to(s.device)).sum(-1)

    def _sum_series(self) -> None:
        a = self.inertia * self.noise
        terms = [a.exp()]
        for order in range(1, _SERIES_TERMS if is_present(self.noise) else 1):
            terms.append(-terms[-1] * a / order)
        self.shares = torch.nn.functional.pad(torch.stack(terms), (1, 1)).diff()
        self.rates = self.noise + torch.arange(len(self.shares), device=a.device) / self.inertia

    def _fit_waves(self) -> None:
        m, noise = plain(self.inertia), plain(self.noise)
        reach = _fading_time(m * noise) * m
        times, rates, *factors = (torch.from_numpy(x).to(self.noise.device) for x in _waves())
        shift = -torch.expm1(-times * reach / self.inertia)
        decay = shift * torch.exp(-self.noise * (times * reach - self.inertia * shift))
        self.rates, self.shares = rates / reach, factors[0] @ (factors[1] @ (decay + 0j))
        self.leftmost = -_DAMPED / reach / 4


def _fading_time(a: float) -> float:
    """Solve a·(x − 1 + e^(−x)) = _FADED by Newton's method, from above."""
    x = _FADED / a + math.sqrt(2 * _FADED / a)
    for _ in range(8):
        x += (x + math.expm1(-x) - _FADED / a) / math.expm1(-x)
    return x


@cache
def _waves() -> tuple[np.ndarray, ...]:
    """Give the times and the rates in units of T, and the two factors of the least-squares fit."""
    times = _FITTED_SPAN * (1 - np.cos(np.linspace(0, np.pi, _SAMPLES))) / 2
    rates = _DAMPED + 1j * np.pi / _FITTED_SPAN * np.arange(-_WAVES, _WAVES + 1)
    u, sizes, v = np.linalg.svd(np.exp(-times[:, None] * rates), full_matrices=False)
    kept = sizes > 1e-14 * sizes[0]
    return times, rates, v[kept].conj().T / sizes[kept], u[:, kept].conj().T
