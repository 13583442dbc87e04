"""All that the kernel can add to the sine: harmonics, a ramp, forces and triads."""

from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels import forcing, harmonics, triads
from torchkura.kernels.compiler import helper
from torchkura.kernels.forcing import Forces
from torchkura.kernels.harmonics import Harmonics
from torchkura.kernels.triads import Triads
from torchkura.kernels.vector import load


class Terms(NamedTuple):
    """Those of one tile. What is absent has empty arrays."""

    harmonics: Harmonics
    ramp: np.ndarray
    """A vector of factors on k for each stage, or one vector of ones for all."""
    forces: Forces
    triads: Triads


@helper
def with_terms(terms: Terms, stage: int, i: int, sin: Any, cos: Any, pull: Any) -> Any:
    """Give the whole pull on one vector of nodes, from that of the first harmonic."""
    ramp = load(terms.ramp[min(stage, len(terms.ramp) - 1)], 0)
    pull = ramp * harmonics.add_pull(terms.harmonics, i, sin, cos, pull)
    pull = forcing.add_pull(terms.forces, stage, i, sin, cos, pull)
    return triads.add_pull(terms.triads, ramp, i, sin, cos, pull)
