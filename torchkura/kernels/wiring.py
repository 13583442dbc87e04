"""Build and shuffle simple graphs.

Node n owns the stubs `pointers[n]` to `pointers[n + 1] − 1`. Stub i is joined to stub `mate[i]`,
whose owner is `neighbour[i]`.
"""

import numpy as np

from torchkura.kernels.compiler import STRIDE, inline, kernel, random_bits


@inline
def _below(counter: np.uint64, bound: int) -> int:
    return int((random_bits(counter) >> np.uint64(11)) * 2.0**-53 * bound)


@inline
def _count_below(rising: np.ndarray, high: int, value: int) -> int:
    low = 0  # np.searchsorted would take seconds to compile
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return low


@kernel
def havel_hakimi(cursor: np.ndarray, order: np.ndarray, free: np.ndarray, mate: np.ndarray) -> None:
    """Realize a graphical sequence: join a node to those with the most free stubs, and repeat.

    `cursor` is each node's first stub; `order` lists the nodes by their rising degrees, `free`.
    """
    for top in range(len(free) - 1, 0, -1):
        need = free[top]
        if need == 0:
            return
        # Among ties take the lowest places, so that `free` stays sorted.
        tie = free[top - need]
        low, high = _count_below(free, top, tie), _count_below(free, top, tie + 1)
        tied = need - (top - high)
        for j in range(need):
            place = low + j if j < tied else high + j - tied
            a, b = order[top], order[place]
            mate[cursor[a]], mate[cursor[b]] = cursor[b], cursor[a]
            cursor[a], cursor[b] = cursor[a] + 1, cursor[b] + 1
            free[place] -= 1


@inline
def _joined(pointers: np.ndarray, neighbour: np.ndarray, a: int, b: int) -> bool:
    if pointers[a + 1] - pointers[a] > pointers[b + 1] - pointers[b]:
        a, b = b, a
    found = False
    for stub in range(np.uint64(pointers[a]), np.uint64(pointers[a + 1])):
        found |= neighbour[stub] == b
    return found


@inline
def _join(mate: np.ndarray, neighbour: np.ndarray, i: int, a: int, j: int, b: int) -> None:
    mate[i], mate[j], neighbour[i], neighbour[j] = j, i, b, a


@inline
def _flip(bits: np.ndarray, a: int, b: int) -> None:
    bits[min(a, b), max(a, b) >> 3] ^= 1 << (max(a, b) & 7)


@inline
def _is_set(bits: np.ndarray, a: int, b: int) -> bool:
    return (bits[min(a, b), max(a, b) >> 3] >> (max(a, b) & 7)) & 1 != 0


@kernel
def swap_edges(
    pointers: np.ndarray,
    mate: np.ndarray,
    neighbour: np.ndarray,
    bits: np.ndarray,
    stubs: np.ndarray,
    counter: np.uint64,
) -> None:
    """For each of `stubs`, try to turn its edge a–b and a random edge c–d into a–c and b–d.

    A swap that would make a loop or a repeat is skipped, which leaves the uniform distribution
    over simple graphs unchanged. `bits` is the adjacency as a bit matrix, or empty.
    """
    dense = len(bits) > 0
    for i in stubs:
        counter += STRIDE
        j = _below(counter, len(mate))
        far_i, far_j = mate[i], mate[j]
        a, b, c, d = neighbour[far_i], neighbour[i], neighbour[far_j], neighbour[j]
        if a == c or b == d or (a == b and c == d):
            continue
        if dense:
            if _is_set(bits, a, c) | _is_set(bits, b, d):
                continue
            _flip(bits, a, b)
            _flip(bits, c, d)
            _flip(bits, a, c)
            _flip(bits, b, d)
        elif _joined(pointers, neighbour, a, c) or _joined(pointers, neighbour, b, d):
            continue
        _join(mate, neighbour, i, a, j, c)
        _join(mate, neighbour, far_i, b, far_j, d)


@kernel
def set_bits(owner: np.ndarray, neighbour: np.ndarray, bits: np.ndarray) -> None:
    """Put the upper triangle of a simple graph's adjacency into zeros, one bit for each pair."""
    for stub in range(len(owner)):
        if owner[stub] < neighbour[stub]:
            _flip(bits, owner[stub], neighbour[stub])


@kernel
def faulty_stubs(pointers: np.ndarray, neighbour: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """List one stub of each loop and repeated edge whose lower end is among `nodes`."""
    seen_from = np.full(len(pointers), -1, np.int32)
    faulty = [0][:0]
    for node in nodes:
        seen_from[node] = node
        for stub in range(pointers[node], pointers[node + 1]):
            other = neighbour[stub]
            if other >= node and seen_from[other] == node:
                faulty.append(stub)
            seen_from[other] = node
    return np.array(faulty)


@kernel
def preferential_attachment(n: int, m: int, counter: np.uint64) -> np.ndarray:
    """Grow a graph from a star on m + 1 nodes, and give the two ends of each edge in turn."""
    ends = np.zeros(2 * m * (n - m), np.int64)
    for leaf in range(1, m + 1):
        ends[2 * leaf - 1] = leaf
    chosen_by = np.zeros(n, np.int64)
    for node in range(m + 1, n):
        filled = known = 2 * m * (node - m)
        while filled < known + 2 * m:
            counter += STRIDE
            target = ends[_below(counter, known)]
            if chosen_by[target] != node:
                chosen_by[target] = node
                ends[filled], ends[filled + 1] = node, target
                filled += 2
    return ends
