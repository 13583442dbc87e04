"""The threshold of nodes that differ in their inertia.

Each node adds to a growing mode in inverse proportion to the threshold of its own inertia. So the
inertias act as weights, and a few light nodes lower the threshold of many heavy ones. That is exact
where all these modes have one frequency, as they do for a Gaussian or a Lorentzian.
"""

import numpy as np
import torch
from torch import Tensor

from torchkura.frequencies import FrequencyDistribution
from torchkura.network import Network, matrix_of, wrap
from torchkura.spectral import leading_eigenpair
from torchkura.stability.threshold import critical_coupling

_SOLVED = 9  # inertias at most. The threshold is nearly linear between them


def threshold_with_inertias(net: Network, g: FrequencyDistribution, inertia: Tensor) -> Tensor:
    """Give k_c, `()` or `(R,)`, for inertias `(N,)` or `(R, N)`."""
    given = inertia.cpu().numpy()
    values = np.unique(given)
    if len(values) > _SOLVED:
        values = np.quantile(values, np.linspace(0, 1, _SOLVED))
    each = torch.stack([critical_coupling(net, g, inertia=float(x)) for x in values])
    if len(values) == 1 or not bool((each.isfinite() & (each > 0)).all()):
        return each[0]
    ratios = (each / each[0]).reshape(len(values), -1)[:, 0].cpu().numpy()
    weight = torch.from_numpy(1 / np.interp(given, values, ratios)).to(net.device)
    return each[0] * leading_eigenpair(net).value / leading_eigenpair(_scaled(net, weight)).value


def _scaled(net: Network, weight: Tensor) -> Network:
    """Give √W·A·√W, which has the spectrum of A·W and keeps any symmetry of A."""
    matrix, root = matrix_of(net).sparse(), weight.sqrt().reshape(-1, net.n_nodes)
    if matrix.blocks < len(root):
        matrix = matrix.repeated(len(root)).sparse()
    root, pattern = root.expand(matrix.blocks, -1).flatten(), matrix.pattern
    scaled = matrix.with_values(matrix.values * (root[pattern.rows] * root[pattern.columns]))
    return wrap(scaled, batched=net.realizations is not None or weight.ndim > 1)
