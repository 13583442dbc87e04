"""The command's options."""

import argparse
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from torchkura.base.choices import (
    BACKENDS,
    DISTRIBUTIONS,
    FORMATS,
    METHODS,
    MODELS,
    PASTS,
    SWEEP,
    TOLERANCE,
)
from torchkura.base.version import VERSION
from torchkura.cli.brain_options import add_fit, add_scan
from torchkura.cli.file_options import file_option
from torchkura.cli.grid_options import add_basin, add_trips
from torchkura.cli.infer_options import add_infer
from torchkura.cli.part_options import add_parts
from torchkura.cli.shared_options import (
    add_hertz,
    add_k_absolute,
    add_text_options,
    comma_separated,
    number_or_file,
)

MODEL_OPTIONS = ("nodes", "degree", "gamma", "d_min", "d_max")

EXAMPLES = {
    "onset": "torchkura onset edges.csv --distribution gaussian --out results",
    "inspect": "torchkura inspect connectome.mat --variable C",
    "ensemble": "torchkura ensemble --model power-law --gamma 3 --realizations 200 --out run",
    "scan": "torchkura scan brain.mat --variable C --lengths D --hertz --mean 40 --target fc.txt",
    "fit": "torchkura fit brain.mat --variable C --target bold.txt --learn k,noise",
    "basin": "torchkura basin case14.m --inertia 1 --damping 0.1 --kicks 200",
    "trips": "torchkura trips case14.m --coupling 0.4 --capacity 0.8",
    "infer": "torchkura infer signals.csv --dt 0.004 --out results",
    "check": "torchkura check --device cuda",
}

OPERANDS = {
    "onset": "[FILE] [options]",
    "ensemble": "[FILE] --realizations R --out DIR [options]",
    "fit": "FILE --target FILE [options]",
    "infer": "RECORDING [RECORDING…] [options]",
    "check": "[options]",
}
"""The usage lines that differ from that of a command which needs just a file."""


class UsageError(ValueError):
    """The command line itself is wrong."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line."""
    args = build_parser().parse_args(argv)
    if args.command == "fit":  # in which a FILE that follows the targets is taken for one of them
        if args.file is None and len(args.target) == 1:
            raise UsageError("fit needs the network's FILE (see torchkura fit --help)")
        args.file = args.file or args.target.pop()
    return args


def build_parser() -> argparse.ArgumentParser:
    """Declare the commands and their options."""
    parser = _Parser(
        prog="torchkura",
        description="The onset of synchronization in networks of Kuramoto oscillators.",
    )
    parser.add_argument("--version", action="version", version=f"torchkura {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in {
        "onset": "find the coupling at which a network synchronizes, by simulation and by theory",
        "inspect": "say how a file is read, and whether the theory applies, without simulating",
        "ensemble": "run onset on many realizations, and give their statistics",
        "scan": "map the model over the coupling, the conduction speed and the noise",
    }.items():
        command = _add_command(commands, name, purpose)
        generates = name in ("onset", "ensemble")
        _add_file(command, optional=generates)
        _add_frequencies(command)
        _add_delays(command.add_argument_group("delays"), name)
        add_parts(command, integrates=name != "inspect")
        if generates:
            _add_model(command.add_argument_group("a generated network, in place of FILE"), name)
            _add_sweep(command.add_argument_group("the sweep"))
        if name == "scan":
            add_scan(command)
        if name != "inspect":
            _add_simulation(command.add_argument_group("the simulation"))
    for name, (purpose, add_options) in {
        "fit": ("fit noisy oscillators to a functional connectivity or a recording", _add_fit),
        "basin": ("find how likely a power grid is to lock again after a kick", add_basin),
        "trips": ("find which line of a power grid must not fail", add_trips),
    }.items():
        command = _add_command(commands, name, purpose)
        _add_file(command, optional=name == "fit")
        add_options(command)
        _add_device(command)
        if name != "trips":
            _add_seed(command)
    command = _add_command(commands, "infer", "find who drives whom in a recording of oscillators")
    add_infer(command)
    _add_device(command)
    for name in ("onset", "scan", "fit", "basin", "trips", "infer"):
        commands.choices[name].add_argument(
            "--out",
            type=Path,
            default=Path(),
            metavar="DIR",
            help="where the figures and tables go (default: here)",
        )
    for name in ("ensemble", "scan", "fit", "basin", "trips"):
        _add_workers(commands.choices[name].add_argument_group("workers"))
    _add_ensemble(commands.choices["ensemble"])
    _add_check(commands)
    return parser


def _add_command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    sentence = textwrap.fill(f"{purpose[0].upper()}{purpose[1:]}.", 78)
    command = commands.add_parser(
        name,
        help=purpose,
        description=f"{sentence}\n\nexample:\n  {EXAMPLES[name]}",
        prog=f"torchkura {name}",
        usage=f"torchkura {name} {OPERANDS.get(name, 'FILE [options]')}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    command.add_argument("--json", action="store_true", help="print one JSON object, not a table")
    return command


def _add_device(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--device", default="cpu", help="where to compute, such as cuda (default: cpu)"
    )


def _add_seed(group: Any) -> None:
    group.add_argument("--seed", type=int, default=0, help="of all the random numbers (default: 0)")


def _add_check(commands: Any) -> None:
    purpose = "check each backend against plain torch on the CPU, and report its speed"
    command = _add_command(commands, "check", purpose)
    _add_device(command)
    command.add_argument("--brief", action="store_true", help="tiny problems, for agreement only")


def _add_fit(command: argparse.ArgumentParser) -> None:
    add_fit(command)
    _add_delays(command.add_argument_group("delays"), "fit")


def _add_file(command: argparse.ArgumentParser, optional: bool) -> None:
    command.add_argument(
        "file",
        type=Path,
        nargs="?" if optional else None,
        metavar="FILE",
        help="a network or a hypergraph, such as an edge list or a matrix",
    )
    group = command.add_argument_group("reading FILE; each overrides what the file suggests")
    for name, means, opposite, or_else in (
        ("directed", "an edge u v acts only from u on v", "undirected", "it acts both ways"),
        ("weighted", "use the weights", "unweighted", "give every edge the weight 1"),
        ("header", "the first row names the columns", "no-header", "the first row is data"),
    ):
        pair = group.add_mutually_exclusive_group()
        pair.add_argument(f"--{name}", action="store_true", default=None, help=means)
        pair.add_argument(
            f"--{opposite}", action="store_false", default=None, dest=name, help=or_else
        )
    group.add_argument(
        "--variable",
        metavar="NAME",
        help="the matrix in a .mat, .npz or .pt file, or the weights' column",
    )
    group.add_argument(
        "--part", metavar="NAME", help="one of several graphs, relations, sheets or zipped files"
    )
    group.add_argument(
        "--format", choices=FORMATS, metavar="NAME", help=f"one of {', '.join(FORMATS)}"
    )
    add_text_options(group.add_argument)
    group.add_argument(
        "--as-written",
        action="store_true",
        default=None,
        help="keep a MATPOWER case's buses that are out of service, and do not balance its powers",
    )
    group.add_argument(
        "--taps",
        action="store_true",
        default=None,
        help="divide a MATPOWER case's weights by the taps, as its DC power flow does",
    )
    group.add_argument(
        "--faces",
        action="store_true",
        default=None,
        help="each hyperedge of a hypergraph gives all its pairs and triples",
    )
    command.add_argument(
        "--file-option",
        type=file_option,
        action="append",
        default=[],
        metavar="FLAG.NAME=VALUE",
        help="an option for reading the file of another flag, such as lengths.format=matrix",
    )


def _add_frequencies(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the oscillators").add_argument
    add(
        "--distribution",
        choices=DISTRIBUTIONS,
        help="of the natural frequencies (default: parabolic, or gaussian with --frequencies)",
    )
    add("--width", type=float, help="its half-width or standard deviation (default: 1)")
    add("--mean", type=float, help="its centre (default: 0)")
    add(
        "--frequencies",
        type=Path,
        metavar="FILE",
        help="measured natural frequencies, to which the distribution is fitted",
    )
    add_hertz(add)
    add(
        "--noise",
        type=float,
        default=0.0,
        metavar="D",
        help="the diffusion coefficient of the phases, in rad² per unit of time (default: 0)",
    )
    add(
        "--inertia",
        type=number_or_file,
        default=0.0,
        metavar="M",
        help="the mass over the damping: a time, or a file with one for each node (default: 0)",
    )
    add("--lag", type=float, default=0.0, help="the phase lag, in radians")
    _add_device(command)


def _add_delays(group: Any, command: str) -> None:
    add = group.add_argument
    add(
        "--lengths",
        type=Path,
        metavar="FILE",
        help="each edge's length: a file, The Virtual Brain's archive, or a variable of FILE",
    )
    add("--lengths-variable", metavar="NAME", help="the matrix or column of that file")
    add("--allow-zero-lengths", action="store_true", help="give edges of length 0 no delay")
    if command != "scan":
        add("--speed", type=float, help="the conduction speed; each delay is length/speed")
    if command not in ("scan", "fit"):
        add("--delay", type=float, default=0.0, help="a delay that is added to every edge")


def _add_model(group: Any, command: str) -> None:
    add = group.add_argument
    add("--model", choices=MODELS, help="the family (default: uniform, the paper's network)")
    if command == "ensemble":
        several = "three or more, as 500,1000,2000, also give the threshold as N → ∞, and ν"
        add("--nodes", type=_sizes, metavar="N[,N…]", help=f"how many (default: 2000); {several}")
    else:
        add("--nodes", type=int, metavar="N", help="how many (default: 2000)")
    add(
        "--degree",
        type=float,
        help="the mean degree of regular, erdos-renyi and barabasi-albert (default: 100)",
    )
    add(
        "--gamma",
        type=float,
        help="the exponent of power-law (default: 2.5) or ring (default: 0.5)",
    )
    add("--d-min", type=int, help="the least degree of uniform and power-law (default: 50)")
    add(
        "--d-max",
        type=int,
        help="the largest degree of uniform (default: 149) and power-law (default: 2000)",
    )


def _sizes(text: str) -> int | list[int]:
    parts = comma_separated(text)
    try:
        sizes = [int(part) for part in parts]
    except ValueError:
        sizes = []
    if not sizes or any(part.startswith("0") for part in parts[1:]):
        raise argparse.ArgumentTypeError(
            f"expected 2000, or sizes like 500,1000,2000; got {text!r}"
        )
    return sizes if len(sizes) > 1 else sizes[0]


def _add_sweep(group: Any) -> None:
    add, (first, last, count) = group.add_argument, SWEEP
    add(
        "--k-min",
        type=float,
        help=f"the first coupling, in units of k_c (default: {first}; with inertia, onset begins "
        "low enough to cover the loop)",
    )
    add("--k-max", type=float, help=f"the last coupling, in units of k_c (default: {last})")
    add(
        "--points",
        type=int,
        help=f"the number of couplings (default: {count}). Given none of these options, onset "
        "goes on to larger couplings until r has risen",
    )
    add_k_absolute(add)
    add(
        "--continuation",
        nargs="?",
        const="up",
        choices=("up", "down", "both"),
        help="start each coupling from the final phases of the one before, in this direction",
    )
    add(
        "--fluctuations",
        action="store_true",
        help="add the growth rate of incoherence, and the threshold that allows for diffusion",
    )


def _add_simulation(group: Any) -> None:
    add = group.add_argument
    add(
        "--past",
        choices=PASTS,
        default="free",
        help="with delays, how the phases moved before the start (default: free rotation)",
    )
    for name, meaning in {
        "transient": "the time that is discarded first",
        "duration": "the time that is averaged over",
        "max-duration": "the longest time that a run may average over",
        "dt": "the time step",
    }.items():
        add(
            f"--{name}",
            type=float,
            metavar="TIME",
            help=f"{meaning} (default: chosen for each run)",
        )
    add(
        "--tolerance",
        type=float,
        default=TOLERANCE,
        help=f"the standard error of r to aim for (default: {TOLERANCE})",
    )
    add(
        "--dtype",
        choices=("float32", "float64"),
        default="float32",
        help="the precision of the simulation (default: float32)",
    )
    add(
        "--method",
        choices=METHODS,
        default="auto",
        help="the scheme (default: the cheapest that is accurate)",
    )
    add(
        "--backend",
        choices=BACKENDS,
        default="auto",
        help="plain torch, the CPU kernel or the GPU kernel (default: a kernel if one applies)",
    )
    _add_seed(group)


def _add_ensemble(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("the ensemble")
    add = group.add_argument
    add(
        "--realizations",
        type=int,
        required=True,
        metavar="R",
        help="how many; a larger number later adds to them",
    )
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the results folder; the same command resumes it",
    )
    add(
        "--chunk-size",
        type=int,
        metavar="R",
        help="the realizations that run, and are saved, together",
    )
    add(
        "--memory",
        type=float,
        default=1.0,
        metavar="GB",
        help="the memory that those may take together (default: 1)",
    )


def _add_workers(group: Any) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="run in this many local processes")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
