"""Tell a fault of the machine from one of the problem."""

import re

import torch

# torch reports most of them as plain RuntimeErrors, so only the words tell.
_WORDS = re.compile(
    r"DefaultCPUAllocator|bad_alloc|out of memory|(can't|cannot|could not|unable to) allocate"
    r"|not enough memory|can't start new thread|shared memory|No space left"
    r"|(?-i:\b(CUDA|HIP|ROCm|NCCL|NVML|NVIDIA|XPU)\b)|cuda runtime error"
    r"|\b(cu|hip|roc)(BLAS|SPARSE|SOLVER|FFT|DNN|RAND)",
    re.IGNORECASE,
)

# These name a device too, but say that the caller has mixed devices or asked one for too much.
_MISMATCH = re.compile(
    r"same device|different devices?|should be the same|\bexpected\b.*\b(device|backend|CUDA|CPU)"
    r"|must be (a|an|on) (CUDA|CPU)|not implemented for|arguments from the '\w+' backend",
    re.IGNORECASE,
)


class MachineFault(RuntimeError):
    """The machine could not do work that a healthy one would."""


class MissingDeviceError(ValueError):
    """This machine lacks the device that was asked for."""


_KINDS = MemoryError, OSError, ImportError, torch.OutOfMemoryError, MachineFault, MissingDeviceError


def machine_fault_in(error: BaseException | None) -> BaseException | None:
    """Give the machine's fault that an error is, or that it was raised from, or None."""
    while error is not None:
        if isinstance(error, _KINDS):
            return error
        may_be_one = isinstance(error, RuntimeError | AssertionError)
        if may_be_one and _WORDS.search(str(error)) and not _MISMATCH.search(str(error)):
            return error
        error = error.__cause__
    return None
