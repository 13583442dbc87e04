"""One network at one coupling: its locked state, its scales, and the size of the kicks."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkura.dynamics.plan.fixed_steps import step_of_kicks
from torchkura.dynamics.plan.rates import rates_of
from torchkura.locking.balance import Balance
from torchkura.locking.continuation import NeverLocks
from torchkura.model.drive import DRIVE
from torchkura.model.inertia import INERTIA
from torchkura.model.noise import NOISE
from torchkura.model.parts import Parts
from torchkura.model.probing import holding_terms
from torchkura.model.problem import Problem
from torchkura.model.ramp import RAMP
from torchkura.model.rates import Rates
from torchkura.model.system import System
from torchkura.network import Network, matrix_of
from torchkura.network.swing import swing_equation
from torchkura.stability.basins.energy import Energy
from torchkura.stability.basins.unkicked import Unkicked, plain_state, relaxed

# The published setting has kicks of 5·√(k·weight/inertia), which is 15, and runs of 50 times the
# inertia. A run is locked if its velocities stay within 0.1.
_VELOCITY, _DURATION, _AT_REST = 5, 50, 0.1 / 3
_AT_REST_WITHOUT_INERTIA = 1e-3  # times k·weight

_INVERSE_ITERATIONS = 8
_ENDING = 0.2  # of a run: a term that holds the phases only before that has let go of them


@dataclass(frozen=True, eq=False)
class Setting:
    """All that a kicked run needs. The network, ω and the inertia are divided by any damping."""

    net: Network
    omega: Tensor
    k: float
    parts: Parts
    """Any state of theirs is that of the locked network."""
    theta: Tensor
    frequency: float
    """The phases `(N,)` of the locked state, and the rate at which they turn."""
    clocks: tuple[float, ...]
    """If terms hold the common phase, a locked network turns at one of these rates."""
    velocity: float
    """The largest kick in the velocity, or NaN without inertia."""
    at_rest: float
    """A network is locked if no velocity differs from the common one by more."""
    usual_duration: float
    duration: float
    dt: float
    energy: Energy | None
    rates: Rates

    @classmethod
    def of(
        cls,
        net: Network,
        power: Tensor,
        k: float,
        parts: Parts,
        damping: Tensor,
        velocity: float | None,
        duration: float | None,
        dt: float | None,
    ) -> "Setting":
        """Find the locked state of one network, and choose what the caller has left out."""
        mass, matrix = parts["inertia"].expand(net.n_nodes), matrix_of(net)
        own_net, omega, inertia = swing_equation(net, power, parts["inertia"], damping)
        parts, is_heavy = parts.with_values(inertia=inertia), bool(mass.any())
        strengths = matrix.strengths()
        weakest = k * float(strengths[strengths > 0].min())
        if not is_heavy:
            velocity = math.nan
            at_rest = _AT_REST_WITHOUT_INERTIA * weakest / float(damping.max())
        else:
            typical = k * float(matrix.sparse().values.abs().mean() / mass[mass > 0].mean())
            velocity = _VELOCITY * math.sqrt(typical) if velocity is None else velocity
            at_rest = _AT_REST * min(
                math.sqrt(weakest / mass.max()), weakest / float(damping.max())
            )

        problem = Problem.of(own_net, omega, k, parts)
        if problem.batch.shape:
            raise ValueError(
                "of a model's parts, basin takes only the noise, the inertia, the lag and the "
                "delay with a value for each realization; call it once for each"
            )
        rates = rates_of(problem.system(duration or 1.0))
        relaxation = _relaxation_time(own_net) / k
        slowest = max(float(inertia.max()), relaxation, float(rates.delay), float(rates.slowest))
        usual = _DURATION * slowest
        system = problem.system(duration or usual)
        if duration is None and system.timing.may_pulse:  # at any time of the run
            rates = rates_of(system)

        theta, frequency, energy, missing = torch.zeros_like(omega), 0.0, None, None
        try:
            theta, frequency = plain_state(net, power, k, damping)
        except NeverLocks as reason:
            missing = reason
        if missing is not None and not parts.beyond([INERTIA, NOISE, DRIVE]):
            raise ValueError(f"the network has no locked state at a coupling of {k:g}: {missing}")
        # Inertia cannot shake a locked state unless the edges have directions.
        if parts.beyond([NOISE, DRIVE, RAMP] + [INERTIA] * (not net.directed)):
            state = relaxed(problem, theta, frequency, usual, relaxation)
        elif missing is None:
            turning = parts.resumed({"velocity": torch.full_like(theta, frequency)})
            state = Unkicked(theta, frequency, turning)
            energy = None if parts.beyond([INERTIA]) else Energy.of(net, k, mass, theta)
        else:
            raise ValueError(f"without its ramp, the network has no locked state: {missing}")

        if is_heavy:
            rates = replace(rates, start=rates.start.clamp(min=velocity))
        dt = step_of_kicks(rates, dt, has_energy=energy is not None)
        scales = velocity, at_rest, usual, duration or usual, dt
        locked = state.parts, state.theta, state.frequency, _clocks(system, state)
        return cls(own_net, omega, k, *locked, *scales, energy, rates)


def _clocks(system: System, state: Unkicked) -> tuple[float, ...]:
    """Give the frequencies of the terms that hold the common phase when a run ends."""
    assert system.span is not None
    clocks = [x.clock for x in holding_terms(system, (1 - _ENDING) * system.span, system.span)]
    if None in clocks and not state.is_held:  # so nothing tells that term's frequency
        return ()
    return tuple(state.frequency if clock is None else clock for clock in clocks)


def _relaxation_time(net: Network) -> float:
    """Estimate the time in which the slowest pattern of phases fades, at k = 1 without inertia."""
    balance = Balance(matrix_of(net).magnitudes())
    pattern = torch.arange(net.n_nodes, device=net.device).double().square().sin()[None, :, None]
    respond, time = balance.response(torch.zeros_like(pattern)), 1 / float(balance.degree.max())
    for _ in range(_INVERSE_ITERATIONS):
        pattern = balance.centred(pattern)
        if (shift := respond(pattern / pattern.norm())) is None:
            break
        pattern = shift.theta
        time = max(time, float(balance.centred(pattern).norm()))
    return time
