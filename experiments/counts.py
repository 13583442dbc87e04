"""Count the launches, the waits and the bytes of a step on a GPU, from the calls that torch sees.

No GPU is needed, and none of this is a time.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchkura as tk

_WAITS = {"_local_scalar_dense", "is_nonzero", "item", "nonzero", "equal", "_unique2", "unique_dim"}
_COPIES = {"tolist", "numpy", "cpu", "tensor", "as_tensor"}
_NO_LAUNCH = {"empty", "new_empty", "empty_like", "_unsafe_view", "lift_fresh", *_WAITS}

# Arrays like the phases that a Triton round reads or writes besides the sums: in each round, and
# more in the last of a step. Noise adds one, and eight for the frozen field.
_ROUND_ARRAYS, _LAST_ARRAYS = {False: 10, True: 12}, {False: 4, True: 7}


class _Operations(TorchDispatchMode):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), func.overloadpacket.__name__
        self.counts[name] += 1
        self.counts["waits"] += name in _WAITS
        if not func.is_view and name not in _NO_LAUNCH:
            self.counts["launches"] += 1
            self.counts["bytes"] += sum(map(_size, tree_leaves([args, kwargs, result])))
        return result


class _HostCopies(TorchFunctionMode):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts["waits"] += func.__name__ in _COPIES
        return func(*args, **kwargs or {})


def _size(x: object) -> int:
    if not isinstance(x, Tensor):
        return 0
    if x.layout == torch.sparse_csr:
        return x._nnz() * (x.element_size() + 4)
    return min(x.nbytes, x.untyped_storage().nbytes())


@contextmanager
def _without_launching(counts: Counter[str]) -> Iterator[None]:
    """Count the kernel's rounds, and skip their work."""
    from torchkura.dynamics.backends import gpu, gpu_trial

    def launch(call: Any, kept: Tensor, how: int, step: int, stage: int) -> None:
        senders, noisy = call.arguments[2], call.arguments[-3] * (1 + 8 * call.is_frozen)
        arrays = _ROUND_ARRAYS[call.is_frozen] + 2  # and the table, for the sums
        arrays += (_LAST_ARRAYS[call.is_frozen] + noisy) * (stage == call.stage_count - 1)
        counts.update(launches=1, rounds=1, bytes=arrays * call.theta.nbytes + senders.nbytes)
        if how:
            kept.numpy().fill(0)
            counts["waits"] -= 1

    with mock.patch.object(gpu._Launcher, "_launch", launch), ExitStack() as stack:
        stack.enter_context(mock.patch.object(gpu_trial, "_failure", return_value=None))
        stack.enter_context(mock.patch.object(gpu_trial, "is_interpreted", return_value=True))
        yield


def counted(call: Callable[[], object], triton: bool = False) -> Counter[str]:
    """Count what a call on CPU tensors would do on a device, and each operation by its name."""
    counts: Counter[str] = Counter()
    with ExitStack() as stack:
        stack.enter_context(mock.patch("torchkura.base.devices.is_host", return_value=False))
        if triton:
            stack.enter_context(_without_launching(counts))
        with _HostCopies(counts), _Operations(counts):
            call()
    return counts


def per_step(net: tk.Network, couplings: int, backend: str, **options: Any) -> dict[str, float]:
    """Give the counts for each step of `simulate`, from runs of two lengths."""
    omega, k = tk.Parabolic().sample(net.n_nodes, seed=0), torch.linspace(0.005, 0.015, couplings)

    def run(steps: int) -> Counter[str]:
        given: dict[str, Any] = {
            "transient": 0,
            "duration": steps / 8,
            "dt": 1 / 8,
            "seed": 0,
            "tolerance": 1,  # so that both runs end alike
        } | options
        return counted(
            lambda: tk.simulate(net, omega, k, backend=backend, **given), backend == "triton"
        )

    run(4)  # fills the caches
    short, long = run(256), run(512)
    return {name: (long[name] - short[name]) / 256 for name in ("launches", "waits", "bytes")}


def main() -> None:
    argparse.ArgumentParser(prog="python -m experiments.counts", description=__doc__).parse_args()
    warnings.simplefilter("ignore", tk.ValidityWarning)
    net = tk.ensemble.Model().draw(0)
    print("| Step | Route | Launches | Waits | MB |\n|---|---|---|---|---|")
    for name, options in {
        "RK4": {"method": "rk4"},
        "RK4 with noise": {"method": "rk4", "noise": 0.1},
        "frozen field": {"method": "frozen_field"},
    }.items():
        for backend in ("torchdiffeq", "triton"):
            launches, waits, size = per_step(net, 32, backend, **options).values()  # type: ignore[arg-type]
            print(f"| {name} | {backend} | {launches:.1f} | {waits:g} | {size / 1e6:.0f} |")


if __name__ == "__main__":
    main()
