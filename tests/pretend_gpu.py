"""A CUDA device that is not there: the values stay on the CPU, but CUDA's rules are enforced.

Each piece of memory is marked as the device's or the host's. An operation that mixes the two, or
hands the device's memory to NumPy, fails as it would on a GPU. Memory that NumPy made has no mark,
and so counts as the host's. This is the case that torch's device "meta" cannot see.
"""

from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
EITHER = None  # for what torch makes inside an operation, on the device that it takes to be right

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TAKE_A_HOST_NUMBER = {"masked_fill", "masked_fill_", "fill_", "fill", *_INDEXING}


def _memory(tensor):
    with torch._C.DisableTorchFunction():
        if tensor.layout != torch.strided:
            with torch._C._DisableTorchDispatch():
                tensor = tensor.detach()
                tensor = tensor._values() if tensor.is_sparse else tensor.values()
        return tensor.untyped_storage()


def place(tensor):
    return getattr(_memory(tensor), "place", CPU)


def _tensors(*values):
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple | dict):
            found += _tensors(*(value.values() if isinstance(value, dict) else value))
    return found


def _mark(result, where, inputs=()):
    shared = [_memory(x) for x in inputs]
    for memory in map(_memory, _tensors(result)):
        if not any(memory is other for other in shared):
            memory.place = where
    return result


class _Rules(TorchDispatchMode):
    """Sees every operation, also those of a backward pass."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, inputs = func.overloadpacket.__name__, _tensors(args, kwargs)
        places = [place(x) for x in inputs]
        if GPU in places and CPU in places and name != "copy_":
            on_host = [x for x, where in zip(inputs, places, strict=True) if where == CPU]
            if name in _INDEXING and places[0] != CPU:  # a device's tensor takes the host's indices
                on_host = [x for x in on_host if x.is_floating_point() or x.is_complex()]
            takes_numbers = torch.Tag.pointwise in func.tags or name in _TAKE_A_HOST_NUMBER
            writes_to_host = places[0] == CPU and (name.endswith("_") or name in _INDEXING)
            if writes_to_host or any(x.ndim or not takes_numbers for x in on_host):
                raise RuntimeError(f"{name} expected all tensors to be on the same device")
        where = GPU if GPU in places else EITHER if EITHER in places or not places else CPU
        with torch._C.DisableTorchFunction():
            return _mark(func(*args, **kwargs or {}), where, inputs)


class _Move(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, where):
        ctx.origin = place(tensor)
        return _mark(tensor.clone(), where)

    @staticmethod
    def backward(ctx, grad):
        return _Move.apply(grad, ctx.origin), None


def _moved(tensor, where):
    return tensor if place(tensor) == where else _Move.apply(tensor, where)


def _named(device):
    return GPU if torch.device(device).type == "cuda" else CPU


class _Calls(TorchFunctionMode):
    """Answers questions about devices, and takes the requests for one."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if func == torch.Tensor.device.__get__:
            return place(args[0]) or GPU
        if name in ("numpy", "__array__") and place(args[0]) == GPU:
            raise TypeError("can't convert a tensor on the device to NumPy; use Tensor.cpu() first")
        if name == "pin_memory":
            return args[0]
        if name == "cpu":
            return _moved(args[0], CPU)
        where = kwargs.get("device")
        if name == "to" and len(args) > 1 and isinstance(args[1], str | torch.device):
            where, args = args[1], (args[0], CPU, *args[2:])
        elif name == "to" and len(args) > 1 and isinstance(args[1], torch.Tensor):
            where, args = place(args[1]), (args[0], args[1].dtype, *args[2:])
        elif where is not None:
            kwargs["device"] = CPU
        inputs, result = _tensors(args, kwargs), func(*args, **kwargs)
        if not isinstance(result, torch.Tensor):
            return result
        if where is not None:
            return _moved(result, _named(where)) if inputs else _mark(result, _named(where))
        if name.startswith("new_"):
            return _mark(result, place(args[0]))
        return result if inputs else _mark(result, CPU)


@contextmanager
def pretend_gpu():
    """Let "cuda" be a device."""
    run_backward = torch.autograd._engine_run_backward

    def backward(*args, **kwargs):  # torch has left the mode by now
        with _Calls():
            return run_backward(*args, **kwargs)

    with ExitStack() as stack:
        stack.enter_context(mock.patch("torch.autograd._engine_run_backward", backward))
        stack.enter_context(mock.patch("torchkura.dynamics.plan.routes._TRITON_DEVICES", ()))
        stack.enter_context(_Rules())
        stack.enter_context(_Calls())
        yield GPU
