"""Choose the adjacency among the arrays of a file: a square one, or a stack of them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchkura.io.listing import Listing, Listings
from torchkura.io.source import Source

_SUITESPARSE, _ITS_STORED_ZEROS = "Problem.A", "Problem.Zeros"
_SHOWN = 12  # variables in a message


class Variable(NamedTuple):
    """An array that has not been loaded. That of a group gives a list of matrices."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    is_member: bool = False
    """Whether a group stands for it, unless it is asked for by name."""

    @property
    def is_square(self) -> bool:
        """Whether it could be one network."""
        return len(self.shape) == 2 and self.shape[0] == self.shape[1] > 1

    @property
    def is_stack(self) -> bool:
        """Whether it could be several."""
        return len(self.shape) == 3 and 1 < self.shape[1] in (self.shape[0], self.shape[2])


def read_variable(
    source: Source, variables: Mapping[str, Variable], kind: str, subjects_last: bool
) -> Listings:
    """List the variable that the caller names, or else the only one that can be a network."""
    name = source.wanted_variable()
    if name is None:
        name = _only_candidate(source, variables)
    elif name not in variables:
        inside = {n: x for n, x in variables.items() if n.startswith((f"{name}.", f"{name}{{"))}
        if name.endswith((")", "}")):  # one member was asked for, so no group stands for it
            inside = {n: x._replace(is_member=False) for n, x in inside.items()}
        if not inside:
            raise source.error(f"it has no variable {name!r}; {_choices(variables)}")
        name = _only_candidate(source, inside)
    source.note(f"{kind}, variable {name}")
    return listings_of(source, variables[name].load(), subjects_last)


def listings_of(source: Source, a: Any, subjects_last: bool) -> Listings:
    """List a matrix, a list of them or a stack. `subjects_last` says how to read a cube."""
    if isinstance(a, np.ndarray) and a.ndim == 3 and Variable(a.shape, list).is_stack:
        is_cube = len(set(a.shape)) == 1
        is_last = subjects_last if is_cube else a.shape[0] == a.shape[1]
        if is_cube:
            source.warn(
                "ambiguous_axes",
                f"all three axes have length {len(a)}, and the {'last' if is_last else 'first'} is "
                "taken to count the subjects; if it does not, save the array with its axes moved",
            )
        a = [*(np.moveaxis(a, 2, 0) if is_last else a)]
    if isinstance(a, list):
        return [Listing.of_matrix(source, matrix) for matrix in a]
    source.check_size(0, math.prod(a.shape) if isinstance(a, np.ndarray) else 0)
    return Listing.of_matrix(source, a)


def _only_candidate(source: Source, variables: Mapping[str, Variable]) -> str:
    fitting = _fitting(variables)
    fitting.pop(_ITS_STORED_ZEROS, None)
    plain = [name for name, x in fitting.items() if x.is_square and not {*".{("} & {*name}]
    preferred = [_SUITESPARSE] if _SUITESPARSE in fitting else plain or [*fitting]
    if len(preferred) != 1 or (len(fitting) > 1 and _is_diagonal(fitting[preferred[0]].load())):
        problem = "it has several square matrices" if fitting else "it has no square matrix"
        raise source.error(f"{problem}; {_choices(variables)}")
    if len(fitting) > 1:
        source.warn(
            "ignored_array",
            f"read {preferred[0]}, and ignored other square arrays; {_choices(fitting)}",
        )
    return preferred[0]


def _is_diagonal(a: Any) -> bool:
    return isinstance(a, np.ndarray) and np.count_nonzero(a) == np.count_nonzero(a.diagonal())


def _fitting(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    return {n: x for n, x in variables.items() if (x.is_square or x.is_stack) and not x.is_member}


def _choices(variables: Mapping[str, Variable]) -> str:
    listed = [
        f"{n} ({' × '.join(map(str, x.shape))})"
        for n, x in (_fitting(variables) or variables).items()
    ]
    shown = ", ".join(listed[:_SHOWN]) + ", …" * (len(listed) > _SHOWN)
    return f"variable= chooses among: {shown or 'nothing numeric'}"
