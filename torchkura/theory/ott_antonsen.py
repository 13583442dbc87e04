"""The Ott–Antonsen equations: how each node's mean phasor moves, for a Lorentzian g.

They are solved in the frame that turns at the centre ω0 of g, where a delay adds the lag ω0·delay.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import (
    Array,
    as_float,
    as_real,
    as_tensor,
    double,
    needs_gradient,
    plain,
)
from torchkura.base.batch import Batch
from torchkura.base.devices import upload
from torchkura.base.errors import warn
from torchkura.base.memory import require_memory
from torchkura.base.times import MAX_STEPS, as_times, require_steps
from torchkura.base.transforms import solver
from torchkura.dynamics.plan.fixed_steps import step_of_phasors
from torchkura.frequencies import FrequencyDistribution, Lorentzian, as_distribution
from torchkura.linalg.interpolation import STENCIL_SIZE, lagrange, stencil
from torchkura.linalg.matrix import Matrix
from torchkura.model.delay import DELAYS
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    require_only,
    takes_keywords,
)
from torchkura.model.lag import EDGE_LAGS, LAG
from torchkura.model.parts import Parts
from torchkura.network import (
    Network,
    as_network,
    batch_of,
    dropped_loops,
    labels_of,
    matrix_of,
    wrap,
)
from torchkura.network.labels import in_node_order
from torchkura.network.workload import sparing_threads

COVERS = (LAG, EDGE_LAGS, DELAYS)
"""The parts of the model that these equations allow for."""

_ERROR = 1e-9  # of an adaptive step, on the worst node
_ADAPTIVE_TURN = 3  # beyond which no adaptive step is stable
_STAGE_TIMES = (0, 1 / 3, 2 / 3, 1)  # of torchdiffeq's RK4
_GRAPH_COPIES = 40  # of the state, that autograd holds for a step


@takes_keywords("lag", "delay")
@solver
@sparing_threads
def ott_antonsen(
    net: Network,
    g: FrequencyDistribution,
    k: Array,
    z0: Array,
    t: Array,
    *,
    dynamics: Dynamics | None = None,
    dt: float | None = None,
    **keywords: Any,
) -> Tensor:
    """Give each node's ⟨e^(iθ_n)⟩ over time, averaged over the frequencies.

        z'_n = (iω0 − Δ)·z_n + (k/2)·(h_n − conj(h_n)·z_n²)
        h_n = Σ_m A[n, m]·z_m(t − delay)·e^(−i·lag)

    It is exact at large degrees. Z is the mean of z_n with the weights of `order_parameter`. A
    `Network` has no diagonal, so there is a warning if yours had one.

    Args:
        net: One network or a batch.
        g: A `Lorentzian`, with the centre ω0 and the half-width Δ.
        k: One coupling, `(K,)` or `(R, K)`.
        z0: The complex values at `t[0]`, of modulus at most 1: one number, `(N,)`, `(R, N)` or
            `(R, K, N)`. Before that time they are taken to have turned at ω0.
        t: Increasing times.
        dt: The step, with delays. By default it is a twentieth of the fastest time scale, and it is
            at most half of that. Without delays the steps are adaptive.
        dynamics: The rest of the model, as a `Dynamics`. It may have lags and delays.
        **keywords: Shorthand for its fields: `lag` and `delay`.

    Returns:
        `(T, R, K, N)` in complex128, with gradients to all the numbers but the times.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(5)
        >>> z = tk.theory.ott_antonsen(net, tk.Lorentzian(), 1.0, 0.1, [0, 20])
        >>> round(float(z[-1, 0].abs() ** 2), 6)
        0.5
    """
    if not isinstance(as_distribution(g), Lorentzian):
        raise TypeError(f"the Ott–Antonsen equations need a tk.Lorentzian as g, got {g}")
    start, times = _as_start(z0, as_network(net)), as_times(t)
    net = _without_loops(net)
    dynamics = as_dynamics(dynamics, keywords)
    require_only(dynamics, ("lag", "delay"), "ott_antonsen")
    parts, batch = Parts.of(net, dynamics), batch_of(net, k, z0=start)
    start, elapsed = batch.spread(start), times - times[0]
    require_memory(f"z at {len(times):,} times", 4 * len(times) * start.nbytes, net.device)
    dt = None if dt is None else as_float("dt", dt, sign="positive")
    if len(times) == 1:
        path = start[None]
    elif DELAYS in parts.names:
        dt = step_of_phasors(fastest_rate(matrix_of(net), g, batch), dt)
        path = _with_delays(
            PhasorEquations(matrix_of(net), g, batch, parts, start, dt), elapsed / dt
        )
    else:
        require_steps(elapsed[-1] * fastest_rate(matrix_of(net), g, batch) / _ADAPTIVE_TURN)
        path = _without_delays(
            PhasorEquations(matrix_of(net), g, batch, parts, start, 1.0), elapsed
        )
    turned = double(g.mean, net.device) * upload(elapsed, net.device)
    return batch.per_node(path * torch.exp(1j * turned)[:, None, None, None])


def _without_loops(net: Network) -> Network:
    """Warn of self-loops. Unlike in the model of `simulate`, they act here even without a lag."""
    if not len(loops := dropped_loops(net)):
        return net
    warn(
        "dropped_loops",
        f"the self-loops of {len(loops):,} node(s) were dropped from the network, and in these "
        "equations they would have acted. If each node stands for a population, cut it into two "
        "halves that drive each other: pass numpy.kron(a, [[0, 1], [1, 0]]), and read z[..., ::2]",
    )
    return wrap(matrix_of(net), net.realizations is not None, labels_of(net))


def fastest_rate(matrix: Matrix, g: FrequencyDistribution, batch: Batch) -> float:
    """Give Δ + k·d_max, which bounds how fast any z_n moves in the frame."""
    return plain(g.width) + plain((batch.k.abs() * matrix.strengths()).max())


class PhasorEquations:
    """The equations for runs `(B, N, C)`, and their past. Time is counted in steps of `dt`.

    The field is worked out once in a step, for its end, from a cubic through four past values of
    each sender. The stages read it from a cubic through its own last four values.
    """

    def __init__(
        self,
        matrix: Matrix,
        g: FrequencyDistribution,
        batch: Batch,
        parts: Parts,
        start: Tensor,
        dt: float,
    ) -> None:
        device, real = start.device, start.real.dtype
        self.matrix, self.now, delay = matrix, start, parts["delay"]
        self.decay = (dt * double(g._scale, device)).to(real)
        self.half_k = (dt * batch.k / 2).to(real)
        self.turn = turn = torch.exp(-1j * (parts["lag"] + double(g.mean, device) * delay))

        if not plain(delay.max()) / dt < MAX_STEPS:
            raise ValueError("the longest delay is too many steps; check its unit, k and dt")
        # Ages count back from the present, so a delay below one step is an extrapolation.
        ages = (delay / dt - 1).expand(turn.shape).reshape(-1)
        self.first = (ages.detach().floor() - 1).clamp(min=0).long()
        shares = lagrange(ages - self.first) * turn.reshape(-1, 1)
        if turn.ndim:
            sparse = matrix.sparse()
            shares, pattern = shares * sparse.values[:, None], sparse.pattern
            rows = self.first[:, None] + torch.arange(STENCIL_SIZE, device=device)
            self.places = (rows * pattern.size + pattern.columns[:, None]).flatten()
            self.receivers = pattern.rows.long()
        self.shares, self.is_by_edge = shares.to(start.dtype), bool(turn.ndim)
        depth = int(self.first.max()) + STENCIL_SIZE
        require_memory(f"a past of {depth:,} steps", 3 * depth * start.nbytes, device)
        self.past = start.expand(depth, *start.shape)
        self.fields, self.stage = [self.field(self.past)] * STENCIL_SIZE, 0
        at = torch.tensor(_STAGE_TIMES, dtype=torch.float64, device="cpu")
        self.stage_shares = lagrange(1 - at).tolist()

    def field(self, past: Tensor) -> Tensor:
        """Give h one step after the first row of a past `(L, B, N, C)`."""
        if not self.is_by_edge:
            return self.matrix @ (self.shares[0, :, None, None, None] * past[-STENCIL_SIZE:]).sum(0)
        sent = past.flatten(0, 2).index_select(0, self.places).unflatten(0, self.shares.shape)
        received = torch.bmm(self.shares[:, None], sent)[:, 0]
        total = torch.zeros_like(past[0]).flatten(0, 1).index_add(0, self.receivers, received)
        return total.view(past.shape[1:])

    def present_field(self, z: Tensor) -> Tensor:
        """Give h where nothing is delayed."""
        if not self.is_by_edge:
            return self.turn * (self.matrix @ z)
        real, imaginary = self._turned_parts
        return real @ z + 1j * (imaginary @ z)

    @cached_property
    def _turned_parts(self) -> tuple[Matrix, ...]:
        """The real and imaginary parts of A[n, m]·e^(−i·lag[n, m])."""
        matrix = self.matrix.sparse()
        return tuple(
            matrix.with_values(matrix.values * x) for x in (self.turn.real, self.turn.imag)
        )

    def rate(self, z: Tensor, field: Tensor) -> Tensor:
        """Give the change of z in one unit of time."""
        return self.half_k * (field - field.conj() * z * z) - self.decay * z

    def callback_step(self, t: Tensor, z: Tensor, dt: Tensor) -> None:
        """Take z at the start of a step, which torchdiffeq reports."""
        self.past = torch.cat([z[None], self.past[:-1]])
        self.fields, self.stage = [self.field(self.past), *self.fields[:-1]], 0

    def __call__(self, t: Tensor, z: Tensor) -> Tensor:
        """Give the rate for the next stage."""
        shares, self.stage = self.stage_shares[self.stage], self.stage + 1
        terms = [x * field for x, field in zip(shares, self.fields, strict=True) if x]
        return self.rate(z, sum(terms[1:], terms[0]))

    def advance(self, steps: Sequence[int]) -> Tensor:
        """Go on, and give z after each of these rising numbers of steps, which begin with 0."""
        import torchdiffeq  # slow to load

        times = upload(np.array(steps, float), self.now.device)
        path = torchdiffeq.odeint(self, self.now, times, method="rk4", options={"step_size": 1})
        self.now = path[-1]
        return path


def _with_delays(equations: PhasorEquations, places: np.ndarray) -> Tensor:
    """Interpolate between the steps, at times that are counted in steps."""
    require_steps(places[-1])
    count, start = max(math.ceil(places[-1]), STENCIL_SIZE), equations.now
    if needs_gradient(
        start, equations.shares, equations.half_k, equations.decay, equations.matrix.values
    ):
        edges = equations.is_by_edge * equations.shares.numel() / start[..., 0].numel()
        size = count * (_GRAPH_COPIES + edges) * start.nbytes
        require_memory(f"backpropagation through {count:,} steps", size, start.device)
    first, shares = stencil(torch.from_numpy(places), count + 1)
    needed, which = np.unique(first.numpy()[:, None] + np.arange(STENCIL_SIZE), return_inverse=True)
    around = equations.advance(needed.tolist())[upload(which.reshape(shares.shape), start.device)]
    return (shares.to(start.device)[..., None, None, None] * around).sum(1)


def _without_delays(equations: PhasorEquations, elapsed: np.ndarray) -> Tensor:
    import torchdiffeq

    def rate(_: Tensor, pairs: Tensor) -> Tensor:
        z = torch.view_as_complex(pairs)
        return torch.view_as_real(equations.rate(z, equations.present_field(z)))

    start = torch.view_as_real(equations.now.contiguous())
    # The error is relative to each run's largest z, as a small disturbance may grow.
    least = float(equations.now.detach().abs().amax(1).min().clamp(1e-100, 1))
    options = {"norm": lambda error: error.abs().max()}
    times = upload(elapsed, start.device)
    path = torchdiffeq.odeint(rate, start, times, rtol=_ERROR, atol=_ERROR * least, options=options)
    return torch.view_as_complex(path.contiguous())


def _as_start(z0: Array, net: Network) -> Tensor:
    z = as_tensor("z0", in_node_order("z0", z0, labels_of(net))).to(net.device, torch.complex128)
    if (largest := plain(as_real("z0", z.abs()).max())) > 1 + 1e-6:
        raise ValueError(f"z0 is a mean of e^(iθ), so its modulus is at most 1; got {largest:g}")
    return z if z.ndim else z.expand(net.n_nodes)
