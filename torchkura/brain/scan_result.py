"""The result of `scan`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchkura.base.files import PathLike, write_columns
from torchkura.base.result import Result
from torchkura.brain.scores import RIVALS, Scores
from torchkura.plot.maps import Plane, maps_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAPS = (
    "r",
    "r_error",
    "stationary",
    "metastability",
    "frequency",
    "correlation",
    "correlation_error",
    "distance",
    "r_unweighted",
)
_LABELS = {
    "k": "$k$",
    "speed": "speed",
    "noise": "noise",
    "r": "$r$",
    "metastability": "metastability",
    "frequency": "collective frequency",
    "correlation": "correlation with the target",
    "distance": "distance between the dynamic connectivities",
}


@dataclass(frozen=True, repr=False, eq=False)
class Scan(Result):
    """Maps over the noises, the speeds and the couplings, `(D, V, K)`, as means over the seeds.

    A noise or a speed that was given as one number has no axis.

    Attributes:
        k: The couplings, `(K,)`.
        speed: The speeds, which are infinite where there are no delays.
        noise: The noises.
        critical_coupling: k_c for each noise and speed, `(D, V)`.
        r: The order parameter.
        r_error: Its standard error: over the seeds if there are several, and else over time.
        stationary: Whether the runs of all the seeds had settled.
        metastability: The standard deviation of the order parameter over time.
        frequency: The collective frequency, in radians per unit of time.
        correlation: Pearson's correlation with the target over the pairs, as an endless run would
            give it. It is NaN where all pairs are alike, and None without a target.
        correlation_error: Its standard error, from blocks of time and from any further seeds. It is
            1 where sampling noise hides any pattern, and the correlation then says nothing.
        distance: For BOLD beside a recording, the `signals.ks_distance` between their dynamic
            connectivities, in windows of 30 s that are 5 s apart.
        baseline: The correlation of the bare weights with the target.
        best: The `columns` at the highest `score`. That point was chosen for being high, so
            "fresh_correlation" and "fresh_correlation_error" come from four other seeds. Its
            "correlation_error" includes their scatter. "k_range", "speed_range" and "noise_range"
            span the points that the errors do not show to be worse, at about 95 % confidence.
        settings: The options of the call, with the seed that was used.
        r_unweighted: The plain order parameter, in which all the nodes count equally.
        scores: The fresh runs of the best point beside their rivals, as in `Fit.scores`. A scan
            holds no data back, and its linear model has only a coupling to fit.

    Example:
        >>> import torchkura as tk
        >>> found = tk.scan(tk.generators.complete(20), tk.Gaussian(0.1), [0.1, 0.2], seed=0)
        >>> (found.r > 0.9).tolist()
        [True, True]
    """

    k: Tensor
    speed: Tensor
    noise: Tensor
    critical_coupling: Tensor
    r: Tensor
    r_error: Tensor
    stationary: Tensor
    metastability: Tensor
    frequency: Tensor
    correlation: Tensor | None
    correlation_error: Tensor | None
    distance: Tensor | None
    baseline: float | None
    best: dict[str, Any] | None
    settings: dict[str, Any] = field(repr=False)
    _place: tuple[int, ...] | None = field(default=None, repr=False)
    r_unweighted: Tensor | None = None
    scores: Scores | None = field(default=None, repr=False)

    @property
    def score(self) -> Tensor | None:
        """The correlation, less the distance if there is one."""
        if self.correlation is None or self.distance is None:
            return self.correlation
        return self.correlation - self.distance

    def columns(self) -> dict[str, Tensor]:
        """Give the axes and the maps by name, each with the shape of r."""
        table = {
            "speed": self.speed[..., None],
            "k": self.k,
            "noise": self.noise.reshape(*self.noise.shape, *(1,) * self.speed.ndim, 1),
            "critical_coupling": self.critical_coupling[..., None],
        }
        table |= {name: x for name in _MAPS if (x := getattr(self, name)) is not None}
        return {name: x.to(self.r.device).expand_as(self.r) for name, x in table.items()}

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each point.

        Args:
            path: The CSV file to write. One that exists is replaced.
        """
        write_columns(path, {name: x.flatten().tolist() for name, x in self.columns().items()})

    def plot(self, title: str | None = None) -> "Figure":
        """Draw the maps over the coupling and the speed, or the noise if only that varies.

        If both vary, they are drawn at the noise of the best point, or else at the first one.

        Args:
            title: The title of the figure.

        Returns:
            A Matplotlib figure.
        """
        return figure_of(self, title, {})


def figure_of(scan: Scan, title: str | None, labels: dict[str, str]) -> "Figure":
    """Draw a scan, with other `labels` for some of its axes and maps."""
    shape = (scan.noise.numel(), scan.speed.numel(), len(scan.k))
    columns = {name: x.reshape(shape).cpu() for name, x in scan.columns().items()}
    is_best = torch.zeros(scan.r.shape, dtype=torch.bool, device="cpu")
    if scan._place is not None:
        is_best[scan._place] = True
    columns["is_best"] = is_best = is_best.view(shape)

    axis, level = (
        "noise" if shape[1] == 1 < shape[0] else "speed",
        int(is_best.any(2).any(1).byte().argmax()),
    )
    plane = {
        name: (x[:, 0] if axis == "noise" else x[level]).numpy() for name, x in columns.items()
    }
    if axis == "speed" and shape[0] > 1:
        title = ", ".join(filter(None, [title, f"at a noise of {plane['noise'][0, 0]:.3g}"]))
    marks = plane["critical_coupling"][:, 0], ~plane["stationary"], plane["is_best"]
    maps = {name: plane[name] for name in _MAPS if name in _LABELS and name in plane}
    labels = _LABELS | labels
    rivals = {
        RIVALS[name]: x["fitted"] for name, x in (scan.scores or {}).items() if name != "model"
    }
    rows = Plane(plane["k"][0], plane[axis][:, 0], *marks, rivals, plane.get("correlation_error"))
    return maps_figure(rows, maps, labels | {"rows": labels[axis]}, title)
