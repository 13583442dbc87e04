"""All the runs of one call: sorted by their scheme, taken through the protocol, and gathered."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.base.memory import require_memory
from torchkura.dynamics.choice import refined
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.history import reach_of, require_history
from torchkura.dynamics.measures.coherence import Extras
from torchkura.dynamics.model import Model
from torchkura.dynamics.past import Past
from torchkura.dynamics.protocol import complete
from torchkura.dynamics.rates import Rates
from torchkura.dynamics.runs import Runs, Start
from torchkura.dynamics.schemes import SELF_STEPPING, Scheme
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.step_check import Verdict, check_step
from torchkura.dynamics.window import Engine
from torchkura.linalg.interpolation import TAPS

_PER_NODE = (
    "local",
    "theta",
    "velocity",
    "node_frequency",
    "node_frequency_error",
    "r_groups",
    "r_groups_error",
    "_doubts",
)
_ATTEMPTS = 4  # at a run, each with a finer step
_WORKING_VALUES = 58  # for each node of a run that is under way, a backend's included
_RESULT_VALUES = 7  # for each node of every run, with the inputs
_PAIR_BYTES = 128  # for each two nodes of a run that is under way

# Runs are taken a few at a time if their phases exceed this, but enough to share each product.
_HOST_BYTES, _DEVICE_BYTES = 2**25, 2**27
_FEWEST_TOGETHER = 8


class Sweep:
    """Fills `per_run`, `(B, 1, C)`, and `per_node`, `(B, N, C)`, in the laboratory's frame."""

    def __init__(
        self, engine: Engine, settings: Settings, flow: Flow, rates: Rates, schemes: Tensor
    ) -> None:
        self.engine, self.settings, self.flow = engine, settings, flow
        self.rates, self.schemes = rates, schemes
        self.columns = torch.arange(schemes.shape[-1], device=schemes.device)
        self.per_run: dict[str, Tensor] = {}
        self.per_node: dict[str, Tensor] = {}
        self.pairs: Tensor | None = None
        """`(B, C, N, N)`, if they are measured."""
        self.past: Tensor | None = None
        """With delays: samples `(S, B, N, C)` of the phases across the longest, up to the end."""

        copies = flow.matrix.n if engine.extras.pairs else 1  # of each run's phases
        if flow.step is not None:
            self.reach = reach_of(flow)
            copies += int(self.reach.depth.max())
        self.together = _columns_together(copies * flow.omega[..., 0].nbytes, flow.omega.device)
        if flow.step is not None:
            require_history(flow, min(self.together, len(self.columns)), len(self.columns))

    @staticmethod
    def require_memory(model: Model, extras: Extras) -> None:
        """Refuse a sweep that cannot fit."""
        batch, n, itemsize = model.batch, model.net.n_nodes, model.dtype.itemsize
        groups, device = extras.groups, model.net.device
        column = batch.blocks * (n + (0 if groups is None else len(groups.sizes))) * itemsize
        together = min(batch.columns, _columns_together(column, device))
        size = column * (_RESULT_VALUES * batch.columns + _WORKING_VALUES * together)
        count = batch.blocks * batch.columns
        require_memory(f"simulating {count:,} runs of {n:,} nodes", size, device)
        if extras.pairs:
            together = min(batch.columns, _columns_together(n * column, device))
            size += n * n * (2 * itemsize * count + _PAIR_BYTES * batch.blocks * together)
            require_memory(f"pairs=True, for {count:,} run(s) of {n:,}² pairs,", size, device)

    def side_by_side(self, start: Start, is_given: bool) -> None:
        """Start every run from its own phases. `is_given` says that they are the caller's."""
        self._run(self.columns, start, is_given, keeps_past=False)

    def one_after_another(self, start: Start, is_given: bool, couplings: int) -> None:
        """Start each coupling where the one before it ended."""
        # Columns run through the couplings fastest, so one coupling is every K-th column.
        start = start.select(self.columns[::couplings])
        for index in range(couplings):
            self.engine.bar.set_description(f"coupling {index + 1} of {couplings}", refresh=False)
            columns = self.columns[index::couplings]
            start = self._run(columns, start, is_given and index == 0, keeps_past=True)

    def _run(self, columns: Tensor, start: Start, is_given: bool, keeps_past: bool) -> Start:
        """Complete some runs, again with finer steps where they need them, and give their ends."""
        counters, past = start.counters.clone(), start.past if keeps_past else None
        choices, finer = self.schemes[..., columns], torch.ones_like(counters, dtype=torch.float64)
        wanted = torch.ones_like(counters, dtype=torch.bool)
        for _ in range(_ATTEMPTS):
            self.schemes[..., columns] = choices.where(wanted, self.schemes[..., columns])
            for scheme, places, active in [*self._batches(choices, wanted)]:
                own = start.select(places), finer[..., places]
                runs, excess = self._complete(scheme, columns[places], *own, active, is_given)
                better = (runs.state.counters, *refined(runs, excess), excess > 1)
                for whole, part in zip((counters, choices, finer, wanted), better, strict=True):
                    whole[..., places] = part.where(active, whole[..., places])
                if start.past is not None:
                    end = self._gather_past(runs, columns[places], active)
                    past = past and past.replaced(places, end, active)
            if not bool(wanted.any()):
                break
        theta = self.per_node["theta"][..., columns]
        velocity = None if start.velocity is None else self.per_node["velocity"][..., columns]
        return Start(theta, counters, past, velocity)

    def _batches(self, choices: Tensor, wanted: Tensor) -> Iterator[tuple[Scheme, Tensor, Tensor]]:
        """Give each scheme, columns that fit together, and which of their runs take it."""
        for choice in choices[wanted].unique().tolist():
            # Where the networks of a batch differ in their scheme, a column runs once for each.
            chosen = (choices == choice) & wanted
            for places in chosen.any(0)[0].nonzero()[:, 0].split(self.together):
                yield SELF_STEPPING[choice], places, chosen[..., places]

    def _complete(
        self,
        scheme: Scheme,
        columns: Tensor,
        start: Start,
        finer: Tensor,
        active: Tensor,
        is_given: bool,
    ) -> tuple[Runs, Tensor]:
        """Give finished runs, and their step's error over what is allowed."""
        flow, rates, settings = self.flow.select(columns), self.rates.select(columns), self.settings
        runs = Runs(self.engine, scheme, settings, flow, rates, start, finer)
        complete(runs, settings, active)
        verdict = Verdict(torch.full_like(finer, torch.nan), torch.zeros_like(finer))
        if settings.dt is None:
            verdict = check_step(runs, settings.tolerance, active, is_given)
        results = runs.in_laboratory() | {"step_error": verdict.error}
        results["_doubts"] = torch.cat([results.pop("doubts"), verdict.excess], 1)
        if "products" in self.per_run:
            results["products"] = results["products"] + self.per_run["products"][..., columns]
        self._gather(results, columns, active)
        return runs, verdict.excess

    def _gather_past(self, runs: Runs, columns: Tensor, active: Tensor) -> Past:
        past, theta, longest = runs.past(), self.per_node["theta"], self.reach.longest
        if self.past is None:
            count = max(int((longest / self.reach.step).max().round()) + 1, TAPS)
            self.past = theta.new_zeros(count, *theta.shape)
        samples = theta[..., columns] + past.samples(len(self.past), longest)
        self.past[..., columns] = samples.to(theta.dtype).where(active, self.past[..., columns])
        return past

    def _gather(self, results: dict[str, Tensor], columns: Tensor, active: Tensor) -> None:
        dtype = self.flow.omega.dtype
        if (pairs := results.pop("phase_locking", None)) is not None:
            self._gather_pairs(pairs.permute(1, 3, 0, 2).to(dtype.to_complex()), columns, active)
        for name, value in results.items():
            store = self.per_node if name in _PER_NODE else self.per_run
            value = value.to(dtype) if value.is_floating_point() else value
            if name not in store:
                store[name] = value.new_zeros(len(value), len(self.columns), value.shape[1]).mT
            store[name][..., columns] = value.where(active, store[name][..., columns])

    def _gather_pairs(self, pairs: Tensor, columns: Tensor, active: Tensor) -> None:
        if self.pairs is None:
            self.pairs = pairs.new_zeros(len(pairs), len(self.columns), *pairs.shape[2:])
        self.pairs[:, columns] = pairs.where(active.mT[..., None], self.pairs[:, columns])


def _columns_together(bytes_each: int, device: torch.device) -> int:
    fitting = (_HOST_BYTES if devices.is_host(device) else _DEVICE_BYTES) // bytes_each
    return max(fitting // _FEWEST_TOGETHER, 1) * _FEWEST_TOGETHER
