"""The onset of synchronization in large networks of Kuramoto oscillators.

    dθ_n/dt = ω_n + k Σ_m A[n, m] sin(θ_m − θ_n)

The theory is that of Restrepo, Ott and Hunt, Phys. Rev. E 71, 036151 (2005). The names in
`__all__`, here and in the modules that it lists, are public; all else may change.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from torchkura.base.version import VERSION as __version__  # noqa: F401


def _load() -> None:
    import torchkura._public as public

    globals().update({name: getattr(public, name) for name in ("__all__", *public.__all__)})


if TYPE_CHECKING:
    from torchkura._public import *  # noqa: F403
elif "torch" in sys.modules:
    _load()
else:  # so that the command can answer a question, or a mistake, at once

    def __getattr__(name: str) -> object:
        if name.isidentifier() and find_spec(f"{__name__}.{name}"):  # a module needs only itself
            return import_module(f"{__name__}.{name}")
        if "__all__" not in globals() and (name == "__all__" or not name.startswith("_")):
            _load()
        if name not in globals():
            raise AttributeError(f"module 'torchkura' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _load()
        return list(globals())
