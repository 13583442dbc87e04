"""The results of an ensemble, and their statistics."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import as_choice, as_confidence
from torchkura.base.errors import Note, warn
from torchkura.base.files import PathLike, write_csv
from torchkura.base.result import Result
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.solve.doubts import RESULTS, notes_on_doubts
from torchkura.ensemble.estimator import resolution, threshold_of_sweep
from torchkura.jobs.chunk import Chunk
from torchkura.jobs.store import Folder
from torchkura.plot.sweep import sweep_figure
from torchkura.workflows.answer import THEORIES
from torchkura.workflows.passages import LEVELS, way_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RESAMPLES, _RESAMPLES_AT_ONCE = 2000, 100

DOUBTS = "_doubts"
"""The column from which the unsettled runs are counted. It is no result."""

FALLING = (
    "the sweep only falls, so the observed threshold is where synchrony is lost, which may lie "
    "far below where it sets in"
)


@dataclass(frozen=True, repr=False, eq=False)
class Statistics(Result):
    """One quantity over the realizations that have it. A field is `()`, or `(K,)` along the sweep.

    Attributes:
        mean: The mean.
        std: The standard deviation between the realizations.
        standard_error: The standard error of the mean.
        quantiles: The quantiles at `levels`, along a first axis.
        interval: The low and the high end of the percentile bootstrap interval of the mean.
        count: How many realizations went in. Failed ones, and NaN values, do not.
        levels: The levels of the quantiles.
        confidence: That of the interval.
        resolution: For the observed threshold, half the spacing of the sweep there. More
            realizations need not reduce it, so it is added to `standard_error` in quadrature, and
            to both ends of `interval`.

    Example:
        >>> import torchkura as tk
        >>> model = tk.ensemble.Model("complete", nodes=101)
        >>> result = tk.ensemble.run(model, tk.Gaussian(), 2, sweep=[3], seed=0)
        >>> round(float(result.statistics("eigenvalue").mean), 6)
        100.0
    """

    mean: Tensor
    std: Tensor
    standard_error: Tensor
    quantiles: Tensor
    interval: Tensor
    count: Tensor
    levels: tuple[float, ...]
    confidence: float
    resolution: float = 0.0


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble(Result):
    """What `run` and `load` give: the results of each realization.

    `ensemble[name]` is a float64 tensor on the CPU, `(R,)` or `(R, K)`.

    Attributes:
        realizations: Their number, R.
        failures: The realizations that have no results, with the reason. Their rows are NaN.
        settings: The options of the call, with the seed that was used.
        notes: The warnings, each with its `code`. They count all the realizations.
        data: The same results by name, as NumPy arrays.

    Example:
        >>> import torchkura as tk
        >>> model = tk.ensemble.Model("complete", nodes=100)
        >>> tk.ensemble.run(model, tk.Gaussian(), 2, sweep=[0.5, 3], seed=0)["r_simulation"].shape
        torch.Size([2, 2])
    """

    realizations: int
    failures: dict[int, str]
    settings: dict[str, Any]
    notes: tuple[Note, ...] = field(repr=False)
    data: dict[str, np.ndarray] = field(repr=False)

    @property
    def succeeded(self) -> list[int]:
        """The realizations that have results."""
        return [i for i in range(self.realizations) if i not in self.failures]

    def __getitem__(self, name: str) -> Tensor:
        as_choice("name", name, self.data)
        return torch.from_numpy(self.data[name].copy())

    def statistics(
        self,
        name: str,
        levels: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975),
        confidence: float = 0.95,
    ) -> Statistics:
        """Summarize one quantity over the realizations, with a seeded bootstrap.

        Args:
            name: The quantity, such as "r_simulation" or "critical_coupling".
            levels: The levels of the quantiles, between 0 and 1.
            confidence: That of the interval for the mean.

        Returns:
            Its `Statistics`.
        """
        confidence = as_confidence(confidence)
        if name == "observed_threshold" and self._only_falls:
            warn("falling_sweep", FALLING)
        rows = self[name].numpy()[self.succeeded]
        known = ~np.isnan(rows)
        # Too few values give NaN, and `count` says so.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            means = _resampled_means(np.where(known, rows, 0), known)
            std = np.nanstd(rows, 0, ddof=1)
            parts = (
                np.nanmean(rows, 0),
                std,
                std / np.sqrt(known.sum(0)),
                np.nanquantile(rows, levels, 0),
                np.nanquantile(means, [(1 - confidence) / 2, (1 + confidence) / 2], 0) + 0 * std,
                known.sum(0),
            )
        mean, std, error, quantiles, interval, count = (
            torch.from_numpy(np.asarray(x)) for x in parts
        )
        grid = self._resolution() if name == "observed_threshold" and count else 0.0
        if grid:
            error, interval = (
                (error**2 + grid**2).sqrt(),
                interval + interval.new_tensor([-grid, grid]),
            )
        return Statistics(
            mean, std, error, quantiles, interval, count, tuple(levels), confidence, grid
        )

    @property
    def _only_falls(self) -> bool:
        """Whether the phases were carried down the couplings, and never up."""
        is_carried = self.settings.get("continuation", False)
        return is_carried and way_up(self["k"][self.succeeded[0]], True) is None

    def _resolution(self) -> float:
        rows = zip(self.data["k"], self.data["observed_threshold"], strict=True)
        return float(np.nanmean([resolution(*row) for row in rows]))

    def plot(
        self, title: str | None = None, *, axes: "Axes | None" = None, squared: bool | None = None
    ) -> "Figure":
        """Draw the means of r and of the susceptibility, with bands of one standard deviation.

        Args:
            title: The title of the figure.
            axes: Matplotlib axes of your own, which get the order parameter alone.
            squared: Whether to draw r², as the paper does. By default only axes of your own get r².

        Returns:
            A Matplotlib figure.
        """
        table = {name: values[self.succeeded] for name, values in self.data.items()}
        extras, r = ["susceptibility", "growth_rate"], table["r_simulation"].mean(0)
        errors = {
            name: np.nan_to_num(abs(table[f"r_{name}"].mean(0) - r), nan=1)[r >= LEVELS[0]].max()
            for name in THEORIES
            if f"r_{name}" in table and (r >= LEVELS[0]).any()
        }
        best = min(errors, key=errors.__getitem__, default=None)
        return sweep_figure(table, self.settings, extras, title, axes, squared, best)

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each realization and coupling; a failed one says why.

        Args:
            path: The CSV file to write. One that exists is replaced.
        """
        shape = self.data["k"].shape
        columns = {
            n: x if x.ndim == 2 else x[:, None]
            for n, x in self.data.items()
            if x.shape in (shape, shape[:1])
        }
        cells = np.stack([np.broadcast_to(x, shape) for x in columns.values()], -1)
        rows = (
            [i, *row, self.failures.get(i)]
            for i, block in enumerate(cells)
            for row in block.tolist()
        )
        write_csv(path, ["realization", *columns, "failure"], rows)

    def to_xarray(self) -> Any:
        """Give an `xarray.Dataset` over `realization` and `coupling`."""
        try:
            import xarray
        except ImportError:
            raise ImportError(
                "to_xarray needs xarray: install torchkura's extra [xarray]"
            ) from None
        variables: dict[str, Any] = {
            "failure": ("realization", [self.failures.get(i, "") for i in range(self.realizations)])
        }
        for name, x in self.data.items():
            own = [f"{name}_axis_{i}" for i in range(1, x.ndim)]
            variables[name] = (
                ["realization", *(["coupling"] if x.shape == self.data["k"].shape else own)],
                x.copy(),
            )
        attributes = {name: str(value) for name, value in self.settings.items()}
        return xarray.Dataset(variables, {"realization": np.arange(self.realizations)}, attributes)


def load(out: PathLike) -> Ensemble:
    """Open a folder of results, finished or not, without computing or changing anything.

    Args:
        out: The folder that `run` wrote.

    Returns:
        An `Ensemble`.

    Example:
        >>> import torchkura as tk
        >>> model = tk.ensemble.Model("complete", nodes=100)
        >>> _ = tk.ensemble.run(model, tk.Gaussian(), 2, sweep=[3], seed=0, out="run")
        >>> tk.ensemble.load("run").realizations
        2
    """
    folder = Folder(Path(out))
    settings = folder.settings()
    # Scans and basins name their kind.
    if (
        settings is None
        or "kind" in settings
        or not (chunks := folder.chunks(settings, repair=False))
    ):
        raise ValueError(f"{out} holds no results of an ensemble")
    return gather(chunks, settings, max(chunk.stop for chunk in chunks))


def gather(chunks: list[Chunk], settings: dict[str, Any], count: int) -> Ensemble:
    """Assemble the first `count` realizations, and warn of those that have no results."""
    whole = Chunk.join([Chunk(0, 0), *chunks])
    present = {i for chunk in chunks for i in range(chunk.start, chunk.stop)}
    failures = {
        i: whole.failures.get(i, "not computed")
        for i in range(count)
        if i in whole.failures or i not in present
    }
    if failures:
        first, reason = next(iter(failures.items()))
        report = f"{len(failures)} of {count} realizations have no results (no. {first}: {reason})"
        if len(failures) == count:
            raise ValueError(report)
        warn(
            "failed_realizations",
            f"{report}; the statistics leave them out, and the next run tries them again",
            UserWarning,
        )
    data = {name: rows[:count] for name, rows in whole.data.items()}
    if settings.get("continuation"):  # an older folder may have mixed the two ways of a loop
        rows = [i for i in range(count) if i not in failures]
        k, r = (torch.from_numpy(data[name][rows]) for name in ("k", "r_simulation"))
        data["observed_threshold"][rows] = threshold_of_sweep(k, r, True).numpy()
    return Ensemble(count, failures, settings, (*_unsettled(data, settings), *whole.notes), data)


def _unsettled(data: dict[str, np.ndarray], settings: dict[str, Any]) -> list[Note]:
    """Count the runs that have not settled, and take the doubts out of the data."""
    unknown = np.zeros((*data["r_error"].shape, len(RESULTS) + 1))  # as in an older folder
    columns = data["stationary"], data["r_error"], data.pop(DOUBTS, unknown)
    stationary, r_error, doubts = (torch.from_numpy(x[~np.isnan(columns[0])]) for x in columns)
    used = Settings(duration=settings["duration"], tolerance=settings["tolerance"])
    return notes_on_doubts(stationary == 1, r_error, doubts, used)


def _resampled_means(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Give the mean of the known values in each bootstrap sample of the rows."""
    count, rng, means = len(values), np.random.default_rng(0), []
    for _ in range(_RESAMPLES // _RESAMPLES_AT_ONCE):
        drawn = rng.integers(count, size=(_RESAMPLES_AT_ONCE, count))
        times = np.stack([np.bincount(sample, minlength=count) for sample in drawn]).astype(float)
        means.append(np.tensordot(times, values, 1) / np.tensordot(times, known, 1))
    return np.concatenate(means)
