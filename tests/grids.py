"""Few cases that still try every two options together."""

from itertools import combinations, product


def all_pairs(*axes):
    """Choose rows of the full grid until each two values, of different axes, share some row."""
    axes = [list(axis) for axis in axes]
    rows = list(product(*(range(len(axis)) for axis in axes)))
    pairs = {row: set(combinations(enumerate(row), 2)) for row in rows}
    missing, chosen = set().union(*pairs.values()), []
    while missing:
        chosen.append(max(rows, key=lambda row: len(pairs[row] & missing)))
        missing -= pairs[chosen[-1]]
    return [tuple(axis[i] for axis, i in zip(axes, row, strict=True)) for row in sorted(chosen)]
