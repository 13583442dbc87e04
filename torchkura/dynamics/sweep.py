"""All the runs of one call: sorted by their scheme, taken through the protocol, and gathered."""

import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.base.memory import require_memory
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
from torchkura.dynamics.window import Engine
from torchkura.linalg.interpolation import TAPS

_PER_NODE = ("local", "theta", "velocity", "node_frequency", "r_groups")
_WORKING_VALUES = 48  # for each node of a run that is under way, a backend's included
_RESULT_VALUES = 6  # for each node of every run, with the inputs
_PAIR_BYTES = 96  # for each two nodes of a run that is under way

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

    def side_by_side(self, start: Start) -> None:
        """Start every run from its own phases."""
        self._run(self.columns, start, keeps_past=False)

    def one_after_another(self, start: Start, couplings: int) -> None:
        """Start each coupling where the one before it ended."""
        # Columns run through the couplings fastest, so one coupling is every K-th column.
        start = start.select(self.columns[::couplings])
        for index in range(couplings):
            self.engine.bar.set_description(f"coupling {index + 1} of {couplings}", refresh=False)
            start = self._run(self.columns[index::couplings], start, keeps_past=True)

    def _run(self, columns: Tensor, start: Start, keeps_past: bool) -> Start:
        """Complete some runs, and give where they ended."""
        counters, choices, pasts = start.counters.clone(), self.schemes[..., columns], []
        for choice in choices.unique().tolist():
            # Where the networks of a batch differ in their scheme, a column runs once for each.
            chosen = choices == choice
            for places in chosen.any(0)[0].nonzero()[:, 0].split(self.together):
                active, scheme = chosen[..., places], SELF_STEPPING[choice]
                runs = self._complete(scheme, columns[places], start.select(places), active)
                counters[..., places] = runs.state.counters.where(active, counters[..., places])
                if start.past is not None:  # then all take one scheme, and come in order
                    past = self._gather_past(runs, columns[places])
                    pasts += [past] * keeps_past
        theta = self.per_node["theta"][..., columns]
        velocity = None if start.velocity is None else self.per_node["velocity"][..., columns]
        return Start(theta, counters, Past.join(pasts) if pasts else None, velocity)

    def _complete(self, scheme: Scheme, columns: Tensor, start: Start, active: Tensor) -> Runs:
        flow, rates = self.flow.select(columns), self.rates.select(columns)
        runs = Runs(self.engine, scheme, self.settings.dt, flow, rates, start)
        complete(runs, self.settings, active)
        self._gather(runs, columns, active)
        return runs

    def _gather_past(self, runs: Runs, columns: Tensor) -> Past:
        past, theta, longest = runs.past(), self.per_node["theta"], self.reach.longest
        if self.past is None:
            count = max(int((longest / self.reach.step).max().round()) + 1, TAPS)
            self.past = theta.new_empty(count, *theta.shape)
        samples = theta[..., columns] + past.samples(len(self.past), longest)
        self.past[..., columns] = samples.to(theta.dtype)
        return past

    def _gather(self, runs: Runs, columns: Tensor, active: Tensor) -> None:
        dtype = runs.flow.omega.dtype
        results = runs.in_laboratory()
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
