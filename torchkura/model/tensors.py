"""Frozen objects whose tensors can all be reached at once: to pick runs, or to follow gradients."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, ClassVar, Literal, Self

from torch import Tensor

from torchkura.linalg.matrix import Matrix

Which = Literal["per_run", "differentiable"] | None


@dataclass(frozen=True, eq=False)
class Tensors:
    """Its fields may hold tensors, matrices, and further such objects, alone or in tuples."""

    per_run: ClassVar[tuple[str, ...]] = ()
    """The fields whose last axis numbers the runs, unless it has the length 1."""
    differentiable: ClassVar[tuple[str, ...]] = ()
    """The fields through which a gradient may flow."""

    def changed(self, change: Callable[[Any], Any], which: Which = None) -> Self:
        """Apply a function to all its tensors and matrices, or to those on one of its lists."""
        new: dict[str, Any] = {}
        listed = None if which is None else getattr(self, which)
        for name in _field_names(self.__class__):  # type: ignore[arg-type]
            value = getattr(self, name)
            if isinstance(value, Tensors):
                new[name] = value.changed(change, which)
            elif isinstance(value, tuple) and value and isinstance(value[0], Tensors):
                new[name] = _same_if_unchanged([x.changed(change, which) for x in value], value)
            elif listed is not None and name not in listed:
                continue
            elif isinstance(value, (Tensor, Matrix)):
                new[name] = change(value)
            elif isinstance(value, tuple) and value and isinstance(value[0], Matrix):
                new[name] = _same_if_unchanged([*map(change, value)], value)
        is_the_same = all(value is getattr(self, name) for name, value in new.items())
        return self if is_the_same else replace(self, **new)

    def tensors(self, which: Which = None) -> list[Tensor]:
        """List the same tensors. A matrix counts by its values."""
        found = []

        def note(value: Tensor | Matrix) -> Tensor | Matrix:
            found.append(value.values if isinstance(value, Matrix) else value)
            return value

        self.changed(note, which)
        return found


def _same_if_unchanged(items: list[Any], old: tuple[Any, ...]) -> tuple[Any, ...]:
    return old if all(map(operator.is_, items, old)) else tuple(items)


@cache
def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in fields(kind))
