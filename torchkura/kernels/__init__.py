"""Compiled CPU loops on NumPy arrays. They are imported on first use, as Numba is slow to load."""

import functools

from torchkura.base.errors import warn


@functools.cache
def are_usable() -> bool:
    """Tell whether the kernels run with this Numba. If they do not, plain torch does the work."""
    try:
        import numba

        if numba.config.DISABLE_JIT:
            return False
        from torchkura.kernels import trial

        trial.run()
    except Exception as error:  # a private name that has changed may raise anything
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        warn(
            "no_numba",
            f"the CPU kernels do not run with this Numba ({reason}), so plain torch does the work, "
            "more slowly",
            RuntimeWarning,
        )
        return False
    return True
