"""The locked state from which every kick starts.

The nodes of such a state are locked to each other. If a term holds their common phase, as the
forcing of an infinite bus does, they must also keep pace with that term.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.base.errors import collecting
from torchkura.dynamics.observe.averages import Extras
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.simulate import run_problem
from torchkura.dynamics.simulation import Simulation
from torchkura.locking.coupling import locked_state
from torchkura.model.drive import DRIVE
from torchkura.model.inertia import INERTIA
from torchkura.model.noise import NOISE
from torchkura.model.parts import Parts
from torchkura.model.probing import holding_terms
from torchkura.model.problem import Problem
from torchkura.model.ramp import RAMP
from torchkura.model.system import wrapped
from torchkura.network import Network
from torchkura.network.swing import swing_equation

_SETTLED, _SWAYING = 0.1, math.pi / 2  # radians by which nodes may part in an undisturbed run
_NUDGE = 0.1  # radians by which all the phases are turned, to see whether a term pulls them back
_RELAXATIONS = 25  # that the phases get without their inertia, before and while they are measured


class Unkicked(NamedTuple):
    """The locked state at the time 0."""

    theta: Tensor
    frequency: float
    parts: Parts
    """Any state of theirs is that of the locked network."""
    is_held: bool = False
    """Whether a term has been found to hold it."""


def plain_state(net: Network, power: Tensor, k: float, damping: Tensor) -> tuple[Tensor, float]:
    """Give the locked phases of the sine coupling alone, and their frequency."""
    if net.directed:
        return locked_state(*swing_equation(net, power, 0, damping)[:2], k)
    frequency = float(power.double().sum() / damping.expand_as(power).sum())
    surplus = power if damping.ndim == 0 else (power - damping * frequency).to(power.dtype)
    return locked_state(net, surplus, k)[0], frequency


def relaxed(
    problem: Problem, theta: Tensor, frequency: float, time: float, relaxation: float
) -> Unkicked:
    """Let the whole model settle up to the time 0, without its noise, its drive and its ramp.

    It settles for one `time`, and is judged over another. `relaxation` is the time in which the
    slowest pattern of phases would fade without inertia.
    """
    steady = problem.parts.covered_by({*problem.parts.names} - {NOISE, DRIVE, RAMP})
    k, start = problem.batch.given_k, -2 * time
    system = Problem.of(problem.net, problem.omega, k, steady, theta, start).system(2 * time)
    holds = holding_terms(system, time, 2 * time)
    if holds:  # Heavy nodes could swing past the term's hold and run away, so first ease them in.
        light = steady.covered_by({*steady.names} - {INERTIA})
        easing = min(_RELAXATIONS * max(relaxation, 1 / max(holds.values())), time)
        eased = _run(problem, light, theta + _NUDGE, start - 2 * easing, easing)
        theta, frequency = eased.theta.double(), float(eased.node_frequency.mean())
    steady = steady.resumed({"velocity": torch.full_like(theta, frequency)})
    run = _run(problem, steady, theta, start, time)

    frequency, apart = float(run.node_frequency.mean()), run.node_frequency.aminmax()
    slip, swing = time * float(apart.max - apart.min), float(run.metastability)
    if system.timing.reads_time:
        is_locked = slip < _SWAYING
    else:
        is_locked = slip + swing < _SETTLED and swing < _SETTLED**2
    reason = None if is_locked else "it does not lock even without a kick"
    if is_locked and holds:
        clocks = [part.clock for part in holds]
        kept = [x for x in clocks if x is not None and time * abs(x - frequency) < _SWAYING]
        if kept:
            frequency = kept[0]
        elif None not in clocks or not _forgets(
            run, _run(problem, steady, theta + _NUDGE, start, time)
        ):
            reason = (
                f"even without a kick it turns at {frequency:.3g}, and slips against its forcing"
            )
    if reason is not None:
        raise ValueError(
            f"with {' and '.join(steady.names)}, the network has no locked state at a coupling of "
            f"{float(k):g}: {reason}"
        )
    states = {name: getattr(run, name) for name in steady.states}
    return Unkicked(run.theta.double(), frequency, problem.parts.resumed(states), bool(holds))


def _run(problem: Problem, parts: Parts, theta: Tensor, start: float, time: float) -> Simulation:
    own = Problem.of(problem.net, problem.omega, problem.batch.given_k, parts, theta, start)
    with collecting():
        return run_problem(own, Settings(time, time, method="rk4"), Extras(), 0, False)


def _forgets(run: Simulation, nudged: Simulation) -> bool:
    """Tell whether a term whose frequency is unknown has pulled two runs to the same phases."""
    return float(wrapped(nudged.theta - run.theta).abs().max()) < _NUDGE**2
