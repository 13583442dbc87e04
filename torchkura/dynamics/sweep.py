"""All the runs of one call: sorted by their scheme, taken through the protocol, and gathered."""

import torch
from torch import Tensor

from torchkura.base.memory import require_memory
from torchkura.dynamics.backends import State
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.model import Model
from torchkura.dynamics.order_parameter import Groups
from torchkura.dynamics.protocol import complete
from torchkura.dynamics.rates import Rates
from torchkura.dynamics.runs import Runs
from torchkura.dynamics.schemes import SELF_STEPPING, Scheme
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.window import Engine

_PER_NODE = ("local", "theta", "node_frequency", "r_groups")
_WORKING_VALUES = 48  # for each node of a run that is under way, a backend's included
_RESULT_VALUES = 6  # for each node of every run, with the inputs

# Runs are taken a few at a time if their phases exceed this, but enough to share each product.
_BYTES_TOGETHER = {"cpu": 2**25}
_DEVICE_BYTES_TOGETHER = 2**27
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

    @staticmethod
    def require_memory(model: Model, groups: Groups | None) -> None:
        """Refuse a sweep that cannot fit."""
        batch, n, itemsize = model.batch, model.net.n_nodes, model.dtype.itemsize
        column = batch.blocks * (n + (0 if groups is None else len(groups.sizes))) * itemsize
        together = min(batch.columns, _columns_together(column, model.net.device))
        size = column * (_RESULT_VALUES * batch.columns + _WORKING_VALUES * together)
        count = batch.blocks * batch.columns
        require_memory(f"simulating {count:,} runs of {n:,} nodes", size, model.net.device)

    def side_by_side(self, start: State) -> None:
        """Start every run from its own phases."""
        self._run(self.columns, start)

    def one_after_another(self, start: State, couplings: int) -> None:
        """Start each coupling where the one before it ended."""
        # Columns run through the couplings fastest, so one coupling is every K-th column.
        start = start.select(self.columns[::couplings])
        for index in range(couplings):
            self.engine.bar.set_description(f"coupling {index + 1} of {couplings}", refresh=False)
            columns = self.columns[index::couplings]
            counters = self._run(columns, start)
            start = State(self.per_node["theta"][..., columns], counters)

    def _run(self, columns: Tensor, start: State) -> Tensor:
        """Complete some runs, and give the counters at which their noise ended."""
        theta, counters, choices = start.theta, start.counters.clone(), self.schemes[..., columns]
        together = _columns_together(theta[..., 0].numel() * theta.itemsize, theta.device)
        for choice in choices.unique().tolist():
            # Where the networks of a batch differ in their scheme, a column runs once for each.
            chosen = choices == choice
            for places in chosen.any(0)[0].nonzero()[:, 0].split(together):
                active, scheme = chosen[..., places], SELF_STEPPING[choice]
                final = self._complete(scheme, columns[places], start.select(places), active)
                counters[..., places] = final.where(active, counters[..., places])
        return counters

    def _complete(self, scheme: Scheme, columns: Tensor, start: State, active: Tensor) -> Tensor:
        flow, rates = self.flow.select(columns), self.rates.select(columns)
        runs = Runs(self.engine, scheme, self.settings.dt, flow, rates, start)
        complete(runs, self.settings, active)
        self._gather(runs, columns, active)
        return runs.state.counters

    def _gather(self, runs: Runs, columns: Tensor, active: Tensor) -> None:
        dtype = runs.flow.omega.dtype
        for name, value in runs.in_laboratory().items():
            store = self.per_node if name in _PER_NODE else self.per_run
            value = value.to(dtype) if value.is_floating_point() else value
            if name not in store:
                store[name] = value.new_zeros(len(value), len(self.columns), value.shape[1]).mT
            store[name][..., columns] = value.where(active, store[name][..., columns])


def _columns_together(bytes_each: int, device: torch.device) -> int:
    fitting = _BYTES_TOGETHER.get(device.type, _DEVICE_BYTES_TOGETHER) // bytes_each
    return max(fitting // _FEWEST_TOGETHER, 1) * _FEWEST_TOGETHER
