"""Threads that share rounds of work, where each round has parts and needs the one before it.

Any member may take any part, so a thread that the system has put aside holds up nobody unless it
is in the middle of one, and a team of which only one member turns up still finishes.
"""

import sys
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchkura.kernels.compiler import inline

_APART = 16  # counters lie two cache lines apart
_SPINS = 20_000  # some microseconds, after which a waiting thread offers its core to others


def _yield_function() -> str:
    """Give the system's function that offers a core to other threads, and show it to LLVM."""
    if sys.platform != "win32":
        return "sched_yield"
    binding.load_library_permanently("kernel32.dll")
    return "SwitchToThread"


_YIELD = _yield_function()


def scoreboard(parts: int) -> np.ndarray:
    """Give a team's counters: the parts done in all, then the rounds begun of each part."""
    return np.zeros(_APART * (parts + 1), np.int64)


@inline
def parts_of(board: np.ndarray) -> int:
    """Give the number of parts in each round."""
    return len(board) // _APART - 1


@inline
def claim(board: np.ndarray, part: int, now: int) -> bool:
    """Take a part of the round `now`, unless another member has."""
    place = _APART * (part + 1)
    return _read(board, place) == now and _replace(board, place, now, now + 1)


@inline
def report(board: np.ndarray) -> None:
    """Count a part as done, and show the others what it wrote."""
    _add(board, 0, 1)


@inline
def wait(board: np.ndarray, parts: int, now: int) -> int:
    """Wait for the end of the round `now`, and give the round that the team has reached."""
    spins = 0
    while _read(board, 0) < (now + 1) * parts:
        spins += 1
        if spins > _SPINS:
            _give_way()
    return _read(board, 0) // parts


def _counter(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


@intrinsic
def _read(typing: Any, board: Any, place: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, signature, args), "acquire", 8)

    return types.int64(board, types.intp), emit


@intrinsic
def _add(typing: Any, board: Any, place: Any, amount: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = _counter(context, builder, signature, args)
        return builder.atomic_rmw("add", counter, args[2], "acq_rel")

    return types.int64(board, types.intp, types.int64), emit


@intrinsic
def _replace(typing: Any, board: Any, place: Any, old: Any, new: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = _counter(context, builder, signature, args)
        return builder.extract_value(builder.cmpxchg(counter, *args[2:], "acq_rel", "acquire"), 1)

    return types.boolean(board, types.intp, types.int64, types.int64), emit


@intrinsic
def _give_way(typing: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.IntType(32), [])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, _YIELD), [])

    return types.void(), emit
