"""What a worker gets, and how it turns realization numbers into results."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura import theory
from torchkura.base.arguments import CPU, as_device, as_real, as_tensor
from torchkura.base.errors import collecting
from torchkura.base.faults import MachineFault, machine_fault_in
from torchkura.base.seeds import streams
from torchkura.ensemble.estimator import threshold_of_sweep
from torchkura.ensemble.identity import Numbers, require_same_model
from torchkura.ensemble.models import Model
from torchkura.ensemble.results import DOUBTS
from torchkura.frequencies import FrequencyDistribution, Gaussian
from torchkura.jobs.chunk import Chunk
from torchkura.jobs.describe import identity_of, sums_of_rates
from torchkura.jobs.runner import Job
from torchkura.model.dynamics import Dynamics
from torchkura.model.parts import Parts
from torchkura.model.problem import Problem
from torchkura.network import Network, as_network, labels_of, matrix_of
from torchkura.network.labels import in_node_order
from torchkura.spectral import leading_eigenpair
from torchkura.workflows.onset import Study, carry_out

Source: TypeAlias = Model | Network | Callable[[int], Network | tuple[Network, Any]]
Measure: TypeAlias = Callable[[Network, Tensor], Mapping[str, Any]]

# These are stored only where they differ from their defaults, as the first folders lack them.
_LATER = {"max_duration": None, "method": "auto", "absolute": False}

_CPU_CHUNK, _GPU_CHUNK = 4, 64  # the most realizations that a kill can cost each worker
_SUMS = 4  # in a fingerprint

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
class EnsembleJob(Job):
    """Everything that decides a realization's result, besides its number, and the device."""

    title, pieces = "ensemble", "realizations"

    model: Source
    g: FrequencyDistribution | None
    seed: int
    omega: Tensor | None
    measure: Measure | None
    dtype: torch.dtype
    study: Study
    device: str
    labelled: dict[str, Any] = field(default_factory=dict)
    """The values for each node that came with labels, which each drawn network puts in order."""
    count: int = 1
    together: int | None = None
    memory: float = 1e9
    """The realizations that are wanted, the size of a chunk, and the bytes that it may take."""

    @property
    def is_told_by_its_settings(self) -> bool:
        """Whether two jobs with the same settings are sure to give the same realizations."""
        return (
            not callable(self.model)
            and self.measure is None
            and (self.g is None or self.g._continues)
            and not self.study.parts.has_functions
        )

    def identity(self) -> dict[str, Any]:
        study = self.study
        own = {x: getattr(self, x) for x in ("model", "g", "seed", "omega", "measure", "dtype")}
        own |= {"sweep": study.sweep, **identity_of(study.parts, None, None)}
        own |= {"fluctuations": study.fluctuations, **asdict(study.settings)}
        own["absolute"] = study.absolute
        return {name: x for name, x in own.items() if name not in _LATER or x != _LATER[name]}

    def chunk_size(self) -> int:
        """By default it follows from the needs of the first realization."""
        if self.together is not None or callable(self.model):  # whose networks are unknown here
            return self.together or 1
        net = self.model.draw(self.seed) if isinstance(self.model, Model) else self.model
        matrix, couplings = matrix_of(net).block(0), len(self.study.sweep)
        stored = len(matrix.values) * (100 + 40 * couplings * self.study.fluctuations)
        most = _CPU_CHUNK if self.device == "cpu" else _GPU_CHUNK
        return int(min(max(self.memory // (stored + 300 * net.n_nodes * couplings), 1), most))

    def require_same(self, chunks: list[Chunk], folder: Path, executor: Any) -> None:
        if not self.is_told_by_its_settings:
            require_same_model(self, _draw_again, chunks, folder, executor)

    def compute(self, start: int, stop: int) -> Chunk:
        """Run realizations as one batch or, if that fails, one by one to see which are at fault."""
        as_device(self.device)
        try:
            if self.g is not None or stop - start == 1:  # else each has a distribution of its own
                with collecting() as notes:
                    chunk = _batch(self, start, stop - start)
                # The stored results tell which runs have not settled, over all the chunks.
                return replace(chunk, notes=[x for x in notes if x.code != "unsettled"])
        except Exception as error:
            stop_if_the_machine_failed(error)
            if stop - start == 1:
                return Chunk(start, stop, failures={start: f"{type(error).__name__}: {error}"})
        return Chunk.join([self.compute(i, i + 1) for i in range(start, stop)])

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
        if self.g is None and any(own is None for own in given):
            raise ValueError("without g, the model must give the frequencies with each network")
        g = self.g or Gaussian()
        drawn = g.sample((count, net.n_nodes), (self.seed, start), self.dtype).detach()
        rows = [
            row if own is None else as_real("omega", own).to(row)
            for row, own in zip(drawn, given, strict=True)
        ]
        return net.to(self.device), torch.stack(rows).to(self.device)


def stop_if_the_machine_failed(error: Exception) -> None:
    """Keep such a fault from being recorded against a realization, which would bias the rest."""
    fault = machine_fault_in(error)
    if type(fault) in (RuntimeError, AssertionError):
        raise MachineFault(
            f"the machine failed, and not the realization: {fault}; the same call resumes"
        ) from error
    if fault is not None:
        raise fault


def _batch(job: EnsembleJob, start: int, count: int) -> Chunk:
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
        own = Parts.of(net, Dynamics(**labelled)).given
        study = replace(study, parts=study.parts.with_parts(**{x: own[x] for x in labelled}))
    one = Problem.of(
        net if net.realizations is None else net[0], omega[0], study.sweep, study.parts
    )
    if (wanted := one.batch.realizations) > 1 and not wanted == count == job.count:
        raise ValueError(
            f"the model has values for {wanted} realizations, which an ensemble takes only if they "
            f"run as one chunk: pass realizations={wanted} and chunk_size={wanted}"
        )
    g = job.g or Gaussian.fit(omega)
    result = carry_out(study, net, g, omega, seed, False, check=is_first, check_omega=is_first)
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
    assert result.simulation._doubts is not None
    columns |= {DOUBTS: result.simulation._doubts} | own_columns
    chunk = Chunk.of(start, start + count, columns)
    if not job.is_told_by_its_settings:
        chunk.fingerprints = dict(enumerate(fingerprints(job, net, omega), start))
    return chunk


def measured(job: EnsembleJob, net: Network, omega: Tensor) -> dict[str, Tensor]:
    """Give the numbers of the caller's `measure`, with a row for each realization."""
    if job.measure is None:
        return {}
    rows = [
        job.measure(net if net.realizations is None else net[i], x) for i, x in enumerate(omega)
    ]
    columns = {name: [as_tensor(name, row[name]) for row in rows] for name in rows[0]}
    return {name: as_tensor(name, x) for name, x in columns.items()}


def fingerprints(job: EnsembleJob, net: Network, omega: Tensor) -> list[dict[str, list[float]]]:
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


def _draw_again(job: EnsembleJob, index: int, _: int) -> tuple[int, Numbers | str]:
    """Give what can be found of a realization without simulating it, or why it now fails."""
    try:
        with collecting():
            net, omega = job.draw(index, 1)
            numbers: dict[str, Any] = {"nodes": net.n_nodes, "edges": np.ravel(net.n_edges)[0]}
            numbers["eigenvalue"] = eigenvalue = float(leading_eigenpair(net).value)
            numbers |= fingerprints(job, net, omega)[0]
            # The first folders have no fingerprints, and only TAT shows their frequencies.
            is_plain = not job.study.parts.names and eigenvalue > 0
            if is_plain and job.g is not None and job.g.symmetric and job.g.unimodal:
                unit = 1 if job.study.absolute else float(job.g.k0) / eigenvalue
                k = unit * job.study.sweep[-1]
                numbers["r_tat"] = float(theory.time_averaged(net, omega, k, strict=False).r)
            numbers |= {name: rows[0].tolist() for name, rows in measured(job, net, omega).items()}
    except Exception as error:
        stop_if_the_machine_failed(error)
        return index, f"was computed then, and now fails with {type(error).__name__}: {error}"
    return index, {name: np.array(x, float) for name, x in numbers.items()}
