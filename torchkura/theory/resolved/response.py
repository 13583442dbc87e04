"""The mean of e^(iθ) for one oscillator in a steady field h, as seen from the turning frame.

For dθ = (detuning + Im(h·e^(−iθ))) dt + √(2·noise) dW it is h·G, where G depends on |h|² alone.
Without noise G = 1/(b + √(b² + |h|²)), with b = −i·detuning. Noise makes G a continued fraction
over the harmonics of θ's density, which the same root closes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

FLOOR = 1e-280  # keeps a node without field or detuning from dividing by 0

# Harmonic j of a locked node fades as e^(−j²·noise/(2|h|)). Where that is too slow for the most
# harmonics, the noise is so weak that the closing root is exact to 2e-7.
_FEWEST_HARMONICS, _MOST_HARMONICS, _HARMONICS_PER_ROOT = 8, 48, 4


class Gain(NamedTuple):
    """G, and its derivatives."""

    value: Tensor
    by_power: Tensor
    by_detuning: Tensor


def harmonics_for(noise: Tensor | None) -> int:
    """Give the depth of the continued fraction for fields of at most 1."""
    if noise is None:
        return 0
    ratio = float((1 / noise.detach()).where(noise > 0, 0).max())
    return min(_FEWEST_HARMONICS + math.ceil(_HARMONICS_PER_ROOT * ratio**0.5), _MOST_HARMONICS)


def gain(detuning: Tensor, power: Tensor, noise: Tensor | None, harmonics: int) -> Tensor:
    """Give G for fields with |h|² = `power`."""
    b, root = _closure(detuning, power, noise, harmonics)
    value = 1 / (b + root)
    if noise is not None:
        power = power + FLOOR
        for j in range(harmonics, 0, -1):
            value = 1 / (2 * torch.complex(j * noise, -detuning) + power * value)
    return value


def gain_and_slopes(detuning: Tensor, power: Tensor, noise: Tensor | None, harmonics: int) -> Gain:
    """Give G with its derivatives."""
    b, root = _closure(detuning, power, noise, harmonics)
    value = 1 / (b + root)
    by_power, by_detuning = -value * (value / (2 * root)), 1j * value / root
    if noise is not None:
        power, by_detuning = power + FLOOR, by_detuning * (1 + noise * value / 2)
        for j in range(harmonics, 0, -1):
            deeper, value = value, 1 / (2 * torch.complex(j * noise, -detuning) + power * value)
            by_power = -value * (value * (deeper + power * by_power))
            by_detuning = -value * (value * (power * by_detuning - 2j))
    return Gain(value, by_power, by_detuning)


def _closure(
    detuning: Tensor, power: Tensor, noise: Tensor | None, harmonics: int
) -> tuple[Tensor, Tensor]:
    """Give b and the root of b·(b + noise) + |h|² that lies on b's side."""
    if noise is None:
        excess = power - detuning * detuning
        size, locked = (excess.abs() + FLOOR).sqrt(), excess >= 0
        root = torch.complex(size * locked, -size * detuning.sign() * ~locked)
        return torch.complex(torch.zeros_like(detuning), -detuning), root
    b = torch.complex((harmonics + 0.5) * noise, -detuning)
    root = (b * (b + noise) + (power + FLOOR)).sqrt()
    return b, root.where((root * b.conj()).real >= 0, -root)
