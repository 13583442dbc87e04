"""One node with inertia in a steady field: inertia·θ'' + θ' = detuning − field·sin θ.

It can lock if |detuning| < field. With enough inertia it can also keep running in such a field, as
its momentum carries it over the top. Which it does then depends on its past.
"""

import math

from torch import Tensor

_FLOOR = 1e-100  # keeps a node without field or inertia from dividing by 0

# The homoclinic line of Tanaka, Lichtenberg and Oishi (1997), with the cubic term of Belykh,
# Brister and Belykh (2016). It meets the edge of locking at the damping `_OVERDAMPED`.
_CUBIC, _OVERDAMPED = 0.305, 1.193


def capture_range(field: Tensor, inertia: Tensor) -> Tensor:
    """Give the |detuning| below which a node cannot keep running."""
    damping = (inertia * field).clamp(min=_FLOOR).rsqrt()
    homoclinic = (4 / math.pi - _CUBIC * damping**2) * damping
    return field * homoclinic.clamp(max=1).where(damping < _OVERDAMPED, 1)


def mean_cosine(
    detuning: Tensor, field: Tensor, inertia: Tensor, is_locked: Tensor
) -> tuple[Tensor, Tensor]:
    """Give ⟨cos θ⟩, and its derivative with respect to the field.

    That of a running node is negative, since the node is slowest where it climbs against the field.
    """
    field_or_one = field.where(is_locked, 1)
    sine_squared = (detuning / field_or_one).square() * is_locked
    cosine = (1 - sine_squared).sqrt()
    of_running = -inertia / (2 + 2 * (inertia * detuning).square())
    slope = (sine_squared / (cosine * field_or_one)).where(is_locked, of_running)
    return cosine.where(is_locked, of_running * field), slope
