"""The one description of the model, and the keywords that are shorthand for it."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeVar

import torch

from torchkura.base.arguments import Array, as_tensor
from torchkura.model.built_in import shown
from torchkura.model.coupling import Coupling, CouplingFunction, PulseCoupling
from torchkura.model.delay import Delay
from torchkura.model.drive import Drive
from torchkura.model.inertia import Inertia
from torchkura.model.lag import Lag
from torchkura.model.noise import VARYING_NOISE, Noise
from torchkura.model.part import Part
from torchkura.model.past import GivenPast
from torchkura.model.plasticity import PlasticEdges, Plasticity
from torchkura.model.ramp import Ramp
from torchkura.model.switching import Switches, Switching
from torchkura.model.terms import GivenTerms, Terms, as_functions
from torchkura.model.time_series import Input
from torchkura.network.labels import is_labelled

Call = TypeVar("Call", bound=Callable[..., Any])


def declared(part: type[Part], default: Any) -> Any:
    """Declare a keyword of the model, with the kind of part that reads it."""
    return field(default=default, metadata={"part": part})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Dynamics:
    """The model, apart from its network, its frequencies and its coupling k.

    Pass it as `dynamics=`. A call also takes these arguments as keywords of its own, which may add
    to a `Dynamics` but must not contradict it. A call that does not cover one of them refuses it by
    name. Print it to see its equation.

    Args:
        ramp: A factor on k that changes with time: a function of the time, or samples `(S,)`.
        coupling: The function of the phase difference. It is the sine by default, and may be
            `Harmonics`, any function or module with a period of 2π, a `PulseCoupling`, or None for
            no coupling.
        noise: The diffusion coefficient D of the phases, in rad² per unit of time: one number,
            `(N,)`, or a function of the time that gives either. It adds √(2D) dW to each phase.
        lag: The phase lag in radians: one number, an `(N, N)` matrix, or `(E,)` in the order of
            `net.adjacency.values()`.
        delay: The time that a phase takes to cross an edge: one number, an `(N, N)` matrix, or
            `(E,)` in the order of `net.adjacency.values()`.
        past: With delays, the phases before the start. They turn at ω if it is "free", and stand
            still if it is "constant". It may also be a function of the time, or samples `(S, ...,
            N)` across the longest delay, oldest first.
        inertia: The mass over the damping, which is a time: one number or `(N,)`. It adds
            inertia·θ'' to the left side of the equation.
        velocity0: With inertia, θ' at the start: one number, or shaped as `theta0`. By default it
            is ω.
        plasticity: A `Plasticity`, which lets the weights of the edges evolve.
        drive: A rate that is added to ω: a function of the time, or samples `(S, ..., N)` that are
            each held for 1/S of the run.
        terms: Further terms of θ'. Each is a `Forcing`, a `NodeTerm`, `Edges`, `Triads`, or a
            function or module `f(t, theta, k)` that gives a rate for each node.
        switching: A `Switching`, which puts other networks in the place of the call's own at given
            times.

    Example:
        >>> import torchkura as tk
        >>> noisy = tk.Dynamics(noise=0.1)
        >>> print(noisy.replace(lag=0.3))
        θ'_n = ω_n + k Σ_m A[n, m]·sin(θ_m − θ_n − lag) + √(2·noise)·ξ_n(t)
        with noise = 0.1, lag = 0.3
    """

    # The parts act in this order. The ramp is first, since the others read it.
    ramp: Input = declared(Ramp, None)
    coupling: CouplingFunction = declared(Coupling, torch.sin)
    noise: Array = declared(Noise, 0.0)
    lag: Array = declared(Lag, 0.0)
    delay: Array = declared(Delay, 0.0)
    past: GivenPast = declared(Delay, "free")
    inertia: Array = declared(Inertia, 0.0)
    velocity0: Array = declared(Inertia, None)
    plasticity: Plasticity | None = declared(PlasticEdges, None)
    drive: Input = declared(Drive, None)
    terms: GivenTerms = declared(Terms, ())
    switching: Switching | None = declared(Switches, None)

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", as_functions(self.terms))
        for own in fields(self):  # anything but a plain number needs a network to be checked
            part, value = own.metadata["part"], getattr(self, own.name)
            if isinstance(value, int | float) and value and own.name == part.keyword:
                part.of(None, **{own.name: value})

    def replace(self, **changes: Any) -> Self:
        """Give a copy in which some arguments are changed.

        Args:
            **changes: Their new values.

        Returns:
            The new `Dynamics`.
        """
        return replace(self, **changes)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Dynamics):
            return NotImplemented
        return all(_is_same(x, getattr(other, name, None)) for name, x in vars(self).items())

    def __repr__(self) -> str:
        return f"Dynamics({', '.join(f'{name}={shown(x)}' for name, x in given(self).items())})"

    def __str__(self) -> str:
        used = given(self)

        def if_used(name: str, text: str) -> str:
            return text if name in used else ""

        sender, lag = "θ_m" + if_used("delay", "(t − delay)"), if_used("lag", " − lag")
        function = f"{'coupling' if 'coupling' in used else 'sin'}({sender} − θ_n{lag})"
        if isinstance(self.coupling, PulseCoupling):
            function = f"response(θ_n)·pulse({sender}{lag})"
        weight = "A[n, m]" + if_used("switching", "(t)") + if_used("plasticity", "·w[n, m](t)")
        edges = f"k Σ_m {weight}·{function}"
        rates = [
            "ω_n",
            if_used("drive", "drive_n(t)"),
            "" if self.coupling is None else if_used("ramp", "ramp(t)·") + edges,
            if_used("terms", "terms_n(t, θ)"),
            if_used("noise", "√(2·noise)·ξ_n(t)"),
        ]
        left = if_used("inertia", "inertia·θ''_n + ") + "θ'_n"
        values = ", ".join(f"{name} = {shown(x)}" for name, x in used.items())
        return f"{left} = {' + '.join(filter(None, rates))}" + (f"\nwith {values}" if used else "")


DEFAULTS = {own.name: own.default for own in fields(Dynamics)}


def given(dynamics: Dynamics) -> dict[str, Any]:
    """Give the fields that were not left at their defaults."""
    return {
        name: getattr(dynamics, name)
        for name, own in type(dynamics).__dataclass_fields__.items()
        if not _is_default(getattr(dynamics, name), own.default)
    }


def keywords_of(dynamics: Dynamics | None, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Give all that a call says of the model, by its keywords. `torch.compile` can trace this."""
    if dynamics is not None and not isinstance(dynamics, Dynamics):
        raise TypeError(f"dynamics must be a tk.Dynamics, got {dynamics!r:.60}")
    found = {} if dynamics is None else given(dynamics)
    for name, value in keywords.items():
        if name not in DEFAULTS:
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        value = as_functions(value) if name == "terms" else value
        if name in found and not _is_same(found[name], value):
            raise ValueError(
                f"{name} is {shown(value)}, which contradicts the {shown(found[name])} in "
                f"dynamics; pass dynamics.replace({name}=...) instead"
            )
        found[name] = value
    return found


def as_dynamics(dynamics: Dynamics | None, keywords: Mapping[str, Any]) -> Dynamics:
    """Turn a call's `dynamics=` and its keywords into one description."""
    values = keywords_of(dynamics, keywords)
    return Dynamics(**values) if dynamics is None else dynamics.replace(**values)


def require_only(dynamics: Dynamics, covered: Collection[str], call: str, advice: str = "") -> None:
    """Refuse, by name, the fields that a call would leave out. It covers only steady noise."""
    used = (name for name, x in given(dynamics).items() if not _is_same(x, DEFAULTS.get(name)))
    others = [name for name in used if name not in covered]
    if "noise" in covered and callable(dynamics.noise):
        others.append(VARYING_NOISE)
    if others:
        raise ValueError(f"{call} does not cover {' or '.join(others)}{advice}")


def takes_keywords(*names: str) -> Callable[[Call], Call]:
    """Show these fields, or else all, in the place of `**keywords` in a call's signature."""

    def spelled_out(call: Call) -> Call:
        signature = inspect.signature(call)
        own = [*signature.parameters.values()][:-1]
        shorthand = inspect.signature(Dynamics).parameters
        own += [shorthand[x] for x in names or shorthand if x not in signature.parameters]
        vars(call)["__signature__"] = signature.replace(parameters=own)
        return call

    return spelled_out


def _is_default(value: Any, default: Any) -> bool:
    """A tensor of zeros is not, since its gradient may be wanted."""
    is_plain = isinstance(value, int | float | str) or (isinstance(value, tuple) and not value)
    return value is default or (is_plain and value == default)


def _is_same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, tuple) and any(map(callable, first)):
        return first == second
    if any(x is None or callable(x) or isinstance(x, str) for x in (first, second)):
        return isinstance(first, str) and isinstance(second, str) and first == second
    if is_labelled(first) or is_labelled(second):
        return isinstance(first, Mapping) and first == second
    try:
        one, other = (as_tensor("", x).detach().cpu().double().to_dense() for x in (first, second))
        return bool((one == other).all())
    except (TypeError, ValueError, RuntimeError):
        return False
