"""Tell whether two descriptions are those of one job.

Another processor may round the last bits of an input differently, and that must not make it another
job. So a hash comes with a few random sums over its values, which change only as much as the
values do, and which also notice when two of them change places.
"""

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

Sums: TypeAlias = dict[str, list[float]]
"""For each `Summary` in some settings, by its text."""

_SUMS = 4
_UNUSED = 1e30  # from here on, a value can only mark an entry that is not used
_SINGLE, _DOUBLE = 1e-6, 1e-11  # shares of a value that count as rounding, in float32 and float64


class Summary(str):
    """A short text that stands for many values."""

    sums: list[float]
    tolerance: float
    """By which each of the sums may differ."""

    @classmethod
    def of(cls, text: str, values: np.ndarray, layout: int = 0) -> "Summary":
        """Add the sums to a text. `layout` stands for all else that must be equal."""
        flat, summary = np.where(np.abs(values) < _UNUSED, values, 0).ravel(), cls(text)
        size = float(np.abs(flat).mean()) or 1.0
        even = np.arcsinh(flat / size)  # in which a few huge values do not hide the others
        rng = np.random.default_rng([layout, *values.shape])
        sums = [float(even @ rng.uniform(-1, 1, len(even))) for _ in range(_SUMS)]
        norm = float(np.linalg.norm(even)) + 1
        summary.sums = [*sums, norm * (math.log(size) + rng.random())]
        summary.tolerance = _rounding_of(flat) * norm * (1 + abs(math.log(size)))
        return summary


def sums_in(settings: dict[str, Any]) -> Sums:
    """Collect the sums, which a folder keeps beside its settings."""
    return {str(x): x.sums for x in _leaves(settings) if isinstance(x, Summary)}


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield value


def is_the_same(stored: Any, own: Any, sums: Sums) -> bool:
    """Compare a stored setting with a new one. A folder from before the sums has only its texts."""
    if isinstance(own, Summary) and isinstance(stored, str) and stored in sums:
        return bool(np.allclose(sums[stored], own.sums, 0, own.tolerance))
    if isinstance(own, dict) and isinstance(stored, dict) and stored.keys() == own.keys():
        return all(is_the_same(stored[name], own[name], sums) for name in own)
    if isinstance(own, list | tuple) and isinstance(stored, list) and len(stored) == len(own):
        return all(is_the_same(*pair, sums) for pair in zip(stored, own, strict=True))
    if isinstance(own, float) and isinstance(stored, float):
        return math.isclose(stored, own, rel_tol=_rounding_of(np.array([stored, own])))
    return stored == own


def _rounding_of(values: np.ndarray) -> float:
    with np.errstate(over="ignore"):
        return _SINGLE if (values == values.astype(np.float32)).all() else _DOUBLE
