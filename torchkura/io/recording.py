"""A recording: the signal of each of a network's regions over time."""

import re
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchkura.base.arguments import as_choice
from torchkura.base.choices import REGION_AXES
from torchkura.base.files import PathLike
from torchkura.io.alignment import ORDER_MUST_AGREE, source_of_values
from torchkura.io.attributes import plain_name
from torchkura.io.channels import CLOCK, names_channels, read_channels
from torchkura.io.names import label_of
from torchkura.io.sheet import Sheet, read_sheet
from torchkura.io.source import Source
from torchkura.network import Network, as_network, labels_of

_FEWEST_FRAMES = 3
_EVEN, _ROUNDED_FROM = 0.02, 8  # steps that differ by this share; frames from which more may
_LARGE_CORRELATION = 0.3

_AFNI_PREFIX = re.compile(r"^(NZ)?Mean_(?=.)")


def read_recording(
    path: PathLike,
    net: Network | None = None,
    *,
    regions: str | None = None,
    variable: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tensor:
    """Read the signal of each region over time, from text, `.npy`, `.npz` or `.mat`.

    The regions lie along the axis that has one entry for each node of the network. If both the
    file and the network name them, they are matched by name. The names may be an atlas's numbers,
    and may stand in a comment. A column that counts the frames or gives their times is left out.

    Args:
        path: The file.
        net: The network whose nodes are the regions. Without one, as for `infer`, they lie along
            the axis that has names, or else the shorter one. Gaps are then kept as NaN, and a
            column called "trial", or the first of three axes, separates trials.
        regions: "rows" or "columns". It is needed only if both axes would fit.
        variable: The array, in a file that holds several.
        delimiter: The character between the cells of a text file. By default it is recognised.
        decimal: The decimal mark, "." or ",". By default it is recognised.
        encoding: The encoding of a text file, if it is not UTF-8.

    Returns:
        The recording, `(T, N)` in float64. Trials are `(S, T, N)`, and NaN fills the shorter ones.

    Example:
        >>> import numpy as np
        >>> import torchkura as tk
        >>> np.savetxt("bold.txt", np.random.rand(5, 200))
        >>> tk.read_recording("bold.txt", tk.generators.complete(5)).shape
        torch.Size([200, 5])
    """
    as_choice("regions", regions, (None, *REGION_AXES))
    options = {"delimiter": delimiter, "decimal": decimal, "encoding": encoding}
    if net is None:
        trials = read_channels(Path(path), regions, variable=variable, **options).trials
        return pad_sequence([*map(torch.tensor, trials)], True, torch.nan).squeeze(0)
    source = source_of_values(Path(path), np.nan, variable=variable, **options)
    recording = recording_in(source, read_sheet(source, as_network(net).n_nodes), net, regions)
    return torch.from_numpy(recording).to(net.device)


def recording_in(source: Source, sheet: Sheet, net: Network, regions: str | None) -> np.ndarray:
    """Put time along the first axis, and the regions in the network's order along the second."""
    readings = {"columns": sheet, "rows": sheet.transposed()}
    readings = {axis: own.without_columns(_clocks_of(own, net)) for axis, own in readings.items()}
    axis = regions or _axis_of_regions(source, readings, net)
    values, _, names = readings[axis]
    order = _order(source, names, net)
    if order is None and values.shape[1] != net.n_nodes:
        raise source.error(
            f"it has {values.shape[1]} regions in its {axis}, besides any times, and the network "
            f"has {net.n_nodes}"
        )
    values = np.ascontiguousarray(values if order is None else values[:, order])
    _check(source, values, net)
    if regions is None and (doubt := doubt_about(values)):
        source.warn(
            "doubtful_recording", f"{doubt}; regions='{axis}' confirms that it is a recording"
        )
    return values


def clocks_in(values: np.ndarray) -> list[int]:
    """Give the columns at the ends of `(T, N)` that rise steadily, unless all the columns do."""
    if len(values) <= _FEWEST_FRAMES or not values.size:
        return []
    steps = np.diff(np.where(np.isfinite(values), values, np.nan), axis=0)
    allowed = (_EVEN if len(values) < _ROUNDED_FROM else 1) * steps.mean(0)
    is_clock = (np.ptp(steps, axis=0) < allowed) & (steps > 0).all(0)
    is_at_an_end = np.cumprod(is_clock) | np.cumprod(is_clock[::-1])[::-1]
    return [] if (steps > 0).all() else np.flatnonzero(is_at_an_end).tolist()


def doubt_about(values: np.ndarray) -> str | None:
    """Say why a table `(T, N)` may be no recording, if there is a reason."""
    frames, n = values.shape
    if frames < n and _LARGE_CORRELATION < np.abs(values).max() <= 1:
        return (
            f"it is read as only {frames} frames of {n} regions, but its values lie between −1 and "
            "1, so it may be a block of correlations"
        )
    return None


def _clocks_of(sheet: Sheet, net: Network) -> list[int]:
    """Give the columns that count the frames or tell their times, by their names or values."""
    names, regions = sheet.column_names or [], _worded_labels(net)
    named = [i for i, x in enumerate(names) if CLOCK.fullmatch(plain_name(x)) and x not in regions]
    steady = clocks_in(sheet.values)
    return named + [i for i in steady if not names or names[i] not in regions]


def _worded_labels(net: Network) -> set[str]:
    """Give the names of regions that cannot be mistaken for the numbers of frames."""
    return {str(x) for x in labels_of(net) or () if not str(x).isdigit()}


def _axis_of_regions(source: Source, readings: dict[str, Sheet], net: Network) -> str:
    """Take the axis that has the names of regions, or else the one that has as many entries."""
    regions, n = _worded_labels(net), net.n_nodes
    names = {axis: own.column_names or [] for axis, own in readings.items()}
    known = [axis for axis in readings if regions & {*names[axis]}]
    fitting = [axis for axis, own in readings.items() if own.values.shape[1] == n]
    worded = [axis for axis in readings if any(x[:1].isalpha() for x in names[axis])]
    named = [axis for axis in readings if names_channels(names[axis])]
    candidates = known or [x for x in named if x in fitting] or named
    candidates = candidates or [x for x in worded if x in fitting] or fitting
    if not candidates:
        rows, columns = readings["columns"].values.shape
        raise source.error(
            f"besides any names and times it has {rows} rows and {columns} columns, so it does "
            f"not have the network's {n} regions along either axis"
        )
    if len(candidates) > 1:
        raise source.error(
            f"its rows and its columns could both be the {n} regions; say which with "
            "regions='rows' or regions='columns'"
        )
    return candidates[0]


def _order(source: Source, names: list[str] | None, net: Network) -> list[int] | None:
    """Give the column of each node, or None if the names do not tell it."""
    if names is None:
        return None
    wanted, count = [label_of(str(label)) for label in net.labels], len(names)
    own: list[Hashable] = [*map(label_of, names)]
    if not {*own} & {*wanted}:
        spelling = {str(label).casefold(): label for label in wanted}
        own = [label_of(_AFNI_PREFIX.sub("", name)) for name in names]
        own = [spelling.get(str(label).casefold(), label) for label in own]
    if own == wanted or own in ([*range(count)], [*range(1, count + 1)]):
        return None
    numberings = [[*range(first, first + net.n_nodes)] for first in (0, 1)]
    if wanted in numberings and {*own} != {*wanted}:
        is_an_atlas = all(isinstance(x, int) for x in own) and own == sorted(own)  # type: ignore[type-var]
        if count == net.n_nodes and not is_an_atlas:
            source.warn("unmatched_order", ORDER_MUST_AGREE)
        return None
    if not {*own} & {*wanted}:
        source.warn(
            "foreign_labels",
            "none of its names is the network's, so the order of the regions must agree",
        )
        return None
    if lacking := [label for label in wanted if label not in own]:
        raise source.error(f"it has no region {lacking[0]!r}, which the network has")
    if len({*wanted}) < len(wanted) or any(own.count(label) > 1 for label in wanted):
        raise source.error("its regions cannot be matched by name, as some of the names repeat")
    if extra := [label for label in own if label not in wanted]:
        source.warn(
            "extra_labels",
            f"ignored {len(extra)} signal(s) that the network lacks, such as {extra[0]!r}",
        )
    return [own.index(label) for label in wanted]


def _check(source: Source, values: np.ndarray, net: Network) -> None:
    if len(values) < _FEWEST_FRAMES:
        raise source.error(f"it has only {len(values)} frame(s)")
    if len(missing := np.flatnonzero(np.isnan(values).all(0))):
        raise source.error(
            f"{len(missing)} region(s), such as {net.labels[missing[0]]!r}, are missing from every "
            "frame; leave them out of the recording and of the network, or give a matrix of "
            "correlations with NaN for them"
        )
    first = values[: values.shape[1]]
    if len(first) == values.shape[1] > 2 and np.allclose(first, first.T, equal_nan=True):
        raise source.error("it holds one or more symmetric matrices, and is no recording; save one")
    if len(spoiled := np.argwhere(~np.isfinite(values))):
        frame, region = spoiled[0]
        raise source.error(
            f"it has {len(spoiled):,} missing or infinite value(s), the first in frame "
            f"{frame + 1} of the region {net.labels[region]!r}"
        )
    if len(constant := np.flatnonzero(np.ptp(values, axis=0) == 0)):
        raise source.error(
            f"the signal is constant in {len(constant)} region(s), such as "
            f"{net.labels[constant[0]]!r}, which therefore correlate with nothing; leave them out "
            "of the recording and of the network"
        )
