"""Tables and JSON."""

import json
import math
from typing import Any

import numpy as np
from torch import Tensor

_ROWS = 12


def print_json(report: dict[str, Any]) -> None:
    """Print one object. NaN and infinity, which JSON lacks, become null."""
    print(json.dumps(_plain(report), allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_facts(facts: dict[str, str]) -> None:
    """Print names and values in two columns."""
    width = max(map(len, facts))
    for name, value in facts.items():
        print(f"{name:<{width}}  {value}")


def print_sweep(
    axis: str, couplings: Any, simulated: Tensor, error: Tensor, others: dict[str, Tensor | None]
) -> None:
    """Print r at about a dozen of the couplings."""
    columns = {
        "k" if axis == "k" else "k/k_c": [f"{x:#.4g}" for x in couplings.tolist()],
        "r, simulated": [
            f"{r:.3f} ± {e:.3f}" for r, e in zip(simulated.tolist(), error.tolist(), strict=True)
        ],
    }
    columns |= {
        name: [f"{v:.3f}" for v in x.tolist()] for name, x in others.items() if x is not None
    }
    widths = [max(len(name), *map(len, cells)) for name, cells in columns.items()]
    rows = list(zip(*columns.values(), strict=True))
    chosen = np.unique(np.linspace(0, len(rows) - 1, _ROWS).round().astype(int))
    print()
    for row in [tuple(columns), *(rows[i] for i in chosen)]:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))
    print()
