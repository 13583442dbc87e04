"""Describe a job in JSON, so that a folder can tell another job from its own."""

import functools
import hashlib
import inspect
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.frequencies import FrequencyDistribution
from torchkura.jobs.identity import Summary
from torchkura.linalg.matrix import SparseMatrix
from torchkura.model.built_in import BuiltIn
from torchkura.model.noise import VaryingNoise
from torchkura.model.part import Stage, Times
from torchkura.model.parts import Parts
from torchkura.model.probing import random_phases
from torchkura.model.problem import Problem
from torchkura.model.ramp import Ramp
from torchkura.model.switching import Switching
from torchkura.network import Network, matrix_of, wrap

_LISTED = 256  # values, up to which a tensor is written out
_FINGERPRINT_TIMES = 0.01, 1000, 100  # the first, the last, and their number


class Described:
    """A value whose `repr` says all about it, and so counts where a function refers to it."""


_PLAIN = bool | int | float | str | tuple | Tensor | Network | Described


def identity_of(parts: Parts, net: Network | None, span: float | None) -> dict[str, Any]:
    """Give what tells one model from another. On a known network, functions count by results."""
    found = parts.arguments()
    if "terms" in found:
        found["terms"] = [*map(describe, found["terms"])]
    if parts.has_functions and net is not None:
        at_rest = torch.zeros(1, net.n_nodes, dtype=torch.float64, device=net.device)
        sums = sums_of_rates(net, at_rest, parts, span)
        text = f"{float(sums.sum()):.6g}, {float(sums.square().sum()):.6g}"
        found["functions"] = Summary.of(text, _as_array(sums))
    return found


@torch.no_grad()
def sums_of_rates(net: Network, omega: Tensor, parts: Parts, span: float | None) -> Tensor:
    """Add up what the caller's functions give at some times, for fixed phases: `(R, N)`."""
    problem = Problem.of(net, omega, torch.ones(1, device=net.device), parts)
    system = problem.system(span, omega.new_zeros(1, 1).double(), expands=False)
    times = torch.from_numpy(np.geomspace(*_FINGERPRINT_TIMES)).to(net.device)
    theta = random_phases(system.omega)
    total = torch.zeros_like(theta)
    for term in (x.at(system, Times.instants(times)) for x in system.terms if x.functions):
        for number in range(len(times) if term.timing.may_pulse else 1):
            if isinstance(term, Ramp) and term.factors is not None:
                total = total + term.factors[number]
            if isinstance(term, VaryingNoise) and term.table is not None:
                total = total + term.table[number]
            total = term.add_rate(system, theta, Stage(number), total)
    return problem.batch.per_node(total)[:, 0].double()


def describe(value: Any) -> Any:
    """Give a JSON value that changes when `value` does. Large things are described by a hash."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Network):
        matrix = matrix_of(value)
        pattern = getattr(matrix, "pattern", None)
        edges = [pattern.pointers, pattern.columns] if pattern else []
        text = f"a network of {value.n_nodes} nodes, hash {_hash(matrix.values, *edges)}"
        return Summary.of(text, _as_array(matrix.values), int(_hash(*edges), 16))
    if isinstance(value, Tensor):
        value = value.to_dense().nan_to_num()
        if value.numel() <= _LISTED:
            return value.tolist()
        return Summary.of(f"{value.numel()} values, hash {_hash(value)}", _as_array(value))
    if isinstance(value, FrequencyDistribution) and not value._continues:
        return f"{value}, k0 = {value.k0:.8g}"  # the name of a SciPy histogram says nothing
    if isinstance(value, functools.partial):
        given = [*map(describe, value.args), *([k, describe(v)] for k, v in value.keywords.items())]
        return [describe(value.func), *given]
    if isinstance(value, Switching):  # which may have very many networks
        listed = [matrix_of(net).sparse() for net in filter(None, value.nets)]
        nets = wrap(SparseMatrix.join(listed)) if listed else None
        is_empty = torch.tensor([net is None for net in value.nets]).double()
        return [*map(describe, (value.times, value.period, is_empty, nets))]
    if isinstance(value, BuiltIn):
        return {type(value).__name__: {name: describe(x) for name, x in value.values.items()}}
    if isinstance(value, torch.nn.Module):
        return f"module {type(value).__qualname__}, hash {_hash(*value.state_dict().values())}"
    if inspect.isfunction(value):
        return _describe_function(value)
    if inspect.isbuiltin(value):  # whose `repr` holds an address
        return f"function {value.__name__}"
    has_repr = type(value).__repr__ is not object.__repr__ and not inspect.ismethod(value)
    return repr(value) if has_repr else getattr(value, "__qualname__", type(value).__qualname__)


def _describe_function(function: Any) -> str:
    """Name a function, its source, and the plain values that it takes from around it."""
    text = ""
    with suppress(OSError, TypeError):
        text = inspect.getsource(function)
    around = inspect.getclosurevars(function)
    values = {**around.globals, **around.nonlocals, "defaults": function.__defaults__}
    text += repr(
        [(name, describe(x)) for name, x in sorted(values.items()) if isinstance(x, _PLAIN)]
    )
    return f"function {function.__name__}, hash {hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().contiguous().numpy()


def _hash(*tensors: Tensor) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(_as_array(tensor).data)
    return digest.hexdigest()[:12]
