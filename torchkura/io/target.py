"""Measured pairs of regions, which a file gives as a matrix, as a list, or by a recording."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchkura.base.errors import ReadWarning, collecting, pass_on, warn
from torchkura.io.alignment import aligned_listings, source_of_values, value_finder
from torchkura.io.recording import read_recording, recording_in
from torchkura.io.sheet import read_sheet
from torchkura.io.source import ReadError
from torchkura.network import Network

SYMMETRIC = 0.5
"""The least correlation between the two triangles of a matrix that is meant to be symmetric."""

_EDGE_COLUMNS = 3  # a table with no more than these may be a list of pairs
_OPTIONS = ("variable", "delimiter", "decimal", "encoding")


def read_target(
    path: Path, net: Network, regions: str | None, **options: Any
) -> tuple[np.ndarray, bool]:
    """Give a matrix `(N, N)` or a recording `(T, N)`, and whether it is a recording."""
    own = {name: options[name] for name in _OPTIONS if name in options}
    if regions is not None:
        return read_recording(path, net, regions=regions, **own).cpu().numpy(), True
    try:
        with collecting() as warned:
            matrix = read_pair_values(path, net, **{"variable": None} | options)
    except ReadError as as_matrix:
        source = source_of_values(path, np.nan, **own)
        try:
            sheet = read_sheet(source, net.n_nodes)
        except ReadError as as_recording:
            if str(as_recording) == str(as_matrix):
                raise as_matrix from None
            both = f"As a recording: {as_recording}. As a matrix or a list of pairs: {as_matrix}"
            raise ReadError(f"the target cannot be read. {both}") from None
        narrow, wide = sorted(sheet.values.shape)
        if wide - narrow <= 1 or narrow <= _EDGE_COLUMNS < net.n_nodes - 1:
            raise
        return recording_in(source, sheet, net, None), True
    pass_on(warned)
    if np.ptp(matrix.diagonal()) > 0 and _is_lopsided(path, own, net):
        doubt = (
            f"{path.name}: it is square and far from symmetric; if it is a recording, say where "
            "its regions are with regions='rows' or regions='columns'"
        )
        if np.abs(matrix).max() > 1:  # as no correlation is
            raise ReadError(doubt)
        warn("square_recording", doubt, ReadWarning)
    return matrix, False


def _is_lopsided(path: Path, options: dict[str, Any], net: Network) -> bool:
    """Tell whether a file holds a full square whose two triangles are unrelated."""
    try:
        with collecting():
            values = read_sheet(source_of_values(path, np.nan, **options), net.n_nodes).values
    except ReadError:
        return False
    if values.shape[0] != values.shape[1] or not (np.isfinite(values) & (values != 0)).all():
        return False
    upper = np.triu_indices(len(values), 1)
    return bool(np.corrcoef(values[upper], values.T[upper])[0, 1] < SYMMETRIC)


def read_pair_values(path: Path, net: Network, variable: str | None, **options: Any) -> np.ndarray:
    """Give a symmetric matrix `(N, N)`, such as a functional connectivity; NaN where unmeasured."""
    source = source_of_values(path, np.nan, variable=variable, **options)
    listing = aligned_listings(source, net, may_lack_nodes=True)[0]
    head, tail = np.indices((net.n_nodes, net.n_nodes))
    values = value_finder(source, listing)(head, tail)
    if not listing.is_matrix:  # whose pairs come in any order
        ones = replace(listing, weight=np.ones(len(listing.tail)))
        is_listed = value_finder(source, ones)(head, tail) > 0
        return np.where(is_listed, values, np.where(is_listed.T, values.T, np.nan))
    for half in (head < tail, head > tail):
        if not np.nan_to_num(values[half]).any():  # only the other half is filled in
            return np.where(half, values.T, values)
    values = np.where(np.isnan(values), values.T, values)
    return (values + values.T) / 2
