"""The short printed form that all results share."""

import textwrap
from dataclasses import dataclass, fields

import numpy as np
from torch import Tensor


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A frozen record that prints values where they are few, and shapes elsewhere."""

    def __repr__(self) -> str:
        parts = [f"{f.name}={_brief(getattr(self, f.name))}" for f in fields(self) if f.repr]
        text = f"{type(self).__name__}({', '.join(parts)})"
        return textwrap.fill(text, 100, subsequent_indent="    ")


def _brief(value: object) -> str:
    if isinstance(value, Result):
        return f"{type(value).__name__}(…)"
    if isinstance(value, dict):
        given = (f"{key}={_brief(item)}" for key, item in value.items() if item is not None)
        return "{" + ", ".join(given) + "}"
    if (isinstance(value, np.ndarray) and value.dtype.kind == "U") or isinstance(value, np.str_):
        return " and ".join(dict.fromkeys(value.flat))
    if not isinstance(value, Tensor):
        return f"{value:.5g}" if isinstance(value, float) else textwrap.shorten(repr(value), 100)
    if value.ndim == 0:
        return _brief(value.item())
    if value.ndim == 1 and len(value) <= 3 and not value.is_sparse:
        return f"[{', '.join(map(_brief, value.tolist()))}]"
    return f"<{'×'.join(map(str, value.shape))}>"


def listed(items: list[str]) -> str:
    """Join the items as a sentence does: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def as_table(columns: dict[str, list[str]]) -> str:
    """Put cells under their names, to the right."""
    cells = [[name, *own] for name, own in columns.items()]
    padded = [[cell.rjust(max(map(len, own))) for cell in own] for own in cells]
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))
