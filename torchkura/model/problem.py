"""What the caller wants solved: checked once, and then passed along whole."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkura.base.arguments import Array
from torchkura.base.batch import Batch
from torchkura.base.transforms import transforming
from torchkura.linalg.listed_matrix import ListedMatrix
from torchkura.linalg.matrix import SparseMatrix
from torchkura.linalg.statistics import weighted_median
from torchkura.model.parts import Parts
from torchkura.model.system import System
from torchkura.network import Network, as_node_values, batch_of, matrix_of, shares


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
    """The time of `theta0`."""
    unfolded: tuple[Network, Tensor] | None = None
    """As a `System` has it."""

    @classmethod
    def of(
        cls,
        net: Network,
        omega: Array,
        k: Array,
        parts: Parts,
        theta0: Array = None,
        start: float = 0.0,
    ) -> "Problem":
        """Convert and check what the caller passed."""
        omega, parts = as_node_values("omega", omega, net), parts.to(net.device)
        if theta0 is not None:
            theta0 = as_node_values("theta0", theta0, net).double()
        for part in parts.given.values():
            theta0 = part.initial_phases(theta0, net, start)
        per_node = {"omega": omega} if theta0 is None else {"omega": omega, "theta0": theta0}
        batch = batch_of(net, k, **per_node)
        for part in parts.given.values():
            if added := part.axes(batch, omega, start):
                per_node |= added
                batch = batch_of(net, batch.given_k, **per_node)
        return cls(net, omega, batch, parts, theta0, start)

    def system(self, span: float | None = None, centre: Tensor | None = None) -> System:
        """Lay the model out over its runs, which are to cover the time `span` if that is known.

        The frame turns at `centre`, `(R, 1)`, or else at the weighted median of ω.
        """
        matrix, batch = matrix_of(self.net), self.batch
        frequencies = self.omega.double().reshape(-1, self.net.n_nodes)
        if centre is None:
            with torch.no_grad():
                weight = shares(matrix)[..., 0]
            centre = weighted_median(frequencies, weight)
        if transforming() and isinstance(matrix, SparseMatrix):
            matrix = ListedMatrix(matrix.listed(matrix.values))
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
        )
        present = [keyword for keyword, name in names.items() if name or keyword == "coupling"]
        return replace(
            bare, parts={keyword: bare.parts[keyword].spread(bare) for keyword in present}
        )
