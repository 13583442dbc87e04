"""Find the solution that the dynamics reaches from full synchrony.

A damped iteration relaxes as the oscillators do, so it settles only where they could. Once it is
plainly settling, Newton's method finishes the work; a Newton step that does not is thrown away.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchkura.base import threads
from torchkura.linalg.fill import has_little_fill
from torchkura.linalg.krylov import bicgstab, dot, peak
from torchkura.theory.resolved.equations import Equations, Linearization, power
from torchkura.theory.resolved.factorized import solve_factorized
from torchkura.theory.resolved.iteration import Solution, relax

_FAINT = 0.1  # a mean |m| that holds no locked groups, which might cancel in r
_ROUNDS = 10  # between two looks at which runs have finished
_EASING_ROUNDS = 40
_FIRST_NEWTON = 40  # rounds; it is tried again each time that their number doubles

_NEAR = 0.01  # the weighted residual from which Newton's method is worth a try
_NEARER = 0.75  # of a residual at which it was no help: from there it is worth another
_NEWTON_STEPS, _HALVINGS = 12, 3
_LINEAR_RTOL, _LINEAR_PER_ROUND = 1e-3, 4
_SOLID = 0.5  # an |m_n| with a phase worth the name
_ITERATED_NODES = 200  # up to which iterations for all the runs at once beat a factorization
_SAME_BRANCH = 0.7  # Newton's method may shrink the mean of |m| by at most this factor

# An iteration that has not halved its residual in the second half of this many rounds is drifting.
_PATIENCE = 160


def solve(
    equations: Equations,
    m: Tensor,
    frequency: Tensor,
    floor: Tensor,
    tol: float,
    max_iter: int,
    exact_frequency: bool = False,
) -> Solution:
    """Start from `m` and `frequency`. A faint pattern whose r falls below `floor` has died out.

    With `exact_frequency` each round solves for Ω, and does not only correct it. That is dearer,
    but under a strong lag Ω follows r so closely that a correction comes too late.
    """
    unknown = torch.full_like(frequency, torch.inf)
    result = Solution(m.clone(), frequency.clone(), unknown.clone(), torch.zeros_like(frequency))
    going, halfway_residual = torch.ones_like(frequency, dtype=torch.bool), unknown.clone()
    worth_a_try = torch.full_like(frequency, _NEAR)
    history: list[Tensor] = []
    next_newton = _FIRST_NEWTON
    for done in range(0, max_iter, _ROUNDS):
        threads.stop_if_cancelled()
        live = going.any(0)[0].nonzero()[:, 0]
        if not len(live):
            break
        own, was_going = equations.select(live), going[..., live]
        rounds = min(_ROUNDS, max_iter - done)
        state, misfit = relax(own, result.select(live), rounds, exact_frequency)
        history.append(result.mean_r.index_copy(-1, live, state.mean_r))
        state.mean_r = torch.stack(history[len(history) // 2 :]).mean(0)[..., live]

        drifting = torch.zeros_like(was_going)
        if done + _ROUNDS in (next_newton, max_iter):
            settling = misfit < halfway_residual[..., live]
            is_near = misfit < worth_a_try[..., live]
            promising = was_going & settling & is_near & (state.residual > tol)
            linear_steps = _LINEAR_PER_ROUND * next_newton
            is_too_far = _polish(own, state, promising, floor[..., live], tol, linear_steps)
            worth_a_try[..., live] = (_NEARER * misfit).where(is_too_far, worth_a_try[..., live])
            if next_newton >= _PATIENCE:
                drifting = 2 * misfit > halfway_residual[..., live]
            halfway_residual[..., live], next_newton = misfit, 2 * next_newton
        dead = _has_died(own, state, floor[..., live])
        state.m, state.residual = state.m * ~dead, state.residual * ~dead
        result.take(live, state, was_going)
        going[..., live] = was_going & (state.residual > tol) & ~drifting
    result.m *= power(result.m) > tol**2  # what is left of the start on nodes without a field
    return result


def ease_in(equations: Equations, m: Tensor, frequency: Tensor) -> tuple[Tensor, Tensor]:
    """Come down from strong coupling, by letting the differences in ω grow from 0.

    A first round at their full size overshoots, and can break up a state that is barely locked.
    """
    state = Solution(m, frequency, frequency, frequency)
    for done in range(1, _EASING_ROUNDS + 1):
        share = 1 - (1 - done / _EASING_ROUNDS) ** 3
        eased = replace(equations, omega=frequency + share * (equations.omega - frequency))
        state, _ = relax(eased, state, 1)
        # Mixing two phases shortens m, which a locked node would not do.
        is_locked = power(eased.field(state.m)) > (eased.omega - state.frequency) ** 2
        if equations.noise is None:
            state.m = state.m.sgn().where(is_locked, state.m)
    return state.m, state.frequency


def _has_died(equations: Equations, state: Solution, floor: Tensor) -> Tensor:
    is_faint = _mean_modulus(equations, state) < _FAINT
    return is_faint & (dot(equations.weight, state.m).abs() < floor)


def _mean_modulus(equations: Equations, state: Solution) -> Tensor:
    return dot(equations.weight, power(state.m).sqrt())


def _polish(
    equations: Equations, state: Solution, chosen: Tensor, floor: Tensor, tol: float, max_iter: int
) -> Tensor:
    """Replace the chosen runs of `state` by exact solutions, where Newton's method finds them.

    Tells where even its first step was no help, so that the iteration must first come nearer.
    """
    trial = state.select(torch.arange(chosen.shape[-1], device=chosen.device))
    going, is_too_far = chosen.clone(), torch.zeros_like(chosen)
    for number in range(_NEWTON_STEPS):
        live = going.any(0)[0].nonzero()[:, 0]
        if not len(live):
            break
        stepped, better, is_solved = _newton_step(
            equations.select(live), trial.select(live), going[..., live], max_iter
        )
        trial.take(live, stepped, better)
        if number == 0:
            is_too_far[..., live] = going[..., live] & is_solved & ~better
        going[..., live] = (
            better & (stepped.residual > tol) & ~_has_died(equations, trial, floor)[..., live]
        )
    size, before = (_mean_modulus(equations, x) for x in (trial, state))
    is_solution = (trial.residual <= tol) & (size > _SAME_BRANCH * before)
    has_faded = _has_died(equations, trial, floor) & (before < _FAINT)
    state.take(slice(None), trial, chosen & (is_solution | has_faded))
    return is_too_far


def _newton_step(
    equations: Equations, state: Solution, going: Tensor, max_iter: int
) -> tuple[Solution, Tensor, Tensor]:
    """Give the runs after one step, halved until it helps, where it has, and where it was exact."""
    m, frequency = state.m, state.frequency
    change = equations.respond(equations.field(m), frequency) - m
    linear = Linearization(equations, m, frequency)

    # A solid m_n is turned and stretched, as adding a long step would take it off the unit circle.
    # Its residual turns with it, which matters along the soft modes of a chain or a grid.
    is_solid = power(m) > _SOLID**2
    inverse = (1 / m).where(is_solid, 0)

    def apply(y: Tensor) -> Tensor:
        return linear.apply(y) + 1j * change * (y * inverse).imag

    if m.shape[1] > _ITERATED_NODES and has_little_fill(equations.matrix):
        step, is_solved = solve_factorized(linear, change, inverse, going), going
    else:
        step, is_solved = bicgstab(apply, change * going, _LINEAR_RTOL, max_iter)
    turn = linear.turn(step) * equations.is_free
    step = step - 1j * turn * m
    relative, straight = step * inverse, step * ~is_solid

    better, size = torch.zeros_like(going), power(change).sum(1, keepdim=True)
    for halvings in range(_HALVINGS + 1):
        length = 0.5**halvings
        new_m = m * torch.exp(length * relative) + length * straight
        new_frequency = frequency + length * linear.stiffness * turn
        change = equations.respond(equations.field(new_m), new_frequency) - new_m
        helps = going & ~better & (power(change).sum(1, keepdim=True) < (1 - length / 2) * size)
        candidate = Solution(new_m, new_frequency, peak(change), state.mean_r)
        if halvings == 0:
            best = candidate
        else:
            best.take(slice(None), candidate, helps)
        better |= helps
        if bool((better | ~going).all()):
            break
    return best, better, is_solved
