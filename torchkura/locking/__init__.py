"""The fully locked state, and the coupling at which it ends."""

from torchkura.locking.coupling import locking_coupling

__all__ = ["locking_coupling"]
