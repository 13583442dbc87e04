"""All the runs of one call: sorted by their scheme, taken through their windows, and gathered."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.base.memory import capacity, require_memory
from torchkura.dynamics.observe.averages import Extras
from torchkura.dynamics.observe.pairs import PAIR_BLOCKS
from torchkura.dynamics.plan.steps import refined
from torchkura.dynamics.schemes import SELF_STEPPING, Scheme
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.solve.runs import Runs, Start
from torchkura.dynamics.solve.settling import complete
from torchkura.dynamics.solve.step_check import StepVerdict, check_step
from torchkura.dynamics.solve.window import Engine
from torchkura.model.problem import Problem
from torchkura.model.rates import Rates
from torchkura.model.system import System

OF_EACH_NODE = ("local", "node_frequency", "node_frequency_error", "theta")
_PER_NODE = (
    *OF_EACH_NODE,
    "r_groups",
    "r_groups_error",
    "r_harmonics",
    "r_harmonics_error",
    "_doubts",
)
_ATTEMPTS = 4  # at a run, each with a finer step
_WORKING_VALUES = 58  # for each node of a run that is under way, a backend's included
_RESULT_VALUES = 7  # for each node of every run, with the inputs
_PAIR_BYTES = 160  # for each two nodes of a run that is under way
_BLOCK_COPIES = 5  # of the blocks of its pairs, if it keeps those

# Runs are taken a few at a time if their phases exceed this, but enough to share each product.
_HOST_BYTES, _DEVICE_BYTES = 2**25, 2**27
_FEWEST_TOGETHER = 8
_USABLE = 0.9  # of the memory
_LEAN_BYTES = 5e9  # for the runs under way, if the caller saves memory by keeping no node's results


class Sweep:
    """Fills `per_run`, `(B, 1, C)`, and `per_node`, `(B, N, C)`, in the laboratory's frame."""

    def __init__(
        self, engine: Engine, settings: Settings, system: System, rates: Rates, schemes: Tensor
    ) -> None:
        self.engine, self.settings, self.system = engine, settings, system
        self.rates, self.schemes = rates, schemes
        self.columns = torch.arange(schemes.shape[-1], device=schemes.device)
        self.per_run: dict[str, Tensor] = {}
        self.per_node: dict[str, Tensor] = {}
        self.observed: dict[str, Tensor] = {}
        self.pairs: Tensor | None = None
        """`(B, C, N, N)`, if they are measured."""

        copies = system.matrix.n if engine.extras.pairs else 1  # of each run's phases
        copies += int(system.state_copies / 2)
        column, device = system.omega[..., 0].nbytes, system.omega.device
        self.together = min(
            _columns_together(copies * column, device),
            _columns_that_fit(column, len(self.columns), device, engine.extras.per_node),
        )
        system.require_memory(min(self.together, len(self.columns)), len(self.columns))

    @staticmethod
    def require_memory(problem: Problem, extras: Extras) -> None:
        """Refuse a sweep that cannot fit."""
        batch, n, itemsize = problem.batch, problem.net.n_nodes, problem.omega.dtype.itemsize
        groups, device = extras.groups, problem.net.device
        column = batch.blocks * (n + (0 if groups is None else len(groups.sizes))) * itemsize
        together = _columns_that_fit(column, batch.columns, device, extras.per_node)
        size = column * (
            _RESULT_VALUES * batch.columns * extras.per_node + _WORKING_VALUES * together
        )
        count = batch.blocks * batch.columns
        require_memory(f"simulating {count:,} runs of {n:,} nodes", size, device)
        if extras.pairs:
            together = min(batch.columns, _columns_together(n * column, device))
            blocks = 2 * itemsize * PAIR_BLOCKS * (extras.pair_blocks is not None)
            under_way = (_PAIR_BYTES + _BLOCK_COPIES * blocks) * batch.blocks * together
            size += n * n * ((2 * itemsize + blocks) * count + under_way)
            require_memory(f"pairs=True, for {count:,} run(s) of {n:,}² pairs,", size, device)

    def side_by_side(self, start: Start, is_given: bool) -> None:
        """Start every run from its own phases. `is_given` says that they are the caller's."""
        self._run(self.columns, start, is_given, goes_on=False)

    def one_after_another(self, start: Start, is_given: bool, couplings: int) -> None:
        """Start each coupling where and when the one before it ended."""
        # Columns run through the couplings fastest, so one coupling is every K-th column.
        if start.time is None:
            start = start._replace(time=self.system.start + torch.zeros_like(self.system.k))
        start = start.select(self.columns[::couplings])
        for index in range(couplings):
            self.engine.bar.set_description(f"coupling {index + 1} of {couplings}", refresh=False)
            columns = self.columns[index::couplings]
            start = self._run(columns, start, is_given and index == 0, goes_on=True)

    def _run(self, columns: Tensor, start: Start, is_given: bool, goes_on: bool) -> Start:
        """Complete some runs, with finer steps where needed. Give their ends if others go on."""
        choices, ends = self.schemes[..., columns], start
        finer = torch.ones_like(choices, dtype=torch.float64)
        wanted = torch.ones_like(choices, dtype=torch.bool)
        for _ in range(_ATTEMPTS):
            self.schemes[..., columns] = choices.where(wanted, self.schemes[..., columns])
            for scheme, places, active in [*self._batches(choices, wanted)]:
                own = start.select(places), finer[..., places]
                runs, excess = self._complete(scheme, columns[places], *own, active, is_given)
                end = self._gather_end(runs, columns[places], active)
                ends = ends.replaced(places, end, active) if goes_on else ends
                better = refined(
                    self.engine.plan, runs.system, scheme, runs.rates, runs.finer, excess
                )
                for whole, part in zip(
                    (choices, finer, wanted), (*better, excess > 1), strict=True
                ):
                    whole[..., places] = part.where(active, whole[..., places])
                del runs, end, own  # before the next runs need the memory
            if not bool(wanted.any()):
                break
        return ends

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
        system, rates, settings = (
            self.system.select(columns),
            self.rates.select(columns),
            self.settings,
        )
        runs = Runs(self.engine, scheme, settings, system, rates, start, finer)
        complete(runs, settings, active)
        verdict = StepVerdict(torch.full_like(finer, torch.nan), torch.zeros_like(finer))
        if settings.dt is None:
            checked = active & ~runs.is_as_expected()
            verdict = check_step(runs, settings.tolerance, checked, is_given)
        results = runs.in_laboratory() | {"step_error": verdict.error}
        del results["has_trend"], results["may_be_extended"]
        if results.pop("has_noisy_pairs", None) is not None:
            self._gather(self.observed, "pair_blocks", results.pop("pair_blocks"), columns, active)
        results["_doubts"] = torch.cat([results.pop("doubts"), verdict.excess], 1)
        if "products" in self.per_run:
            results["products"] = results["products"] + self.per_run["products"][..., columns]
        if (pairs := results.pop("phase_locking", None)) is not None:
            pairs = pairs.permute(1, 3, 0, 2).to(system.omega.dtype.to_complex())
            self._gather_pairs(pairs, columns, active)
        for name, value in results.items():
            store = self.per_node if name in _PER_NODE else self.per_run
            self._gather(store, name, value, columns, active)
        return runs, verdict.excess

    def _gather_end(self, runs: Runs, columns: Tensor, active: Tensor) -> Start:
        """Keep the final phases and the states of the parts."""
        end = runs.end()
        assert end.time is not None
        self._gather(self.per_node, "theta", end.theta, columns, active)
        self._gather(self.per_run, "time", end.time, columns, active)
        for name, part in self.system.stateful.items():
            result = part.result(self.system, end.theta, end.states[name])
            self._gather(self.per_node, name, result, columns, active)
        return end

    def _gather(
        self, store: dict[str, Tensor], name: str, value: Tensor, columns: Tensor, active: Tensor
    ) -> None:
        if name in OF_EACH_NODE and not self.engine.extras.per_node:
            return
        if value.is_floating_point() and name != "time":  # a clock needs all its digits
            value = value.to(self.system.omega.dtype)
        if name not in store:
            store[name] = value.new_zeros(*value.shape[:-2], len(self.columns), value.shape[-2]).mT
        store[name][..., columns] = value.where(active, store[name][..., columns])

    def _gather_pairs(self, pairs: Tensor, columns: Tensor, active: Tensor) -> None:
        if self.pairs is None:
            self.pairs = pairs.new_zeros(len(pairs), len(self.columns), *pairs.shape[2:])
        self.pairs[:, columns] = pairs.where(active.mT[..., None], self.pairs[:, columns])


def _columns_together(bytes_each: int, device: torch.device) -> int:
    fitting = (_HOST_BYTES if devices.is_host(device) else _DEVICE_BYTES) // bytes_each
    return max(fitting // _FEWEST_TOGETHER, 1) * _FEWEST_TOGETHER


def _columns_that_fit(
    bytes_each: int, columns: int, device: torch.device, per_node: bool = True
) -> int:
    """Take fewer runs at a time than is fastest, if the memory would not hold more."""
    together = min(columns, _columns_together(bytes_each, device))
    if bytes_each * together <= _HOST_BYTES:  # far from any limit
        return together
    room = _USABLE * capacity(device) / bytes_each - _RESULT_VALUES * columns
    if not per_node:
        room = min(_USABLE * capacity(device), _LEAN_BYTES) / bytes_each
    while together > 1 and _WORKING_VALUES * together > room:
        together //= 2
    return together
