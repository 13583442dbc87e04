"""One launch is a round: the sums over the neighbours, one stage, and the next sines.

Arrays for each node are `(B·N, C)`, so neighbouring threads read neighbouring runs. A table is
`(B·N, 2, C)`, of sines and cosines. Every offset is in 64 bits, and every sum has a fixed order.

Triton may give a value to several threads, of which one stores it. So a barrier parts the loads of
each array from its stores.
"""

import inspect
from typing import Any, TypeAlias

import triton
import triton.language as tl

from torchkura.gpu.elementary import PI, argument, exact, sincos, whole_turns
from torchkura.gpu.frozen_field import displaced, half_move, learned_spin
from torchkura.gpu.kicks import kicks

Tile: TypeAlias = tl.tensor
Pointer: TypeAlias = tl.tensor
KEEP_WRAPPED, KEEP_UNWRAPPED = tl.constexpr(1), tl.constexpr(2)


def _kernel(function: Any) -> Any:
    """Compile once for each shape, dtype and scheme, and not for the values of the arguments."""
    parameters = inspect.signature(function).parameters.values()
    plain = [own.name for own in parameters if own.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=plain)


@triton.jit
def _neighbour_sums(
    slots: Pointer,
    program: Pointer,
    senders: Pointer,
    weights: Pointer,
    is_weighted: Tile,
    table: Pointer,
    column: Tile,
    columns: Tile,
    is_moving: Tile,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tuple[Tile, Tile]:
    """Give Σ_m A[n, m]·sin θ_m and the same of the cosines, or 0 if all the runs idle."""
    slot = tl.arange(0, ROWS)[:, None, None]
    entry = tl.load(slots + ROWS + slot) + tl.arange(0, LANES)[None, :, None]
    end = tl.load(slots + 2 * ROWS + slot)
    column = column[:, None, :]
    sum_sin = tl.full((ROWS, LANES, WIDTH), 0, table.dtype.element_ty)
    sum_cos = sum_sin
    left = tl.load(program, is_moving, 0)
    while left > 0:
        is_entry = entry < end
        place = table + 2 * columns * tl.load(senders + entry, is_entry, 0).to(tl.int64) + column
        weight = tl.load(weights + entry, is_entry & (is_weighted + 0 * slot != 0), 1)
        sum_sin += weight * tl.load(place, is_entry & (column < columns), 0)
        sum_cos += weight * tl.load(place + columns, is_entry & (column < columns), 0)
        entry += LANES
        left -= LANES
    by_slot_sin = tl.sum(sum_sin, 1)
    by_slot_cos = tl.sum(sum_cos, 1)
    is_hub = tl.load(program + 1) != 0
    return (
        tl.where(is_hub, tl.sum(by_slot_sin, 0)[None, :], by_slot_sin),
        tl.where(is_hub, tl.sum(by_slot_cos, 0)[None, :], by_slot_cos),
    )


@triton.jit
def _field(
    sum_sin: Tile, sum_cos: Tile, sin: Tile, cos: Tile, k_cos: Tile, k_sin: Tile
) -> tuple[Tile, Tile]:
    """Give k·Σ_m A[n, m]·e^(i(θ_m − φ − lag)), for φ of this sine and cosine."""
    along = sum_cos * cos + sum_sin * sin
    across = sum_sin * cos - sum_cos * sin
    return k_cos * along + k_sin * across, k_cos * across - k_sin * along


@triton.jit
def _recurrence(
    move: Tile, stage: Tile, row: Pointer, runs: Tile, memory: Pointer, size: Tile, live: Tile
) -> Tile:
    """Give the next offset of `schemes.scheme`'s recurrence, and keep what later stages need."""
    first_move = tl.where(stage == 0, move, tl.load(memory, live & (stage > 0), 0))
    latest = tl.load(memory + size * (1 + stage % 2), live & (stage > 0), 0)
    earlier = tl.load(memory + size * (2 - stage % 2), live & (stage > 1), 0)
    offset = tl.load(row, live, 0) * latest + tl.load(row + runs, live, 0) * earlier
    offset += (
        tl.load(row + 2 * runs, live, 0) * move + tl.load(row + 3 * runs, live, 0) * first_move
    )
    tl.debug_barrier()
    tl.store(memory, move, live & (stage == 0))
    tl.store(memory + size * (2 - stage % 2), offset, live)
    return offset


@triton.jit
def _frozen_step(
    along: Tile,
    across: Tile,
    omega: Tile,
    dt: Tile,
    coupled: Tile,
    row: Pointer,
    runs: Tile,
    memory: Pointer,
    size: Tile,
    live: Tile,
) -> Tile:
    """Give the move of a whole step, and remember the field. A run that idles keeps what it had."""
    spin = tl.load(memory, live, 0)
    old_along = tl.load(memory + size, live, 0)
    old_across = tl.load(memory + 2 * size, live, 0)
    real, imaginary = half_move(along, across, omega - spin, dt)
    move = 2 * argument(real, imaginary)
    gain = tl.load(row + runs, live, 0)
    learned = learned_spin(spin, along, across, old_along, old_across, gain, dt)

    # The first step of a run knows no earlier field to extrapolate from.
    lead = tl.where(old_along * old_along + old_across * old_across > 0, tl.load(row, live, 0), 0)
    next_along = along + lead * (along - old_along)
    next_across = across + lead * (across - old_across)
    tl.debug_barrier()
    tl.store(memory, learned, live & coupled & (dt > 0))
    _remember(move, along, across, next_along, next_across, memory, size, live & (dt > 0))
    return spin * dt + move


@triton.jit
def _remember(
    move: Tile,
    along: Tile,
    across: Tile,
    next_along: Tile,
    next_across: Tile,
    memory: Pointer,
    size: Tile,
    live: Tile,
) -> None:
    along, across, next_along, next_across = displaced(move, along, across, next_along, next_across)
    tl.store(memory + size, along, live)
    tl.store(memory + 2 * size, across, live)
    tl.store(memory + 3 * size, next_along, live)
    tl.store(memory + 4 * size, next_across, live)
    tl.debug_barrier()


@triton.jit
def _displace(kick: Tile, memory: Pointer, size: Tile, live: Tile) -> None:
    """Turn the fields that the nodes remember, when noise has moved the nodes themselves."""
    along = tl.load(memory + size, live, 0)
    across = tl.load(memory + 2 * size, live, 0)
    next_along = tl.load(memory + 3 * size, live, 0)
    next_across = tl.load(memory + 4 * size, live, 0)
    tl.debug_barrier()
    _remember(kick, along, across, next_along, next_across, memory, size, live)


@triton.jit
def _to_midpoint(omega: Tile, dt: Tile, memory: Pointer, size: Tile, live: Tile) -> Tile:
    """Give the move that the extrapolated field predicts for half of a step."""
    spin = tl.load(memory, live, 0)
    along = tl.load(memory + 3 * size, live, 0)
    across = tl.load(memory + 4 * size, live, 0)
    real, imaginary = half_move(along, across, omega - spin, 0.5 * dt)
    return 0.5 * dt * spin + 2 * argument(real, imaginary)


@_kernel
def take_round(  # type: ignore[no-untyped-def]  # Triton reads annotations as types of its own
    slots,
    programs,
    senders,
    weights,
    omegas,
    noises,
    counters,
    constants,
    sizes,
    stages,
    thetas,
    turns,
    memory,
    nodes,
    blocks,
    columns,
    shares_steps,
    is_weighted,
    is_noisy,
    slows_hubs,
    stage_count,
    step_count,
    old,
    new,
    kept,
    keeps,
    step,
    stage,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
    WIDTH: tl.constexpr,
    FROZEN: tl.constexpr,
) -> None:
    """Take a stage from the table `old`, and fill `new`. Step −1 only begins the first step.

    `constants` are k·cos(lag), k·sin(lag) and the |ω| beyond which a node turns freely, for each
    run. `memory` has five rows: those of the frozen field, or else the two of `schemes.hubs`
    and three for a recurrence. The phases after a step go to `kept`, as `keeps` says.
    """
    nodes, columns, step = nodes.to(tl.int64), columns.to(tl.int64), step.to(tl.int64)
    runs, tiles = blocks * columns, (columns + WIDTH - 1) // WIDTH
    # Programs that run at one time share their columns, so that the cache holds what they read.
    size, per_tile = runs * nodes, tl.num_programs(0) // tiles
    program = tl.program_id(0) % per_tile
    column = tl.program_id(0) // per_tile * WIDTH + tl.arange(0, WIDTH)[None, :]
    slots += 3 * ROWS * program
    node = tl.load(slots + tl.arange(0, ROWS)[:, None])
    live = (node >= 0) & (column < columns)
    here, run = node * columns + column, node // nodes * columns + column
    memory += here
    tile = 0 * column  # added to a scalar in a mask, which the interpreter would get wrong
    own_sizes = sizes + tl.where(shares_steps != 0, 0, run)
    size_stride = tl.where(shares_steps != 0, 1, runs)

    theta, omega = tl.load(thetas + here, live, 0), tl.load(omegas + here, live, 0)
    coupled = tl.abs(omega) <= tl.load(constants + 2 * runs + run, live, 0)
    dt = tl.load(own_sizes + step * size_stride, live & (step + tile >= 0), 0)
    offset = 0 * theta
    if step >= 0:
        is_moving = tl.max((dt != 0).to(tl.int32)) != 0
        sum_sin, sum_cos = _neighbour_sums(
            slots, programs + 2 * program, senders, weights, is_weighted, old, column, columns,
            is_moving, ROWS, LANES, WIDTH,
        )  # fmt: skip
        k_cos = tl.load(constants + run, live & coupled, 0)
        k_sin = tl.load(constants + runs + run, live & coupled, 0)
        row = stages + 4 * runs * stage + run
        if FROZEN:
            sin, cos = sincos(theta + 0.5 * dt * tl.load(memory, live, 0))
            along, across = _field(sum_sin, sum_cos, sin, cos, k_cos, k_sin)
            offset = _frozen_step(along, across, omega, dt, coupled, row, runs, memory, size, live)
        else:
            sin = tl.load(old + here + node * columns, live, 0)
            cos = tl.load(old + here + (node + 1) * columns, live, 0)
            along, across = _field(sum_sin, sum_cos, sin, cos, k_cos, k_sin)
            is_slowed = live & (slows_hubs + tile != 0)
            spin, stable_step = tl.load(memory, is_slowed, 0), tl.load(memory + size, is_slowed, 0)
            divisor = tl.where(dt > 0, dt, 1)
            gain = tl.where(is_slowed & (stable_step < dt), stable_step / divisor, 1)
            move = dt * (gain * (omega + across) + (1 - gain) * spin)
            offset = _recurrence(move, stage + tile, row, runs, memory + 2 * size, size, live)
            step_ends = (stage + tile == stage_count - 1) & (dt > 0)
            tl.store(memory, offset / divisor, is_slowed & step_ends)

    shown = theta + offset
    if stage == stage_count - 1:
        next_dt = tl.load(
            own_sizes + (step + 1) * size_stride, live & (step + tile + 1 < step_count), 0
        )
        after, before = 0 * theta, 0 * theta
        if is_noisy != 0:
            noise, counter = tl.load(noises + here, live, 0), tl.load(counters + run, live, 0)
            _, after = kicks(counter, step * nodes + node % nodes, noise * dt)
            before, _ = kicks(counter, (step + 1) * nodes + node % nodes, noise * next_dt)
            if FROZEN:
                _displace(after + before, memory, size, live)
        extra = whole_turns(shown + after)
        theta = shown + after - extra * exact(2 * PI, theta)
        turned = tl.load(turns + here, live, 0) + extra
        tl.debug_barrier()
        unwrapped = theta + turned * exact(2 * PI, theta)
        tl.store(
            kept + here,
            tl.where(keeps == KEEP_WRAPPED, theta, unwrapped),
            live & (keeps + tile != 0),
        )
        tl.store(turns + here, turned, live)
        shown = theta + before
        tl.store(thetas + here, shown, live)
        if FROZEN:
            shown += _to_midpoint(omega, next_dt, memory, size, live)

    next_sin, next_cos = sincos(shown)
    tl.store(new + here + node * columns, tl.where(coupled, next_sin, 0), live)
    tl.store(new + here + (node + 1) * columns, tl.where(coupled, next_cos, 0), live)
