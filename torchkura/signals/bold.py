"""BOLD from a simulation, which is observed as it runs."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base import seeds, threads
from torchkura.base.arguments import Array, Scalar, as_float, plain
from torchkura.base.errors import warn
from torchkura.base.memory import require_memory
from torchkura.base.progress import progress_bar
from torchkura.base.transforms import solver
from torchkura.dynamics.observe.observer import Observer, Phases
from torchkura.dynamics.plan.fixed_steps import step_of_signal
from torchkura.dynamics.plan.rates import rates_of
from torchkura.dynamics.settings import Request
from torchkura.dynamics.simulate import initial_phases
from torchkura.dynamics.solve.paths import integrate
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    takes_keywords,
)
from torchkura.model.parts import Parts
from torchkura.model.problem import Problem
from torchkura.model.system import largest
from torchkura.network import Network, as_network, as_number_or_node_values
from torchkura.network.workload import work_of
from torchkura.signals.hemodynamics import (
    ALPHA,
    GAMMA,
    KAPPA,
    RHO,
    TAU,
    V0,
    BoldResponse,
    Constants,
)

_LEAST_TRANSIENT = 60.0  # seconds, in which the response to the start fades by 3·10⁻⁹
_TRANSIENT_UNITS = 20  # of the time in which the oscillators dephase or lock
_STRIP = 128  # regions that the kernel takes through all the steps while they are in its cache
_FRAME_BYTES = 32  # for each region of each run
_ROUNDING = 1e-9  # of a frame: a duration that falls short by this still holds it

# Rounding in float32 adds a signal of about this size, times the amplitude and √(step/second).
_FLOAT32_SIGNAL = 1e-6


@takes_keywords()
@solver
def bold(
    net: Network,
    omega: Array,
    k: Array,
    *,
    dynamics: Dynamics | None = None,
    tr: float,
    duration: float,
    transient: float | None = None,
    amplitude: Array = 0.1,
    theta0: Array = None,
    dt: float | None = None,
    kappa: Scalar = KAPPA,
    gamma: Scalar = GAMMA,
    tau: Scalar = TAU,
    alpha: Scalar = ALPHA,
    rho: Scalar = RHO,
    v0: Scalar = V0,
    backend: str = "auto",
    seed: seeds.Seed = None,
    progress: bool | None = None,
    **keywords: Any,
) -> Tensor:
    """Simulate the model, and give the `balloon` response to the activity amplitude·sin θ.

    The phases are not stored, so the memory grows only with the frames, unless a gradient is
    wanted. All times are in seconds.

    Args:
        net: The network.
        omega: The natural frequencies in radians per second, `(N,)` or `(R, N)`.
        k: The coupling per second: a number, `(K,)` or `(R, K)`.
        tr: The time between two frames.
        duration: The time that is recorded. It holds T = ⌊duration/tr⌋ frames.
        transient: The time that is discarded first. By default it is 60 s, or longer if the
            oscillators are slow to lock.
        amplitude: Of the activity: a number, or `(N,)`.
        theta0: The phases at time 0, as for `simulate`. By default they are random.
        dt: The longest step of RK4. It is shortened where it would not follow sin θ itself.
        kappa: κ, the rate at which the signal decays, per second.
        gamma: γ, the feedback from the flow, per second squared.
        tau: τ, the time that blood takes to pass, in seconds.
        alpha: α, Grubb's exponent.
        rho: ρ, the share of oxygen that is extracted at rest.
        v0: V₀, the blood's share of the volume at rest.
        backend: What does the work: "torchdiffeq" (plain torch), "fused" (the CPU kernel) or
            "triton" (the GPU kernel). "auto" takes a kernel wherever one covers the call.
        seed: Of the random phases and the noise.
        progress: Whether to show a bar. By default it is shown on a terminal.
        dynamics: The rest of the model, as a `Dynamics`. By default it is the plain sine.
        **keywords: Shorthand for its fields: `noise`, `lag`, `delay`, `past`, `inertia`,
            `velocity0`, `drive`, `terms`, `coupling`, `ramp`, `plasticity` and `switching`.

    Returns:
        BOLD `(T, R, K, N)`, in the dtype of `omega`. Row i is at the time transient + (i + 1)·tr.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(3)
        >>> tk.signals.bold(net, [0.3, 0.35, 0.4], [0.0, 0.1], tr=2, duration=20, seed=0).shape
        torch.Size([10, 2, 3])
    """
    parts, seed = Parts.of(as_network(net), as_dynamics(dynamics, keywords)), seeds.resolve(seed)
    problem = Problem.of(net, omega, k, parts, theta0)
    constants = Constants.of((kappa, gamma, tau, alpha, rho, v0), net.device)
    tr = as_float("tr", tr, sign="positive")
    frames = math.floor(as_float("duration", duration, sign="positive") / tr + _ROUNDING)
    if not frames:
        raise ValueError(f"the duration, {duration:g} s, is shorter than one frame of {tr:g} s")
    runs = problem.batch.blocks * problem.batch.columns
    require_memory(
        f"BOLD of {frames:,} frames", _FRAME_BYTES * frames * (runs * net.n_nodes + 1), net.device
    )
    amplitude = as_number_or_node_values("amplitude", amplitude, net)

    if transient is not None:
        transient = as_float("transient", transient, sign="non-negative")
    elif any(term.timing.intervals for term in parts.terms):
        raise ValueError("samples of an input are spread over the whole run, so give a transient")
    system = problem.system((transient or _LEAST_TRANSIENT) + frames * tr)
    rates = rates_of(system)
    if transient is None:
        transient = tr * math.ceil(
            max(_LEAST_TRANSIENT, _TRANSIENT_UNITS * largest(rates.unit)) / tr
        )
    block = constants.longest_block(largest(amplitude))
    step = min(step_of_signal(system, rates, dt), block)

    sparing = threads.one_if_small(net.device, problem.batch.columns * work_of(net))
    with sparing, progress_bar(progress, "simulating BOLD", 0, "steps") as bar:

        def new_scanner(theta: Tensor, step: float, counts: np.ndarray) -> Observer:
            bar.total = int(counts[-1])
            response = BoldResponse(constants, step, block, counts, theta.shape, backend)
            return _Scanner(response, amplitude, theta, bar)

        times = np.append(0, transient + tr * np.arange(1, frames + 1))
        started = Problem.of(net, omega, k, parts, _first_phases(problem, seed))
        path = integrate(
            started, times, Request("path", "rk4", step, backend), seed, signal=new_scanner
        )
    signal = problem.batch.per_node(path.phases[1:])
    _warn_if_only_rounding(signal, _FLOAT32_SIGNAL * largest(amplitude) * step**0.5)
    return signal


def _first_phases(problem: Problem, seed: seeds.Seed) -> Tensor:
    if problem.theta0 is not None:
        return problem.theta0
    phases = initial_phases(problem, seed)
    has_realizations = len(problem.batch.shape) > (problem.batch.given_k.ndim > 0)
    return phases if has_realizations else phases[0]


def _warn_if_only_rounding(signal: Tensor, rounding: float) -> None:
    late = signal.detach()[len(signal) // 2 :]
    if signal.dtype == torch.float32 and (size := plain(late.abs().max())) < 10 * rounding:
        warn(
            "bold_is_rounding",
            f"the BOLD signal is only {size:.0e}, as the vessels cannot follow such fast "
            "oscillators, and the rounding of float32 phases adds a signal of about that size; "
            "pass omega in float64",
        )


class _Scanner(Observer):
    """Feeds amplitude·sin θ to the vessels, as the straight line that fits it best in each step.

    θ is taken to grow evenly, by Δ. The line's mean is then the mean of the two ends times
    tan(Δ/2)/(Δ/2), and its rise is their difference times 1 + Δ²/60.
    """

    def __init__(self, response: BoldResponse, amplitude: Tensor, theta: Tensor, bar: Any) -> None:
        self.response, self.bar = response, bar
        self.amplitude = amplitude[..., None].expand(theta.shape).flatten()
        self.last = theta.double().flatten()

    def observe(self, phases: Phases) -> None:
        if self.response.suits_kernel(phases.in_frame, self.last, self.amplitude):
            self._observe_in_kernel(phases)
        else:
            self._observe_in_torch(phases)
        self.response.require_flow("the amplitude", region_axis=1)
        self.bar.update(len(phases.in_frame))

    def _observe_in_torch(self, phases: Phases) -> None:
        theta = torch.cat([self.last[None], phases.in_laboratory().flatten(1)])
        sin, square, self.last = theta.sin(), theta.diff(dim=0).square(), theta[-1]
        mean = (sin[:-1] + sin[1:]) * (1 / 2 + square * (1 / 24 + square / 240))
        rise = sin.diff(dim=0) * (1 + square / 60)
        self.response.take_in_torch(self.amplitude * torch.stack([mean, rise], 1))

    def _observe_in_kernel(self, phases: Phases) -> None:
        from torchkura.kernels import balloon as kernel

        shape, count = self.response.shape, len(self.last)
        self.last = self.last.detach().clone()
        tensors = (
            phases.in_frame.flatten(1),
            phases.elapsed.flatten(),
            phases.winding.expand(shape).flatten(),
            phases.system.rotation.expand(shape).flatten(),
            torch.nn.functional.pad(self.amplitude, (0, kernel.DOUBLES)),
            self.last,
        )
        sines = kernel.Sines._make(x.detach().contiguous().numpy() for x in tensors)
        share = _STRIP * math.ceil(count / _STRIP / threads.allowed())
        with self.response.in_kernel(len(phases.in_frame)) as (model, samples):

            def respond(first: int) -> None:
                rows = np.zeros((4, _STRIP))
                kernel.respond_to_sines(
                    model, samples, sines, rows, first, min(first + share, count)
                )

            threads.for_each(respond, range(0, count, share))

    def result(self) -> Tensor:
        signal = self.response.result()
        return torch.cat([torch.zeros_like(signal[:1]), signal])
