"""The step of a call that keeps one size throughout, and does not check its error afterwards."""

import math

import torch
from torch import Tensor

from torchkura.base.arguments import as_float
from torchkura.base.errors import warn
from torchkura.dynamics.plan.rates import rates_of
from torchkura.dynamics.schemes import RK4
from torchkura.model.inertia import inertia_of
from torchkura.model.rates import Rates, fastest
from torchkura.model.system import System, largest

# The step, in units of one over the fastest rate. RK4 then has every rate right to 0.1 %. At the
# steps that suffice for r, it would let the most contracting directions pass for slow ones.
TANGENT_STEP, _UNSAFE_TANGENT_STEP = 0.5, 1.25
_WORTH_FOLLOWING = 2  # times as many steps, which are taken to follow even the farthest node

# The steps must follow sin θ in the laboratory's frame, or it would alias into the slow band that
# the vessels pass. These are the radians in a step. Noise has power at all frequencies.
_TURN, _NOISY_TURN = 1.0, 0.5
_DIFFUSION = 0.05  # the noise times a step

# Radians at the fastest rate. The kink at the start lowers the order to 2. The longest step leaves
# an error of 0.001, and under a short delay twice as much is unstable.
_PHASOR_TURN, _LONGEST_PHASOR_TURN = 0.05, 0.5

MISSED_PEAK, _LIGHT_TURN = 0.002, 0.05  # radians across a line
_TRIP_TURN, _UNSAFE_TRIP_STEP = 2.25, 1.1  # radians of the fastest mode in a step; times that step


def step_of_tangents(system: System, rates: Rates, count: int, dt: float | None) -> Tensor:
    """Choose the step of Lyapunov exponents, or check the caller's.

    A far node only drifts, and so has an exponent of 0 whether it is followed or turns freely.
    """
    stiffness = rates.softened(rates.stiffness + 2 * rates.slope)
    farther = (system.omega.abs().amax(1, keepdim=True).double() - rates.detuning).clamp(min=0)
    of_bulk = fastest(stiffness, rates.sharp_beating)
    rate = fastest(stiffness, rates.sharp_beating + rates.harmonic * farther)
    if dt is None:
        rate = rate.where(rate <= _WORTH_FOLLOWING * of_bulk, of_bulk)
    inertia = inertia_of(system)
    if inertia is not None and count > system.matrix.n:  # then the damping itself is wanted
        rate = torch.maximum(rate, 1 / inertia.where(inertia > 0, torch.inf).amin(1, True))
    own = torch.minimum(TANGENT_STEP / rate, RK4.longest_step(rates))
    if dt is None:
        return own
    if dt * float(rate.max()) > _UNSAFE_TANGENT_STEP:
        warn(
            "large_step",
            f"dt = {dt:g} is too large for the fastest rates of this problem, and the exponents "
            f"are unreliable; leave dt out, or use at most {float(own.min()):.3g}",
        )
    return torch.full_like(own, dt)


def step_of_signal(system: System, rates: Rates, dt: float | None) -> float:
    """Give a step that follows sin θ itself. It is at most half of that of `simulate`, or `dt`."""
    if dt is None:
        dt = float(RK4.longest_step(rates).min()) / 2
    speed = largest(system.frequencies) + largest(
        rates.push + rates.start + rates.pull * rates.skew
    )
    turns = speed / (_NOISY_TURN if system.is_random else _TURN)
    return 1 / max(
        1 / as_float("dt", dt, sign="positive"), turns, largest(rates.noise) / _DIFFUSION
    )


def step_of_kicks(rates: Rates, dt: float | None, has_energy: bool) -> float:
    """Choose the step of a locked network that is kicked, or check the caller's.

    With inertia, the usual step allows for a disordered network. One that can only lose its energy
    stays nearly locked, and may take twice that step, up to half of the unsafe one.
    """
    if dt is not None:
        RK4.check_step(rates, dt)
        return dt
    step = float(RK4.longest_step(rates))
    if not has_energy or not bool(rates.lightest):
        return step
    return max(step, min(2 * step, float(RK4.unsafe_step(rates)) / 2))


def step_of_trips(rates: Rates, acceleration: float, speed: float, dt: float | None) -> float:
    """Choose the step of a locked grid that loses a line, or check the caller's.

    Its stiffest lines hardly swing, so for them the step need only be stable. It must follow the
    swings that the flows can start. Those top their samples by at most acceleration·dt²/8, and at
    nodes without inertia they move at some speed.
    """
    stiffness, lightest = float(rates.stiffness), float(rates.lightest)
    stable = _TRIP_TURN * math.sqrt(1 + lightest * stiffness) / stiffness
    if dt is None:
        needed = max(math.sqrt(acceleration / (8 * MISSED_PEAK)), speed / _LIGHT_TURN)
        return 1 / max(1 / stable, needed)
    if dt > _UNSAFE_TRIP_STEP * stable:
        warn(
            "large_step",
            f"dt = {dt:g} is too large for the stiffest lines, and the results are unreliable; "
            f"leave dt out, or use at most {stable:.3g}",
        )
    return dt


def step_of_phasors(rate: float, dt: float | None) -> float:
    """Choose the step of mean phasors that move at most at this rate, or shorten the caller's."""
    if dt is None:
        return _PHASOR_TURN / rate
    if dt > (longest := _LONGEST_PHASOR_TURN / rate):
        warn(
            "large_step",
            f"dt = {dt:g} is too large for the fastest rate of these equations, so the step is "
            f"{longest:.3g}",
        )
    return min(dt, longest)


def step_of_rounds(system: System) -> float:
    """Give the step of a fit's short runs, which is the one that `simulate` would begin with."""
    return float(RK4.longest_step(rates_of(system)).min())
