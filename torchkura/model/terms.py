"""Terms of the caller's own, each a function f(t, theta, k) whose value is added to dθ/dt.

A term sees the caller's axes and the laboratory's frame, whatever the solver does with the runs.
"""

import inspect
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeAlias

import torch
from torch import Tensor

from torchkura.base.arguments import plain
from torchkura.base.batch import Batch
from torchkura.base.transforms import stand_in, transforming
from torchkura.model import probing
from torchkura.model.built_in import BuiltIn
from torchkura.model.part import (
    Bounds,
    Stage,
    Term,
    Times,
    Timing,
)
from torchkura.model.rates import Rates
from torchkura.model.system import System
from torchkura.network import Network

TERMS = "terms of your own"

GivenTerms: TypeAlias = Iterable[Callable[..., Tensor]] | Callable[..., Tensor] | None

_SECOND_LOOK = 0.618  # of the span: where a term that reads the time is checked again


@dataclass(frozen=True, eq=False)
class Terms(Term):
    """Σ f(t, theta, k)."""

    keyword = "terms"

    given: tuple[Callable[..., Tensor], ...]
    places: tuple[int, ...]
    """Of each in the caller's list."""
    terms: tuple["_Function", ...] = ()
    size: float = 0.0
    """A rough bound on their values and slopes."""
    axes_seen: Any = None
    times: tuple[Tensor, ...] = ()
    angles: tuple[Tensor, ...] = ()
    """For each stage: the time as the terms see it, and how far the frame has turned."""

    @classmethod
    def of(cls, net: Network | None, terms: Any = (), **_: Any) -> "Terms | None":
        own = {i: x for i, x in enumerate(as_functions(terms)) if not isinstance(x, BuiltIn)}
        return cls(tuple(own.values()), tuple(own)) if own else None

    @property
    def name(self) -> str:
        return TERMS

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        return self.given

    @property
    def timing(self) -> Timing:
        """It reads the time for the frame's angle, at least."""
        return Timing(True, needs_clock=True, may_pulse=self._may_pulse)

    @property
    def _may_pulse(self) -> bool:
        return any(term.reads_time for term in self.terms)

    @torch.no_grad()
    def spread(self, system: System) -> Self:
        """Check each term, and find roughly how large and how steep it is."""
        net, axes = system.given_net, _Axes.of(system)
        terms = tuple(
            _Function.of(f"terms[{i}]", f, net)
            for i, f in zip(self.places, self.given, strict=True)
        )
        phases, size = probing.random_phases(system.omega), 0.0
        for term in terms:
            size += term.checked(float(system.start), phases, axes)
            if term.reads_time and system.span:
                term.checked(float(system.start) + _SECOND_LOOK * system.span, phases, axes)
        return replace(self, terms=terms, size=size)

    def at(self, system: System, times: Times) -> Self:
        axes, dtype = _Axes.of(system), system.omega.dtype
        elapsed = times.of_stages(0.0, dtype, inside=False)
        angles = system.centre * (elapsed if elapsed.ndim > 1 else elapsed[:, None, None, None])
        now = times.of_stages(system.start, dtype).to(dtype)
        if now.ndim > 1 and (not self._may_pulse or bool((now == now[:, :1, :, :1]).all())):
            now = now[:, 0, 0, 0]
        return replace(
            self,
            axes_seen=axes,
            times=now.unbind() if now.ndim == 1 else axes.to_caller(now).unbind(),
            angles=(angles % math.tau).to(dtype).unbind(),
        )

    def add_rate(self, system: System, theta: Tensor, stage: Stage, rate: Tensor) -> Tensor:
        axes, now = self.axes_seen, self.times[stage.number]
        seen = axes.to_caller(theta + self.angles[stage.number])
        k = axes.k
        if stage.ramp is not None:
            k = k * axes.to_caller(stage.ramp.expand_as(system.k))
        for term in self.terms:
            rate = rate + axes.from_caller(term(now, seen, k))
        return rate

    def check_outcome(self, theta: Tensor) -> None:
        probing.require_finite_outcome(theta)

    def bounds(self, system: System) -> Bounds:
        return Bounds(2 * self.size)

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        if not probe:
            size = self.size * rates.ramp.clamp(min=1)
            return replace(rates, push=rates.push + size, slope=rates.slope + size)
        peak = torch.zeros_like(rates.k)
        if self._may_pulse or probing.hold_of(self, system, peak[None]):  # it sees the frame turn
            theta = probing.random_phases(system.omega)

            def read(system: System, elapsed: Tensor) -> Tensor:
                return probing.rates_at(self, system, theta, elapsed)

            rates, size, peak = probing.with_time_scales(rates, "terms", system, read)
            rates = replace(rates, push=rates.push + size)
        if self._may_pulse:  # a term may be switched on only then
            axes, phases = _Axes.of(system), probing.random_phases(system.omega)
            for term in self.terms:
                term.checked(plain((system.start + peak).flatten()[0]), phases, axes)
        return probing.with_slopes(rates, self, system, peak)


def as_functions(terms: Any) -> tuple[Callable[..., Tensor], ...]:
    """Check a list of terms. One term alone may stand for a list of one."""
    is_list = isinstance(terms, torch.nn.ModuleList) or not callable(terms)
    if is_list and not isinstance(terms, Iterable | None):
        raise TypeError(f"terms must be a list of functions f(t, theta, k), got {terms!r:.60}")
    functions = tuple(terms or ()) if is_list else (terms,)
    for index, function in enumerate(functions):
        if not callable(function):
            raise TypeError(
                f"terms[{index}] must be a function f(t, theta, k) or a module, got "
                f"{function!r:.60}; a constant belongs in omega"
            )
    return functions


@dataclass(eq=False)
class _Function:
    """One function, and what has been found out about it."""

    name: str
    function: Callable[..., Tensor]
    reads_time: bool = False
    takes_many_times: bool | None = None
    """Whether it gives the right values when t has one for each run. None until that is tried."""

    @classmethod
    def of(cls, name: str, function: Callable[..., Tensor], net: Network) -> "_Function":
        """A function that has an argument `net` is given the network."""
        is_scripted = isinstance(function, torch.jit.ScriptFunction | torch.jit.ScriptModule)
        with suppress(TypeError, ValueError):  # some functions have no signature
            wanted = inspect.signature(getattr(function, "forward", function)).parameters.get("net")
            if wanted is not None and wanted.default in (wanted.empty, None):
                function = partial(function, net=net)
        return cls(name, function, reads_time=is_scripted or transforming())

    def __call__(self, t: Tensor, theta: Tensor, k: Tensor) -> Tensor:
        if t.ndim == 0 or self.takes_many_times:
            return self._value(t, theta, k)
        if not self.reads_time:
            return self._value(t.flatten()[0], theta, k)
        value = torch.zeros_like(theta)
        for now in t.unique():
            value = self._value(now, theta, k).where(t == now, value)
        if self.takes_many_times is None and bool(value.any()) and bool(t.min() < t.max()):
            self.takes_many_times = False
            with suppress(Exception):  # as it will, if it compares t or converts it to a number
                gap = (self._value(t, theta, k) - value).abs().max()
                self.takes_many_times = bool(gap <= 1e-3 * value.abs().max())
        return value

    def _value(self, t: Tensor, theta: Tensor, k: Tensor) -> Tensor:
        value = probing.called(self.name, self.function, t, theta, k)
        if value.shape != theta.shape:
            sizes = zip(reversed(value.shape), reversed(theta.shape), strict=False)
            fits = value.ndim <= theta.ndim and all(size in (1, full) for size, full in sizes)
            if not fits or value.shape[-1:] != theta.shape[-1:]:
                raise ValueError(
                    f"{self.name} must return the shape of theta, {tuple(theta.shape)}, and "
                    f"returned {tuple(value.shape)}; if all nodes are to get the same value, "
                    "return value.expand_as(theta)"
                )
            value = value.expand_as(theta)
        return value.to(theta.dtype)

    def checked(self, time: float, phases: Tensor, axes: "_Axes") -> float:
        """Check it at one time, and give the larger of its size and its slope there."""
        now = torch.full((), time, dtype=phases.dtype, device=phases.device)
        t = now if self.reads_time else _Watched.of(now)

        def value_for(phases: Tensor) -> Tensor:
            nonlocal t
            value = axes.from_caller(self._value(t, axes.to_caller(phases), axes.k))
            self.reads_time, t = self.reads_time or getattr(t, "is_used", False), now
            return value

        value = probing.require_periodic(self.name, "theta", value_for, phases)
        change = value_for(phases + probing.NUDGE * phases.roll(1, 1).sign()) - value
        return plain(
            torch.maximum(stand_in(value).abs(), stand_in(change).abs() / probing.NUDGE).max()
        )


class _Watched(Tensor):
    """A time that notices when a function uses it in any way."""

    is_used = False

    @classmethod
    def of(cls, time: Tensor) -> "_Watched":
        return time.as_subclass(cls)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for argument in (*args, *(kwargs or {}).values()):
            for item in argument if isinstance(argument, list | tuple) else [argument]:
                if isinstance(item, cls):
                    item.is_used = True
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **(kwargs or {}))


@dataclass(frozen=True, eq=False)
class _Axes:
    """The way between the runs that are under way, `(B, N, C)`, and the caller's axes.

    A term is shown all the realizations, so that it may hold a value for each of them, but only
    those couplings at which some run is under way.
    """

    shape: tuple[int, ...]
    blocks: int
    places: Tensor | None = None
    """Where each run lies among those that are shown, unless they are the same."""
    sources: Tensor | None = None
    """For each that is shown, the run that fills its place."""
    k: Tensor = field(default_factory=Tensor)

    @classmethod
    def of(cls, system: System) -> "_Axes":
        batch: Batch = system.batch
        axes, k = (
            cls(batch.shape, batch.blocks),
            batch.k if system.unfolded is None else system.given_k,
        )
        if system.columns is not None:
            couplings, which = (system.columns % batch.couplings).unique(return_inverse=True)
            k = k.unflatten(-1, (-1, batch.couplings))[..., couplings].flatten(-2)
            if batch.couplings > 1:
                axes = replace(axes, shape=(*batch.shape[:-1], len(couplings)))
            places = system.columns // batch.couplings * len(couplings) + which
            in_order = torch.arange(k.shape[-1], device=k.device)
            if not torch.equal(places, in_order):
                sources = torch.zeros_like(in_order).scatter(0, places, in_order[: len(places)])
                return replace(axes, places=places, sources=sources, k=axes._shown(k, system))
        return replace(axes, k=axes._shown(k, system))

    def _shown(self, k: Tensor, system: System) -> Tensor:
        return self.to_caller(k.to(system.omega.dtype))

    def to_caller(self, x: Tensor) -> Tensor:
        """Turn `(..., B, N, C)` into `(..., R, K, N)`, without the axes that no input has."""
        x = x if self.sources is None else x.index_select(-1, self.sources)
        return x.mT.reshape(*x.shape[:-3], *self.shape, x.shape[-2])

    def from_caller(self, x: Tensor) -> Tensor:
        """Undo `to_caller`."""
        x = x.reshape(self.blocks, -1, x.shape[-1]).mT
        return x if self.places is None else x.index_select(-1, self.places)
