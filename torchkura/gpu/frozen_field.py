"""The step of `dynamics.schemes.frozen_field`. Complex numbers are their two parts in turn."""

import triton
import triton.language as tl

from torchkura.gpu.elementary import PI, TINY, exact, sincos, whole_turns


@triton.jit
def half_move(
    along: tl.tensor, across: tl.tensor, detuning: tl.tensor, time: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Give a complex number whose angle is half of a node's move in a field that stands still."""
    along = 0.5 * time * along
    across = 0.5 * time * across
    detuning = 0.5 * time * detuning
    square = along * along + across * across - detuning * detuning
    # Their ratio is tanh(q)/q for q² = square, to order 12 (a Padé approximant).
    odd = 10395 + square * (1260 + 21 * square)
    even = 10395 + square * (4725 + square * (210 + square))
    return even + odd * along, odd * (detuning + across)


@triton.jit
def learned_spin(
    spin: tl.tensor,
    along: tl.tensor,
    across: tl.tensor,
    old_along: tl.tensor,
    old_across: tl.tensor,
    gain: tl.tensor,
    dt: tl.tensor,
) -> tl.tensor:
    """Give the rate at which a field turns, after a step in which it turned by surprise."""
    power = along * along + across * across + old_along * old_along + old_across * old_across
    turn = spin * dt + gain * 2 * (across * old_along - along * old_across) / (power + TINY)
    turn = turn - whole_turns(turn) * exact(2 * PI, turn)
    return tl.where(dt > 0, turn / tl.where(dt > 0, dt, 1), spin)


@triton.jit
def displaced(
    move: tl.tensor,
    along: tl.tensor,
    across: tl.tensor,
    next_along: tl.tensor,
    next_across: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Give the two fields that a node remembers, as it sees them after a move."""
    sin, cos = sincos(move)
    return (
        along * cos + across * sin,
        across * cos - along * sin,
        next_along * cos + next_across * sin,
        next_across * cos - next_along * sin,
    )
