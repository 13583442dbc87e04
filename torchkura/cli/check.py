"""The command that checks this machine's backends against the reference."""

import platform
from argparse import Namespace
from importlib import metadata

import torch

from torchkura.base.arguments import as_device
from torchkura.base.errors import warn
from torchkura.base.version import VERSION
from torchkura.cli import output
from torchkura.workflows.self_check import Agreement, backends_on, outcomes


def check(args: Namespace) -> None:
    """Print agreement, speed and versions, and fail if any backend does."""
    device = as_device(args.device)
    backends, versions = backends_on(device), _versions(device)
    if device.type == "cuda" and "triton" not in backends:
        warn("no_triton", "Triton is not installed, so the GPU kernel is not checked")
    if device.type == "cpu" and "fused" not in backends:
        warn("no_numba", "Numba's compiler is not at hand, so the CPU kernel is not checked")
    is_interpreted = device.type == "cpu" and "triton" in backends
    found = [*outcomes(device, args.brief or is_interpreted)]
    if args.json:
        output.print_json({"versions": versions, "results": [own._asdict() for own in found]})
    else:
        output.print_facts(versions)
        print()
        _print_outcomes(found)
        print("\nDifferences are from torchdiffeq on the CPU, in e^(iθ) and in r.")
        print("Those of gradients are relative.")
    if failed := [own for own in found if not own.agrees]:
        reason = failed[0].failure or f"backend {failed[0].backend!r} differs from the reference"
        raise ValueError(f"{reason}; please send this report to the project")


def _print_outcomes(found: list[Agreement]) -> None:
    plain = {own.problem: own.seconds for own in found if own.backend == "torchdiffeq"}
    output.print_table(
        {
            "problem": [own.problem for own in found],
            "backend": [own.backend for own in found],
            "difference": [f"{own.difference:.0e}" for own in found],
            "verdict": [
                "agrees" if x.agrees else "FAILED" if x.failure else "DIFFERS" for x in found
            ],
            "seconds": [f"{own.seconds:.3g}" for own in found],
            "speed-up": [f"{plain[own.problem] / own.seconds:.3g}" for own in found],
        }
    )


def _versions(device: torch.device) -> dict[str, str]:
    found = {"torchkura": VERSION, "python": platform.python_version(), "torch": torch.__version__}
    for name in ("torchdiffeq", "numba", "triton"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    found["system"] = f"{platform.system()} {platform.machine()}, {torch.get_num_threads()} threads"
    found["device"] = f"cpu, {torch.backends.cpu.get_cpu_capability()}"
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        found["device"] = f"{torch.cuda.get_device_name(device)}, sm_{major}{minor}"
        found["CUDA"] = str(torch.version.cuda or torch.version.hip)
    elif device.type != "cpu":
        found["device"] = str(device)
    return found
