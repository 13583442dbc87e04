"""Living with `torch.func`, forward-mode derivatives, `torch.compile` and autocast.

Fixed steps are plain tensor operations under a transform. A solver that iterates until it has
converged is not, so it keeps the transforms out. torch's private names are used here alone.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_AUTOCAST_DEVICES = ("cpu", "cuda")
_BREAKS_HAVE_REASONS = torch.__version__ >= "2.8"
_NESTING = 5  # of objects around a tensor, such as a Dynamics, its terms, a network and its matrix


def transforming() -> bool:
    """Tell whether a `torch.func` transform, or forward mode, is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def outside() -> AbstractContextManager[Any]:
    """Step out of the transforms, to work on tensors that they have not wrapped."""
    if not torch._C._are_functorch_transforms_active():
        return nullcontext()
    from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

    return temporarily_clear_interpreter_stack()


def layers(x: Tensor) -> Iterator[Tensor]:
    """Give a tensor, and then what each transform has wrapped."""
    yield x
    while _functorch.is_functorch_wrapped_tensor(x):
        x = _functorch.get_unwrapped(x)
        yield x


def is_mapped(x: Tensor) -> bool:
    """Tell whether a tensor stands for many, under `vmap` or `is_grads_batched`."""
    return _functorch.is_legacy_batchedtensor(x) or any(map(_functorch.is_batchedtensor, layers(x)))


def varies(x: Tensor) -> bool:
    """Tell whether forward mode has a tangent for a tensor."""
    return transforming() and not is_mapped(x) and forward_ad.unpack_dual(x).tangent is not None


def stand_in(x: Tensor) -> Tensor:
    """Give plain values that a check can read: under `vmap`, each entry's largest in size."""
    if torch.compiler.is_compiling() or not _functorch.is_functorch_wrapped_tensor(x):
        with outside():
            return x.detach() if x.is_floating_point() or x.is_complex() else x
    inner = stand_in(_functorch.get_unwrapped(x))
    if not _functorch.is_batchedtensor(x):
        return inner
    with outside():
        axis = _functorch.maybe_get_bdim(x)
        largest = inner.double().abs().argmax(axis, keepdim=True)
        return inner.gather(axis, largest).squeeze(axis)


def own_precision() -> AbstractContextManager[Any]:
    """Turn autocast off. Three digits are too few for phases, and for sums of their sines."""
    stack = ExitStack()
    for device in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
        stack.enter_context(torch.autocast(device, enabled=False))
    return stack


def lower_precision(device: torch.device) -> torch.dtype | None:
    """Give the dtype that autocast asks for on a device, if it is on."""
    is_on = device.type in _AUTOCAST_DEVICES and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_on else None


def backward_pass_number() -> int:
    """Give a number that differs from one of autograd's backward passes to the next."""
    return torch._C._current_graph_task_id()


def uncompiled(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Have `torch.compile` call a function as it is, between two graphs."""
    # `torch.compiler.disable` would load the compiler, which takes seconds.
    hidden = torch._disable_dynamo(function)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        return (hidden if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    # The compiler counts its attempts by code object, and would give up on one that all share.
    own: Any = call
    own.__code__ = own.__code__.replace(co_name=function.__name__)
    return call


def break_graph(reason: str) -> None:
    """End the compiler's graph here, with the reason that `fullgraph=True` will report."""
    if _BREAKS_HAVE_REASONS:
        torch._dynamo.graph_break(reason)


def solver(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Keep the compiler and autocast out of a public function, and refuse a transformed input."""
    refusal = (
        f"{function.__name__} does not work under torch.func or in forward mode; "
        "use torch.autograd, and its own batch axes"
    )

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        with own_precision():
            tensors = list(_tensors_in([*args, *kwargs.values()])) if transforming() else []
            if not any(map(_is_transformed, tensors)):
                with outside():
                    return function(*args, **kwargs)
            if not _is_one_gradient(tensors):
                raise NotImplementedError(refusal)
            try:  # some results are closed forms in some inputs
                return function(*args, **kwargs)
            except RuntimeError as error:
                raise NotImplementedError(refusal) from error

    return uncompiled(call)


def _is_transformed(x: Tensor) -> bool:
    with outside():
        return _functorch.is_functorch_wrapped_tensor(x) or varies(x)


def _is_one_gradient(tensors: list[Tensor]) -> bool:
    """Tell whether `torch.func.grad` is alone, with no other derivative around it."""
    kinds = [level.key() for level in _functorch.get_interpreter_stack() or ()]
    recorded_outside = any([*layers(x)][-1].requires_grad for x in tensors)
    is_alone = kinds == [_functorch.TransformType.Grad] and forward_ad._current_level < 0
    return is_alone and not recorded_outside


def _tensors_in(value: Any, depth: int = _NESTING) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif depth >= 0:
        parts = (
            value if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
        )
        for part in parts:
            yield from _tensors_in(part, depth - 1)
