"""Follow the locked state from infinite coupling down to its end."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchkura.base.errors import ConvergenceError, warn
from torchkura.locking.balance import Balance, Shift

_RTOL = 1e-5  # of the load at the end
_MOST_STEPS, _NEWTON_STEPS = 400, 10
_STRIDE = 0.3  # radians by which a step may widen an edge, so that it cannot change branch
_APPROACH = 0.9  # of the way to where the state is expected to end
_SETTLED = 1e-5  # radians across an edge, in Newton's last step
_IMBALANCE = 1e-6  # of the load, on a held node
_DENSE_NODES = 1000  # up to which a directed network's stability is checked by its spectrum
_GUESSED = 1, 0.99, 0.7  # shares of the load at the end


class NeverLocks(Exception):
    """No coupling locks this network, for the reason given."""


class _Point(NamedTuple):
    """A stable locked state."""

    load: float
    state: Shift
    slope: Shift
    """Its derivative by the load."""
    steepness: float
    """The largest rate at which an edge widens."""


class Guess(NamedTuple):
    """A locked state of a similar network."""

    load: float
    state: Shift
    room: float
    """The load that is left there until the end, times the squared steepness. Near a fold, that
    product is the same for all the states."""


def guesses_from(balance: Balance, omega: Tensor) -> list[Guess]:
    """Give states on the way to the end of locking, the last first, for networks like this one."""
    visited: list[_Point] = []
    if (end := follow(balance, omega, visited=visited)[0]) == math.inf:
        return []
    places = {np.abs([x.load - share * end for x in visited]).argmin() for share in _GUESSED}
    chosen = (visited[place] for place in sorted(places, reverse=True))
    return [Guess(x.load, x.state, (end - x.load) * x.steepness**2) for x in chosen]


def follow(
    balance: Balance,
    omega: Tensor,
    goal: float = math.inf,
    guesses: Sequence[Guess] = (),
    visited: list[_Point] | None = None,
) -> tuple[float, Shift]:
    """Raise the load 1/k to a `goal`, for frequencies `(1, N, 1)` of mean 0.

    Gives the goal or else the load at which the state ends, and the last state that was reached.
    It sets out from the first of the `guesses` that lies near a solution, or else from no load.
    """
    for guess in (*guesses, Guess(0.0, Shift(0 * omega, omega.new_zeros(())), math.inf)):
        if (point := settle(balance, omega, guess.load, guess.state)) is not None:
            break
    else:
        raise NeverLocks("its negative weights make the state with equal phases unstable")
    if point.steepness == 0:
        return goal, point.state.plus(point.slope, goal if goal < math.inf else 0)
    beyond = math.inf  # a load that has failed
    expected = point.load + guess.room / point.steepness**2  # the estimate of the end
    for _ in range(_MOST_STEPS):
        if visited is not None:
            visited.append(point)
        if point.load >= goal:
            return goal, point.state
        room = min(beyond, expected) - point.load
        if room <= _RTOL * point.load:
            if not _can_tell_stability(balance, point.state.theta):
                warn(
                    "oscillation_ends_locking",
                    "an oscillation may end this directed network's locked state at a larger k",
                )
            return min(point.load + room, goal), point.state
        step = min(_STRIDE / point.steepness, (beyond - point.load) / 2, _APPROACH * room)
        load = min(point.load + step, goal)
        reached = settle(balance, omega, load, point.state.plus(point.slope, load - point.load))
        if reached is None:
            beyond = load
            continue
        _require_balanced_roots(balance, omega, reached)
        point, expected = reached, _expected_end(point, reached)
    raise ConvergenceError(f"the locked state's end was not found below k = {1 / point.load:g}")


def _expected_end(earlier: _Point, later: _Point) -> float:
    """Extrapolate 1/steepness², which falls to 0 along a line as a fold nears."""
    before, now = earlier.steepness**-2, later.steepness**-2
    return (
        later.load + (later.load - earlier.load) * now / (before - now)
        if now < before
        else math.inf
    )


def settle(balance: Balance, omega: Tensor, load: float, state: Shift) -> _Point | None:
    """Run Newton's method. Give None unless it closes in on a stable state nearby."""
    allowed = _STRIDE
    for _ in range(_NEWTON_STEPS):
        respond = balance.response(state.theta)
        shift = respond(load * omega + balance.pull(state.theta) - state.nu)
        if shift is None or not (size := balance.largest_gap(shift.theta)) <= allowed:
            return None
        state, allowed = state.plus(shift), size
        if size <= _SETTLED:
            slope = respond(omega)
            if slope is None or not _is_stable(balance, state.theta):
                return None
            return _Point(load, state, slope, balance.largest_gap(slope.theta))
    return None


def _every_edge_attracts(balance: Balance, theta: Tensor) -> bool:
    return not balance.matrix.signed and balance.largest_gap(theta) < math.pi / 2


def _can_tell_stability(balance: Balance, theta: Tensor) -> bool:
    is_small = balance.matrix.n <= _DENSE_NODES
    return balance.matrix.symmetric or is_small or _every_edge_attracts(balance, theta)


def _is_stable(balance: Balance, theta: Tensor) -> bool:
    if _every_edge_attracts(balance, theta):
        return True
    if balance.matrix.symmetric:
        return balance.is_positive_definite(theta)
    if balance.matrix.n > _DENSE_NODES:
        return True
    rates = np.linalg.eigvals(balance.laplacian(theta).toarray())
    neutral = len(balance.held)  # each root may turn as a whole
    return bool((rates[np.argsort(abs(rates))[neutral:]].real > 0).all())


def _require_balanced_roots(balance: Balance, omega: Tensor, point: _Point) -> None:
    force = point.load * omega + balance.pull(point.state.theta) - point.state.nu
    scale = point.load * float(omega.abs().max()) * balance.matrix.n**0.5
    if len(balance.held) > 1 and float(force[0, balance.held].abs().max()) > _IMBALANCE * scale:
        raise NeverLocks(f"{len(balance.held)} parts that nothing joins turn at different rates")
