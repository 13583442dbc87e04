"""A recording that comes without a network: its channels, its trials, its gaps and its times."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchkura.base.memory import require_memory
from torchkura.io.alignment import source_of_values
from torchkura.io.attributes import plain_name
from torchkura.io.sheet import Sheet, read_sheet
from torchkura.io.source import Source

CLOCK = re.compile(
    r"(time|timestamp|timepoint|t|frame|volume|vol|scan|sample|tr|index|subbrick)"
    r"(s|sec|secs|seconds|ms|no|number|index)?|seconds|unnamed0"
)
"""The name of a column that counts the frames, or gives their times."""

_COUNTED_FRAMES = re.compile(
    r"(t|tp|tr|time|timepoint|frame|vol|volume|scan|v|x|var|col|column)?\d*"
)
_TRIALS = ("trial", "epoch", "run")
_SECONDS = {"ms": 1e-3, "timems": 1e-3, "tms": 1e-3}
_TIMES = ("t", "ts", "time", "times", "timesec", "timeseconds", "seconds", "timestamp", *_SECONDS)
_UNEVEN = 0.2  # of a step, by which times may have been rounded


class Channels(NamedTuple):
    """Trials `(T, N)`, in which NaN marks a gap."""

    trials: list[np.ndarray]
    names: list[str] | None
    dt: float | None
    """If a column gives the times."""


def read_channels(path: Path, regions: str | None = None, **options: Any) -> Channels:
    """Read a table, or an array of three axes whose first numbers the trials."""
    source = source_of_values(path, np.nan, **options)
    sheet = read_sheet(source, None)
    if sheet.values.ndim == 3:
        return Channels(
            [*(sheet.values.swapaxes(1, 2) if regions == "rows" else sheet.values)], None, None
        )
    if (regions or _axis_of_channels(source, sheet)) == "rows":
        sheet = sheet.transposed()

    names = [*map(plain_name, sheet.column_names or [])]
    clocks = [
        i for i, name in enumerate(names) if CLOCK.fullmatch(name) or name in (*_TIMES, *_TRIALS)
    ]
    time = next((i for i in clocks if names[i] in _TIMES), None)
    if not clocks and _is_a_clock(sheet.values):
        source.warn("guessed_clock", "its first column rises evenly, and is read as the time")
        clocks, time = [0], 0
    if len(spoiled := np.argwhere(~np.isfinite(sheet.values[:, clocks]))):
        raise source.error(f"the time or the trial of sample {spoiled[0, 0] + 1} is missing")
    channels, cuts = sheet.without_columns(clocks), np.zeros(len(sheet.values) - 1, bool)
    for place in clocks:
        steps = np.diff(sheet.values[:, place])
        cuts |= steps != 0 if names and names[place] in _TRIALS else steps < 0
    starts = np.flatnonzero(cuts) + 1
    trials = np.split(channels.values, starts)
    if time is None:
        return Channels(trials, channels.column_names, None)
    times = np.split(sheet.values[:, time] * _SECONDS.get(names[time] if names else "", 1), starts)
    dt = _step_of(source, times)
    return Channels(
        [_on_grid(*x, dt) for x in zip(trials, times, strict=True)], channels.column_names, dt
    )


def names_channels(names: list[str] | None) -> bool:
    """Tell names that are words, and do not just count the frames."""
    is_worded = any(name[:1].isalpha() for name in names or ())
    return is_worded and not all(_COUNTED_FRAMES.fullmatch(plain_name(x)) for x in names or ())


def _axis_of_channels(source: Source, sheet: Sheet) -> str:
    """Take the axis that has names, or else the shorter one."""
    named = [
        x
        for x, own in (("columns", sheet.column_names), ("rows", sheet.row_names))
        if names_channels(own)
    ]
    rows, columns = sheet.values.shape
    if len(named) != 1 and max(rows, columns) < 2 * min(rows, columns):
        raise source.error(
            f"its {rows} rows and its {columns} columns could both be the channels; say which with "
            "regions='rows' or regions='columns'"
        )
    return named[0] if len(named) == 1 else "columns" if columns < rows else "rows"


def _is_a_clock(values: np.ndarray) -> bool:
    """Tell whether the first column mostly takes one and the same step, and the second does not."""
    steps = np.diff(values[:, :2], axis=0)
    usual = np.median(steps, axis=0)
    is_even = (usual > 0) & ((np.abs(steps - usual) <= 0.01 * usual).mean(0) > 0.6)
    return bool(is_even[0] and not is_even[-1])


def _step_of(source: Source, times: list[np.ndarray]) -> float:
    """Give the time between two samples. Where rows are missing, a step is a multiple of that."""
    steps = np.concatenate([np.diff(own) for own in times])
    usual = np.median(steps) if len(steps) else np.nan
    counts = np.round(steps / usual) if usual > 0 else np.zeros(1)
    if not (counts >= 1).all() or np.abs(steps / usual - counts).max() > 2 * _UNEVEN:
        raise source.error("its times are not evenly spaced; resample it, or mend the times")
    return float(steps.sum() / counts.sum())


def _on_grid(values: np.ndarray, times: np.ndarray, dt: float) -> np.ndarray:
    places = np.append(0, np.round(np.diff(times) / dt).cumsum())
    require_memory("the recording with its gaps", 8 * (places[-1] + 1) * values.shape[1])
    filled = np.full((int(places[-1]) + 1, values.shape[1]), np.nan)
    filled[places.astype(int)] = values
    return filled
