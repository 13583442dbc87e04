"""The descriptions of the arguments that many public calls share, each written once.

In a docstring's `Args`, a line such as `{net, omega, k}` stands for those entries. The decorator
`shared_arguments` writes them out, so that `help()` and the manual show them in full. Where one
name has several meanings, a suffix tells them apart: `{lag.common}` describes `lag`.
"""

import re
import textwrap
from typing import TypeVar

Documented = TypeVar("Documented")

ARGUMENTS = {
    "net": "A `Network` of N nodes, or a batch of R such networks.",
    "net_or_degrees": "A `Network`, or only its degrees, `(N,)` or `(R, N)`.",
    "g": "The distribution of the natural frequencies, such as `Gaussian()`.",
    "omega": "The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.",
    "k": "The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It "
    "is not divided by N or by the degree.",
    "theta0": "The initial phases in radians, `(N,)`, `(R, N)` or `(R, K, N)`. By default they "
    "are random.",
    "weights": 'How much each node counts in the order parameter: "degree" for the sum of its '
    'column of |A|, "equal" for the plain mean, or a number for each node, `(N,)`.',
    # The parts of the model
    "noise": "The diffusion coefficient D of the phases, in rad² per unit of time: one number or "
    "`(N,)`. It adds √(2D) dW to each phase.",
    "noise.common": "The diffusion coefficient of all the phases, in rad² per unit of time.",
    "noise.refused": "It must be 0, since this theory has no noise. Use `phase_resolved` for that.",
    "lag": "The phase lag in radians: one number, an `(N, N)` matrix, or `(E,)` in the order of "
    "`net.adjacency.values()`.",
    "lag.common": "The phase lag of all the edges, in radians.",
    "lag.refused": "It must be 0, since this theory has no lag. Use `phase_resolved` for that.",
    "delay": "The time that a phase takes to cross an edge: one number, an `(N, N)` matrix, or "
    "`(E,)` in the order of `net.adjacency.values()`.",
    "past": 'With delays, the phases before the start. They turn at ω if it is "free", and stand '
    'still if it is "constant". It may also be a function of the time, or samples `(S, ..., N)` '
    "across the longest delay, oldest first.",
    "inertia": "The mass over the damping, which is a time: one number or `(N,)`. It adds "
    "inertia·θ'' to the left side of the equation.",
    "inertia.common": "The mass over the damping of all the nodes, which is a time.",
    "velocity0": "With inertia, θ' at the start: one number, or shaped as `theta0`. By default it "
    "is ω.",
    "drive": "A rate that is added to ω: a function of the time, or samples `(S, ..., N)` that "
    "are each held for 1/S of the run.",
    "terms": "Further terms of θ'. Each is a `Forcing`, a `NodeTerm`, `Edges`, `Triads`, or a "
    "function or module `f(t, theta, k)` that gives a rate for each node.",
    "coupling": "The function of the phase difference. It is the sine by default, and may be "
    "`Harmonics`, any function or module with a period of 2π, a `PulseCoupling`, or None for no "
    "coupling.",
    "coupling.harmonics": "The function of the phase difference: the sine, or `Harmonics`.",
    "ramp": "A factor on k that changes with time: a function of the time, or samples `(S,)`.",
    "plasticity": "A `Plasticity`, which lets the weights of the edges evolve.",
    # How a run is made
    "continuation": "Whether each coupling starts from the final phases of the one before it.",
    "transient": "The time that is discarded first. By default each run finds its own.",
    "duration": "The time that is averaged over. By default each run goes on until its results "
    "have settled.",
    "dt": "The time step. By default each run chooses its own, and checks the error that it makes.",
    "tolerance": "The error of r to aim for, from the averaging and from the step.",
    "max_duration": "The longest time that a run without a `duration` may average over.",
    "method": 'The scheme: "rk4", "chebyshev" or "frozen_field". "auto" gives each run the '
    "cheapest that is accurate, or RK4 if there is a `dt`.",
    "method.paths": 'A method of torchdiffeq or a scheme of `simulate`. By default it is "dopri5", '
    'which is adaptive, or "rk4" if there is a `dt`, noise, a delay, inertia or plasticity.',
    "dt.paths": "The longest time step of a method with fixed steps.",
    "adjoint": "Whether gradients come from the adjoint equation, in the place of backpropagation "
    "through the steps.",
    "backend": 'What does the work: "torchdiffeq" (plain torch), "fused" (the CPU kernel) or '
    '"triton" (the GPU kernel). "auto" takes a kernel wherever one covers the call.',
    "sweep": "The couplings in units of k_c, `(K,)`. By default they are 32 from 0.6 to 1.84. "
    '"auto" adds larger ones until r passes 0.9 or levels off, and more where r begins to rise if '
    "those do not yet test the threshold.",
    "k.absolute": "The couplings themselves, `(K,)`, in the place of `sweep`.",
    "fluctuations": "Whether to add the growth rate, and the threshold that allows for diffusion.",
    "seed": "An integer from which all the random numbers follow. `(seed, i)` starts at "
    "realization i. By default one is drawn from torch's global generator.",
    "progress": "Whether to show a progress bar. By default it is shown on a terminal.",
    # Solvers
    "tol": "The relative error at which the solver stops.",
    "max_iter": "The most iterations that the solver may take.",
    "strict": "Whether to raise `ConvergenceError` if the solver stops short. Otherwise the "
    "result's `converged` says where it did.",
    "diffusion": "Whether M(k) includes the diffusion D_n. Otherwise D_n is 0.",
    "method.modes": '"dense" finds all the eigenvalues, and "sparse" forms nothing of size N × N. '
    '"auto" chooses by the number of nodes.',
    # The Balloon–Windkessel model
    "kappa": "κ, the rate at which the signal decays, per second.",
    "gamma": "γ, the feedback from the flow, per second squared.",
    "tau": "τ, the time that blood takes to pass, in seconds.",
    "alpha": "α, Grubb's exponent.",
    "rho": "ρ, the share of oxygen that is extracted at rest.",
    "v0": "V₀, the blood's share of the volume at rest.",
    # Generators, files and figures
    "n": "The number of nodes.",
    "realizations": "The size R of a batch of independent draws. By default there is one draw, "
    "without that axis.",
    "delimiter": "The character between the cells of a text file. By default it is recognised.",
    "decimal": 'The decimal mark, "." or ",". By default it is recognised.',
    "encoding": "The encoding of a text file, if it is not UTF-8.",
    "taps": "Whether a branch of a MATPOWER case weighs 1/(x·tap), as in its DC power flow, and "
    "not 1/x.",
    "path.csv": "The CSV file to write. One that exists is replaced.",
    "title": "The title of the figure.",
}

_PLACEHOLDER = re.compile(r"^( *)\{([\w., \n]+)\}$", re.MULTILINE)


def shared_arguments(documented: Documented) -> Documented:
    """Write out the shared entries in the docstring of a function or a class."""
    if documented.__doc__:  # `python -OO` drops docstrings
        documented.__doc__ = _PLACEHOLDER.sub(_entries, documented.__doc__)
    return documented


def _entries(placeholder: re.Match[str]) -> str:
    indent, keys = placeholder.groups()
    entries = []
    for key in keys.replace(",", " ").split():
        name = key.partition(".")[0]
        entry = f"{indent}{name}: {ARGUMENTS[key]}"
        entries.append(textwrap.fill(entry, 100, subsequent_indent=indent + "    "))
    return "\n".join(entries)
