"""Find out whether runs from equal phases end elsewhere than runs from random ones.

On grids and rings, random phases fall into twisted states. With inertia or triads, the
synchronized state may exist beside the incoherent one.
"""

import torch
from torch import Tensor

from torchkura.base import seeds
from torchkura.base.progress import log_stage
from torchkura.dynamics.observe.averages import Extras
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.simulate import run_problem
from torchkura.dynamics.simulation import Simulation
from torchkura.model.problem import Problem
from torchkura.workflows import merging

_APART, _SIGMAS = 0.05, 3  # in r, besides so many standard errors: two runs are in different states
_TRIALS = 4  # couplings


def from_equal_phases(
    problem: Problem,
    settings: Settings,
    run: Simulation,
    predicted: Tensor | None,
    seed: seeds.Seed,
    progress: bool | None,
) -> Simulation | None:
    """Repeat a sweep from equal phases, if a trial at a few of its couplings ends differently.

    The trial takes those at which the run falls farthest short of a `predicted` r for equal phases.
    A run whose r comes within the swings of the run from random phases has forgotten its start. It
    ends there, and that longer run stands for it.
    """
    reach = run.metastability.minimum(_APART + _SIGMAS * run.r_error)
    lowest, highest = run.r - reach, run.r + reach

    def simulate(places: Tensor | slice) -> Simulation:
        equal = problem.omega.new_zeros(problem.net.n_nodes)
        own = Problem.of(problem.net, problem.omega, run.k[..., places], problem.parts, equal)
        extras = Extras(harmonics=run.settings.get("harmonics", ()))
        expected = lowest[..., places], highest[..., places]
        return run_problem(own, settings, extras, seed, progress, expected=expected)

    count = run.r.shape[-1]
    if predicted is None:
        places = torch.linspace(0, count - 1, _TRIALS + 1, device=run.k.device)[1:].round().long()
    else:
        shortfall = (predicted - run.r).reshape(-1, count).amax(0)
        worst = shortfall.topk(min(_TRIALS, count)).indices
        places = torch.cat(
            [worst[shortfall[worst] > _APART], (shortfall > _APART).nonzero()[-1:, 0]]
        )
    if not len(places := places.unique()):
        return None
    log_stage("trying some couplings from equal phases")
    trials = [x for x in (places[-1:], places[:-1]) if len(x)]  # the strongest often settles it
    if not any(bool(differs(simulate(x), run, x).any()) for x in trials):
        return None
    log_stage("the two starts differ: simulating all the couplings from equal phases")
    equal = simulate(slice(None))
    return merging.chosen((lowest < equal.r) & (equal.r < highest), run, equal)


def differs(equal: Simulation, run: Simulation, places: Tensor | slice = slice(None)) -> Tensor:
    """Tell where the two starts lead to different r."""
    scatter = _SIGMAS * equal.r_error.hypot(run.r_error[..., places])
    return (equal.r - run.r[..., places]).abs() > _APART + scatter
