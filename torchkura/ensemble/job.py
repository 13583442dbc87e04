"""What a worker gets, and how it turns realization numbers into results."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import CPU, as_device, as_real, as_tensor
from torchkura.base.errors import collecting
from torchkura.base.faults import MachineFault, machine_fault_in
from torchkura.base.seeds import streams
from torchkura.dynamics.settings import Settings
from torchkura.ensemble.estimator import observed_threshold
from torchkura.ensemble.models import Model
from torchkura.ensemble.store import Chunk
from torchkura.frequencies import FrequencyDistribution
from torchkura.network import Network, as_network, matrix_of
from torchkura.workflows.onset import Study, carry_out

Source: TypeAlias = Model | Network | Callable[[int], Network | tuple[Network, Any]]
Measure: TypeAlias = Callable[[Network, Tensor], Mapping[str, Any]]

# These are stored only where they differ from their defaults, as the first folders lack them.
_OPTIONAL_SETTINGS = ("max_duration", "method")

# Columns whose names a `measure` may use, as the first release left them free.
_YIELDING = {"metastability", "r_prt", "prt_converged", "subject"}


@dataclass(frozen=True)
class Job:
    """Everything that decides a realization's result, besides its number, and the device."""

    model: Source
    g: FrequencyDistribution
    seed: int
    omega: Tensor | None
    measure: Measure | None
    dtype: torch.dtype
    study: Study
    device: str

    def settings(self) -> dict[str, Any]:
        """Describe the job in JSON, so that another can be told from it."""
        study = self.study
        own = {name: x for name, x in vars(self).items() if name not in ("study", "device")}
        own |= {"sweep": study.sweep, **study.terms.as_given(), "fluctuations": study.fluctuations}
        own |= asdict(study.settings)
        if "delay" in own:
            own["past"] = study.past
        if study.absolute:
            own["absolute"] = True
        for name in _OPTIONAL_SETTINGS:
            if own[name] == getattr(Settings, name):
                del own[name]
        return {name: describe(value) for name, value in own.items()}

    def draw(self, start: int, count: int) -> tuple[Network, Tensor]:
        """Give the networks, or the one that they share, and the frequencies `(count, N)`."""
        given: list[Any] = [self.omega] * count
        if isinstance(self.model, Model):
            net = self.model.draw((self.seed, start), count)
        elif isinstance(self.model, Network) and self.model.realizations is None:
            net = self.model
        elif isinstance(self.model, Network):
            net = Network.stack(
                [self.model[i % len(self.model)] for i in range(start, start + count)]
            )
        else:
            own_seeds = [
                int(rng.integers(2**31)) for rng in streams((self.seed, start), "model", count)
            ]
            made = [self.model(seed) for seed in own_seeds]
            pairs = [item if isinstance(item, tuple) else (item, self.omega) for item in made]
            net = Network.stack([as_network(item, "the model's result") for item, _ in pairs])
            given = [omega for _, omega in pairs]
        drawn = self.g.sample((count, net.n_nodes), (self.seed, start), self.dtype).detach()
        rows = [
            row if own is None else as_real("omega", own).to(row)
            for row, own in zip(drawn, given, strict=True)
        ]
        return net.to(self.device), torch.stack(rows).to(self.device)


def compute(job: Job, start: int, stop: int) -> Chunk:
    """Run realizations as one batch or, if that fails, one by one to see which are at fault."""
    as_device(job.device)
    try:
        with collecting() as notes:
            data = _batch(job, start, stop - start)
        return Chunk(start, stop, data, {}, notes)
    except Exception as error:
        _stop_if_the_machine_failed(error)
        if stop - start == 1:
            return Chunk(start, stop, {}, {start: f"{type(error).__name__}: {error}"}, [])
    return Chunk.join([compute(job, i, i + 1) for i in range(start, stop)])


def _stop_if_the_machine_failed(error: Exception) -> None:
    """Keep such a fault from being recorded against a realization, which would bias the rest."""
    fault = machine_fault_in(error)
    if type(fault) in (RuntimeError, AssertionError):
        raise MachineFault(
            f"the machine failed, and not the realization: {fault}; the same call resumes"
        ) from error
    if fault is not None:
        raise fault


def _batch(job: Job, start: int, count: int) -> dict[str, np.ndarray]:
    net, omega = job.draw(start, count)
    is_first, seed = start == 0, (job.seed, start)
    study = job.study
    if isinstance(job.model, Network):
        subjects = [i % (job.model.realizations or 1) for i in range(start, start + count)]
        study = replace(study, terms=study.terms.of_networks(job.model, subjects))
    result = carry_out(study, net, job.g, omega, seed, False, check=is_first, check_omega=is_first)
    columns = {name: x for name, x in result.columns().items() if x is not None}
    scalars = {
        "eigenvalue": result.eigenvalue,
        "critical_coupling": result.critical_coupling,
        "mean_field_critical_coupling": result.mean_field_critical_coupling,
        "corrected_critical_coupling": result.corrected_critical_coupling,
        "observed_threshold": observed_threshold(columns["k"], result.simulation.r),
        "nodes": as_tensor("nodes", net.n_nodes),
        "edges": as_tensor("edges", net.n_edges),
    }
    if isinstance(job.model, Network) and job.model.realizations is not None:
        scalars["subject"] = torch.arange(start, start + count, device=CPU) % len(job.model)
    columns |= {name: x.expand(count) for name, x in scalars.items() if x is not None}
    if job.measure is not None:
        own = [
            job.measure(net if net.realizations is None else net[i], omega[i]) for i in range(count)
        ]
        if taken := set(own[0]) & set(columns) - _YIELDING:
            raise ValueError(f"measure must not use the names {sorted(taken)}")
        columns |= {
            name: as_tensor(name, [as_tensor(name, m[name]) for m in own]) for name in own[0]
        }
    return {name: as_real_array(name, x) for name, x in columns.items()}


def as_real_array(name: str, x: Tensor) -> np.ndarray:
    """Give the float64 array that is stored."""
    if x.is_complex():
        raise TypeError(f"{name} must be real, got {x.dtype}")
    return x.detach().cpu().double().contiguous().numpy()


def describe(value: Any) -> Any:
    """Give a JSON value that changes when `value` does. Large things are described by a hash."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Network):
        matrix = matrix_of(value)
        pattern = getattr(matrix, "pattern", None)
        parts = [matrix.values] + ([pattern.pointers, pattern.columns] if pattern else [])
        return f"a network of {value.n_nodes} nodes, hash {_hash(*parts)}"
    if isinstance(value, Tensor):
        return (
            value.tolist()
            if value.numel() <= 256
            else f"{value.numel()} values, hash {_hash(value)}"
        )
    if isinstance(value, FrequencyDistribution) and not value._continues:
        return f"{value}, k0 = {value.k0:.8g}"  # the name of a SciPy histogram says nothing
    if isinstance(value, functools.partial):
        given = [*map(describe, value.args), *([k, describe(v)] for k, v in value.keywords.items())]
        return [describe(value.func), *given]
    if inspect.isfunction(value):
        return _describe_function(value)
    has_repr = type(value).__repr__ is not object.__repr__ and not inspect.ismethod(value)
    return repr(value) if has_repr else getattr(value, "__qualname__", type(value).__qualname__)


def _describe_function(function: Any) -> str:
    """Name a function, its source, and the plain values that it takes from around it."""
    text = ""
    with suppress(OSError, TypeError):
        text = inspect.getsource(function)
    around = inspect.getclosurevars(function)
    values = {**around.globals, **around.nonlocals, "defaults": function.__defaults__}
    plain = bool | int | float | str | tuple | Tensor | Network | Model
    text += repr(
        [(name, describe(x)) for name, x in sorted(values.items()) if isinstance(x, plain)]
    )
    return f"function {function.__name__}, hash {hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _hash(*tensors: Tensor) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.detach().cpu().double().contiguous().numpy().data)
    return digest.hexdigest()[:12]
