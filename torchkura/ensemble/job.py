"""What a worker gets, and how it turns realization numbers into results."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import CPU, as_device, as_real, as_tensor
from torchkura.base.errors import collecting
from torchkura.base.faults import MachineFault, machine_fault_in
from torchkura.base.seeds import streams
from torchkura.dynamics.settings import Settings
from torchkura.ensemble.estimator import threshold_of_sweep
from torchkura.ensemble.models import Model
from torchkura.frequencies import FrequencyDistribution
from torchkura.jobs.describe import describe, sums_of_rates
from torchkura.jobs.store import Chunk
from torchkura.labels import in_node_order
from torchkura.model.parts import Parts
from torchkura.network import Network, as_network, labels_of, matrix_of
from torchkura.workflows.onset import Study, carry_out

Source: TypeAlias = Model | Network | Callable[[int], Network | tuple[Network, Any]]
Measure: TypeAlias = Callable[[Network, Tensor], Mapping[str, Any]]

# These are stored only where they differ from their defaults, as the first folders lack them.
_OPTIONAL_SETTINGS = ("max_duration", "method")

_SUMS = 4  # in a fingerprint
_NOT_SETTINGS = ("study", "device", "labelled")

# Columns whose names a `measure` may use, as the first release left them free.
_YIELDING = {
    "metastability",
    "r_prt",
    "r_unweighted",
    "prt_converged",
    "subject",
    "r_oa",
    "sparse_critical_coupling",
}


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
    labelled: dict[str, Any] = field(default_factory=dict)
    """The values for each node that came with labels, which each drawn network puts in order."""

    @property
    def is_told_by_its_settings(self) -> bool:
        """Whether two jobs with the same settings are sure to give the same realizations."""
        return (
            not callable(self.model)
            and self.measure is None
            and self.g._continues
            and not self.study.parts.has_functions
        )

    def settings(self) -> dict[str, Any]:
        """Describe the job in JSON, so that another can be told from it."""
        study = self.study
        own = {name: x for name, x in vars(self).items() if name not in _NOT_SETTINGS}
        own |= {"sweep": study.sweep, **study.parts.arguments(), "fluctuations": study.fluctuations}
        own |= asdict(study.settings)
        if "delay" in own:
            own["past"] = getattr(study.parts.given["delay"], "past", None)
        if study.absolute:
            own["absolute"] = True
        for name in _OPTIONAL_SETTINGS:
            if own[name] == getattr(Settings, name):
                del own[name]
        if "terms" in own:
            own["terms"] = [*map(describe, own["terms"])]
        return {name: value if name == "terms" else describe(value) for name, value in own.items()}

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
            shared = self.labelled.get("omega", self.omega)
            pairs = [item if isinstance(item, tuple) else (item, shared) for item in made]
            net = Network.stack([as_network(item, "the model's result") for item, _ in pairs])
            given = [in_node_order("omega", omega, labels_of(item)) for item, omega in pairs]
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
            chunk = _batch(job, start, stop - start)
        return replace(chunk, notes=notes)
    except Exception as error:
        stop_if_the_machine_failed(error)
        if stop - start == 1:
            return Chunk(start, stop, {}, {start: f"{type(error).__name__}: {error}"}, [])
    return Chunk.join([compute(job, i, i + 1) for i in range(start, stop)])


def stop_if_the_machine_failed(error: Exception) -> None:
    """Keep such a fault from being recorded against a realization, which would bias the rest."""
    fault = machine_fault_in(error)
    if type(fault) in (RuntimeError, AssertionError):
        raise MachineFault(
            f"the machine failed, and not the realization: {fault}; the same call resumes"
        ) from error
    if fault is not None:
        raise fault


def _batch(job: Job, start: int, count: int) -> Chunk:
    net, omega = job.draw(start, count)
    is_first, seed = start == 0, (job.seed, start)
    study = job.study
    if isinstance(job.model, Network):
        subjects = [i % (job.model.realizations or 1) for i in range(start, start + count)]
        study = replace(study, parts=study.parts.of_networks(job.model, subjects))
    elif callable(job.model):
        if count > 1 and labels_of(net) is None and job.labelled.keys() - {"omega"}:
            return Chunk.join([_batch(job, i, 1) for i in range(start, start + count)])
        labelled = {x: job.labelled[x] for x in job.labelled if x != "omega"}
        own = (
            study.parts.given
            | Parts.of(net, labelled).given
            | {"coupling": study.parts.given["coupling"]}
        )
        study = replace(study, parts=replace(study.parts, given=own))
    result = carry_out(study, net, job.g, omega, seed, False, check=is_first, check_omega=is_first)
    columns = {name: x for name, x in result.columns().items() if x is not None}
    scalars = {
        "eigenvalue": result.eigenvalue,
        "critical_coupling": result.critical_coupling,
        "mean_field_critical_coupling": result.mean_field_critical_coupling,
        "corrected_critical_coupling": result.corrected_critical_coupling,
        "sparse_critical_coupling": result.sparse_critical_coupling,
        "observed_threshold": threshold_of_sweep(
            columns["k"], result.simulation.r, study.settings.continuation
        ),
        "nodes": as_tensor("nodes", net.n_nodes),
        "edges": as_tensor("edges", net.n_edges),
    }
    if isinstance(job.model, Network) and job.model.realizations is not None:
        scalars["subject"] = torch.arange(start, start + count, device=CPU) % len(job.model)
    columns |= {name: x.expand(count) for name, x in scalars.items() if x is not None}
    own_columns = measured(job, net, omega)
    if taken := set(own_columns) & set(columns) - _YIELDING:
        raise ValueError(f"measure must not use the names {sorted(taken)}")
    data = {name: as_real_array(name, x) for name, x in columns.items()} | own_columns
    drawn = (
        {} if job.is_told_by_its_settings else dict(enumerate(fingerprints(job, net, omega), start))
    )
    return Chunk(start, start + count, data, {}, [], drawn)


def measured(job: Job, net: Network, omega: Tensor) -> dict[str, np.ndarray]:
    """Give the numbers of the caller's `measure`, with a row for each realization."""
    if job.measure is None:
        return {}
    rows = [
        job.measure(net if net.realizations is None else net[i], x) for i, x in enumerate(omega)
    ]
    columns = {name: [as_tensor(name, row[name]) for row in rows] for name in rows[0]}
    return {name: as_real_array(name, as_tensor(name, x)) for name, x in columns.items()}


def fingerprints(job: Job, net: Network, omega: Tensor) -> list[dict[str, list[float]]]:
    """Give a few random sums over each realization's weights, frequencies and functions.

    Any change of the model moves them. Unlike a hash, they survive another machine's rounding.
    """
    probes = np.random.RandomState(0).standard_normal((2, 1, net.n_nodes, _SUMS))  # never changes
    left, right = torch.from_numpy(probes).to(net.device)
    matrix = matrix_of(net)
    of_weights = (left * (matrix @ right.expand(matrix.blocks, -1, -1).contiguous())).sum(1)
    pairs = zip(of_weights.expand(len(omega), -1), omega.double() @ left[0], strict=True)
    found = [{"fingerprint of A": a.tolist(), "fingerprint of ω": w.tolist()} for a, w in pairs]
    if job.study.parts.has_functions:
        for own, sums in zip(
            found,
            sums_of_rates(net, omega, job.study.parts, job.study.settings.span) @ left[0],
            strict=True,
        ):
            own["fingerprint of the functions"] = sums.tolist()
    return found


def as_real_array(name: str, x: Tensor) -> np.ndarray:
    """Give the float64 array that is stored."""
    if x.is_complex():
        raise TypeError(f"{name} must be real, got {x.dtype}")
    return x.detach().cpu().double().contiguous().numpy()
