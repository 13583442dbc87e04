"""The base of the objects that describe a part of the model to a call, such as `Forcing`."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real, plain
from torchkura.model.part import Part
from torchkura.network import Network
from torchkura.network.labels import is_labelled


class BuiltIn(torch.nn.Module):
    """It is a module, so that a layer owns its parameters. The engine reads them at each call."""

    keyword: ClassVar[str]
    """That of a call under which it is passed."""
    arguments: ClassVar[tuple[str, ...]]
    """Those of its constructor, each of which is also an attribute."""

    def part(self, net: Network | None) -> Part:
        """Check its present values, and give them as a part, if it is a whole one by itself."""
        raise NotImplementedError

    def require_place(self, keyword: str) -> None:
        """Refuse an object that the caller passed under a keyword where it does not belong."""
        if keyword != self.keyword:
            place = "terms=[...]" if self.keyword == "terms" else f"{self.keyword}="
            raise TypeError(f"{type(self).__name__} belongs in {place}, and was given as {keyword}")

    @staticmethod
    def numbers(name: str, value: Array) -> Array:
        """Convert and check numbers. Those with labels wait until the network is known."""
        return value if is_labelled(value) else as_real(name, value)

    def hold(self, name: str, value: Any) -> None:
        """Keep a `Parameter` as one, and any other tensor as a buffer that passes gradients on."""
        if isinstance(value, Tensor) and not isinstance(value, torch.nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    @property
    def values(self) -> dict[str, Any]:
        """Its arguments, by name."""
        return {name: getattr(self, name) for name in self.arguments}

    def __repr__(self) -> str:
        values = (f"{name}={shown(x)}" for name, x in self.values.items() if x is not None)
        return f"{type(self).__name__}({', '.join(values)})"


def one_for_each_run(name: str, value: Array) -> Tensor:
    """Convert and check a number that all the nodes of a run share."""
    number = as_real(name, value)
    if number.ndim > 2 or number.shape[-1:] not in ((), (1,)):
        raise ValueError(
            f"{name} must be one number, or (R, 1) with one for each realization; "
            f"got shape {tuple(number.shape)}"
        )
    return number


def shown(value: Any) -> str:
    """Write a value of the model briefly."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(shown, value))}]"
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        value = torch.tensor(value)
    if isinstance(value, BuiltIn | Network):
        return repr(value)
    if not isinstance(value, Tensor):
        return (
            f"{value:g}"
            if isinstance(value, float)
            else getattr(value, "__name__", f"{value!r:.40}")
        )
    if value.ndim == 0:
        return f"{plain(value):g}"
    if value.ndim == 1 and len(value) <= 8:
        return f"[{', '.join(map(shown, value))}]"
    return f"<{' × '.join(map(str, value.shape))}>"
