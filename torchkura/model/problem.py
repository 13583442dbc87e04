"""What the caller wants solved: checked once, and then passed along whole."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkura.base.arguments import Array, needs_gradient
from torchkura.base.batch import Batch
from torchkura.linalg.listed_matrix import under_transforms
from torchkura.linalg.statistics import weighted_median
from torchkura.model.part import StatefulPart
from torchkura.model.parts import Parts
from torchkura.model.system import System
from torchkura.network import Network, as_node_values, batch_of, matrix_of, shares

_COPIES = 4  # of the phases, that any call holds at the least


@dataclass(frozen=True, eq=False)
class Problem:
    """A network, its frequencies and couplings, the parts of the model, and the start."""

    net: Network
    omega: Tensor
    """Its dtype is that of the dynamics."""
    batch: Batch
    """The couplings, and the axes of the runs."""
    parts: Parts
    theta0: Tensor | None
    """In float64."""
    start: float
    """The time of `theta0`, or the earliest of the `starts`."""
    unfolded: tuple[Network, Tensor] | None = None
    """As a `System` has it."""
    starts: Tensor | None = None
    """Each run's own time of `theta0`, `(B, 1, C)`, if those differ."""

    @classmethod
    def of(
        cls,
        net: Network,
        omega: Array,
        k: Array,
        parts: Parts,
        theta0: Array = None,
        start: float | Tensor = 0.0,
    ) -> "Problem":
        """Convert and check what the caller passed."""
        times, start = start, float(start.min()) if isinstance(start, Tensor) else start
        omega, parts = as_node_values("omega", omega, net), parts.to(net.device)
        if theta0 is not None:
            theta0 = as_node_values("theta0", theta0, net).double()
        for part in parts.given.values():
            if isinstance(part, StatefulPart):
                theta0 = part.initial_phases(theta0, net, start)
        per_node = {"omega": omega} if theta0 is None else {"omega": omega, "theta0": theta0}
        batch = batch_of(net, k, **per_node)
        for part in parts.given.values():
            if added := part.axes(batch, omega, start):
                per_node |= added
                batch = batch_of(net, batch.given_k, **per_node)
        starts = _for_each_run(times, batch) if isinstance(times, Tensor) else None
        if starts is not None and bool((starts == start).all()):
            starts = None
        return cls(net, omega, batch, parts, theta0, start, starts=starts)

    @property
    def needs_gradient(self) -> bool:
        """Whether autograd is recording for any tensor that the caller gave."""
        own = self.theta0, self.omega, self.batch.k, matrix_of(self.net).values
        return needs_gradient(*own, *self.parts.tensors)

    def system(
        self, span: float | None = None, centre: Tensor | None = None, expands: bool = True
    ) -> System:
        """Lay the model out over its runs, which are to cover the time `span` if that is known.

        The frame turns at `centre`, `(R, 1)`, or else at the weighted median of ω, unless a term
        needs it to stand still. `expands` lets Fourier series stand for the caller's functions.
        """
        matrix, batch = matrix_of(self.net), self.batch
        batch.require_memory(
            f"the phases of {matrix.n:,} nodes", _COPIES * matrix.n * self.omega.itemsize
        )
        frequencies = self.omega.double().reshape(-1, self.net.n_nodes)
        if any(term.needs_laboratory_frame for term in self.parts.terms):
            centre = frequencies.new_zeros(1, 1)
        elif centre is None:
            with torch.no_grad():
                weight = shares(matrix)[..., 0]
            centre = weighted_median(frequencies, weight)
        matrix = under_transforms(matrix)
        omega = batch.spread((frequencies - centre).to(self.omega.dtype))
        names = {keyword: part.name for keyword, part in self.parts.given.items()}
        bare = System(
            self.net,
            batch,
            matrix,
            frequencies,
            batch.k,
            omega,
            batch.spread(centre),
            self.parts.given,
            tuple(dict.fromkeys(filter(None, names.values()))),
            self.start,
            span,
            unfolded=self.unfolded,
            expands=expands,
        )
        present = [keyword for keyword, name in names.items() if name or keyword == "coupling"]
        return replace(
            bare, parts={keyword: bare.parts[keyword].spread(bare) for keyword in present}
        )


def _for_each_run(times: Tensor, batch: Batch) -> Tensor:
    """Lay out starting times that have the axes of the runs, or only one of those axes."""
    runs, given = (batch.realizations, batch.couplings), tuple(times.shape)
    if times.ndim == 1 and len(times) > 1:
        if runs == 2 * given:
            raise ValueError(
                f"start has {len(times)} times, which could belong to the realizations or to the "
                "couplings; give it the shape (R, 1) or (1, K)"
            )
        times = times[:, None] if len(times) == batch.realizations else times
    times = torch.atleast_2d(times.detach().double())
    if times.ndim > 2 or any(x not in (1, full) for x, full in zip(times.shape, runs, strict=True)):
        raise ValueError(
            f"start must be one time, or one for each run of the shape {batch.shape}; got {given}"
        )
    return batch.spread(times[..., None]).contiguous()
