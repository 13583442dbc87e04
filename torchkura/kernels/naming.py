"""Number the distinct rows of an array in the order of their first appearance."""

import numpy as np

from torchkura.kernels.compiler import STRIDE, kernel, random_bits

_FIRST_SLOTS = 2**16


def number_rows(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's number, and the distinct rows, for `(count, width)` unsigned 64-bit words."""
    numbers = np.empty(len(words), np.int64)
    distinct, done, slots = words[:0], 0, _FIRST_SLOTS
    while done < len(words):
        # A slot holds a row and its number from 1, so that a look-up reads one place in memory.
        table = np.zeros((slots, words.shape[1] + 1), np.uint64)
        _insert(distinct, table, 0, np.empty(len(distinct), np.int64))
        done += _insert(words[done:], table, len(distinct), numbers[done:])
        filled = table[table[:, -1] > 0]
        distinct = np.empty_like(filled[:, :-1], order="C")
        distinct[filled[:, -1].astype(np.int64) - 1] = filled[:, :-1]
        slots *= 4
    return numbers, distinct


@kernel
def _insert(words: np.ndarray, table: np.ndarray, known: int, numbers: np.ndarray) -> int:
    """Number rows by linear probing until the table is half full, and say how many were done."""
    width, mask = words.shape[1], np.uint64(len(table) - 1)
    for row in range(len(words)):
        if 2 * known >= len(table):
            return row
        mixed = np.uint64(0)
        for j in range(width):
            mixed = random_bits(mixed + STRIDE + words[row, j])
        slot = mixed & mask
        while table[slot, width]:
            difference = np.uint64(0)
            for j in range(width):
                difference |= table[slot, j] ^ words[row, j]
            if not difference:
                break
            slot = (slot + np.uint64(1)) & mask
        if not table[slot, width]:
            known += 1
            table[slot, width] = known
            for j in range(width):
                table[slot, j] = words[row, j]
        numbers[row] = np.int64(table[slot, width]) - 1
    return len(words)
