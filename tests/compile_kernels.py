"""Compile every variant of the Triton kernel for one architecture, and print what each uses.

It needs no GPU, but a process in which Triton does not interpret:
`python -m tests.compile_kernels 80`.
"""

import itertools
import json
import re
import subprocess
import sys
from pathlib import Path
from tempfile import NamedTemporaryFile
from types import SimpleNamespace
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchkura.dynamics.backends import gpu, gpu_trial
from torchkura.gpu.pieces import SHAPES
from torchkura.gpu.rounds import take_round

PI_IN_FLOAT64 = "0d400921FB54442D18"


def compiled(shape, dtype, frozen):
    """Go through the backend's own launches, which must all lead to one binary."""
    binaries, launch = [], take_round.run

    def compile_only(*arguments, **options):
        binaries.append(launch(*arguments, **options | {"warmup": True}))

    with mock.patch.object(take_round, "run", compile_only):
        for flag in (False, True):
            kind = gpu_trial.Kind(torch.device("cpu"), dtype, shape.width, frozen, *[flag] * 4)
            gpu.advance(*gpu_trial._problem(kind), None)
    assert len({binary.hash for binary in binaries}) == 1
    return binaries[0]


def usage(kernel):
    tool = next(Path(triton.__file__).parent.rglob("cuobjdump"))
    with NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(kernel.asm["cubin"])
        report = subprocess.check_output([tool, "-res-usage", file.name], text=True)
    found = {
        name: int(re.search(rf"{name}:(\d+)", report)[1]) for name in ("REG", "STACK", "LOCAL")
    }
    return found | {
        "atomics": len(re.findall(r"\b(?:atom|red)\.", kernel.asm["ptx"])),
        "narrow products": len(re.findall(r"arith\.muli.*i32", kernel.asm["ttir"])),
        "exact pi": PI_IN_FLOAT64.lower()[2:] in kernel.asm["ptx"].lower(),
    }


if __name__ == "__main__":
    driver = SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", int(sys.argv[1]), 32),
    )
    triton.runtime.driver.set_active(driver)
    for shape, dtype, frozen in itertools.product(
        SHAPES, (torch.float32, torch.float64), (False, True)
    ):
        variant = {"width": shape.width, "dtype": str(dtype), "frozen": frozen}
        print(json.dumps(variant | usage(compiled(shape, dtype, frozen))))
